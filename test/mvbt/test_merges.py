"""Large merges are done by a merge worker, or else by an inserter."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from harness.queries import value, wait_until
from harness.trees import TREES, insert

TREE = TREES[0]
# With ten entries on a page, an inserter merges no more than this.
SMALL_MERGE_ROWS = 10_000
BATCH = 200
WORKERS = ("SELECT count(*) FROM pg_stat_activity"
           " WHERE backend_type = 'mvbt merge'")
WAITING = "SELECT count(*) FROM pg_locks WHERE NOT granted"


def start(new_server, table_options="autovacuum_enabled = on", **settings):
    """Autovacuum is on, but won't come."""
    server = new_server(autovacuum_naptime="1d", **settings)
    db = server.connect()
    TREE.create(db)
    db.execute(f"""
        ALTER TABLE t SET ({table_options});
        ALTER INDEX i SET (page_capacity = 10, head_pages = 32)""")
    return server, db


def runs(db):
    return value(db, "SELECT count(*) FROM mvbt.structure('i')")


def has_large_run(db):
    return value(db, "SELECT coalesce(max(rows), 0)"
                     " FROM mvbt.structure('i')") > SMALL_MERGE_ROWS


def grow_until(db, condition):
    """Returns the most runs that there were on the way."""
    most = 0
    for first in range(0, 200_000, BATCH):
        db.execute(insert(first, BATCH))
        most = max(most, runs(db))
        if condition():
            return most
    pytest.fail("that never happened")


def test_a_worker_merges_beside_the_inserts(new_server, rng):
    _, db = start(new_server)
    assert grow_until(db, lambda: has_large_run(db) or
                      value(db, WORKERS)) < 24
    db.execute(insert(10 ** 6, 2000))
    wait_until(lambda: has_large_run(db), "the worker has merged")
    wait_until(lambda: not value(db, WORKERS), "it has ended")
    TREE.verify(db, rng)


def test_a_worker_ignores_the_databases_settings(new_server):
    server, db = start(new_server)
    db.execute("CREATE ROLE guest")
    for setting in ["role = guest", "default_transaction_read_only = on",
                    "default_transaction_isolation = serializable",
                    "lock_timeout = 1", "search_path = nowhere"]:
        db.execute(f"ALTER DATABASE postgres SET {setting}")
    assert grow_until(db, lambda: has_large_run(db)) < 24
    assert "ERROR" not in server.log_since(0)


@pytest.mark.soak
@pytest.mark.parametrize("options", [
    {"table_options": "autovacuum_enabled = off"},
    {"autovacuum": "off"},
    {"max_worker_processes": 0},
], ids=["table", "server", "workers"])
def test_with_no_worker_an_inserter_merges(new_server, rng, options):
    _, db = start(new_server, **options)
    assert grow_until(db, lambda: has_large_run(db)) == 23
    TREE.verify(db, rng)


@contextmanager
def workers_held_up(db, blocker):
    """A new process reads pg_range when it opens the index."""
    db.execute(insert(10 ** 6, 2000))
    runs(db)
    with blocker.transaction():
        blocker.execute("LOCK TABLE pg_range")
        grow_until(db, lambda: value(db, WAITING))
        wait_until(lambda: value(db, WORKERS) == value(db, WAITING),
                   "only workers wait")
        yield


def test_a_worker_gives_way(new_server, rng):
    server, db = start(new_server)
    blocker, changer = server.connect(), server.connect()
    with ThreadPoolExecutor() as pool, workers_held_up(db, blocker):
        change = pool.submit(changer.execute, "BEGIN; LOCK t IN SHARE MODE")
        wait_until(lambda: value(db, f"{WAITING} AND mode = 'ShareLock'"),
                   "the change waits for a worker")
    change.result()
    assert not has_large_run(db)
    changer.execute("COMMIT")

    # The next one takes over the claims that this one left.
    grow_until(db, lambda: has_large_run(db))
    TREE.verify(db, rng)


def test_a_worker_leaves_a_database_that_is_wanted(new_server):
    server, db = start(new_server)
    blocker, admin = server.connect(), server.connect("template1")
    wanted = ("SELECT count(*) FROM pg_locks"
              " WHERE locktype = 'object' AND mode = 'ShareLock'")
    with ThreadPoolExecutor() as pool:
        with workers_held_up(db, blocker):
            copy = pool.submit(admin.execute,
                               "CREATE DATABASE copy TEMPLATE postgres")
            wait_until(lambda: value(db, wanted), "the copy waits for all")
        db.close()
        blocker.close()
    copy.result()
    assert not has_large_run(server.connect("copy"))
