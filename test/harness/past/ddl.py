"""Steps that change columns, partitions and indexes."""

from . import schema
from .parts import check, step
from .table import IDS, PARTITIONS, YES, Column
from .writes import VIOLATIONS

UNDEFINED_COLUMN = "42703"


def loose_columns(table):
    """Those that no constraint, trigger, policy or step depends on."""
    return [name for name in table.columns
            if name == "note" or name.startswith("extra")]


def kept_columns(world, table, name="%"):
    return [found for [found] in world.read(
        f"SELECT attname FROM pg_attribute WHERE attrelid = '{table.history}'"
        f"::regclass AND attname SIMILAR TO 'sys_kept_[0-9]+_{name}'")]


def recorded_values(table, name):
    copies = [copy for copy, covered in zip(table.copies, table.covered)
              if covered == YES]
    return {row[name] for copy in copies for row in copy.values()} - {None}


def require_kept(world, table, name, values):
    """The history must still have these values, which the column has lost."""
    if values and "kept_values" in world.selection:
        lost = {*map(str, values)} - {
            value for column in kept_columns(world, table, name) for [value]
            in world.read(f"SELECT {column}::text FROM {table.history}")}
        world.require(not lost, "old values are lost",
                      f"{table}.{name}: {sorted(lost)}")
        table.kept.append(name)


@step("ddl")
def add_column(world):
    table, name = world.table(), f"extra{world.now}"
    clause, default, past = world.rng.choice([
        ("", None, None), (" DEFAULT 7", 7, 7),
        (" DEFAULT 7 + floor(random())::int", 7, None)])
    table.columns[name] = Column("numeric", default, since=world.now + 1)
    table.reshaped = True
    for row in table.all_rows():
        row[name] = past
    world.commit(f"ALTER TABLE {table} ADD {name} numeric{clause}")


@step("ddl", weight=0.5)
def rename_column(world):
    if not (table := world.table(loose_columns)):
        return
    old, new = world.rng.choice(loose_columns(table)), f"extra{world.now}"
    if old not in table.kept:
        for each in [table.columns, *table.all_rows()]:
            each[new] = each.pop(old)
        world.commit(f"ALTER TABLE {table} RENAME {old} TO {new}")


@step("ddl")
def drop_column(world):
    if not (table := world.table(loose_columns)):
        return
    name = world.rng.choice(loose_columns(table))
    values = recorded_values(table, name)
    table.reshaped = True
    for each in [table.columns, *table.all_rows()]:
        del each[name]
    world.commit(f"ALTER TABLE {table} DROP {name}")
    require_kept(world, table, name, values)


# For each type: the new type, the USING expression, and the same in Python
CONVERSIONS = {
    "numeric": [("int", "{}", round), ("numeric", "{} + 1", lambda v: v + 1)],
    "int": [("numeric", "{}", int), ("bigint", "{}", int)],
    "bigint": [("numeric", "{}", int), ("int", "{} / 2", lambda v: v // 2)],
}


def convert_column(world, table, name, new_type, using, convert):
    table.columns[name].type = new_type
    lost = {value for value in recorded_values(table, name)
            if str(convert(value)) != str(value)}
    table.columns[name].has_losses |= None in map(convert, lost)
    table.reshaped = True
    for row in table.all_rows():
        row[name] = None if row[name] is None else convert(row[name])
    world.commit(f"ALTER TABLE {table} ALTER {name} TYPE {new_type}"
                 f" USING {using.format(name)}")
    require_kept(world, table, name, lost)
    if lost:
        world.require_trace()


@step("ddl", weight=1.5)
def change_type(world):
    table = world.table()
    name = world.rng.choice([name for name in ["amount", *loose_columns(table)]
                             if table.columns[name].type != "text"])
    convert_column(world, table, name,
                   *world.rng.choice(CONVERSIONS[table.columns[name].type]))


@step("ddl", weight=0.5)
def parse_text(world):
    """A conversion that works for the present rows, but not for all others."""
    table = world.table()
    for name in loose_columns(table):
        if table.columns[name].type == "text":
            world.commit(f"UPDATE {table} SET {name} = rtrim({name}, 'x')",
                         plain=True)
            convert_column(world, table, name, "int", "{}::int",
                           lambda text: int(text) if text.isdigit() else None)


@step("upkeep", "1.1")
def erase_column(world):
    if table := world.table(lambda table: table.kept):
        name = world.rng.choice(table.kept)
        table.kept = [each for each in table.kept if each != name]
        world.commit(f"SELECT mvbt.erase_column('{table}', '{name}')")
        world.require(not kept_columns(world, table, name),
                      "old values are left", f"{table}.{name}")
        world.require_trace()


@check("shape")
def history_columns(world):
    """Old values stay until they are erased; omitted ones never come."""
    table = world.asking.choice(world.tables)
    for name in table.kept:
        world.require(kept_columns(world, table, name), "old values are lost",
                      f"{table}.{name}")
    for name in table.omitted:
        outcome = world.attempt(f"SELECT {name} FROM {table.history}")
        world.require(outcome.state == UNDEFINED_COLUMN,
                      "an omitted column is stored", f"{table}.{name}")


def partition_change(world, table, prefix="", role=None):
    """Take a partition away, or bring a missing one back."""
    rng = world.rng
    number = rng.randrange(len(PARTITIONS))
    part = table.partition(number)
    if number in table.partitions:
        ways = [f"ALTER TABLE {table} DETACH PARTITION {part};"
                f" DROP TABLE {part}"]
        if not world.children(table):
            ways += [f"DROP TABLE {part}"]
    else:
        ways = [schema.new_partition(table, number),
                f"CREATE TABLE {part} (LIKE {table} INCLUDING DEFAULTS);"
                f" INSERT INTO {part} (id, tenant) SELECT id, 'bo' FROM"
                f" unnest(ARRAY{[*PARTITIONS[number][:2]]}) id"
                f" WHERE id <> ALL (ARRAY{[*table.erased]}::int[]);"
                f" ALTER TABLE {table} ATTACH PARTITION {part}"
                f" {schema.bounds(number)}"]
    if not world.commit(prefix + rng.choice(ways), role, VIOLATIONS).state:
        table.partitions = sorted({*table.partitions} ^ {number})


@step("ddl", weight=1.5)
def change_partitions(world):
    if table := world.table(lambda table: table.partitions is not None):
        partition_change(world, table)


@step("ddl", weight=0.7)
def copy_freeze(world):
    """Load a new partition in the way that may skip triggers."""
    def missing(table):
        return [key for key in IDS
                if not table.has_room_for(key) and key not in table.erased]

    if not (table := world.table(missing)):
        return
    key = world.rng.choice(missing(table))
    [number] = [n for n, ids in enumerate(PARTITIONS) if key in ids]
    if table.uncompared:
        # The comparison can't tell a frozen row from one that was restored.
        table.doubt_since_last_change()
    if not world.commit(
            f"{schema.new_partition(table, number)}; SET LOCAL ROLE postgres;"
            f" COPY {table.partition(number)} (id, tenant) FROM PROGRAM"
            f" 'echo {key},ada' (FORMAT csv, FREEZE)", may_fail="0A000").state:
        table.partitions = sorted([*table.partitions, number])


@step("ddl", weight=0.5)
def index_history(world):
    table = world.table()
    world.commit(f"CREATE INDEX ON {table.history} USING " + world.rng.choice(
        ["sbtree (sys_from, sys_to) INCLUDE (id)", "btree (id, sys_from)"]))


@step("ddl", weight=1.5)
def index_table(world):
    """The history mirrors the index, so that questions may use it."""
    table = world.table()
    name = f"{table.name}_by_{world.rng.randrange(2)}"
    world.commit(f"DROP INDEX IF EXISTS app.{name}; CREATE INDEX {name} ON"
                 f" {table} " + world.rng.choice([
                     "(tenant, amount DESC)", "((amount + 1)) WHERE id > 3",
                     "USING hash (tenant)", "USING kbtree (parent, id)",
                     f"({world.rng.choice(loose_columns(table) or ['id'])})"]))


@step("ddl", weight=0.5)
def analyze(world):
    table = world.table()
    world.commit(f"ANALYZE {table}, {table.history}")
