"""Taking back several commits, or one tenant's rows, and keeping the rest."""

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.undoing import trigger, version
from harness.versioned import assert_history_is_sound, each, last_stamp, moment

BAD = """SELECT mvbt.set_context('"bad"');"""
STAMPS = """ARRAY(SELECT stamp FROM mvbt.commits WHERE context = '"bad"')"""


@pytest.fixture(autouse=True)
def table(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, tenant int, a int, b int);"
               "INSERT INTO t VALUES (1, 1, 0, 0), (2, 2, 0, 0),"
               " (3, NULL, 0, 0)")
    version(db, "t")


def revert_bad(db, options=""):
    return rows(db, "SELECT (key ->> 'id')::int, action FROM"
                    f" mvbt.revert_commits({STAMPS}{options}) ORDER BY 1")


def state(db, columns="id, a, b"):
    return rows(db, f"SELECT {columns} FROM t ORDER BY id")


def test_commits_are_taken_back_as_one(db):
    each(db, BAD + "UPDATE t SET a = 1 WHERE id = 1; INSERT INTO t VALUES (4)",
         "UPDATE t SET b = 7 WHERE id = 3",
         BAD + "UPDATE t SET a = 2 WHERE id IN (1, 4);"
         " DELETE FROM t WHERE id = 2",
         BAD + "INSERT INTO t VALUES (5)", BAD + "DELETE FROM t WHERE id = 5")
    before = moment(db)
    actions = [(1, "update"), (2, "insert"), (4, "delete")]
    assert revert_bad(db, ", dry_run => true") == actions == revert_bad(db)
    assert state(db) == [(1, 0, 0), (2, 0, 0), (3, 0, 7)]
    assert value(db, "SELECT count(DISTINCT stamp) FROM t_changes(%s)",
                 [before]) == 1


@pytest.mark.parametrize("later, merged", [
    ("UPDATE t SET b = 7", [(1, 0, 7), (2, 0, 7), (3, 0, 7)]),
    ("UPDATE t SET a = 7 WHERE id = 1", None),
    ("DELETE FROM t WHERE id = 1", None)])
@pytest.mark.parametrize("then_bad", ["SELECT", "UPDATE t SET a = a + 1"])
def test_merge_keeps_changes_to_other_columns(db, later, merged, then_bad):
    each(db, BAD + "UPDATE t SET a = 1", later, BAD + then_bad)
    with pytest.raises(errors.ObjectNotInPrerequisiteState,
                       match="changed since"):
        revert_bad(db)
    if merged:
        revert_bad(db, ", merge => true")
        assert state(db) == merged
    else:
        assert (1, "changed since") in revert_bad(db, ", true, true")


def test_merge_deletes_no_row_that_has_been_worked_on(db):
    each(db, BAD + "INSERT INTO t VALUES (4)", "UPDATE t SET b = 7")
    assert revert_bad(db, ", true, true") == [(4, "changed since")]


def test_a_column_that_came_between_the_commits(db):
    each(db, BAD + "UPDATE t SET a = 1", "ALTER TABLE t ADD c int DEFAULT 5",
         "UPDATE t SET c = 6 WHERE id = 1", BAD + "UPDATE t SET c = 0")
    revert_bad(db)
    assert state(db, "a, c") == [(0, 6), (0, 5), (0, 5)]


def test_a_trigger_cannot_spoil_a_merge(db):
    each(db, BAD + "UPDATE t SET a = 1 WHERE id = 1", "UPDATE t SET b = 7",
         trigger("bump", "AFTER UPDATE OF a ON t",
                 "UPDATE t SET b = b + 1 WHERE id = 1"))
    revert_bad(db, ", merge => true")
    assert state(db) == [(1, 0, 7), (2, 0, 7), (3, 0, 7)]


@pytest.mark.parametrize("stamps, error", [
    ("NULL", errors.NullValueNotAllowed),
    ("'{NULL}'", errors.NullValueNotAllowed),
    (f"{STAMPS} || now()", errors.InvalidParameterValue)])
def test_bad_stamps(db, stamps, error):
    db.execute(BAD + "DELETE FROM t")
    assert rows(db, "SELECT * FROM mvbt.revert_commits('{}')") == []
    with pytest.raises(error):
        db.execute(f"SELECT * FROM mvbt.revert_commits({stamps})")


def restore_where(db, then, values, tables="{t}"):
    return value(db, "SELECT mvbt.restore_tables(%s, %s, filter => %s)",
                 [tables, then, values])


def test_a_tenant_is_restored_with_rows_that_came_and_left(db):
    db.execute("CREATE TABLE log (tenant int);"
               " INSERT INTO log VALUES (1), (2);"
               "INSERT INTO t VALUES (4, 1, 0, 0)")
    version(db, "log")
    then = moment(db)
    db.execute("""
        UPDATE t SET a = 9, tenant = 3 - tenant; DELETE FROM t WHERE id = 4;
        INSERT INTO t VALUES (5, 1, 9), (6, 2, 9);
        UPDATE log SET tenant = 3""")
    assert restore_where(db, then, '{"tenant": 1}', "{t, log}") == 5
    assert state(db, "id, tenant, a") == [
        (1, 1, 0), (2, 2, 0), (3, None, 9), (4, 1, 0), (6, 2, 9)]
    assert rows(db, "TABLE log ORDER BY 1") == [(1,), (3,), (3,)]
    assert restore_where(db, then, '{"tenant": null}') == 1
    assert_history_is_sound(db)


def test_a_tenant_is_not_restored_at_the_cost_of_another(db):
    db.execute("CREATE TABLE u (id int PRIMARY KEY, tenant int,"
               " t int REFERENCES t ON DELETE CASCADE)")
    version(db, "u")
    then = last_stamp(db)
    db.execute("INSERT INTO t VALUES (4, 1);"
               " INSERT INTO u VALUES (1, NULL, 4)")
    with pytest.raises(errors.ForeignKeyViolation, match="cascade"):
        restore_where(db, then, '{"tenant": 1}', "{t, u}")


@pytest.mark.parametrize("values, error", [
    (None, errors.NullValueNotAllowed), ("{}", errors.InvalidParameterValue),
    ("[1]", errors.InvalidParameterValue),
    ('{"tennant": 1}', errors.UndefinedColumn),
    ('{"tenant": "x"}', errors.InvalidTextRepresentation)])
def test_a_bad_filter_restores_nothing(db, values, error):
    with pytest.raises(error):
        restore_where(db, moment(db), values)
