"""A query on the past waits for ALTER TABLE as one on the table does."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from harness.queries import rows, value, wait_until, wait_until_blocked

SOURCES = {
    "as_of": "t_as_of(now())",
    "during": "t_during('(,)')",
    "changes": "(SELECT (new_row).* FROM t_changes())",
    "diff": "(SELECT (new_row).* FROM t_diff(began(), now()))",
    "history": "t_history",
}
# A command, the columns that are asked for meanwhile, and the outcome.
CHANGES = [
    ("ADD note text", "a, b", (100000, "xyz")),
    ("ALTER a TYPE text", "a, b", ("100000", "xyz")),
    ("ALTER a TYPE bigint USING a + 1", "a + 1", (100002,)),
    ("ALTER id TYPE bigint", "id, a", (1, 100000)),
    ("DROP a", "b", ("xyz",)),
    ("DROP a", "a", errors.UndefinedColumn),
    ("RENAME id TO key", "a", (100000,)),
    ("ADD CHECK (a > 0)", "a", (100000,)),
]


@pytest.fixture
def migration(db):
    db.execute("""
        CREATE TABLE start AS SELECT now();
        CREATE FUNCTION began() RETURNS timestamptz STABLE
            RETURN (TABLE start);
        GRANT SELECT ON start TO pg_monitor""")
    return db


def make_table(db, with_policy=False):
    db.execute("""
        DROP TABLE IF EXISTS t, t_history CASCADE;
        CREATE TABLE t (id int PRIMARY KEY, a int, b text);
        GRANT SELECT ON t TO pg_monitor;
        SELECT mvbt.enable_versioning('t')""")
    db.execute("UPDATE start SET now = mvbt.stable_time()")
    db.execute("INSERT INTO t VALUES (1, 100000, 'xyz')")
    if with_policy:
        db.execute("ALTER TABLE t ENABLE ROW LEVEL SECURITY;"
                   " CREATE POLICY p ON t USING (b <> '')")


def beside(migration, change, reader, query, **options):
    """The query's row or class of error, if it must wait for the change."""
    migration.execute("BEGIN; LOCK t")
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(
            lambda: reader.execute(query, **options).fetchone())
        try:
            wait_until(lambda: answer.done() or rows(
                migration, "SELECT FROM pg_locks WHERE NOT granted"),
                "the reader waits")
            assert not answer.done(), answer.result()
            migration.execute(f"ALTER TABLE t {change}")
        finally:
            migration.execute("COMMIT")
    return type(answer.exception()) if answer.exception() else answer.result()


@pytest.mark.parametrize("source", SOURCES)
def test_each_change_beside_each_reader(migration, connect, source):
    reader = connect()
    reader.execute("SET ROLE pg_monitor")
    for change, columns, outcome in CHANGES:
        make_table(migration, with_policy=True)
        query = f"SELECT {columns} FROM {SOURCES[source]} x"
        reader.execute(query)
        assert beside(migration, change, reader, query) == outcome, change


def test_new_and_renamed_columns_show(migration, connect):
    make_table(migration)
    reader = connect()
    query = "SELECT to_jsonb(x) FROM (SELECT * FROM t_as_of(now())) x"
    reader.execute(query)
    assert beside(migration, "RENAME a TO c", reader, query) == \
        ({"id": 1, "c": 100000, "b": "xyz"},)
    assert beside(migration, "ADD d int", reader, query) == \
        ({"id": 1, "c": 100000, "b": "xyz", "d": None},)


@pytest.mark.parametrize("mode", ["generic", "custom"])
@pytest.mark.parametrize("source", ["as_of", "changes", "history"])
def test_cached_queries(migration, connect, source, mode):
    select = f"SELECT a::text FROM {SOURCES[source]} x WHERE id = $1"
    reader = connect()
    reader.execute(f"SET plan_cache_mode = force_{mode}_plan;"
                   " SELECT mvbt.stable_time()")
    migration.execute(f"""
        CREATE FUNCTION ask(int) RETURNS text LANGUAGE plpgsql AS
            $$ DECLARE r text; BEGIN r = ({select}); RETURN r; END $$""")
    reader.execute("SET ROLE pg_monitor")
    for query in select.replace("$1", "%s"), "SELECT ask(%s)":
        make_table(migration, with_policy=True)
        reader.execute(query, [1], prepare=True)
        assert beside(migration, "ALTER a TYPE text USING a + 1", reader,
                      query, params=[1], prepare=True) == ("100001",)


@pytest.mark.parametrize("statement", [
    "r.f := ({0})", "r.f = ({0})", "SELECT ({0}) INTO r.f",
    "IF ({0}) = '100001' THEN r.f := '100001'; END IF",
    "EXECUTE $q$ SELECT 1; {0} $q$ INTO r.f",
    "CREATE TEMP TABLE c AS {0}; r.f := (TABLE c)",
    "CREATE TEMP VIEW c AS {0}; r.f := (TABLE c)"])
def test_first_parse_in_a_function(migration, connect, statement):
    make_table(migration)
    body = statement.format("SELECT a::text FROM t_as_of(now())")
    migration.execute(f"""
        CREATE TYPE holder AS (f text);
        CREATE FUNCTION ask() RETURNS text LANGUAGE plpgsql AS
            $$ DECLARE r holder; BEGIN {body}; RETURN r.f; END $$""")
    reader = connect()
    reader.execute("SELECT FROM t_as_of(now())")
    assert beside(migration, "ALTER a TYPE text USING a + 1", reader,
                  "SELECT ask()") == ("100001",)


def test_view(migration, connect):
    make_table(migration)
    migration.execute("CREATE VIEW v AS SELECT b FROM t_as_of(now())")
    assert not rows(migration, "SELECT FROM pg_rewrite"
                               " WHERE ev_action::text ~ 'VERSIONED'")
    reader = connect()
    reader.execute("PREPARE q AS TABLE v")
    for query, change in [("TABLE v", "ALTER a TYPE text"),
                          ("EXECUTE q", "ADD c int"), ("EXECUTE q", "DROP a")]:
        assert beside(migration, change, reader, query) == ("xyz",)


@pytest.mark.parametrize("source", SOURCES)
def test_new_session(migration, connect, source):
    """It may be too late to parse again, but the answer is never wrong."""
    for change, columns, outcome in CHANGES[:2]:
        make_table(migration, with_policy=True)
        reader = connect()
        reader.execute("SET ROLE pg_monitor; SELECT (NULL::t).*")
        assert beside(
            migration, change, reader,
            f"SELECT {columns} FROM {SOURCES[source]} x") in (
                [outcome, errors.SerializationFailure] if "TYPE" in change
                else [outcome])


@pytest.mark.parametrize("source", SOURCES)
def test_past_and_then_present(migration, connect, source):
    make_table(migration)
    reader = connect()
    reader.execute(f"BEGIN; SELECT FROM {SOURCES[source]} x")
    with ThreadPoolExecutor() as pool:
        altered = pool.submit(migration.execute, "ALTER TABLE t ADD c int")
        wait_until_blocked(reader, migration)
        try:
            assert value(reader, "SELECT a FROM t") == 100000
        finally:
            reader.execute("COMMIT")
        altered.result()


def test_readers_depend_on_the_columns(migration):
    make_table(migration)
    assert value(migration, """
        SELECT array_agg(refobjsubid ORDER BY refobjsubid) FROM pg_depend
        WHERE objid = 't_as_of'::regproc AND refobjid = 't'::regclass
            AND refobjsubid > 0""") == [1, 2, 3]


def test_owner_can_restore_a_reader(migration):
    make_table(migration)
    definition = value(migration,
                       "SELECT pg_get_functiondef('t_as_of'::regproc)")
    assert "SUPPORT" in definition
    migration.execute("GRANT CREATE ON SCHEMA public TO pg_monitor;"
                      " SET ROLE pg_monitor")
    migration.execute(definition.replace("t_as_of", "restored"))
    assert value(migration, "SELECT a FROM restored(now())") == 100000


def test_during_does_not_read_kept_columns(migration):
    make_table(migration)
    migration.execute("ALTER TABLE t DROP a; SET ROLE pg_monitor")
    row = value(migration, "SELECT to_jsonb(x) FROM t_during('(,)') x")
    assert (row["b"], row["sys_kept_1_a"]) == ("xyz", None)
