"""Undo beside other writers, at each isolation level."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from harness.queries import rows, wait_until_blocked
from harness.undoing import PLAIN, child, restore, revert, version
from harness.versioned import last_stamp

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]


def beside(connect, write, undo, level):
    """Undoes while the write is open, and commits that once undo waits."""
    db, writer, observer = connect(), connect(), connect()
    db.execute(f"SET default_transaction_isolation = '{level}'")
    with ThreadPoolExecutor() as pool:
        with writer.transaction():
            writer.execute(write)
            result = pool.submit(undo, db)
            wait_until_blocked(observer, db)
        return result.result()


@pytest.mark.parametrize("level", LEVELS)
def test_undo_beside_writers(db, connect, level):
    db.execute(PLAIN + child("ON DELETE CASCADE")
               + "ALTER TABLE t ADD UNIQUE (v)")
    version(db, "t")
    good = last_stamp(db)
    sees_commits = level == "READ COMMITTED"

    def restore_t(session):
        return restore(session, ["t"], good)

    # All of the other transaction is taken back, or none of it.
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    add = "UPDATE t SET v = v + 10"
    if sees_commits:
        assert beside(connect, add, restore_t, level) == 2
    else:
        with pytest.raises(errors.SerializationFailure):
            beside(connect, add, restore_t, level)
        restore_t(db)
    assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]

    for mistake, write, error in [
            ("UPDATE t SET v = 5 WHERE id = 1", "UPDATE t SET v = -v",
             errors.ObjectNotInPrerequisiteState if sees_commits
             else errors.SerializationFailure),
            ("UPDATE t SET v = 5 WHERE id = 1", "INSERT INTO t VALUES (3, 1)",
             errors.UniqueViolation),
            ("INSERT INTO t VALUES (3, 3)", "INSERT INTO u VALUES (3, 3)",
             errors.ForeignKeyViolation)]:
        restore_t(db)
        db.execute(mistake)
        bad = last_stamp(db)
        with pytest.raises(error):
            beside(connect, write, lambda session: revert(session, bad), level)


@pytest.mark.parametrize("level", LEVELS[1:])
def test_an_old_snapshot_does_not_hide_a_difference(db, connect, level):
    db.execute(PLAIN)
    version(db, "t")
    good, other = last_stamp(db), connect()
    for undo in [lambda: restore(db, ["t"], good),
                 lambda: revert(db, last_stamp(other))]:
        with db.transaction(force_rollback=True):
            db.execute(f"SET TRANSACTION ISOLATION LEVEL {level}; TABLE t")
            other.execute("UPDATE t SET v = v + 1 WHERE id = 2")
            with pytest.raises(errors.SerializationFailure):
                undo()
