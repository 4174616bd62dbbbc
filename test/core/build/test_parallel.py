"""Builds with parallel workers, of each kind of index."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from harness.load import Load, writer
from harness.queries import (assert_like_seqscan, notices, one_snapshot, rows,
                             value, wait_until)
from harness.trees import TREES, each_tree, insert

LAUNCHED = re.compile(r"launched (\d+) of \d+ workers")
WORKERS = """SELECT pid FROM pg_stat_activity
             WHERE backend_type = 'parallel worker'
               AND datname = current_database()"""


def fill(db, tree, count, kind=""):
    """A table that asks for three workers, however small it is."""
    db.execute("SELECT setseed(0.5); SET max_parallel_maintenance_workers = 3")
    tree.create(db, kind=kind)
    db.execute(f"""DROP INDEX i; ALTER TABLE t SET (parallel_workers = 3);
                   {insert(1, count)}""")


def build(db, statement):
    """Run it, and return how many workers it had, or None if it tried none."""
    with notices(db) as heard:
        db.execute("SET client_min_messages = debug1")
        db.execute(statement)
        db.execute("RESET client_min_messages")
    launched = LAUNCHED.search("\n".join(heard))
    return int(launched[1]) if launched else None


def counted(db, relation):
    return value(db, "SELECT reltuples FROM pg_class WHERE oid = %s::regclass",
                 [relation])


@each_tree
@pytest.mark.parametrize("count, workers, small", [
    (1, 3, True), (30, 3, True), (3000, 0, True), (3000, 3, True),
    (20_000, 1, False)])
def test_workers_build_a_whole_index(db, rng, tree, count, workers, small):
    fill(db, tree, count)
    db.execute(f"SET max_parallel_workers = {workers};"
               " SET maintenance_work_mem = '1MB'")
    assert build(db, tree.create_index(small=small)) == workers
    assert counted(db, "i") == count
    tree.verify(db, rng)

    db.execute(f"{insert(count + 1, 500)}; DELETE FROM t WHERE id % 3 = 0")
    db.execute("VACUUM t")
    tree.compact(db)
    tree.verify(db, rng)


@each_tree
@pytest.mark.parametrize("change", [
    "k = 1, since = 5, until = 9", "k = NULL, until = NULL", "until = since",
    "since = 0, until = 1000 - id % 900"])
def test_keys_that_are_hard_to_divide(db, rng, tree, change):
    fill(db, tree, 1500)
    db.execute(f"UPDATE t SET {change} WHERE id % 50 > 0")
    assert build(db, tree.create_index()) == 3
    tree.verify(db, rng)


@each_tree
def test_a_concurrent_build_beside_writers(connect, db, rng, tree):
    fill(db, tree, 3000)
    with Load(rng) as load:
        load.add(connect, writer(), 2)
        load.run(0, rounds=2)
        assert build(db, tree.create_index(index="CONCURRENTLY i")) == 3
        assert build(db, "REINDEX INDEX CONCURRENTLY i") == 3
    tree.verify(db, rng)


@each_tree
def test_a_broken_hot_chain_in_any_share_is_reported(connect, db, tree):
    fill(db, tree, 0)
    db.execute(f"ALTER TABLE t SET (fillfactor = 10); {insert(1, 3000)}")
    old = connect()
    with one_snapshot(old):
        db.execute("UPDATE t SET k = 99 WHERE id = 1500")
        for _ in range(4):
            assert build(db, tree.create_index()) == 3
            assert value(db, "SELECT indcheckxmin FROM pg_index"
                             " WHERE indexrelid = 'i'::regclass")
            db.execute("DROP INDEX i")


@pytest.mark.parametrize("definition, query, scan", [
    ("kbtree (upper(label), (k + 1))",
     "SELECT id FROM t WHERE k + 1 = 5", "Index Scan"),
    ("mvbt (upper(label), int4range(since, until))",
     "SELECT id FROM t WHERE int4range(since, until) @> 500", "Index Scan"),
    ("sbtree (upper(label), int4range(since, until)) INCLUDE (amount)",
     "SELECT max(amount) FROM t WHERE int4range(since, until) @> 500",
     "Custom Scan")], ids=["kbtree", "mvbt", "sbtree"])
@pytest.mark.parametrize("predicate", ["amount < 50", "id = 17", "id < 0"])
def test_expressions_and_predicates(db, definition, query, scan, predicate):
    # The table has far more blocks than are sampled.
    fill(db, TREES[0], 0)
    db.execute(f"ALTER TABLE t SET (fillfactor = 10); {insert(1, 6000)}")
    assert build(
        db, f"CREATE INDEX i ON t USING {definition} WHERE {predicate}") == 3
    assert counted(db, "i") == value(
        db, f"SELECT count(*) FROM t WHERE {predicate}")
    assert_like_seqscan(db, f"{query} AND {predicate}", "i", scans=[scan])
    db.execute("SELECT mvbt.verify('i')")


def test_a_unique_kbtree_finds_duplicates_across_shares(db):
    db.execute("""
        SET max_parallel_maintenance_workers = 3;
        CREATE TABLE t WITH (parallel_workers = 3) AS
        SELECT n AS k FROM generate_series(1, 8) AS n;
        UPDATE t SET k = k""")
    create = "CREATE UNIQUE INDEX i ON t USING kbtree (k)"
    # Each key lies at the border of a share, in one of these.
    for key in range(1, 9):
        with db.transaction(force_rollback=True):
            db.execute(f"UPDATE t SET k = k WHERE k = {key}")
            assert build(db, create) == 3
            db.execute(f"DROP INDEX i; INSERT INTO t VALUES ({key})")
            with pytest.raises(errors.UniqueViolation, match=f"=.{key}."):
                db.execute(create)


@pytest.mark.parametrize("rewrite", ["VACUUM FULL t", "CLUSTER t USING i"])
def test_a_rewrite_waives_the_unique_check_in_workers_too(db, rewrite):
    db.execute("""
        SET max_parallel_maintenance_workers = 3;
        CREATE TABLE t WITH (parallel_workers = 3) AS
        SELECT n::text AS k FROM generate_series(1, 20000) AS n;
        CREATE UNIQUE INDEX i ON t USING kbtree (k)""")
    assert build(db, rewrite) == 3
    db.execute("SELECT mvbt.verify('i')")


@each_tree
def test_an_error_in_a_worker_is_the_statements(server, db, rng, tree):
    fill(db, tree, 20_000)
    db.execute(f"""
        CREATE FUNCTION odd(bigint) RETURNS bool IMMUTABLE PARALLEL SAFE
        LANGUAGE plpgsql AS $$ BEGIN
            IF pg_backend_pid() <> {db.info.backend_pid} THEN
                RETURN $1 / 0 = 1;
            ELSIF $1 % 200 = 0 THEN
                PERFORM pg_sleep(0.002);
            END IF;
            RETURN true;
        END $$""")
    with pytest.raises(errors.DivisionByZero, match="parallel worker"):
        # On a busy machine the leader may finish before a worker has begun.
        for _ in range(20):
            db.execute(f"{tree.create_index()} WHERE odd(id)")
            db.execute("DROP INDEX i")
    assert not list(server.data.glob("base/pgsql_tmp/*"))
    assert build(db, tree.create_index()) == 3
    tree.verify(db, rng)


@each_tree
def test_when_there_are_no_workers(db, rng, tree):
    fill(db, tree, 100, "TEMP")
    assert build(db, tree.create_index()) is None
    db.execute("DROP TABLE t")
    fill(db, tree, 100)
    db.execute("""CREATE FUNCTION unsafe(bigint) RETURNS bool IMMUTABLE
                  LANGUAGE plpgsql AS 'BEGIN RETURN true; END'""")
    partial = f"{tree.create_index(index='j')} WHERE unsafe(id)"
    assert build(db, partial) is None
    db.execute("SET max_parallel_maintenance_workers = 0")
    assert build(db, tree.create_index()) is None


@each_tree
@pytest.mark.parametrize("end, error", [
    ("SELECT pg_cancel_backend({leader})", errors.QueryCanceled),
    ("SELECT pg_terminate_backend({worker})", errors.AdminShutdown)],
    ids=["cancel", "worker ends"])
def test_a_build_that_is_stopped_leaves_nothing(server, connect, db, rng, tree,
                                                end, error):
    fill(db, tree, 20_000)
    db.execute("""
        CREATE FUNCTION slow(bigint) RETURNS bool IMMUTABLE PARALLEL SAFE
        LANGUAGE plpgsql AS $$ BEGIN
            -- The leader leaves some blocks to the workers, who get stuck.
            IF pg_backend_pid() <> current_setting('test.leader')::int THEN
                PERFORM pg_sleep(CASE WHEN $1 > 10000 THEN 600 ELSE 0 END);
            ELSIF $1 % 200 = 0 THEN
                PERFORM pg_sleep(0.002);
            END IF;
            RETURN true;
        END $$""")
    db.execute(f"SET test.leader = {db.info.backend_pid}")
    other = connect()
    with ThreadPoolExecutor() as pool:
        building = pool.submit(db.execute,
                               f"{tree.create_index()} WHERE slow(id)")
        [worker], *_ = wait_until(
            lambda: rows(other, f"{WORKERS} AND wait_event = 'PgSleep'"),
            "a worker scans")
        other.execute(end.format(leader=db.info.backend_pid, worker=worker))
        with pytest.raises(error):
            building.result()
    wait_until(lambda: not rows(other, WORKERS), "the workers are gone")
    assert not list(server.data.glob("base/pgsql_tmp/*"))
    assert build(db, tree.create_index()) == 3
    tree.verify(db, rng)


@each_tree
@pytest.mark.parametrize("wal_level", ["minimal", "replica"])
def test_the_workers_pages_survive_a_crash(new_server, rng, tree, wal_level):
    server = new_server(wal_level=wal_level, max_wal_senders=0,
                        autovacuum="off")
    with server.connect() as db:
        fill(db, tree, 3000)
        assert build(db, tree.create_index()) == 3
        assert build(db, "REINDEX INDEX i") == 3
    server.kill()
    server.start()
    with server.connect() as db:
        tree.verify(db, rng)
