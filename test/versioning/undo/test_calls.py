"""The arguments of undo's functions, their rights, and several in a row."""

import pytest
from psycopg import errors

from harness.queries import value
from harness.undoing import (BOOKINGS, COUNT, DEFERRED, EVERY_WRITE, ON_U,
                             PLAIN, contents, restore, revert, trigger,
                             version)
from harness.versioned import last_stamp


def test_arguments(db):
    db.execute(PLAIN + "CREATE TABLE u ()")
    version(db, "t")
    good = f"'{last_stamp(db)}'"
    db.execute("UPDATE t SET v = 0")
    for call, result in [
            (f"restore('t', {good})", 2),
            (f"restore(as_of => {good}, tbl => 't')", 2),
            (f"""restore('t', {good}, key => '{{"id": 1}}')""", 1),
            (f"restore_tables('{{t, t}}', as_of => {good})", 2),
            (f"restore_tables('{{}}', {good})", 0),
            (f"restore('t', {good}, NULL)", errors.NullValueNotAllowed),
            (f"restore_tables(NULL, {good})", errors.NullValueNotAllowed),
            (f"restore_tables('{{t, NULL}}', {good})",
             errors.NullValueNotAllowed),
            (f"restore_tables('{{t, u}}', {good})",
             errors.ObjectNotInPrerequisiteState)]:
        with db.transaction(force_rollback=True):
            if isinstance(result, int):
                assert value(db, f"SELECT mvbt.{call}") == result
            else:
                with pytest.raises(result):
                    db.execute(f"SELECT mvbt.{call}")


def test_rights(db):
    db.execute(PLAIN + f"""
        REVOKE TEMP ON DATABASE {db.info.dbname} FROM PUBLIC;
        ALTER TABLE t OWNER TO pg_monitor, ENABLE ROW LEVEL SECURITY;
        GRANT ALL ON SCHEMA public TO pg_monitor; SET ROLE pg_monitor""")
    version(db, "t")
    good = last_stamp(db)
    db.execute(EVERY_WRITE)
    for change, error in [
            ("ALTER TABLE t FORCE ROW LEVEL SECURITY", "row security"),
            ("REVOKE DELETE ON t FROM pg_monitor", "permission denied"),
            ("SET ROLE pg_write_all_data", "must be owner"),
            ("SET TRANSACTION READ ONLY", "read-only")]:
        with db.transaction(force_rollback=True):
            db.execute(change)
            with pytest.raises(errors.DatabaseError, match=error):
                restore(db, ["t"], good)
    db.execute("SET search_path = ''")
    assert restore(db, ["public.t"], good) == 3


def test_own_changes_and_several_calls_in_one_transaction(db):
    db.execute(BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED))
    version(db, "t", "u")
    good, saved = last_stamp(db), contents(db, "t", "u")
    stamps = []
    for seats in [7, 6]:
        db.execute("UPDATE u SET seats = %s", [seats])
        stamps.append(last_stamp(db))
    with db.transaction():
        revert(db, stamps[1])
        revert(db, stamps[0])
        assert contents(db, "t", "u") == saved
        db.execute("INSERT INTO u VALUES (2, 1, 3)")
        assert restore(db, "tu", good) == 2
    assert contents(db, "t", "u") == saved
