"""An sbtree that grows by inserts: its runs, and what one insert pays."""

import math

import pytest

from harness.damage import PAGE
from harness.meters import unqueued_time
from harness.models.aggregates import assert_like_plain_sql
from harness.queries import pages_of, plan, rows, value

MAX_RUNS = 64


def create(db, count, options):
    db.execute("SELECT setseed(0.3)")
    db.execute("CREATE TABLE t (k int, p int4range, v int)")
    scatter(db, count)
    db.execute("CREATE INDEX i ON t USING sbtree (k, p) INCLUDE (v)"
               f" WITH ({options})")


def scatter(db, count):
    """Insert periods all over time; return the pages of WAL that it took."""
    return value(db, f"""EXPLAIN (ANALYZE, WAL, FORMAT JSON)
        INSERT INTO t SELECT s % 3, int4range(s, s + 1 + s % 99991), s % 1009
        FROM (SELECT (random() * 1e6)::int AS s
              FROM generate_series(1, {count})) AS scattered
        """)[0]["Plan"]["WAL Bytes"] / PAGE


def stat(db, name):
    return value(db, f"SELECT {name} FROM mvbt.stats('i')")


def assert_right(db):
    for where in ["p @> 500000", "p && int4range(1000, 40000) AND k = 1"]:
        assert_like_plain_sql(db, f"""
            SELECT k, count(*), sum(v), min(v), max(v) FROM t
            WHERE {where} GROUP BY k""", "i")
    assert rows(db, "SELECT max_count FROM mvbt.summarize("
                    "'i', int4range(0, 2000000))") == rows(db, """
        SELECT max(level) FROM (
            SELECT sum(sum(change)) OVER (ORDER BY at) AS level
            FROM t, LATERAL (VALUES (lower(p), 1), (upper(p), -1))
                AS events (at, change) GROUP BY at) AS levels""")
    db.execute("SELECT mvbt.verify('i')")


@pytest.fixture
def autovacuumed(new_server):
    """A server with an autovacuum that has yet to come."""
    return new_server(autovacuum_naptime="1d")


def test_an_insert_writes_a_bounded_part_of_the_index(autovacuumed):
    db, old = autovacuumed.connect(), autovacuumed.connect()
    create(db, 150_000, "pending_limit = 16")
    assert stat(db, "pages") > 1000
    assert max(scatter(db, 100) for _ in range(12)) < 50

    # A long transaction holds folds up.  They catch up a piece at a time.
    with old.transaction():
        old.execute("SELECT txid_current()")
        scatter(db, 20_000)
    assert stat(db, "pending_rows") > 5000
    for _ in range(100):
        scatter(db, 100)
    assert stat(db, "pending_rows") < 2000
    assert stat(db, "runs") > 1
    assert_right(db)

    db.execute("DELETE FROM t WHERE v % 100 = 8")
    assert_right(db)
    db.execute("VACUUM (INDEX_CLEANUP on) t")
    assert stat(db, "runs") == 1
    assert_right(db)


def test_without_autovacuum_the_runs_stay_few(db):
    create(db, 0, "pending_limit = 8, page_rows = 8")
    counts = []
    for _ in range(60):
        for _ in range(20):
            scatter(db, 8)
        counts.append(stat(db, "runs"))
    assert 3 < max(counts) <= 3 * math.log(60 * 20, 4)
    assert_right(db)


def test_rows_in_order_of_time_make_one_run(db):
    create(db, 0, "pending_limit = 16")
    for first in range(0, 30_000, 500):
        db.execute(f"""INSERT INTO t SELECT s % 3, int4range(s, s + 50), s
            FROM generate_series({first}, {first + 499}) AS s""")
    assert stat(db, "runs") == 1 and stat(db, "pending_rows") < 2000


def test_a_session_comes_back_to_a_page_that_was_reused(db, connect):
    create(db, 0, "pending_limit = 64, page_rows = 8")
    other = connect()
    for count in range(40):
        scatter(db, 1)
        for _ in range(count % 4):
            other.execute("SELECT mvbt.compact('i')")
            other.execute("SELECT txid_current()")
            scatter(other, count % 11)
    assert stat(db, "rows") == value(db, "SELECT count(*) FROM t")
    assert stat(db, "pages") < 1000, "no page was reused"
    assert_right(db)


@pytest.mark.soak
def test_a_full_list_of_runs_still_takes_rows(autovacuumed):
    db = autovacuumed.connect()
    create(db, 0, "pending_limit = 512")
    for _ in range(500):
        scatter(db, 10_000)
    assert stat(db, "runs") == MAX_RUNS - 1
    assert stat(db, "pending_rows") < 50_000
    assert_right(db)


@pytest.mark.soak
def test_twenty_million_rows_beside_autovacuum(new_server):
    """A sum reads few pages, and no scattered insert stalls for a second."""
    def insert(count):
        return f"""
            INSERT INTO t SELECT int8range(s, s + 1 + s % 99999989), s % 1009
            FROM (SELECT (random() * 1e9)::int8 AS s
                  FROM generate_series(1, {count})) AS scattered"""

    db = new_server(autovacuum_naptime=1, max_wal_size="4GB").connect()
    db.execute(f"CREATE TABLE t (p int8range, v int); {insert(20_000_000)}")
    db.execute("VACUUM ANALYZE t")
    db.execute("CREATE INDEX i ON t USING sbtree (p) INCLUDE (v)")
    query = "SELECT count(*), sum(v) FROM t WHERE p @> 500000000::int8"
    db.execute(query)  # the first reads the catalog too
    [node] = plan(db, query, options="ANALYZE, BUFFERS")
    pages = pages_of(node)

    # Go on until well after both kinds of visit, and with rows to remove.
    visits = """SELECT least(autoanalyze_count, autovacuum_count)
                FROM pg_stat_user_tables WHERE relname = 't'"""
    before = value(db, visits)
    db.execute("DELETE FROM t WHERE v = 7")
    db.execute("ALTER TABLE t SET (autovacuum_vacuum_insert_threshold = 0,"
               " autovacuum_vacuum_insert_scale_factor = 0.15)")
    longest, inserted, afterwards = 0, 0, 0
    while afterwards < 10:
        for _ in range(500):
            started = unqueued_time(db)
            db.execute(insert(200))
            longest = max(longest, unqueued_time(db) - started)
        inserted += 100_000
        afterwards += value(db, visits) > before
    print(f"{pages} pages; {inserted:,} rows, longest insert {longest:.2f} s")
    assert pages <= 16 and longest < 1
    assert_like_plain_sql(db, query, "i")
