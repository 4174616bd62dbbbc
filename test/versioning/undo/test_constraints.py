"""Undo leaves no constraint violated, and no cascade reaches other rows."""

import pytest
from psycopg import errors

from harness.queries import value
from harness.undoing import (DEFERRED, ON_U, PLAIN, SWAP, TWO, both_ways,
                             child, restore, revert, trigger, version)
from harness.versioned import last_stamp


@pytest.mark.parametrize("rule, error", [
    ("UNIQUE (v)", errors.UniqueViolation),
    ("EXCLUDE (v WITH =)", errors.ExclusionViolation),
    ("CHECK (v > 1)", errors.CheckViolation),
    ("FOREIGN KEY (v) REFERENCES t", errors.ForeignKeyViolation)])
def test_no_constraint_is_left_violated(db, rule, error):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
               "INSERT INTO t VALUES (2, 1), (3, 2)")
    version(db, "t")
    db.execute("UPDATE t SET v = 3 WHERE id = 2")
    bad = last_stamp(db)
    if "CHECK" not in rule and "FOREIGN" not in rule:
        db.execute("UPDATE t SET v = 1 WHERE id = 3")
    db.execute(f"ALTER TABLE t ADD {rule}")
    with pytest.raises(error):
        revert(db, bad)


@pytest.mark.parametrize("versioned", [False, True])
def test_other_rows_are_obstacles_to_cascades(db, versioned):
    for action in ["CASCADE", "SET NULL", "SET DEFAULT", "RESTRICT"]:
        db.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public;"
                   "CREATE TABLE t (id int PRIMARY KEY, v int)")
        version(db, "t")
        good = last_stamp(db)
        db.execute(TWO)
        bad = last_stamp(db)
        db.execute(child(f"ON DELETE {action}") + "DELETE FROM u WHERE id = 2")
        if versioned:
            version(db, "u")
        assert revert(db, bad, dry_run=True) == [
            ("t", '{"id": 1}', "delete"), ("t", '{"id": 2}', "delete"),
            ("u", '{"id": 1}', "in the way")]
        with pytest.raises(errors.ForeignKeyViolation):
            revert(db, bad)
        with pytest.raises(errors.ForeignKeyViolation):
            restore(db, ["t"], good)


def test_children_do_not_change_parents_unnoticed(db):
    db.execute(PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
               + child("ON UPDATE CASCADE", "v"))
    version(db, "t")
    for undo in both_ways(db, ["t"], SWAP):
        with pytest.raises(errors.ForeignKeyViolation, match="cascade"):
            undo()


def test_children_that_the_caller_cannot_see_survive(db):
    db.execute(PLAIN + child("ON DELETE CASCADE") + """
        ALTER TABLE t OWNER TO pg_monitor;
        GRANT ALL ON SCHEMA public TO pg_monitor; SET ROLE pg_monitor""")
    version(db, "t")
    db.execute("INSERT INTO t VALUES (3, 3)")
    bad = last_stamp(db)
    db.execute("RESET ROLE; INSERT INTO u VALUES (3, 3); SET ROLE pg_monitor")
    assert revert(db, bad, dry_run=True) == [("t", '{"id": 3}', "delete")]
    with pytest.raises(errors.ForeignKeyViolation):
        revert(db, bad)


def test_deferred_constraints_stay_deferred(db):
    db.execute(PLAIN + child("DEFERRABLE INITIALLY DEFERRED")
               + "CREATE TABLE log (id int);"
               + trigger("late", f"AFTER {ON_U}", "INSERT INTO log VALUES (1)",
                         DEFERRED))
    version(db, "t", "u")
    good = last_stamp(db)
    db.execute("INSERT INTO t VALUES (3, 3); UPDATE u SET t = 3;"
               "DELETE FROM t WHERE id < 3")
    for order in ["tu", "ut"]:
        with db.transaction(force_rollback=True):
            assert sum(restore(db, [table], good) for table in order) == 5
            logged = value(db, "SELECT count(*) FROM log")
            db.execute("DELETE FROM u WHERE id = 1")
            assert value(db, "SELECT count(*) FROM log") == logged
            db.execute("SET CONSTRAINTS ALL IMMEDIATE")
            assert value(db, "SELECT count(*) FROM log") == logged + 1
    with pytest.raises(errors.ForeignKeyViolation):
        restore(db, ["t"], good)
