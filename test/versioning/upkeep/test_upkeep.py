"""Backfill, the history's partitions and tablespace, and erasure."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from harness.meters import working_time
from harness.queries import rows, value, wait_until, wait_until_blocked
from harness.versioned import assert_history_is_sound, moment, not_complete


@contextmanager
def writers(connect, rng, keys, rival):
    """Three sessions write meanwhile.  Gives the work that each write took.

    That counts the rival's work too, and no wait for the disk.
    """
    stop, waits = threading.Event(), []

    def write(session, own):
        while not stop.is_set():
            started = working_time(session, rival)
            session.execute(own.choice([
                "UPDATE t SET v = v + 1 WHERE id = %s",
                "UPDATE t SET v = v WHERE id = %s",
                "DELETE FROM t WHERE id = %s",
                "INSERT INTO t VALUES (%s, 1) ON CONFLICT DO NOTHING",
            ]), [own.randrange(keys)])
            waits.append(working_time(session, rival) - started)
            time.sleep(0.001)

    with ThreadPoolExecutor(3) as pool:
        running = [pool.submit(write, connect(), random.Random(rng.random()))
                   for _ in range(3)]
        try:
            wait_until(lambda: len(waits) > 30, "the writers have begun")
            yield waits
        finally:
            stop.set()
        for each in running:
            each.result()


def stalled_step(db, connect, write=None):
    """Hold a step of the backfill up at its first row; return its result.

    With a write, the step goes on once that waits to commit and STEP_MIN_MS
    have passed.  Without, once STEP_MAX_MS have.
    """
    holder, writer = connect(), connect()
    db.execute("""
        CREATE FUNCTION stall(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        SET lock_timeout = 0
        AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN 0; END';
        CREATE INDEX stalling ON t_history (stall(id))""")
    with ThreadPoolExecutor() as pool, holder.transaction():
        holder.execute("SELECT pg_advisory_xact_lock(1)")
        step = pool.submit(rows, db, "SELECT * FROM mvbt.backfill_step('t')")
        wait_until_blocked(holder, db)
        commit = pool.submit(writer.execute, write or "SELECT")
        if write:
            wait_until_blocked(holder, writer)
        time.sleep(0.011 if write else 0.251)
    commit.result()
    db.execute("DROP INDEX stalling")
    return step.result()[0]


def make_backfill(db, count):
    """Returns the time at which versioning began."""
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t SELECT generate_series(0, {count - 1}), 0;
        SELECT mvbt.enable_versioning('t', backfill => false)""")
    return value(db, "SELECT now()")


def assert_backfilled(db, began, count):
    assert_history_is_sound(db)
    assert rows(db, "SELECT count(*), sum(v) FROM t_as_of(%s)", [began]) == \
        [(count, 0)]


def test_backfill_beside_writers(db, connect, rng):
    """It is stopped early, and the rows move before it resumes."""
    count = 60_000
    began = make_backfill(db, count)
    assert stalled_step(db, connect)[0] > 0
    assert 0 < value(db, "SELECT backfill_percent"
                         " FROM mvbt.versioned_tables") < 100
    with writers(connect, rng, count, db):
        db.execute("VACUUM FULL t")
        with not_complete():
            db.execute("SELECT FROM t_as_of(now())")
        db.execute("CALL mvbt.backfill_history('t')")
    assert_backfilled(db, began, count)


@pytest.mark.parametrize("write", [None, "UPDATE t SET v = 1 WHERE id = 999"],
                         ids=["time is up", "a commit waits"])
def test_a_backfill_step_stops_at_the_next_page(db, connect, write):
    began = make_backfill(db, 1000)
    first_page = value(db, "SELECT count(*) FROM t WHERE ctid < '(1,0)'")
    assert stalled_step(db, connect, write) == (first_page, False, bool(write))
    db.execute("CALL mvbt.backfill_history('t')")
    assert_backfilled(db, began, 1000)


@pytest.mark.soak
def test_a_long_backfill_stalls_no_writer(new_server, rng):
    server, count = new_server(autovacuum="on"), 10_000_000
    db = server.connect()
    began = make_backfill(db, count)
    with writers(server.connect, rng, count, db) as waits:
        db.execute("CALL mvbt.backfill_history('t')")
    print(f"longest of {len(waits)} writes: {max(waits):.3f} s")
    assert max(waits) < 1
    assert_backfilled(db, began, count)


def test_partitions_come_and_go_beside_writers(db, connect, rng):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        SELECT mvbt.enable_versioning('t', partition_interval => '1 s')""")

    def partitions():
        return {name for [name] in rows(
            db, "SELECT relname FROM pg_class WHERE relkind = 'r'"
                " AND relname ~ '^t_history_[0-9]'")}

    first = partitions()
    with writers(connect, rng, 20, db):
        wait_until(lambda: len(partitions()) >= len(first) + 2, "more come")
        stable = moment(db)
        ask = "SELECT * FROM t_as_of(%s) ORDER BY id"
        answer = rows(db, ask, [stable])
        assert value(db, "SELECT mvbt.prune_history('t', %s)", [stable]) > 0
        assert rows(db, ask, [stable]) == answer
    assert min(first) not in partitions()
    assert_history_is_sound(db)


def test_a_commit_does_not_wait_to_add_a_partition(db, connect):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t VALUES (1, 0);
        SELECT mvbt.enable_versioning('t', partition_interval => '1 s');
        SET lock_timeout = '1s'""")
    reader = connect()
    reader.execute("BEGIN; SELECT FROM t_history")

    def write_lands_in_default():
        db.execute("UPDATE t SET v = v + 1")
        return value(db, "SELECT tableoid = 't_history_other'::regclass"
                         " FROM t_history ORDER BY sys_to IS NULL, sys_to DESC"
                         " LIMIT 1")

    wait_until(write_lands_in_default, "the partitions run out")
    reader.execute("COMMIT")
    assert not write_lands_in_default()
    assert_history_is_sound(db)


def test_the_history_goes_to_its_tablespace(db):
    db.execute("SET allow_in_place_tablespaces = on")
    name = f"cold_{db.info.dbname}"
    db.execute(f"CREATE TABLESPACE {name} LOCATION ''")
    db.execute("CREATE TABLE t (id int PRIMARY KEY)")
    db.execute("SELECT mvbt.enable_versioning('t', tablespace => %s,"
               " partition_interval => '1 month')", [name])
    assert rows(db, """
        SELECT DISTINCT spcname FROM pg_class
        LEFT JOIN pg_tablespace s ON s.oid = reltablespace
        WHERE relname ~ '^t_history'""") == [(name,)]
    db.execute("DROP TABLE t, t_history CASCADE")
    db.execute(f"DROP TABLESPACE {name}")


def test_erased_bytes_leave_the_files(db, server):
    db.execute("""
        CREATE TABLE t (email text PRIMARY KEY, note text, big text);
        ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
        SELECT mvbt.enable_versioning('t');
        INSERT INTO t SELECT 'user' || i, '', '' FROM generate_series(1, 99) i;
        INSERT INTO t VALUES ('SECRETkey', 'SECRET', repeat('SECRET', 999))""")
    db.execute("UPDATE t SET note = note || '!'")
    db.execute("ANALYZE t, t_history")
    directory = server.data / "base" / str(value(
        db, "SELECT oid FROM pg_database WHERE datname = current_database()"))

    def files_with_secret():
        db.execute("CHECKPOINT")
        return [path.name for path in directory.iterdir()
                if b"SECRET" in path.read_bytes()]

    db.execute("DELETE FROM t WHERE email = 'SECRETkey'")
    assert value(db, "SELECT mvbt.erase_history('t', %s)",
                 ['{"email": "SECRETkey"}']) == 2
    assert files_with_secret()
    db.execute("VACUUM (FULL, ANALYZE) t, t_history")
    db.execute("VACUUM FULL pg_statistic")
    assert not files_with_secret()
