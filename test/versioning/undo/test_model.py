"""Undo on random schemas, against a copy of every table at every commit."""

from collections import Counter

from psycopg import errors

from harness.marks import quick_and_long
from harness.queries import rows, value
from harness.versioned import assert_history_is_sound, last_stamp

TABLES = ["t0", "t1", "t2"]
ACTIONS = ["NO ACTION", "RESTRICT", "CASCADE", "SET NULL", "SET DEFAULT",
           "NO ACTION DEFERRABLE INITIALLY DEFERRED"]
KEYS = range(1, 9)


def random_trigger(rng, table):
    """SQL for a trigger that would bend a plain write."""
    other = rng.choice(TABLES)
    writes = f"INSERT OR DELETE OR UPDATE OF up ON {table}"
    count = (f"UPDATE {other} SET n = n - 1 WHERE id = OLD.up;"
             f"UPDATE {other} SET n = n + 1 WHERE id = NEW.up")
    head, body = rng.choice([
        (f"TRIGGER {{}} BEFORE INSERT OR UPDATE ON {table} FOR EACH ROW",
         "NEW.stamp := nextval('ticks')"),
        (f"TRIGGER {{}} BEFORE UPDATE OR DELETE ON {table} FOR EACH ROW",
         "IF OLD.id = 3 AND pg_trigger_depth() = 1 THEN RETURN NULL; END IF"),
        (f"TRIGGER {{}} AFTER {writes} FOR EACH ROW", count),
        (f"CONSTRAINT TRIGGER {{}} AFTER {writes} INITIALLY DEFERRED"
         " FOR EACH ROW", count),
        (f"TRIGGER {{}} AFTER {writes} FOR EACH ROW",
         "INSERT INTO log VALUES (TG_OP)")])
    name = f"f{rng.getrandbits(40)}"
    return f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;
        CREATE {head.format(name)} EXECUTE FUNCTION {name}()"""


def create_schema(db, rng):
    """Returns the tables that are versioned."""
    db.execute("""
        DROP SCHEMA public CASCADE; CREATE SCHEMA public;
        CREATE SEQUENCE ticks; CREATE TABLE log (entry text)""")
    unique = {}
    for table in TABLES:
        is_split = rng.random() < 0.25
        db.execute(f"""
            CREATE TABLE {table} (id int PRIMARY KEY, code int NOT NULL,
                up int DEFAULT 1, n int DEFAULT 0, stamp bigint,
                twice int GENERATED ALWAYS AS (code * 2) STORED)
            {"PARTITION BY LIST (id)" * is_split}""")
        if is_split:
            db.execute(f"""
                CREATE TABLE {table}_a PARTITION OF {table}
                    FOR VALUES IN (1, 3, 5, 7);
                CREATE TABLE {table}_b PARTITION OF {table} DEFAULT""")
        elif rule := rng.choice(["", "UNIQUE (code)", "UNIQUE (code)",
                                 "EXCLUDE (code WITH =)"]):
            db.execute(f"ALTER TABLE {table} ADD {rule}")
            unique[table] = "UNIQUE" in rule
        for key in KEYS[:5]:
            db.execute(f"INSERT INTO {table} VALUES (%s, %s, %s)",
                       [key, key, rng.choice([None, 1, 2, 3])])
    for table in TABLES:
        parent = rng.choice(TABLES)
        column = rng.choice(["id", "code"]) if unique.get(parent) else "id"
        if rng.random() < 0.8:
            db.execute(f"""
                ALTER TABLE {table} ADD FOREIGN KEY (up)
                REFERENCES {parent} ({column})
                ON UPDATE {rng.choice(ACTIONS[:5])}
                ON DELETE {rng.choice(ACTIONS)}""")
        for _ in range(rng.choice([0, 1, 2])):
            db.execute(random_trigger(rng, table))
    versioned = TABLES if rng.random() < 0.7 else TABLES[:2]
    for table in versioned:
        db.execute("SELECT mvbt.enable_versioning(%s)", [table])
    return versioned


def random_write(rng):
    table = rng.choice(TABLES)
    a, b, c = rng.sample(KEYS, 3)
    return rng.choice([
        f"INSERT INTO {table} VALUES ({a}, {rng.choice([a, b])}, {c})",
        f"DELETE FROM {table} WHERE id = {a}",
        f"UPDATE {table} SET up = {b} WHERE id = {a}",
        f"UPDATE {table} SET id = {b} WHERE id = {a}",
        f"UPDATE {table} SET code = {b} WHERE id = {a}",
        f"UPDATE {table} SET code = 0 WHERE code = {a};"
        f"UPDATE {table} SET code = {a} WHERE code = {b};"
        f"UPDATE {table} SET code = {b} WHERE code = 0"])


def commit_some_writes(db, rng):
    try:
        with db.transaction():
            for _ in range(rng.randint(1, 6)):
                try:
                    with db.transaction():
                        db.execute(random_write(rng))
                except errors.IntegrityError:
                    pass
    except errors.IntegrityError:
        pass


def copy_of(db):
    """Every row, by table and key."""
    query = " UNION ALL ".join(
        f"SELECT '{table}', id, t::text FROM {table} t" for table in TABLES)
    return {(table, key): row for table, key, row in rows(db, query)}


def differing(one, other, tables):
    return {place for place in one.keys() | other.keys()
            if place[0] in tables and one.get(place) != other.get(place)}


def with_rows_of(past, present, places):
    mixed = {place: (past if place in places else present).get(place)
             for place in past.keys() | present.keys()}
    return {place: row for place, row in mixed.items() if row is not None}


def check_undo(db, rng, versioned, commits):
    """Undoes something at random, and returns how that went."""
    present = copy_of(db)
    number = rng.choice([len(commits) - 1, rng.randrange(1, len(commits))])
    (time, past), (stamp, after) = commits[number - 1], commits[number]
    if rng.random() < 0.5:
        tables = rng.choice([versioned, rng.sample(versioned, 2)])
        places = differing(past, present, tables)
        call = ("SELECT mvbt.restore_tables(%s::text[]::regclass[], %s)",
                [tables, time])
        result, has_conflict = [(len(places),)], False
    else:
        places = differing(past, after, versioned)
        call = ("SELECT tbl::text, (key->'id')::int FROM mvbt.revert(%s)",
                [stamp])
        result = sorted(places)
        has_conflict = bool(places & differing(after, present, versioned))
    wanted = with_rows_of(past, present, places)
    try:
        assert sorted(rows(db, *call)) == result
    except (errors.IntegrityError, errors.ObjectNotInPrerequisiteState,
            errors.TriggeredDataChangeViolation):
        assert copy_of(db) == present
        if has_conflict or wanted != past:
            return "refused"

        # The state is one that there was, so only a trigger can be in the way.
        if call[1][0] == TABLES or not value(
                db, "SELECT count(*) FROM pg_proc WHERE prosrc ~ 'n = n - 1'"):
            if versioned == TABLES:
                raise
        return "refused"
    assert not has_conflict
    assert copy_of(db) == wanted
    return "undone" if places else "nothing to do"


def assert_constraints_hold(db):
    """Adding a constraint again checks all rows."""
    with db.transaction(force_rollback=True):
        for table, rule in rows(db, """
                SELECT conrelid::regclass::text, pg_get_constraintdef(oid)
                FROM pg_constraint WHERE contype IN ('u', 'x', 'f')
                AND conparentid = 0 AND conrelid::regclass::text = ANY (%s)""",
                                [TABLES]):
            db.execute(f"ALTER TABLE {table} ADD {rule}")


@quick_and_long("schemas", 12, 200)
def test_random_undo(db, rng, schemas):
    outcomes = Counter()
    for _ in range(schemas):
        versioned = create_schema(db, rng)
        commits = []
        for _ in range(16):
            stamp = last_stamp(db)
            if not commits or commits[-1][0] != stamp:
                commits.append((stamp, copy_of(db)))
            if len(commits) > 1 and rng.random() < 0.5:
                outcomes[check_undo(db, rng, versioned, commits)] += 1
            else:
                commit_some_writes(db, rng)
        assert_constraints_hold(db)
        for table in versioned:
            assert_history_is_sound(db, table)
    print(outcomes)
    assert outcomes["undone"] > outcomes["refused"] > 0
