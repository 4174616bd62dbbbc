"""A random schema.  Moment 0 has its first rows, and moment 1 versions it."""

from .table import PARTITIONS, YES, Column, Table
from .writes import insert

ROLES = """
    CREATE ROLE keeper; CREATE ROLE heir; CREATE ROLE ada; CREATE ROLE bo;
    CREATE SCHEMA app; CREATE SCHEMA audit; CREATE SEQUENCE app.ticks"""
# What a dump may leave out, and the model needs
BASIC_GRANTS = """
    GRANT ALL ON SCHEMA app, audit TO keeper, heir;
    GRANT USAGE ON SCHEMA app, audit TO ada, bo;
    GRANT USAGE ON SEQUENCE app.ticks TO PUBLIC;
    GRANT EXECUTE ON FUNCTION mvbt.travel_to TO PUBLIC"""


def trigger(table, name, events, body):
    return (f"CREATE FUNCTION {table}_{name}() RETURNS trigger LANGUAGE"
            f" plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;"
            f" CREATE TRIGGER {name} {events} ON {table} FOR EACH ROW"
            f" EXECUTE FUNCTION {table}_{name}()")


def bounds(number):
    ids = PARTITIONS[number]
    return f"FOR VALUES FROM ({ids.start}) TO ({ids.stop})"


def new_partition(table, number):
    return (f"CREATE TABLE {table.partition(number)} PARTITION OF {table}"
            f" {bounds(number)}")


def foreign_key(table, rng, has):
    """The statements that tie a table to its parent."""
    parent = table.parent
    table.target = rng.choice(["id", "code"]) if parent.unique else "id"
    actions = ["CASCADE", "CASCADE", "SET NULL", "NO ACTION", "RESTRICT"]
    yield (f"ALTER TABLE {table} ADD FOREIGN KEY (parent) REFERENCES {parent}"
           f" ({table.target}) ON DELETE {rng.choice(actions)}"
           f" ON UPDATE {rng.choice(actions)}"
           + rng.choice(["", "", " DEFERRABLE INITIALLY DEFERRED"]))
    if has("counter_triggers", 0.3):
        table.counted = True
        yield trigger(table, "count", "AFTER INSERT OR DELETE", "; ".join(
            f"UPDATE {parent} SET tally = tally {sign} 1"
            f" WHERE {table.target} = {row}.parent"
            for sign, row in [("-", "OLD"), ("+", "NEW")]))


def definition(table, rng, has):
    """Give a table its features, and yield the statements that make it."""
    if has("omit", 0.4):
        table.omitted = ("secret",)
        table.columns["secret"] = Column("int", default=5)
    if has("partitioned", 0.3):
        table.partitions = list(range(len(PARTITIONS)))
    columns = ", ".join(
        f"{name} {column.type}"
        + ("" if column.default is None else f" DEFAULT {column.default}")
        for name, column in table.columns.items())
    yield (f"CREATE TABLE {table} ({columns}, seen int, PRIMARY KEY (id))"
           + (" PARTITION BY RANGE (id)" if table.partitions else ""))
    for number in table.partitions or []:
        yield new_partition(table, number)
    if not table.partitions and has("unique", 0.7):
        table.unique = True
        yield f"ALTER TABLE {table} ADD UNIQUE (code)"
    if not table.partitions and has("exclusion", 0.4):
        table.exclusion = True
        yield (f"ALTER TABLE {table} ADD EXCLUDE USING gist"
               " (int4range(slot, slot + 2) WITH &&) WHERE (slot IS NOT NULL)")
    if table.parent:
        yield from foreign_key(table, rng, has)
    if has("before_triggers", 0.4):
        yield trigger(
            table, "tick", "BEFORE " + rng.choice(["INSERT", "UPDATE"]),
            f"NEW.{rng.choice(['tick', 'seen'])} := nextval('app.ticks')")
    table.history = f"{table}_history"
    table.options = ", ignore => '{seen}'"
    if has("history_schema", 0.3):
        table.history = f"audit.{table.name}_history"
        table.options += ", history_schema => 'audit'"
    if has("history_partitions", 0.4):
        table.options += ", partition_interval => '1 month'"


def enable(table, omit=True):
    omitted = f", omit => '{{{','.join(table.omitted)}}}'" if omit else ""
    return f"SELECT mvbt.enable_versioning('{table}'{table.options}{omitted})"


def create(world):
    rng = world.rng

    def has(feature, chance):
        return rng.random() < chance and feature in world.selection

    world.send(f"{ROLES};{BASIC_GRANTS}")
    for number in range(rng.randint(2, 4)):
        table = Table(f"t{number}", {
            "id": Column("int"), "tenant": Column("text"),
            "amount": Column("numeric"), "note": Column("text"),
            "code": Column("int"), "slot": Column("int"),
            "parent": Column("int"), "tick": Column("int"),
            "tally": Column("int", default=0)})
        if has("foreign_keys", 0.8):
            table.parent = world.table()
        world.send(";\n".join(definition(table, rng, has)), world.owner)
        world.tables.append(table)
        for _ in range(8):
            world.attempt(insert(world, table), end="COMMIT")
    world.record()
    for table in world.tables:
        table.cover(YES)
    world.commit("; ".join(enable(table) for table in world.tables))
