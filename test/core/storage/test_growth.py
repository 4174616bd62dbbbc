"""What an index takes as it grows: memory, time, pages and room on disk."""

from math import log2

import pytest
from psycopg import errors

from harness.marks import quick_and_long
from harness.meters import (pages_taken, processor_time, took, unqueued_time,
                            watch_builds)
from harness.queries import assert_uses, pages_of, plan, rows, scanning, value
from harness.trees import KEYS, TREES, each_method, each_tree, insert

LARGE = 20_000_000
BATCH = 1000
MB = 1 << 20
# For the buffers of temporary files, caches, and what malloc keeps.
SLACK = 8 * MB


def confined(server, connect, megabytes):
    """A session whose private memory can grow by so much and no more"""
    db = connect()
    db.execute("LOAD 'mvbt'; SET max_parallel_maintenance_workers = 0;"
               " SET max_parallel_workers_per_gather = 0;"
               " SET statement_timeout = 0")
    server.limit_growth(db, megabytes * MB + SLACK)
    return db


def cost(db, statement, count):
    """Seconds of the processor; for a table too small to time, pages."""
    if count == LARGE:
        return took(processor_time, db, statement)
    return pages_taken(db, statement)


def assert_n_log_n(count, tenth, whole, allowance):
    """Compare the cost of all rows with that of a tenth of them."""
    print(f"{count} rows cost {whole:.1f}, and a tenth of them {tenth:.1f}")
    assert whole / tenth <= allowance * 10 * log2(count) / log2(count / 10)


@each_method
@quick_and_long("count", 300_000, LARGE)
def test_builds_and_scans_keep_to_their_memory(server, connect, db, tree,
                                               count):
    budget = 32 if count == LARGE else 4
    tree.create(db, kind="UNLOGGED")
    builder, costs = confined(server, connect, budget), []
    builder.execute(f"SET maintenance_work_mem = '{budget}MB'")
    for first, last in [(1, count // 10), (count // 10 + 1, count)]:
        # All rows are alive at once, the hardest case for a sweep in time.
        db.execute(f"""
            SET statement_timeout = 0; DROP INDEX i;
            INSERT INTO t (id, k, label, since, until, amount)
            SELECT n, n * 7919 % 1000003, 'label', n, n + {count}, 1
            FROM generate_series({first}::int8, {last}) AS n""")
        costs.append(cost(builder, tree.create_index(small=False), count))
    # Less of the larger table fits in memory, and in the processor's caches.
    assert_n_log_n(count, *costs, allowance=1.5)

    reader = confined(server, connect, 4)
    of_all = tree.query(tree.conditions[2], 0, count)
    for scan, query in [*((scan, of_all) for scan in tree.scans),
                        *((tree.scans[0], each) for each in tree.specialties)]:
        # The server's own bitmap can take five times its setting as it grows.
        reader.execute(f"SET work_mem = '{1 if 'Bitmap' in scan else 4}MB'")
        with scanning(reader, scan):
            reader.execute(f"SELECT count(q) FROM ({query}) AS q")

    if count < LARGE:
        builder.execute("SELECT mvbt.verify('i')")
    builder.execute("SET maintenance_work_mem = '2GB'")
    with pytest.raises(errors.OutOfMemory):
        builder.execute("REINDEX INDEX i")


def fill_groups(db, count, spellings):
    """Each group has two rows.  Then some go, and others come."""
    db.execute(f"""
        CREATE UNLOGGED TABLE t AS
        SELECT round(n * 7919 % {count}, copy % {spellings}) AS g,
               int4range(n::int % 3, 3 + copy) AS period, n + copy AS amount
        FROM generate_series(0, 1) AS copy,
             generate_series(1::int8, {count}) AS n;
        CREATE INDEX i ON t USING sbtree (g, period) INCLUDE (amount);
        DELETE FROM t WHERE amount % 7 < 2;
        INSERT INTO t SELECT n * 2, '[1,2)', 5
        FROM generate_series(1, {count}, 20) AS n""")


@pytest.mark.parametrize("spellings", [1, 2])
@quick_and_long("count", 100_000, 2_000_000)
def test_a_series_spills_its_groups(server, connect, db, count, spellings):
    fill_groups(db, count, spellings)
    reader = confined(server, connect, 2)
    reader.execute("SET work_mem = '1MB'")
    reader.execute("""
        CREATE TABLE found AS
        SELECT (groups->>'g')::numeric AS g, max_count, max_sum
        FROM mvbt.series('i', int4range(0, 9), 9)""")
    assert not rows(db, """
        SELECT * FROM found FULL JOIN (
            SELECT g, max(count) AS max_count, max(sum) AS max_sum
            FROM (SELECT g, count(*), sum(amount) FROM t
                  JOIN generate_series(0, 8) AS at ON period @> at
                  GROUP BY g, at) AS levels
            GROUP BY g) AS expected USING (g, max_count, max_sum)
        WHERE found.g IS NULL OR expected.g IS NULL LIMIT 3""")
    assert value(db, "SELECT count(*) - count(DISTINCT g) FROM found") == 0


@quick_and_long("count", 100_000, 2_000_000)
def test_aggregates_spill_unexpected_groups(server, connect, db, count):
    fill_groups(db, count, 2)
    db.execute("ALTER TABLE t ALTER g SET (n_distinct = 3); ANALYZE t")
    reader = confined(server, connect, 2)
    reader.execute("SET work_mem = '1MB'")
    for grouped in [
            "SELECT g, sum(amount), stddev(amount) FROM t GROUP BY g",
            "SELECT g % 30011, count(*), min(amount), max(amount) FROM t"
            " WHERE period @> 2 GROUP BY 1"]:
        query = ("SELECT count(*), sum(hash_record(q))"
                 f" FROM ({grouped}) AS q (key)")
        with scanning(reader, "Custom Scan"), scanning(db, "Seq Scan"):
            assert_uses(reader, query, "i")
            assert rows(reader, query) == rows(db, query)


@each_tree
def test_a_build_reports_its_progress(connect, db, rng, tree):
    def has_all(reports):
        phases = {each.phase for each in reports
                  if each.phase.startswith("building index: ")}
        # An sbtree writes sums, not rows.
        counts_rows = tree.name == "sbtree" or any(
            0 < each.tuples_done < each.tuples_total for each in reports)
        return (len(phases) >= 2 and counts_rows
                and len({each.blocks_done for each in reports}) > 2)

    tree.create(db, kind="UNLOGGED")
    db.execute(f"DROP INDEX i; {insert(1, 150_000)}")
    watch_builds(connect, rng, tree.create_index(small=False), has_all)


@each_tree
@quick_and_long("rounds", 16, 200)
def test_size_levels_off_under_steady_updates(db, rng, tree, rounds):
    tree.create(db)
    db.execute(f"DROP INDEX i; {insert(1, 10_000)}")
    db.execute(tree.create_index(small=False))
    sizes = []
    for _ in range(rounds):
        # Times move on, and so do half of the keys.
        db.execute(f"""
            UPDATE t SET since = since + 50, until = until + 50,
                         k = k + id % 2 * {KEYS}
            WHERE id % 2 = 1 OR random() < 0.4""")
        db.execute("VACUUM (INDEX_CLEANUP ON) t")
        sizes.append(value(db, "SELECT pg_relation_size('i')"))
    assert sizes[-1] <= 1.25 * sizes[rounds // 2], sizes
    tree.verify(db, rng)


def arrivals(first, scatter=None):
    """Short periods, in order of time or else anywhere up to "scatter"."""
    since = f"(random() * {scatter})::int" if scatter else "id"
    return f"""
        INSERT INTO t (id, k, label, since, until, amount)
        SELECT id, floor(random() * {KEYS}), 'label', since, since + 40, 1
        FROM (SELECT id, {since} AS since
              FROM generate_series({first}, {first + BATCH - 1}) AS id) AS s"""


def pages_read(db, rng, tree, count):
    """The most for a key at a time, in table and index together"""
    query = tree.conditions[0]
    with scanning(db, tree.scans[0]):
        tops = [plan(db, tree.query(query, rng.randrange(KEYS),
                                    rng.randrange(count)),
                     options="ANALYZE, BUFFERS")[0] for _ in range(10)]
    return max(map(pages_of, tops))


@each_method
@quick_and_long("count", 200_000, LARGE)
def test_queries_stay_logarithmic_without_vacuum(db, rng, tree, count):
    tree.create(db, kind="UNLOGGED")
    db.execute("DROP INDEX i; ALTER TABLE t SET (autovacuum_enabled = off)")
    db.execute(tree.create_index(small=False))
    # Until VACUUM, an sbtree looks up the rows of each stretch of the table
    # that spans the time in question.
    scatter = None if tree.method == "sbtree" else count
    costs, pages = [], []
    for first in range(0, count, BATCH):
        costs.append(cost(db, arrivals(first, scatter), count))
        if (first + BATCH) % (count // 20) == 0:
            pages.append(pages_read(db, rng, tree, first))
    print(f"pages read: {pages}")
    assert max(pages) <= 8 * log2(count)
    # Seconds grow as caches no longer hold the data.  Pages don't.
    assert_n_log_n(count, sum(costs[:len(costs) // 10]), sum(costs),
                   allowance=1.5 if count == LARGE else 1)


@pytest.mark.soak
@pytest.mark.parametrize("tree", [TREES[0], TREES[-1]], ids=["mvbt", "kbtree"])
def test_no_insert_stalls_beside_autovacuum(new_server, tree):
    """For the sbtree, see sbtree/test_runs.py."""
    db = new_server(autovacuum_naptime=10, max_wal_size="4GB",
                    shared_buffers="1GB").connect()
    tree.create(db)
    db.execute(f"DROP INDEX i; {tree.create_index(small=False)}")
    seconds = [took(unqueued_time, db, arrivals(first, scatter=LARGE))
               for first in range(0, LARGE, BATCH)]
    print("the longest:", [round(each, 2) for each in sorted(seconds)[-5:]],
          "the worst at row", seconds.index(max(seconds)) * BATCH)
    assert max(seconds) < 1
