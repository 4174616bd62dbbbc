"""Crashes, errors midway and a full disk leave a whole index."""

import os
import shutil
import subprocess
import time

import pytest
from psycopg import errors

from harness.copies import Backup, Recovered, index_records
from harness.load import Load, janitor, writer
from harness.marks import quick_and_long
from harness.queries import rows, value
from harness.trees import TREES, check_all, create_all, each_tree, insert

FAR_IDS = 10 ** 15


def assert_still_works(db, rng, tree):
    tree.verify(db, rng)
    db.execute(insert(FAR_IDS, 600))
    db.execute(f"DELETE FROM t WHERE id >= {FAR_IDS}")
    db.execute("VACUUM (INDEX_CLEANUP ON) t")
    tree.verify(db, rng)


@each_tree
@quick_and_long("kills", 2, 200 // len(TREES))
def test_kill_under_load(new_server, rng, tree, kills):
    # Small buffers and frequent checkpoints put half-done work on disk.
    server = new_server(shared_buffers="1MB", max_wal_size="32MB",
                        min_wal_size="32MB", autovacuum_naptime=1)
    with server.connect() as db:
        tree.create(db, 500)
    for _ in range(kills):
        acknowledged = []
        with Load(rng) as load:
            load.add(server.connect, writer(acknowledged), count=8)
            load.run(0, until=lambda: acknowledged)
            load.add(server.connect, janitor(tree))
            load.run(0.1 + rng.random() * 0.6, rounds=0)
            load.kill(server)
        server.start()
        with server.connect() as db:
            # A rebuild that was cut short leaves an invalid index behind.
            db.execute("DROP INDEX IF EXISTS i_ccnew, i_ccold")
            kept = rows(db, "SELECT id FROM t WHERE k = -1")
            assert set(acknowledged) <= {id for [id] in kept}
            assert_still_works(db, rng, tree)
            db.execute("DELETE FROM t WHERE id > 500 AND random() < 0.7")


@each_tree
@quick_and_long("stops", 3, 150)
def test_crash_after_any_wal_record(new_server, rng, tree, stops):
    """Point-in-time recovery stops after just the record that we choose."""
    primary = new_server(wal_keep_size="1GB", autovacuum="off")
    db = primary.connect()
    tree.create(db, 300)
    backup = new_server(Backup, primary)
    start = value(db, "SELECT pg_current_wal_insert_lsn()::text")
    for first in range(1000, 4000, 500):
        db.execute(insert(first, 500))
    db.execute("DELETE FROM t WHERE id % 3 > 0 OR k < 20")
    db.execute("VACUUM t")
    tree.compact(db)
    db.execute(insert(5000, 500))
    records, on_metapage = index_records(primary, db, start)

    # Changes that take several records turn on those to the metapage.
    turning = set(on_metapage)
    near = [lsn for n, lsn in enumerate(records)
            if turning.intersection(records[max(n - 1, 0):n + 2])]
    chosen = rng.sample(near, min(len(near), stops * 2 // 3))
    for lsn in chosen + rng.sample(records, stops - len(chosen)):
        with Recovered(backup, lsn) as server, server.connect() as recovered:
            print(f"recovered to {lsn}")
            assert_still_works(recovered, rng, tree)


@each_tree
@quick_and_long("seconds", 1, 30)
def test_errors_at_random_moments(db, rng, tree, seconds):
    """A timeout ends statements midway; the index must not show it."""
    tree.create(db, 3000)
    statements = [
        lambda: db.execute(insert(rng.randrange(10 ** 9), 2000)),
        lambda: db.execute("DELETE FROM t WHERE random() < 0.3"),
        lambda: db.execute("VACUUM (INDEX_CLEANUP ON) t"),
        lambda: tree.compact(db)]
    cancelled = 0
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline or not cancelled:
        for statement in rng.sample(statements, len(statements)):
            try:
                db.execute(f"SET statement_timeout = {rng.randrange(1, 40)}")
                statement()
            except errors.QueryCanceled:
                cancelled += 1
            reset_timeout(db)
        db.execute("SELECT mvbt.verify('i')")
    assert_still_works(db, rng, tree)


def reset_timeout(db):
    while True:
        try:
            return db.execute("RESET statement_timeout")
        except errors.QueryCanceled:
            pass  # the timeout was short enough to hit this too


@each_tree
def test_a_full_disk_is_an_ordinary_error(server, connect, db, rng, tree):
    """A limit on the size of files stops the index from growing."""
    # Unlogged and with room in the heap, so that no other file grows.
    tree.create(db, kind="UNLOGGED")
    db.execute("DROP INDEX i")
    db.execute(insert(1, 12_000))
    db.execute("DELETE FROM t WHERE id < 11500")
    db.execute("VACUUM t")
    db.execute(tree.create_index())
    cramped = connect()
    # The server's log is a file too.
    cramped.execute("SET log_min_messages = panic")
    for _ in range(3):
        size = value(db, "SELECT pg_relation_size('i')")
        server.limit(cramped, fsize=size + 8192 * rng.randrange(4))
        with pytest.raises(errors.Error, match="could not extend file"):
            cramped.execute(insert(20_000, 10_000))
        db.execute("VACUUM t")
        tree.verify(db, rng)
    # These write a whole index anew, and find no free pages for it.
    db.execute(f"{insert(40_000, 5000)}; REINDEX INDEX i; {insert(50_000, 5)}")
    server.limit(cramped, fsize=8192 * 8)
    for statement in ["REINDEX INDEX i", tree.create_index(index="another"),
                      *["SELECT mvbt.compact('i')"] * tree.compacts]:
        with pytest.raises(errors.Error, match="could not (extend|write)"):
            cramped.execute(statement)
        tree.verify(db, rng)
    assert_still_works(db, rng, tree)


@pytest.fixture
def small_disk(server, db):
    """The directory of tablespace "small", on a file system of its own"""
    place, owner = server.dir / "small", server.dir.stat()
    place.mkdir(exist_ok=True)
    options = f"size=64m,mode=700,uid={owner.st_uid},gid={owner.st_gid}"
    if subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", place],
                      capture_output=True).returncode != 0:
        pytest.skip("this user may not mount a file system")
    try:
        db.execute(f"CREATE TABLESPACE small LOCATION '{place}'")
        yield place
        db.execute("DROP TABLE IF EXISTS t")
        db.execute("DROP TABLESPACE small")
    finally:
        subprocess.run(["umount", "--lazy", place], check=True)


@pytest.mark.soak
@each_tree
def test_a_disk_that_really_fills(db, small_disk, rng, tree):
    """The index and temporary files are on it; the table and WAL are not."""
    def leave(pages):
        filler.write_bytes(b"")
        with open(filler, "wb") as file:
            os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(
                small_disk).free - pages * 8192)

    filler = small_disk / "filler"
    tree.create(db, 3000)
    db.execute("""ALTER INDEX i SET TABLESPACE small;
                  SET temp_tablespaces = small; SET work_mem = '100MB';
                  SET maintenance_work_mem = '1MB'""")
    for first in range(10 ** 6, 10 ** 7, 10 ** 6):
        leave(rng.choice([0, 1, 5, 40, 200]))
        with pytest.raises(errors.DiskFull):
            db.execute(insert(first, 300_000))
        leave(rng.choice([0, 1, 5]))
        with pytest.raises(errors.DiskFull):
            db.execute("REINDEX INDEX i")
        tree.check(db, rng)
        filler.unlink()
        assert_still_works(db, rng, tree)


def test_unlogged_indexes_restart_empty(new_server, rng):
    server = new_server()
    with server.connect() as db:
        create_all(db, "UNLOGGED")
    server.stop("immediate")
    server.start()
    with server.connect() as db:
        assert value(db, "SELECT count(*) FROM t0") == 0
        check_all(db, rng)
