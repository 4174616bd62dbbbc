"""Upkeep with no room to grow, and under a snapshot that stays."""

import os
import re
import subprocess
import time
from collections import Counter

import pytest
from psycopg import errors

from harness.copies import Standby
from harness.load import Load, reader, writer
from harness.marks import quick_and_long
from harness.queries import assert_like_seqscan, notices, rows, value
from harness.trees import COLUMNS, TREES, each_method, insert

WAL_SEGMENT = 16 << 20
VACUUM = "VACUUM (FREEZE, INDEX_CLEANUP ON) t"


def size(db, relation="i"):
    return value(db, "SELECT pg_relation_size(%s)", [relation])


def without_room(server, connect, db):
    """A session that can neither grow the index nor write a temporary file"""
    cramped = connect()
    cramped.execute("SET temp_file_limit = 0;"
                    "SET maintenance_work_mem = '1MB'")
    assert size(db) > WAL_SEGMENT
    server.limit(cramped, fsize=size(db))
    return cramped


@each_method
def test_vacuum_needs_no_room(server, connect, db, rng, tree):
    tree.create(db, 30_000)
    db.execute(insert(100_000, 500))
    cramped = without_room(server, connect, db)

    # The table is cut short, and later rows take the TIDs of the dead.
    for first, dead in [(200_000, "id % 3 = 0 OR id > 20000"),
                        (300_000, "id % 2 = 0")]:
        db.execute(f"DELETE FROM t WHERE {dead}")
        xid = value(db, "SELECT pg_current_xact_id()::xid")
        with notices(cramped) as heard:
            cramped.execute(VACUUM)
        assert ("is put off" in str(heard)) == (tree.method != "kbtree")
        assert value(db, "SELECT age(relfrozenxid) <= age(%s::xid)"
                         " FROM pg_class WHERE relname = 't'", [xid])
        assert value(db, "SELECT relallvisible = relpages FROM pg_class"
                         " WHERE relname = 't'")
        tree.verify(db, rng)
        db.execute(insert(first, 2000))
        tree.verify(db, rng)
    with notices(db) as heard:
        db.execute(VACUUM)
    assert not heard
    tree.verify(db, rng)


def test_a_kbtrees_full_leaves_are_vacuumed_in_place(db):
    """In the trie, a row from the table's end would widen each TID."""
    db.execute("CREATE TABLE t AS SELECT generate_series(1, 50000) * 2 AS k;"
               "CREATE INDEX i ON t USING kbtree (k) WITH (fillfactor = 100);"
               "INSERT INTO t SELECT -1 FROM generate_series(1, 70000);"
               "INSERT INTO t SELECT generate_series(1, 100000, 500);"
               "DELETE FROM t WHERE k % 1000 = 0")
    before = size(db)
    db.execute(VACUUM)
    assert size(db) == before
    db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("unique", ["", "UNIQUE"])
@quick_and_long("rounds", 4, 40)
def test_a_kbtrees_tails_outlive_their_donors(db, rng, unique, rounds):
    """A new version borrows its key from the old, and a page has each once."""
    db.execute(f"""
        SELECT setseed({rng.random()});
        CREATE TABLE t AS SELECT k, repeat(m::text, 60) AS name, 0 AS v
        FROM generate_series(1, 4000) AS k, generate_series(1, 9) AS m
        ORDER BY k;
        CREATE INDEX ON t (v);
        CREATE {unique} INDEX i ON t USING kbtree (k, name)
            WITH (fillfactor = 90);
        INSERT INTO t SELECT -n, '', -1 FROM generate_series(1, 60000) AS n""")
    most_kept = 0
    for _ in range(rounds):
        db.execute(f"""
            UPDATE t SET v = v + 1 WHERE k > 0 AND random() < 0.02;
            DELETE FROM t WHERE random() < {rng.choice([0, 0.001, 0.01])}""")
        before = size(db)
        db.execute("VACUUM (INDEX_CLEANUP ON) t")
        assert size(db) == before
        most_kept = max(most_kept, value(
            db, "SELECT rows - (SELECT count(*) FROM t) FROM mvbt.stats('i')"))
        db.execute("SELECT mvbt.verify('i')")
        for query in ["SELECT k, name FROM t WHERE k > 0 ORDER BY 1, 2",
                      "SELECT k FROM t WHERE k > 0 ORDER BY k DESC",
                      "SELECT v FROM t WHERE name = repeat('3', 60)"]:
            assert_like_seqscan(db, query, "i")
    assert most_kept > 0


@each_method
def test_inserts_need_no_temporary_file(server, db, rng, tree):
    offset = server.log.stat().st_size
    db.execute(f"CREATE TABLE t ({COLUMNS}); {tree.create_index(small=False)};"
               "SET temp_file_limit = 0; SET maintenance_work_mem = '1MB'")
    for first in range(0, 150_000, 10_000):
        db.execute(insert(first, 10_000))
    db.execute("RESET ALL")
    assert ("is put off" in server.log_since(offset)) == (
        tree.method != "kbtree")
    tree.verify(db, rng)


def test_a_commit_survives_its_historys_merge(server, db):
    offset = server.log.stat().st_size
    db.execute("CREATE TABLE t (k text PRIMARY KEY, v int);"
               "SELECT mvbt.enable_versioning('t');"
               "INSERT INTO t SELECT md5(n::text), 0"
               " FROM generate_series(1, 2000) AS n")
    db.execute("SET temp_file_limit = 0; SET maintenance_work_mem = '1MB'")
    for _ in range(40):
        db.execute("UPDATE t SET v = v + 1")
    db.execute("RESET ALL")
    assert "is put off" in server.log_since(offset)
    assert value(db, "SELECT count(*) FROM t_history") == 41 * 2000


@each_method
def test_vacuum_reports_the_pages_that_it_gives_up(db, tree):
    tree.create(db, 3000)
    for least_dead in [20, 3]:
        db.execute(f"DELETE FROM t WHERE k >= {least_dead}")
        with notices(db) as heard:
            db.execute("VACUUM (VERBOSE) t")
        [[newly, currently]] = re.findall(
            r'index "i": .* (\d+) newly deleted, (\d+) currently', str(heard))
        assert 0 < int(newly) <= int(currently) <= value(
            db, "SELECT count(*) FROM mvbt.pages('i')"
                " WHERE kind IN ('free', 'retired')")


@each_method
def test_a_parallel_vacuum_tidies_too(db, rng, tree):
    tree.create(db, 3000)
    db.execute("CREATE INDEX ON t (id); CREATE INDEX ON t (amount);"
               "SET min_parallel_index_scan_size = 0;"
               "DELETE FROM t WHERE k > 3")
    used = "SELECT count(*) FROM mvbt.pages('i') WHERE kind LIKE '%leaf%'"
    before = value(db, used)
    for _ in range(2):
        db.execute("VACUUM (PARALLEL 1) t")
        db.execute("SELECT pg_current_xact_id()")
    assert value(db, used) < before / 2
    tree.verify(db, rng)


@each_method
@pytest.mark.parametrize("vacuums", [True, False])
@quick_and_long("batches", 40, 250)
def test_an_old_snapshot_does_not_swell_the_file(connect, db, rng, tree,
                                                 vacuums, batches):
    db.execute(f"CREATE TABLE t ({COLUMNS}); {tree.create_index(small=False)}")
    dump = connect()
    dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    for batch in range(batches):
        db.execute(insert(batch * 4000, 4000))
        if vacuums:
            db.execute("VACUUM t")
    dump.execute("COMMIT")
    tree.check(db, rng)
    grown = size(db)
    db.execute("REINDEX INDEX i")
    assert grown < 3 * size(db)


@pytest.mark.parametrize("tree", [each for each in TREES if each.compacts],
                         ids=lambda tree: tree.name)
def test_nor_does_compacting_again_and_again(connect, db, tree):
    db.execute(f"CREATE TABLE t ({COLUMNS}); {insert(0, 100_000)};"
               + tree.create_index(small=False))
    new = size(db)
    dump = connect()
    dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    for warns in [False, True, True, None, False, False, False]:
        if warns is None:
            dump.execute("COMMIT")
            continue
        with notices(db) as heard:
            db.execute("SELECT mvbt.compact('i')")
        assert ("was not compacted" in str(heard)) == warns
    assert size(db) < 3 * new


@pytest.fixture
def small_disk(new_server):
    """A primary whose tablespace has 96 MB, its standby, and that disk"""
    common = {"allow_in_place_tablespaces": "on", "hot_standby_feedback": "on",
              "max_standby_streaming_delay": -1}
    primary = new_server(autovacuum_naptime=1, default_tablespace="small",
                         temp_tablespaces="small", maintenance_work_mem="1MB",
                         autovacuum_vacuum_scale_factor=0, **common)
    standby = new_server(Standby, primary, **common)
    disk = primary.data / "pg_tblspc"
    options = f"size=96m,mode=0700,uid={disk.stat().st_uid}"
    if subprocess.run(["mount", "-t", "tmpfs", "-o", options, "none", disk],
                      capture_output=True).returncode != 0:
        pytest.skip("a small disk can't be mounted")
    yield primary, standby, disk
    primary.stop("immediate")
    subprocess.run(["umount", "--lazy", disk], check=True)


@each_method
@quick_and_long("seconds", 3, 40)
def test_mixed_load_on_a_disk_that_fills(small_disk, rng, tree, seconds):
    """Only a writer's own row may fail for lack of room."""
    primary, standby, disk = small_disk
    db, counts = primary.connect(), Counter()
    db.execute("CREATE TABLESPACE small LOCATION ''")
    tree.create(db, 2000)
    db.execute("VACUUM t")
    standby.catch_up()

    def write(session, own_rng):
        while True:
            try:
                for _ in writer()(session, own_rng):
                    counts["commits"] += 1
                    yield
            except errors.DiskFull:
                counts["writes refused"] += 1
                time.sleep(0.05)
                yield

    def vacuum(session, _):
        session.add_notice_handler(lambda _: counts.update(["put off"]))
        while True:
            session.execute("VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) t")
            counts["vacuums"] += 1
            yield time.sleep(0.1)

    def hold_snapshot(session, _):
        while True:
            session.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
            first = rows(session, tree.query(tree.conditions[1], 0, 500))
            time.sleep(seconds / 8)
            assert sorted(first) == sorted(
                tree.ask(session, tree.query(tree.conditions[1], 0, 500)))
            yield session.execute("COMMIT")

    def fill_disk(*_):
        while True:
            with open(disk / "filler", "wb", buffering=0) as filler:
                with pytest.raises(OSError):
                    while True:
                        filler.write(bytes(1 << 16))
            time.sleep(seconds / 10)
            os.remove(disk / "filler")
            counts["fillings"] += 1
            yield time.sleep(seconds / 10)

    with Load(rng) as load:
        for client, count in [(write, 2), (vacuum, 1), (hold_snapshot, 1),
                              (fill_disk, 1), (reader(tree), 1)]:
            load.add(primary.connect, client, count)
        load.add(standby.connect, reader(tree))
        load.run(seconds, until=lambda: counts["writes refused"] > 0)
    print(dict(counts))
    assert not re.search(r"ERROR: .*No space.*\n(.*HINT.*\n)?"
                         r".*CONTEXT:.*(\n\t.*)*automatic vacuum",
                         primary.log_since(0))
    db.execute("SET temp_tablespaces = ''")
    tree.verify(db, rng)
    standby.catch_up()
    tree.check(standby.connect(), rng)


@pytest.mark.parametrize("tree", [each for each in TREES if each.quick
                                  and each.method != "sbtree"],
                         ids=lambda tree: tree.name)
def test_a_finished_scan_holds_nothing(connect, db, tree):
    tree.create(db, 2000)
    db.execute("VACUUM t")
    db.execute("DELETE FROM t WHERE k > 20")
    cursor = connect()
    cursor.execute("SET enable_seqscan = off; SET enable_bitmapscan = off;"
                   "BEGIN; DECLARE c CURSOR FOR SELECT k FROM t WHERE k = 3")
    found = rows(cursor, "FETCH ALL FROM c")
    db.execute("SET statement_timeout = '20s'")
    db.execute("VACUUM (TRUNCATE OFF) t")
    if tree.method == "kbtree":
        assert rows(cursor, "FETCH BACKWARD ALL FROM c") == found

    # Each partition's pin would take one of the 100 buffers.
    db.execute("SET temp_buffers = 100; SET enable_seqscan = off;"
               f"CREATE TEMP TABLE p ({COLUMNS}) PARTITION BY HASH (id)")
    for n in range(110):
        db.execute(f"CREATE TEMP TABLE p{n} PARTITION OF p"
                   f" FOR VALUES WITH (MODULUS 110, REMAINDER {n})")
    db.execute(tree.create_index("p", "j"))
    for scan in ["enable_bitmapscan", "enable_indexscan"]:
        db.execute(f"RESET enable_bitmapscan; SET {scan} = off")
        assert rows(db, "SELECT ctid FROM p WHERE k >= 0") == []
