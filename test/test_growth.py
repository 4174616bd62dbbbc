"""What an index takes as it grows: memory, and room on disk."""

import re
import time
from pathlib import Path

import pytest
from psycopg import errors

from harness.load import Load
from harness.queries import rows, scanning, value
from harness.trees import each_tree, insert, quick_and_long

MB = 1 << 20
# For the buffers of temporary files, caches, and what malloc keeps.
SLACK = 8 * MB


def confine(server, db, allowed):
    """Let the session's private memory grow by so many bytes and no more."""
    status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
    used = int(re.search(r"VmData:\s*(\d+) kB", status)[1]) << 10
    server.limit(db, data=used + allowed)


@each_tree
@quick_and_long("count", 300_000, 20_000_000)
def test_memory_stays_within_its_settings(server, connect, db, tree, count):
    # All rows are alive at once, the hardest case for a sweep through time.
    tree.create(db, kind="UNLOGGED")
    db.execute(f"""
        DROP INDEX i;
        INSERT INTO t (id, k, label, since, until, amount)
        SELECT n, n % 1000003 * 7919 % 1000003, 'label', n, n + {count}, 1
        FROM generate_series(1::int8, {count}) AS n""")
    budget = 4 if count < 10 ** 6 else 32
    session = connect()
    session.execute("LOAD 'mvbt'; SET max_parallel_maintenance_workers = 0;"
                    " SET max_parallel_workers_per_gather = 0;"
                    " SET statement_timeout = 0")
    confine(server, session, budget * MB + SLACK)

    session.execute("SET maintenance_work_mem = '2GB'")
    with pytest.raises(errors.OutOfMemory):
        session.execute(tree.create_index(small=False))
    session.execute(f"SET maintenance_work_mem = '{budget}MB'")
    session.execute(tree.create_index(small=False))
    with scanning(session, tree.scans[0]):
        query = tree.query(tree.conditions[2], 0, count)
        assert value(session, f"SELECT count(q) FROM ({query}) AS q") > 0
    session.execute("SELECT mvbt.verify('i')")


@each_tree
def test_a_build_reports_its_progress(connect, db, rng, tree):
    seen = []

    def watch(db, _):
        while True:
            seen.extend(rows(db, """
                SELECT phase, blocks_done, tuples_done, tuples_total
                FROM pg_stat_progress_create_index"""))
            yield

    tree.create(db, kind="UNLOGGED")
    db.execute(f"DROP INDEX i; {insert(1, 150_000)}")
    with Load(rng) as load:
        load.add(connect, watch)
        db.execute(tree.create_index(small=False))
    assert len({phase for phase, *_ in seen
                if phase.startswith("building index: ")}) >= 2
    assert len({blocks for _, blocks, *_ in seen}) > 2
    # An sbtree writes sums, not rows.
    if tree.name != "sbtree":
        assert any(0 < done < total for *_, done, total in seen)


@each_tree
@quick_and_long("rounds", 16, 200)
def test_size_levels_off_under_steady_updates(db, rng, tree, rounds):
    tree.create(db)
    db.execute(f"DROP INDEX i; {insert(1, 10_000)}")
    db.execute(tree.create_index(small=False))
    sizes = []
    for _ in range(rounds):
        db.execute("UPDATE t SET since = since + 50, until = until + 50"
                   " WHERE random() < 0.4")
        db.execute("VACUUM (INDEX_CLEANUP ON) t")
        sizes.append(value(db, "SELECT pg_relation_size('i')"))
    assert sizes[-1] <= 1.25 * sizes[rounds // 2], sizes
    tree.verify(db, rng)


@pytest.mark.soak
@each_tree
def test_no_insert_stalls_beside_autovacuum(new_server, tree):
    db = new_server(autovacuum_naptime=1, max_wal_size="8GB").connect()
    tree.create(db)
    db.execute(f"DROP INDEX i; {tree.create_index(small=False)}")
    longest = 0
    for first in range(0, 5_000_000, 500):
        started = time.monotonic()
        db.execute(insert(first, 500))
        longest = max(longest, time.monotonic() - started)
    assert longest < 1
