"""Tables, mistakes and calls that the tests of undo share."""

from .queries import rows, value
from .versioned import last_stamp, moment

TWO = "INSERT INTO t VALUES (1, 1), (2, 2);"
SWAP = ("UPDATE t SET v = 9 WHERE id = 1; UPDATE t SET v = 1 WHERE id = 2;"
        "UPDATE t SET v = 2 WHERE id = 1")
PLAIN = "CREATE TABLE t (id int PRIMARY KEY, v int);" + TWO
EVERY_WRITE = ("UPDATE t SET v = 5 WHERE id = 1; DELETE FROM t WHERE id = 2;"
               "INSERT INTO t VALUES (3, 3)")
BOOKINGS = """
    CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v BETWEEN 0 AND 10));
    CREATE TABLE u (id int PRIMARY KEY, t int REFERENCES t ON DELETE CASCADE,
                    seats int);
    INSERT INTO t VALUES (1, 0), (2, 8); INSERT INTO u VALUES (1, 2, 8);"""
COUNT = ("UPDATE t SET v = v - OLD.seats WHERE id = OLD.t;"
         "UPDATE t SET v = v + NEW.seats WHERE id = NEW.t")
ON_U = "INSERT OR UPDATE OR DELETE ON u"
DEFERRED = "DEFERRABLE INITIALLY DEFERRED FOR EACH ROW"
PARTS = """
    CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (gone int, v int, id int NOT NULL);
    ALTER TABLE high DROP gone;
    ALTER TABLE t ATTACH PARTITION high DEFAULT;"""


def child(actions, column="id"):
    return f"""
        CREATE TABLE u (id int PRIMARY KEY,
                        t int REFERENCES t ({column}) {actions});
        INSERT INTO u VALUES (1, 1), (2, 2);"""


def trigger(name, when, body, each="FOR EACH ROW"):
    """SQL for a trigger and its function."""
    kind = "CONSTRAINT TRIGGER" if "DEFERRED" in each else "TRIGGER"
    return f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;
        CREATE {kind} {name} {when} {each} EXECUTE FUNCTION {name}();"""


def version(db, *tables, options=""):
    for table in tables:
        db.execute(f"SELECT mvbt.enable_versioning('{table}'{options})")


def contents(db, *tables):
    return [sorted(rows(db, f"SELECT r::text FROM {table} r"))
            for table in tables]


def revert(db, stamp, dry_run=False):
    return sorted(rows(db, "SELECT tbl::text, key::text, action"
                           " FROM mvbt.revert(%s, %s)", [stamp, dry_run]))


def restore(db, tables, time):
    return value(db, "SELECT mvbt.restore_tables(%s::text[]::regclass[], %s)",
                 [list(tables), time])


def both_ways(db, tables, mistake):
    """Makes the mistake; yields a function for each way to take it back."""
    good = moment(db)
    db.execute(mistake)
    bad = last_stamp(db)
    for undo in [lambda: revert(db, bad), lambda: restore(db, tables, good)]:
        with db.transaction(force_rollback=True):
            yield undo
