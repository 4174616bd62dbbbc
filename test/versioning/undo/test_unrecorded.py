"""What undo does with the rows and values that the history lacks."""

import pytest
from psycopg import errors

from harness.queries import rows
from harness.undoing import (EVERY_WRITE, PLAIN, both_ways, child, contents,
                             restore, revert, trigger, version)
from harness.versioned import last_stamp


@pytest.mark.parametrize("change", ["id = 11", "id = 11, w = 7"])
def test_a_changed_key_is_an_update(db, change):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int UNIQUE, w int, secret text,
                        seen int);
        INSERT INTO t VALUES (1, 1, 0, 'one', 0), (2, 2, 0, 'two', 0);"""
               + child("ON DELETE CASCADE", "v")
               + trigger("never", "BEFORE DELETE ON t", "RAISE 'deleted'"))
    version(db, "t", options=", omit => '{secret}', ignore => '{seen}'")
    for undo in both_ways(db, ["t"], f"UPDATE t SET {change} WHERE id = 1"):
        db.execute("UPDATE t SET seen = 5")
        undo()
        assert contents(db, "t", "u") == [
            [("(1,1,0,one,5)",), ("(2,2,0,two,5)",)], [("(1,1)",), ("(2,2)",)]]


def test_a_row_that_came_later_is_not_the_same_row(db):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int, secret text DEFAULT 'none');
        INSERT INTO t VALUES (1, 1, 'one')""")
    version(db, "t", options=", omit => '{secret}'")
    good = last_stamp(db)
    db.execute("DELETE FROM t")
    db.execute("INSERT INTO t VALUES (2, 1, 'two')")
    assert restore(db, ["t"], good) == 2
    assert rows(db, "TABLE t") == [(1, 1, "none")]


def test_a_column_added_since_is_left_alone(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute(EVERY_WRITE)
    bad = last_stamp(db)
    db.execute("ALTER TABLE t ADD w int; UPDATE t SET w = 8;"
               "ALTER TABLE t ALTER w SET DEFAULT 4, ALTER w SET NOT NULL")
    db.execute(trigger("early", "BEFORE INSERT OR UPDATE ON t", "NEW.w := 0")
               + trigger("late", "AFTER UPDATE OF v ON t",
                         "UPDATE t SET w = 1 WHERE id = NEW.id",
                         "FOR EACH ROW WHEN (NEW.v <> OLD.v)"))
    for undo in [lambda: revert(db, bad), lambda: restore(db, ["t"], good)]:
        with db.transaction(force_rollback=True):
            undo()
            assert rows(db, "TABLE t ORDER BY id") == [(1, 1, 8), (2, 2, 4)]


def test_an_erased_row_is_left_alone(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = 0")
    bad = last_stamp(db)
    db.execute("""SELECT mvbt.erase_history('t', '{"id": 1}')""")
    assert revert(db, last_stamp(db)) == []
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="erased"):
        revert(db, bad)
    assert restore(db, ["t"], good) == 1
    assert rows(db, "TABLE t ORDER BY id") == [(1, 0), (2, 2)]


def test_a_lost_value_is_not_written_back_as_null(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v text);"
               "INSERT INTO t VALUES (1, 'many')")
    version(db, "t")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = '3'")
    db.execute("ALTER TABLE t ALTER v TYPE int USING v::int")
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="put back"):
        restore(db, ["t"], good)


def test_changes_that_were_not_captured_are_taken_back(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute("ALTER TABLE t DISABLE TRIGGER ALL")
    db.execute(EVERY_WRITE)
    assert restore(db, ["t"], good) == 3
    assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]
