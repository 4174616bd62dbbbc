"""Scans that processes share, and scans that a join starts again and again."""

import pytest

from harness.load import Load, janitor, writer
from harness.marks import quick_and_long
from harness.queries import (PARALLEL, assert_same_rows, assert_uses,
                             one_snapshot, plan, rows, scanning, settings)
from harness.trees import NAMES, TREES, insert

TREE = TREES[0]
each_scan = pytest.mark.parametrize("scan", ["Index Scan", "Index Only Scan"])


def in_parallel(db, scan, query):
    with scanning(db, scan), settings(db, **PARALLEL):
        assert assert_uses(db, query, NAMES, scan=scan)["Parallel Aware"]
        return rows(db, query)


def assert_shared_rightly(db, scan, query):
    with scanning(db, "Seq Scan"):
        expected = rows(db, query)
    assert_same_rows(in_parallel(db, scan, query), expected, query)


def make_table(db):
    """Runs, a head and a side list; a few rows make their nodes span pages."""
    TREE.create(db, 3000)
    db.execute("""
        DROP INDEX i;
        UPDATE t SET label = (SELECT string_agg(md5(id || ' ' || n), '')
                              FROM generate_series(1, 60) AS n)
        WHERE k = 3;
        CREATE INDEX i ON t USING mvbt (k, period) INCLUDE (id, label)
        WITH (head_pages = 8);
        ALTER TABLE t SET (parallel_workers = 2)""")
    db.execute("VACUUM ANALYZE t")
    db.execute(insert(3001, 3000))


@each_scan
def test_processes_share_the_rows(db, rng, scan):
    make_table(db)
    for query in TREE.questions(rng):
        assert_shared_rightly(db, scan, query)

    slow = "SELECT id FROM t WHERE k >= 0 AND (id % 20 > 0 OR dawdle(id))"
    db.execute("""
        CREATE FUNCTION dawdle(int8) RETURNS bool PARALLEL SAFE
        LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.005); RETURN true; END'
        """)
    assert_shared_rightly(db, scan, slow)
    with scanning(db, scan), settings(db, **PARALLEL):
        [node] = [node for node in plan(db, slow, None, "ANALYZE, VERBOSE")
                  if node.get("Index Name") == "i"]
    total = node["Actual Rows"] * node["Actual Loops"]
    assert 0 < max(each["Actual Rows"] for each in node["Workers"]) < total


@each_scan
def test_a_parallel_scan_is_started_again(db, scan):
    make_table(db)
    query = """
        SELECT * FROM generate_series(1, 3) AS n
        LEFT JOIN (SELECT count(*), sum(id) FROM t WHERE period @> 500) AS t
        ON true"""
    db.execute("SET enable_material = off")
    assert_shared_rightly(db, scan, query)


@quick_and_long("seconds", 1.5, 60)
def test_parallel_scans_beside_writers_and_vacuum(connect, db, rng, seconds):
    def read(db, rng):
        while True:
            with one_snapshot(db):
                assert_shared_rightly(
                    db, rng.choice(["Index Scan", "Index Only Scan"]),
                    TREE.questions(rng)[2])
            yield

    TREE.create(db, 1000)
    db.execute("ALTER TABLE t SET (parallel_workers = 2)")
    with Load(rng) as load:
        load.add(connect, writer(), count=2)
        load.add(connect, janitor(TREE, rebuilds=False))
        load.add(connect, read)
        load.run(seconds, rounds=2)


@each_scan
def test_a_long_join_while_the_runs_are_replaced(db, connect, scan):
    TREE.create(db, 600)
    query = """
        SELECT n, id FROM generate_series(1, 3000) AS n,
        LATERAL (SELECT id FROM t WHERE k = n % 40 AND period @> n % 1000
                 OFFSET 0) AS found"""
    other = connect()
    with one_snapshot(db):
        with scanning(db, "Seq Scan"):
            expected = rows(db, query)
        with scanning(db, scan):
            assert_uses(db, query, "i", scan=scan)
            db.execute(f"DECLARE c NO SCROLL CURSOR FOR {query}")
        found = []
        for first in [1000, 2000, 3000]:
            found += rows(db, f"FETCH {len(expected) // 4} FROM c")
            other.execute(insert(first, 300))
            TREE.compact(other)
        assert_same_rows(found + rows(db, "FETCH ALL FROM c"), expected, query)
    assert len(expected) > 1000
