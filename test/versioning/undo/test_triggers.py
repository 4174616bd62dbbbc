"""Undo fires the user's triggers, and fails if they do harm."""

import pytest
from psycopg import errors

from harness.queries import rows
from harness.undoing import (DEFERRED, PARTS, PLAIN, contents, restore, revert,
                             trigger, version)
from harness.versioned import last_stamp


@pytest.mark.parametrize("versioned", [False, True])
def test_a_trigger_may_not_change_other_rows(db, versioned):
    db.execute(PLAIN + "CREATE TABLE other (LIKE t INCLUDING ALL);"
               "INSERT INTO other TABLE t; SET track_counts = off")
    version(db, "t", *["other"] * versioned)
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    bad = last_stamp(db)
    for each, body, harms in [
            ("FOR EACH ROW", "UPDATE other SET v = v + 1", True),
            (DEFERRED, "DELETE FROM other WHERE id = 1", True),
            ("FOR EACH STATEMENT", "TRUNCATE other", True),
            ("FOR EACH ROW", "DELETE FROM t WHERE id = 2", True),
            ("FOR EACH ROW", "UPDATE other SET v = v + 1;"
                             "UPDATE other SET v = v - 1", False),
            ("FOR EACH ROW", "INSERT INTO other VALUES (3, 0);"
                             "UPDATE other SET v = 3 WHERE id = 3", False)]:
        with db.transaction(force_rollback=True):
            db.execute(trigger("side", "AFTER UPDATE ON t", body, each))
            if harms:
                with pytest.raises(errors.TriggeredDataChangeViolation):
                    revert(db, bad)
            else:
                revert(db, bad)
                assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]


def test_a_trigger_may_not_delete_what_cannot_come_back_whole(db):
    db.execute(PLAIN + "ALTER TABLE t ADD secret text")
    version(db, "t", options=", omit => '{secret}'")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    db.execute(trigger("side", "AFTER UPDATE ON t",
                       "DELETE FROM t WHERE id = 2"))
    with pytest.raises(errors.TriggeredDataChangeViolation):
        restore(db, ["t"], good)


def test_triggers_fire_once_and_set_ignored_columns(db):
    db.execute(PARTS + """
        ALTER TABLE t ADD seen int DEFAULT 0, ADD w int;
        INSERT INTO t VALUES (11, 1), (12, 2);
        CREATE TABLE log (entry text)""")
    version(db, "t", options=", ignore => '{seen}'")
    db.execute("UPDATE t SET v = 5 WHERE id = 11; DELETE FROM t WHERE id = 12;"
               "INSERT INTO t VALUES (3, 3)")
    bad = last_stamp(db)
    db.execute(
        trigger("see", "BEFORE INSERT OR UPDATE ON t", "NEW.seen := 7")
        + trigger("audit", "AFTER INSERT OR DELETE OR UPDATE OF v ON t",
                  "INSERT INTO log VALUES (TG_OP || coalesce(NEW.id, OLD.id))")
        + trigger("not_w", "BEFORE UPDATE OF w ON t", "RAISE 'w is set'")
        + trigger("whole", "AFTER UPDATE ON t",
                  "INSERT INTO log SELECT n::text FROM n",
                  "REFERENCING NEW TABLE AS n FOR EACH STATEMENT"))
    revert(db, bad)
    assert contents(db, "t", "log") == [
        [("(11,1,7,)",), ("(12,2,7,)",)],
        [('("(11,1,7,)")',), ("(DELETE3)",), ("(INSERT12)",), ("(UPDATE11)",)]]
