"""Settings, rights and cursors under which an index must change no result."""

import time

import pytest
from psycopg import errors

from harness.keyed import (METHODS, assert_finds, build_and_change,
                           create_index, each_method, fill)
from harness.queries import (INDEX_SCANS, assert_like_seqscan, assert_uses,
                             plan, rows, scanning, settings, value)

SUM = "SELECT sum(v) FROM t WHERE period @> 30"
SUMMED = """
    CREATE TABLE t AS SELECT n AS v, int4range(n % 70, n % 70 + 9) AS period
                      FROM generate_series(1, 3000) AS n;
    CREATE INDEX i ON t USING sbtree (period) INCLUDE (v)"""


def test_minimal_wal(new_server):
    server = new_server(wal_level="minimal", max_wal_senders=0,
                        wal_skip_threshold=0, allow_in_place_tablespaces="on",
                        autovacuum="off")
    with server.connect() as db:
        db.execute("CREATE TABLESPACE other LOCATION ''")
        db.execute(SUMMED)
        db.execute("DELETE FROM t WHERE v % 50 = 1")  # gives each page an LSN
        for change in ["ALTER TABLE t SET TABLESPACE other;"
                       " DELETE FROM t WHERE v % 2 = 0",
                       "ALTER TABLE t SET TABLESPACE pg_default;"
                       " DELETE FROM t WHERE v % 3 = 0", "SELECT"]:
            assert_like_seqscan(db, SUM, "i", None, ["Custom Scan"])
            db.execute(change)
        db.execute("DROP TABLE t")

        # What a transaction wrote to new files without WAL outlives a crash.
        for method in METHODS:
            db.execute(f"CREATE SCHEMA of_{method}")
            db.execute(f"SET search_path = of_{method}")
            with db.transaction():
                db.execute("CREATE TABLE t (k text, period int4range)")
                fill(db, "n % 40")
                create_index(db, method, "k")
                fill(db, "n % 40")
            with db.transaction():
                db.execute("ALTER INDEX i SET TABLESPACE other")
                fill(db, "n % 40")
                db.execute("ALTER TABLE t ALTER k TYPE varchar")
                fill(db, "n % 40")
            fill(db, "n % 40")
    server.kill()
    server.start()
    with server.connect() as db:
        for method in METHODS:
            db.execute(f"SET search_path = of_{method}")
            db.execute("SELECT mvbt.verify('i')")
            assert_finds(db, method, "k < '2'")


def test_a_moved_sbtree_is_rolled_back(new_server):
    """Its fold is lost with the copy, and another gets the same generation."""
    with new_server(allow_in_place_tablespaces="on").connect() as db:
        db.execute("CREATE TABLESPACE other LOCATION ''")
        db.execute("""
            CREATE TABLE t (v int, period int4range, wide text)
            WITH (fillfactor = 10, autovacuum_enabled = off);
            CREATE INDEX i ON t USING sbtree (period) INCLUDE (v)""")
        add = "INSERT INTO t VALUES (%s, '[1,99)', repeat('x', 900))"
        db.execute(add, [1])
        with db.transaction(force_rollback=True):
            db.execute("ALTER INDEX i SET TABLESPACE other;"
                       " SELECT mvbt.compact('i')")
            assert_like_seqscan(db, SUM, "i", None, ["Custom Scan"])
        db.execute(add, [2])
        db.execute("SELECT mvbt.compact('i'); DELETE FROM t WHERE v = 2")
        assert assert_like_seqscan(db, SUM, "i", None,
                                   ["Custom Scan"]) == [(1,)]


ORDERED = ["btree", "mvbt", "kbtree"]


@pytest.fixture
def old_cursors(installation, new_server):
    """old_cursors(minutes) gives a session, and cursors on a table of each
    method's: first those that have yet to begin, then those under way."""
    def open_cursor(server, method, scan):
        query = f"SELECT k FROM {method} WHERE k < 8000"
        sessions.append(reader := server.connect())
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        with scanning(reader, scan):
            assert_uses(reader, query, f"{method}_k_period_idx", None, scan)
            reader.execute(f"DECLARE c CURSOR FOR {query}")
        return reader

    def open_all(minutes):
        server = new_server(old_snapshot_threshold=minutes, autovacuum="off")
        sessions.append(db := server.connect())
        for method in ORDERED:
            db.execute(f"""
                CREATE TABLE {method} AS
                SELECT n AS k, int4range(1, 9) AS period
                FROM generate_series(1, 9000) AS n;
                CREATE INDEX ON {method} USING {method} (k, period);
                INSERT INTO {method} VALUES (9001, '[1,9)')""")
        waiting = {(method, scan): open_cursor(server, method, scan)
                   for method in ORDERED for scan in INDEX_SCANS}
        begun = {method: open_cursor(server, method, "Index Scan")
                 for method in ORDERED}
        for reader in begun.values():
            reader.execute("FETCH c")
        return db, waiting, begun

    if installation.major >= 17:
        pytest.skip("old_snapshot_threshold is gone")
    sessions = []
    yield open_all
    for session in sessions:
        session.close()


def assert_too_old(readers):
    outcomes = {}
    for name, reader in readers.items():
        try:
            outcomes[name] = f"{len(rows(reader, 'FETCH ALL c'))} rows"
        except errors.Error as error:
            outcomes[name] = error.diag.message_primary
    assert outcomes == dict.fromkeys(readers, "snapshot too old")


def test_an_old_snapshot_fails_on_a_changed_page(old_cursors):
    """With 0 the server removes nothing early, but says so after 5 seconds."""
    db, waiting, begun = old_cursors(0)
    for method in ORDERED:
        db.execute(f"INSERT INTO {method} VALUES (7000, '[1,9)')")
    db.execute("CREATE TABLE other ()")
    time.sleep(5.2)
    db.execute("VACUUM other")
    assert_too_old(waiting)
    db.execute("SELECT mvbt.compact('mvbt_k_period_idx')")
    assert_too_old(begun)


@pytest.mark.soak
def test_an_old_snapshot_fails_on_rows_removed_early(old_cursors):
    db, waiting, begun = old_cursors(1)
    for method in ORDERED:
        db.execute(f"DELETE FROM {method} WHERE k > 2000")
    for _ in range(2):
        db.execute("SELECT pg_sleep_until("
                   "date_trunc('minute', now()) + '61 s')")
    db.execute("VACUUM btree, mvbt, kbtree")
    assert_too_old({**waiting, **begun})


@pytest.mark.parametrize("index, condition", [
    ("mvbt (k, a, b)", "a <= 5 AND (b > 5 OR b IS NULL)"),
    ("kbtree (k, a, b)", "(k, a) > (0, 0)")])
def test_where_current_of_under_a_policy(db, index, condition):
    db.execute(f"""
        CREATE TABLE t AS SELECT n AS k, 1 AS a, 9 AS b
                          FROM generate_series(1, 3) AS n;
        CREATE INDEX ON t USING {index}; ANALYZE t;
        CREATE ROLE current_{index[:2]}; GRANT ALL ON t TO PUBLIC;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY in_force ON t USING ({condition});
        SET ROLE current_{index[:2]}; SET enable_tidscan = off""")
    with db.transaction():
        db.execute("""
            DECLARE c CURSOR FOR SELECT * FROM t WHERE k = 2 FOR UPDATE;
            FETCH c; UPDATE t SET b = 7 WHERE CURRENT OF c""")
    assert rows(db, "SELECT k FROM t WHERE b = 7") == [(2,)]


@pytest.mark.parametrize("method", ["mvbt", "kbtree"])
@pytest.mark.parametrize("scan", ["Index Scan", "Index Only Scan"])
def test_a_cursor_on_an_index_is_updatable(db, method, scan):
    build_and_change(db, method, "int", "n")
    query = "SELECT k FROM t WHERE k > 11 ORDER BY k"
    with db.transaction(), scanning(db, scan):
        assert_uses(db, query, "i", None, scan)
        db.execute(f"DECLARE c CURSOR FOR {query}; MOVE 2 IN c")
        assert value(db, "DELETE FROM t WHERE CURRENT OF c RETURNING k") == 13


def test_a_cursor_on_totals_is_not_updatable(db):
    db.execute(SUMMED)
    with pytest.raises(errors.InvalidCursorState, match="simply updatable"):
        with db.transaction(), scanning(db, "Custom Scan"):
            assert_uses(db, SUM, "i")
            db.execute(f"DECLARE c CURSOR FOR {SUM}; FETCH c;"
                       " DELETE FROM t WHERE CURRENT OF c")


QUERIES = {
    "mvbt": "SELECT a FROM t WHERE k = 7 AND (b > 30 OR b IS NULL) ORDER BY a",
    "sbtree": "SELECT count(*) FROM t WHERE a <= 30 AND (b > 30 OR b IS NULL)",
    "kbtree": "SELECT a FROM t WHERE (k, a) > (8, 60) ORDER BY k, a"}


@each_method
def test_rights_on_the_planners_functions(db, method):
    def check(expected_plan):
        with settings(db, role=f"reader_of_{method}", enable_seqscan="off"):
            assert rows(db, query) == expected
            assert (plan(db, query) == whole_plan) == expected_plan
            assert rows(db, "EXECUTE prepared") == expected

    query = QUERIES[method]
    db.execute(f"""
        DROP EXTENSION mvbt;
        ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
        CREATE EXTENSION mvbt; CREATE ROLE reader_of_{method};
        CREATE TABLE t AS SELECT n % 10 AS k, n AS a, n + 40 AS b
                          FROM generate_series(1, 3000) AS n;
        GRANT SELECT ON t TO PUBLIC; ANALYZE t; PREPARE prepared AS {query}""")
    expected = rows(db, query)
    db.execute(f"CREATE INDEX i ON t USING {method} (k, a, b)")
    with settings(db, enable_seqscan="off"):
        assert_uses(db, query, "i")
        whole_plan = plan(db, query)
    check(True)
    db.execute("REVOKE ALL ON ALL FUNCTIONS IN SCHEMA mvbt FROM PUBLIC")
    check(False)
