"""Undo reaches exactly the state asked for, whatever guards the tables."""

import pytest

from harness.queries import value
from harness.undoing import (BOOKINGS, COUNT, DEFERRED, EVERY_WRITE, ON_U,
                             PARTS, PLAIN, SWAP, TWO, both_ways, child,
                             contents, revert, trigger, version)
from harness.versioned import assert_history_is_sound, last_stamp

# The tables t and perhaps u, and one transaction to take back
SCENES = {
    "swap of NOT NULL values": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL UNIQUE);" + TWO,
        SWAP),
    "swap under kbtree": (
        PLAIN + "CREATE UNIQUE INDEX ON t USING kbtree (v)", SWAP),
    "swap under a partial index on an expression": (
        PLAIN + "CREATE UNIQUE INDEX ON t ((v * 2)) WHERE v < 5", SWAP),
    "swap under a deferred constraint": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v) DEFERRABLE INITIALLY DEFERRED",
        SWAP),
    "swap under an exclusion constraint": (
        PLAIN + "ALTER TABLE t ADD EXCLUDE USING gist"
                " (int4range(v, v + 1) WITH &&)", SWAP),
    "long cycle": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL UNIQUE);"
        "INSERT INTO t SELECT i, i FROM generate_series(0, 499) i",
        "UPDATE t SET v = -1 - v; UPDATE t SET v = -v % 500"),
    "swap that children followed": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
        + child("ON UPDATE CASCADE", "v"), SWAP),
    "swap under RESTRICT": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
        + child("ON UPDATE RESTRICT ON DELETE RESTRICT", "v"),
        f"DELETE FROM u; {SWAP}; INSERT INTO u VALUES (1, 1), (2, 2)"),
    "key that children followed": (
        PLAIN + child("ON UPDATE CASCADE ON DELETE CASCADE"),
        "UPDATE t SET id = id + 10"),
    "children set to NULL": (
        PLAIN + child("ON DELETE SET NULL"), "DELETE FROM t"),
    "rows that refer to each other": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL REFERENCES t"
        " ON DELETE CASCADE); INSERT INTO t VALUES (1, 2), (2, 1)",
        "DELETE FROM t; INSERT INTO t VALUES (3, 4), (4, 3)"),
    "tables that refer to each other": (
        PLAIN + child("NOT NULL")
        + "ALTER TABLE t ADD FOREIGN KEY (v) REFERENCES u ON DELETE CASCADE",
        "TRUNCATE t, u; WITH p AS (INSERT INTO t VALUES (5, 6))"
        " INSERT INTO u VALUES (6, 5)"),
    "partitions": (
        PARTS + TWO + "INSERT INTO t VALUES (20, 3), (21, 4);"
        + child("ON UPDATE CASCADE"),
        "UPDATE t SET id = 11 WHERE id = 1; UPDATE t SET v = 7 WHERE id = 20;"
        "DELETE FROM t WHERE id = 21"),
    "identity and generated columns": (
        """CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
             v int, n int GENERATED ALWAYS AS IDENTITY,
             twice int GENERATED ALWAYS AS (v * 2) STORED UNIQUE);
           INSERT INTO t (v) VALUES (1), (2), (3), (4)""",
        f"{SWAP}; UPDATE t SET id = DEFAULT WHERE id = 3;"
        "DELETE FROM t WHERE id = 4; UPDATE t SET n = DEFAULT WHERE id = 1"),
    "long values": (
        """CREATE TABLE t (id int PRIMARY KEY, v text);
           ALTER TABLE t ALTER v SET STORAGE EXTERNAL;
           INSERT INTO t VALUES (1, repeat('a', 9000)), (2, repeat('b', 9000))
        """, EVERY_WRITE),
    "trigger that sets a value": (
        PLAIN + "CREATE SEQUENCE s START 50;"
        + trigger("number", "BEFORE INSERT OR UPDATE ON t",
                  "NEW.v := nextval('s')"), EVERY_WRITE),
    "trigger that sets the partition key": (
        PARTS + TWO + trigger("number", "BEFORE INSERT ON t", "NEW.id := 99"),
        "DELETE FROM t"),
    "trigger that skips the write": (
        PLAIN + trigger(
            "skip", "BEFORE INSERT OR UPDATE OR DELETE ON t",
            "IF current_setting('app.open', true) IS DISTINCT FROM 'yes'"
            " THEN RETURN NULL; END IF"),
        "SET LOCAL app.open = yes;" + EVERY_WRITE),
    "trigger that deletes softly": (
        PLAIN + trigger("soft", "BEFORE DELETE ON t",
                        "UPDATE t SET v = -1 WHERE id = OLD.id; RETURN NULL"),
        "INSERT INTO t VALUES (3, 3)"),
    "trigger that always changes its row again": (
        PLAIN + trigger("again", "AFTER INSERT OR UPDATE ON t",
                        "UPDATE t SET v = v + 1 WHERE id = NEW.id",
                        "FOR EACH ROW WHEN (pg_trigger_depth() = 0)"),
        EVERY_WRITE),
    "trigger that adds a row": (
        PLAIN + "CREATE TABLE u (id serial PRIMARY KEY, t int REFERENCES t"
        " ON DELETE CASCADE); INSERT INTO u (t) VALUES (1);"
        + trigger("add", "AFTER INSERT ON t",
                  "INSERT INTO u (t) VALUES (NEW.id)"), "DELETE FROM t"),
    "trigger that adds a row which comes back": (
        PLAIN + child("ON DELETE CASCADE")
        + trigger("add", "AFTER INSERT ON t",
                  "INSERT INTO u VALUES (NEW.id, NEW.id)"), "DELETE FROM t"),
    "counter that must not go below zero": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT),
        "INSERT INTO u VALUES (2, 1, 4)"),
    "counter that must not go above ten": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT), "DELETE FROM t"),
    "counter kept before the write": (
        BOOKINGS + trigger("tally", f"BEFORE {ON_U}", COUNT),
        "UPDATE u SET seats = 7"),
    "counter kept at commit": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED),
        "UPDATE u SET seats = 7"),
    "counter kept at commit that must not go below zero": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED),
        "INSERT INTO u VALUES (2, 1, 4)"),
    "counter that is checked at commit": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT)
        + trigger("adds_up", f"AFTER {ON_U}",
                  "ASSERT (SELECT sum(v) FROM t) = (SELECT sum(seats) FROM u)",
                  DEFERRED),
        "UPDATE u SET seats = 7"),
    "counter kept for each statement": (
        BOOKINGS + trigger(
            "tally", "AFTER DELETE ON u",
            "UPDATE t SET v = v - seats FROM gone WHERE t.id = gone.t",
            "REFERENCING OLD TABLE AS gone FOR EACH STATEMENT"),
        "INSERT INTO u VALUES (2, 2, 1); UPDATE t SET v = 9 WHERE id = 2"),
    "plan on disk that fails in its first order": (
        """SET work_mem = '64kB';
           CREATE TABLE t (id int PRIMARY KEY, v text);
           CREATE TABLE u (id int PRIMARY KEY);
           INSERT INTO t SELECT i, repeat('a', 500)
           FROM generate_series(1, 300) i; INSERT INTO u VALUES (1);"""
        + trigger("needs_u", "BEFORE INSERT ON t",
                  "IF NOT EXISTS (TABLE u) THEN RAISE 'no u'; END IF"),
        "TRUNCATE t, u"),
    "rules": (
        PLAIN + "CREATE RULE keep AS ON DELETE TO t DO INSTEAD NOTHING;"
        "CREATE RULE also AS ON UPDATE TO t DO ALSO"
        " INSERT INTO t VALUES (NEW.v + 100, 0)",
        "UPDATE t SET v = 5 WHERE id = 1"),
}


@pytest.mark.parametrize("group", range(3))
def test_the_saved_state_comes_back(db, group):
    for scene, (schema, mistake) in list(SCENES.items())[group::3]:
        print(scene)
        db.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        db.execute(schema)
        tables = ["t", "u"] if "TABLE u" in schema else ["t"]
        version(db, *tables)
        saved = contents(db, *tables)
        for undo in both_ways(db, tables, mistake):
            assert contents(db, *tables) != saved
            assert undo()
            db.execute("SET CONSTRAINTS ALL IMMEDIATE")
            assert contents(db, *tables) == saved
        revert(db, last_stamp(db))
        assert contents(db, *tables) == saved
        for table in tables:
            assert_history_is_sound(db, table)
        db.execute("SET enable_seqscan = off")
        assert value(db, "SELECT count(*) FROM t WHERE id >= 0") == \
            len(saved[0])
        db.execute("RESET enable_seqscan")
