"""Only the calls made for it destroy the past, and they leave a trace."""

import pytest
from psycopg import errors

from harness.queries import notices, rows, value
from harness.versioned import (as_of, assert_present_is_known, assert_unknown,
                               each, moment, new_roles)

KEPT = "SELECT sys_kept_1_v::text FROM t_history ORDER BY sys_from, id"
TYPES = """CREATE TYPE mood AS ENUM ('sad', 'glad');
           CREATE TYPE cheer AS ENUM ('glad');
           CREATE DOMAIN word AS text NOT NULL"""


def with_two_values(db, kind, old, new, interval=None):
    """Returns a time at which v had the first."""
    db.execute(f"{TYPES}; CREATE TABLE t (id int PRIMARY KEY, v {kind});"
               f"INSERT INTO t VALUES (1, '{old}')")
    db.execute("SELECT mvbt.enable_versioning('t', partition_interval => %s)",
               [interval])
    early = moment(db)
    db.execute(f"UPDATE t SET v = '{new}'")
    return early


def kept(db):
    return [each for [each] in rows(db, KEPT)]


def actions(db):
    return [each for [each] in rows(
        db, "SELECT unnest(actions) FROM mvbt.commits ORDER BY stamp")]


@pytest.mark.parametrize("interval", [None, "1 month"])
@pytest.mark.parametrize("kind", ["text", "mood", "word", "mood[]"])
def test_a_dropped_column_is_kept_until_erased(db, kind, interval):
    old, new = ("{sad}", "{glad}") if "[" in kind else ("sad", "glad")
    early = with_two_values(db, kind, old, new, interval)
    files = "SELECT relfilenode FROM pg_class WHERE relname ~ '^t_h'"
    before = set(rows(db, files))
    db.execute("ALTER TABLE t DROP v")
    assert set(rows(db, files)) == before
    each(db, "DROP TYPE mood", "DROP DOMAIN word CASCADE",
         "ALTER TABLE t ADD v int", "UPDATE t SET v = 1")
    assert kept(db) == [old, new, None]
    assert as_of(db, early) == [(1, None)]

    assert value(db, "SELECT mvbt.erase_column('t', 'v')") == 2
    assert not rows(db, "SELECT FROM t_history h WHERE h::text ~ 'sad|glad'")
    with pytest.raises(errors.UndefinedColumn):
        db.execute("SELECT mvbt.erase_column('t', 'v')")
    assert_present_is_known(db)


@pytest.mark.parametrize("kind, old, new, change, shown", [
    ("numeric", "12.34", "20", "int", "12"),
    ("text", "007", "8", "int USING v::int", "7"),
    ("int", "1", "2", "int USING v * 100", "100"),
    ("text", "too long", "ok", "varchar(2)", None),
    ("bigint", "9000000000", "1", "int", None),
    ("mood", "sad", "glad", "cheer USING v::text::cheer", None)])
def test_a_lossy_conversion_keeps_the_old_values(db, kind, old, new, change,
                                                 shown):
    early = with_two_values(db, kind, old, new, "1 month")
    with notices(db) as warnings:
        each(db, f"ALTER TABLE t ALTER v TYPE {change}", "DROP TYPE mood")
    assert kept(db) == [old, new]
    assert value(db, "SELECT v::text FROM t_as_of(%s)", [early]) == shown
    assert bool(warnings) == (shown is None)
    assert actions(db)[-1] == "convert a column of public.t"
    assert_present_is_known(db)


@pytest.mark.parametrize("kind, old, new, change", [
    ("int", "1", "2", "bigint"), ("int", "1", "2", "text"),
    ("varchar(5)", "a", "b", "text"), ("text", "1", "2", "int USING v::int"),
    ("cheer", "glad", "glad", "mood USING v::text::mood")])
def test_a_conversion_that_loses_nothing_keeps_nothing(db, kind, old, new,
                                                       change):
    early = with_two_values(db, kind, old, new)
    db.execute(f"ALTER TABLE t ALTER v TYPE {change}")
    assert value(db, "SELECT v::text FROM t_as_of(%s)", [early]) == old
    with pytest.raises(errors.UndefinedColumn):
        kept(db)


def test_a_value_that_must_not_be_null_must_be_converted(db):
    with_two_values(db, "text", "long", "a")
    db.execute("CREATE DOMAIN letter AS varchar(1) NOT NULL")
    with pytest.raises(errors.DataException) as refusal:
        db.execute("ALTER TABLE t ALTER v TYPE letter")
    assert "USING" in refusal.value.diag.message_hint
    db.execute("ALTER TABLE t ALTER v TYPE letter USING left(v, 1)")
    assert kept(db) == ["long", "a"]


@pytest.mark.parametrize("commands", [
    ["ADD CHECK (VALUE <> 'x')"], ["DROP NOT NULL", "SET NOT NULL"],
    ["ADD CONSTRAINT c CHECK (VALUE <> 'x') NOT VALID",
     "VALIDATE CONSTRAINT c"]])
def test_a_domain_can_be_narrowed(db, commands):
    early = with_two_values(db, "word", "old", "new")
    db.execute("CREATE VIEW changes AS SELECT op FROM t_changes(now())")
    each(db, *(f"ALTER DOMAIN word {command}" for command in commands))
    with pytest.raises(errors.CheckViolation):
        db.execute("ALTER DOMAIN word ADD CHECK (VALUE <> 'old')")
    assert as_of(db, early) == [(1, "old")]
    assert rows(db, "SELECT changed FROM t_changes(%s)", [early]) == [(["v"],)]
    assert_present_is_known(db)


def test_a_conversion_may_use_a_column_that_goes(db):
    early = with_two_values(db, "int", "1", "2")
    db.execute("ALTER TABLE t ADD w int")
    db.execute("ALTER TABLE t ALTER w TYPE text USING v::text, DROP v")
    assert as_of(db, early) == [(1, "1")]


def test_the_values_of_a_dropped_attribute_are_kept(db):
    db.execute("CREATE TYPE pair AS (a int, b int);"
               "CREATE TYPE nest AS (pair pair)")
    early = with_two_values(db, "nest", '("(1,2)")', '("(3,4)")')
    db.execute("ALTER TYPE pair DROP ATTRIBUTE b")
    assert kept(db) == ['("(1,2)")', '("(3,4)")']
    assert value(db, "SELECT (v).pair::text FROM t_as_of(%s)", [early]) == \
        "(1)"


def test_a_virtual_column_follows_its_new_type(db, installation):
    if installation.major < 18:
        pytest.skip("virtual columns came with PostgreSQL 18")
    each(db, "CREATE TABLE t (id numeric PRIMARY KEY,"
             " v numeric(9, 0) GENERATED ALWAYS AS (id / 3) VIRTUAL)",
         "INSERT INTO t VALUES (10); SELECT mvbt.enable_versioning('t')",
         "ALTER TABLE t ALTER v TYPE numeric(9, 2)")
    assert_present_is_known(db)


def test_kept_values_are_the_owners_alone(db, connect):
    early = with_two_values(db, "text", "secret", "private")
    [name] = new_roles(db, "reader")
    each(db, f"GRANT SELECT ON t TO {name}", "ALTER TABLE t DROP v",
         f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {name}")
    reader = connect(name)
    assert as_of(reader, early) == [(1,)]
    assert len(rows(reader, "SELECT id, sys_from FROM t_history")) == 2
    assert rows(reader, "SELECT id, sys_kept_1_v FROM t_during('(,)')") == \
        [(1, None)] * 2
    for query in [KEPT, "SELECT h FROM t_history h", "TABLE t_history"]:
        with pytest.raises(errors.InsufficientPrivilege):
            reader.execute(query)
    db.execute("SELECT mvbt.erase_column('t', 'sys_kept_1_v')")
    assert len(rows(reader, "TABLE t_history")) == 2


def test_erasing_a_row_erases_its_kept_values(db):
    with_two_values(db, "text", "secret", "private")
    each(db, "ALTER TABLE t DROP v",
         """SELECT mvbt.erase_history('t', '{"id": 1}')""")
    assert kept(db) == [None]


def test_an_erased_key_leaves_the_coverage_table_with_its_row(db):
    erase = """SELECT mvbt.erase_history('t', '{"id": "secret"}')"""
    mentions = "SELECT FROM t_history_coverage c WHERE c::text ~ 'secret'"
    each(db, "CREATE TABLE t (id text PRIMARY KEY, v int);"
             "SELECT mvbt.enable_versioning('t')",
         "INSERT INTO t VALUES ('secret', 0)", f"UPDATE t SET v = 1; {erase}",
         "UPDATE t SET v = 2", erase, erase)
    assert len(rows(db, mentions)) == 1
    db.execute(f"DELETE FROM t; {erase}")
    assert not rows(db, mentions)


def test_upkeep_leaves_a_row_in_the_commit_log(db):
    with_two_values(db, "int", "1", "2")
    db.execute("CREATE TABLE old AS SELECT 2 AS id, tstzrange('2000-01-01',"
               " '2001-01-01') AS at")
    for statement in ["SELECT mvbt.import_history('t', 'old', 'at')",
                      """SELECT mvbt.erase_history('t', '{"id": 2}')""",
                      "SELECT mvbt.prune_history('t', '2002-01-01')",
                      "SELECT mvbt.declare_complete('t', '(,2002-01-01)')",
                      "ALTER TABLE t DROP v",
                      "SELECT mvbt.erase_column('t', 'v')",
                      "SELECT mvbt.reset_history('t')"]:
        logged = len(actions(db))
        db.execute(f"SELECT mvbt.set_context('{logged}'); {statement}")
        assert len(actions(db)) > logged, statement
        assert value(db, "SELECT context FROM mvbt.commits"
                         " ORDER BY stamp DESC LIMIT 1") == logged


USERS = """CREATE TABLE t (id int PRIMARY KEY, token text);
           INSERT INTO t VALUES (1, 'secret');
           SELECT mvbt.enable_versioning('t', omit => '{token}')"""


@pytest.mark.parametrize("ending", ["SELECT mvbt.disable_versioning('t')",
                                    "DROP TRIGGER mvbt_versioning ON t"])
def test_a_history_is_reused_with_its_omit(db, ending):
    db.execute(USERS)
    early = moment(db)
    each(db, ending, "ALTER TABLE t ADD note text",
         "SELECT mvbt.enable_versioning('t')", "UPDATE t SET note = 'new'")
    assert as_of(db, early) == [(1, None, None)]
    assert as_of(db, moment(db)) == [(1, None, "new")]


def test_an_omitted_column_under_a_new_name_is_not_stored_unasked(db):
    each(db, USERS, "SELECT mvbt.disable_versioning('t')",
         "ALTER TABLE t RENAME token TO key")
    with pytest.raises(errors.DuplicateTable, match="may have been omitted"):
        db.execute("SELECT mvbt.enable_versioning('t')")
    db.execute("SELECT mvbt.enable_versioning('t', omit => '{}')")
    assert_present_is_known(db)


@pytest.mark.parametrize("ending", [
    "DROP TABLE t CASCADE",
    "SELECT mvbt.disable_versioning('t'); DROP TABLE t",
    "SELECT mvbt.disable_versioning('t'); ALTER TABLE t RENAME TO u"])
@pytest.mark.parametrize("requested", [False, True])
def test_another_table_gets_an_old_history_only_on_request(db, ending,
                                                           requested):
    db.execute(USERS)
    early = moment(db)
    each(db, ending, "CREATE TABLE t (id int UNIQUE NOT NULL, token text)")
    db.execute("SELECT mvbt.enable_versioning('t', '{id}',"
               " history_name => %s)", ["t_history" if requested else None])
    if requested:
        assert as_of(db, early) == [(1, None)]
    else:
        assert_unknown(db, early)
        assert not rows(db, "TABLE t_history")
        assert len(rows(db, "TABLE t_history_old")) == 1
        db.execute("DROP TABLE t_history_old")
        assert not value(db, "SELECT to_regclass('t_history_old_coverage')")


@pytest.mark.parametrize("flags", ["'False', 'True'", "false, true"])
def test_an_import_reports_only_real_changes(db, flags):
    live, dead = flags.split(", ")
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v text, seen int);
        INSERT INTO t VALUES (1, 'same', 9), (2, 'new', 9);
        SELECT mvbt.enable_versioning('t', ignore => '{{seen}}');
        CREATE TABLE old (id, v, seen, since, until, dbt_is_deleted) AS VALUES
            (1, 'same', 1, date '2020-01-01', date '2021-01-01', {live}),
            (1, 'same', 2, '2021-01-01', NULL, {live}),
            (2, 'old', 1, '2020-01-01', NULL, NULL),
            (3, 'gone', 1, '2020-01-01', '2021-01-01', {live}),
            (3, 'gone', 1, '2021-01-01', NULL, {dead})""")
    db.execute("SELECT mvbt.import_history('t', 'old', 'since', 'until')")
    assert rows(db, "SELECT id, op FROM t_changes() ORDER BY id, stamp") == [
        (1, "INSERT"), (2, "INSERT"), (2, "UPDATE"), (3, "INSERT"),
        (3, "DELETE")]
    assert [row[:2] for row in as_of(db, "2022-01-01")] == \
        [(1, "same"), (2, "old")]
    assert_present_is_known(db)
