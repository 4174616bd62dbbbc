"""What only a kbtree must get right beside writers, and after a crash."""

import time
from contextlib import contextmanager, suppress

from psycopg import errors

from harness.copies import Backup, Recovered, index_records
from harness.load import Load
from harness.marks import quick_and_long
from harness.queries import (PARALLEL, assert_like_seqscan, notices,
                             one_snapshot, plan, rows, scanning, settings,
                             value)

GROUPS = 12


def vacuum_and_verify(db, _):
    while True:
        db.execute("VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) t")
        db.execute("SELECT mvbt.verify('i')")
        yield


def come_and_go(db, rng):
    """Whole groups appear and vanish, so pages split and are deleted."""
    while True:
        group = rng.randrange(GROUPS)
        with suppress(errors.DeadlockDetected):
            db.execute(f"DELETE FROM t WHERE a = {group}")
        if rng.random() < 0.6:
            db.execute(f"INSERT INTO t SELECT {group}, (random() * 9)::int,"
                       " random() FROM generate_series(1, 150)")
        yield


def ordered_query(rng):
    way = rng.choice(["ASC", "DESC"])
    where = rng.choice(["true", "b = 2", "c < 0.1", "a IN (1, 5, 6)", "a > 4",
                        "b IN (2, 7)"])
    return (f"SELECT a, b, c FROM t WHERE {where}"
            f" ORDER BY a {way}, b {way}, c {way}")


@contextmanager
def answered(db, query):
    """Gives the right answer, under a snapshot that lasts for the block."""
    with one_snapshot(db):
        with scanning(db, "Seq Scan"):
            expected = rows(db, query)
        yield expected


def walk_to_and_fro(db, rng):
    while True:
        query = ordered_query(rng)
        with answered(db, query) as expected:
            with scanning(db, rng.choice(["Index Scan", "Index Only Scan"])), \
                    settings(db, enable_sort="off",
                             enable_incremental_sort="off"):
                db.execute(f"DECLARE c SCROLL CURSOR FOR {query}")
            found = []
            while batch := rows(db, f"FETCH {rng.randint(1, 300)} c"):
                found += batch
                time.sleep(rng.random() / 50)
                if len(batch) > 9 and len(found) < len(expected):
                    assert rows(db, "FETCH BACKWARD 9 c") == found[-2:-11:-1]
                    db.execute("MOVE 9 c")
            assert found == expected
            assert rows(db, "FETCH BACKWARD ALL c") == expected[::-1]
        yield


def scan_in_parallel(db, rng):
    while True:
        query = ordered_query(rng)
        slow = query.replace(" ORDER", " AND slowly(c) ORDER")
        with answered(db, query) as expected, \
                scanning(db, rng.choice(["Index Scan", "Index Only Scan"])), \
                settings(db, **PARALLEL, enable_sort="off"):
            assert plan(db, slow)[-1]["Parallel Aware"]
            assert rows(db, slow) == expected
        yield


def skip_and_merge(db, rng):
    distinct = "SELECT DISTINCT a FROM t ORDER BY a "
    join = ("SELECT count(*), sum(y.b) FROM t AS x JOIN t AS y USING (a)"
            " WHERE x.c < 0.03")
    while True:
        with one_snapshot(db):
            for query in [distinct + rng.choice(["ASC", "DESC"]), join]:
                with scanning(db, "Seq Scan"):
                    expected = rows(db, query)
                with scanning(db, "Index Only Scan"), settings(
                        db, enable_hashjoin="off", enable_nestloop="off",
                        enable_material="off", enable_sort="off",
                        random_page_cost=0):
                    assert rows(db, query) == expected
                    kinds = {node["Node Type"] for node in plan(db, query)}
                    assert kinds & {"Custom Scan", "Merge Join"}
        yield


@quick_and_long("seconds", 2, 60)
def test_ordered_scans_beside_splits_and_deletions(connect, db, rng, seconds):
    db.execute(f"CREATE TABLE t AS SELECT n % {GROUPS} AS a, n % 10 AS b,"
               " random() AS c FROM generate_series(1, 1500) AS n")
    db.execute("CREATE INDEX i ON t USING kbtree (a, b, c)"
               " WITH (page_rows = 5); ANALYZE t")
    # Without this the leader would be done before a worker has started.
    db.execute("CREATE FUNCTION slowly(float8) RETURNS bool PARALLEL SAFE"
               " RETURN $1 > 0.02 OR pg_sleep(0.002) IS NOT NULL")
    with Load(rng) as load:
        load.add(connect, come_and_go, count=2)
        load.add(connect, walk_to_and_fro, count=2)
        load.add(connect, scan_in_parallel)
        load.add(connect, skip_and_merge)
        load.add(connect, vacuum_and_verify)
        load.run(seconds, rounds=2)
    db.execute("SELECT mvbt.verify('i')")


@quick_and_long("seconds", 2, 60)
def test_a_key_stays_unique_under_races(connect, db, rng, installation,
                                        seconds):
    refused = []

    def claim(db, rng):
        while True:
            key = f"{rng.randrange(3)}, '{rng.randrange(3)}'"
            upserts = installation.major >= 18 and rng.random() < 0.3
            try:
                with db.transaction(force_rollback=rng.random() < 0.3):
                    if rng.random() < 0.5:
                        db.execute(f"DELETE FROM t WHERE (a, b) = ({key})")
                    db.execute(f"INSERT INTO t VALUES ({key})" + upserts *
                               " ON CONFLICT (a, b) DO UPDATE SET n = t.n + 1")
            except errors.UniqueViolation:
                assert not upserts
                refused.append(key)
            except errors.DeadlockDetected:
                pass
            yield

    def watch(db, _):
        while True:
            with scanning(db, "Seq Scan"):
                assert rows(db, "SELECT a, b FROM t GROUP BY a, b"
                                " HAVING count(*) > 1") == []
            yield

    db.execute("CREATE TABLE t (a int, b text, n int DEFAULT 0)")
    db.execute("CREATE UNIQUE INDEX i ON t USING kbtree (a, b) INCLUDE (n)"
               " WITH (page_rows = 4)")
    with Load(rng) as load:
        load.add(connect, claim, count=6)
        load.add(connect, watch)
        load.add(connect, vacuum_and_verify)
        load.run(seconds, rounds=3, until=lambda: refused)


def test_crash_inside_a_split_into_many(new_server):
    """Stop after a page that is not yet linked, and before each downlink."""
    primary = new_server(wal_keep_size="1GB", autovacuum="off")
    db = primary.connect()
    db.execute("""
        CREATE TABLE t AS SELECT n / 4 AS a, n AS b
        FROM generate_series(1, 16) AS n;
        CREATE INDEX i ON t USING kbtree (a, b) WITH (page_rows = 16);
        ALTER INDEX i SET (page_rows = 4)""")
    backup = new_server(Backup, primary)
    start = value(db, "SELECT pg_current_wal_insert_lsn()::text")
    db.execute("INSERT INTO t VALUES (2, 0)")
    records, _ = index_records(primary, db, start)
    assert len(records) > 9

    for lsn in records[::3] + records[4:5]:
        with Recovered(backup, lsn) as server, server.connect() as db:
            for change in ["SELECT", "DELETE FROM t WHERE b = 7",
                           "VACUUM (INDEX_CLEANUP ON) t"]:
                db.execute(change)
                db.execute("SELECT mvbt.verify('i')")
                assert_like_seqscan(db, "SELECT * FROM t WHERE b > 2", "i")

            # No page is lost: an empty tree has two, and reuses all others.
            db.execute("DELETE FROM t")
            for _ in range(3):
                db.execute("SELECT pg_current_xact_id()")
                db.execute("VACUUM (INDEX_CLEANUP ON) t")
            size = value(db, "SELECT pg_relation_size('i') / 8192")
            with notices(db) as heard:
                db.execute("VACUUM (VERBOSE, INDEX_CLEANUP ON) t")
            assert f" {size - 5} reusable" in "".join(heard)
