"""Entries of dead rows stop costing searches anything before VACUUM comes."""

import pytest

from harness.copies import Standby
from harness.queries import (assert_like_seqscan, assert_uses, index_reads,
                             one_snapshot, rows, scanning, value)

QUERY = "SELECT k FROM t WHERE period @> 5"
WAYS = {
    "plain": ("Index Scan", QUERY),
    "index-only": ("Index Only Scan", QUERY),
    "ordered": ("Index Scan", f"{QUERY} ORDER BY k"),
}
each_home = pytest.mark.parametrize("home", ["run", "head"])


def make_table(db, home, count=100):
    """So few rows leave room on the table's page, and nothing prunes it."""
    steps = [f"INSERT INTO t SELECT n, '[1,)' FROM generate_series(1, {count})"
             " AS n",
             "CREATE INDEX i ON t USING mvbt (k, period)"
             " WITH (page_capacity = 10)"]
    db.execute("CREATE TABLE t (k int, period int4range)"
               " WITH (autovacuum_enabled = off)")
    for step in steps if home == "run" else reversed(steps):
        db.execute(step)


def scan(db, way="plain"):
    kind, query = WAYS[way]
    with scanning(db, kind):
        assert_uses(db, query, "i", scan=kind)
        return len(rows(db, query))


def entries(db, query=QUERY):
    """A bitmap scan counts entries, and kills none."""
    return index_reads(db, query, "i")[1]


@each_home
@pytest.mark.parametrize("way", WAYS)
def test_a_scan_kills_what_no_snapshot_sees(db, connect, home, way):
    make_table(db, home)
    db.execute("DELETE FROM t WHERE k % 4 = 0")
    old = connect()
    with one_snapshot(old):
        db.execute("DELETE FROM t WHERE k % 4 = 1")
        assert (entries(db), scan(db, way), entries(db)) == (100, 50, 75)
        assert scan(old, way) == 75
        old.execute("SELECT mvbt.verify('i')")
    db.execute("SELECT pg_current_xact_id()")  # so that the horizon moves
    assert (scan(db, way), entries(db)) == (50, 50)

    # VACUUM must remove killed entries too, since their TIDs come back.
    db.execute("VACUUM t")
    assert value(db, "SELECT sum(rows - dead_rows)"
                     " FROM mvbt.structure('i')") == 50
    db.execute("INSERT INTO t SELECT -k, period FROM t")
    assert len(assert_like_seqscan(db, QUERY, "i")) == 100
    db.execute("SELECT mvbt.verify('i')")


@each_home
def test_a_standby_ignores_kills(new_server, home):
    primary = new_server(wal_consistency_checking="generic", autovacuum="off")
    db = primary.connect()
    make_table(db, home)
    standby = new_server(Standby, primary)
    standby.catch_up()
    replica = standby.connect()
    with one_snapshot(replica):
        db.execute("DELETE FROM t WHERE k > 30")
        assert (scan(db), entries(db)) == (30, 30)
        standby.catch_up()
        assert scan(replica) == 100
        replica.execute("SELECT mvbt.verify('i')")
        standby.promote()
        assert scan(replica) == 100
    assert entries(replica) == 30


def test_runs_whose_open_rows_were_closed_are_passed_over(new_server):
    """Only bitmap and sequential scans read here, so inserts did the work."""
    db = new_server(autovacuum="off").connect()
    db.execute("""
        CREATE TABLE t (k int, period int4range);
        CREATE INDEX i ON t USING mvbt (k, period) WITH (head_pages = 16);
        SET enable_indexscan = off""")
    for day in range(100):
        db.execute(f"""
            UPDATE t SET period = int4range(lower(period), {day})
            WHERE upper_inf(period);
            INSERT INTO t SELECT k, '[{day},)'
            FROM generate_series(1, 500) AS k""")
    assert value(db, "SELECT count(*) FROM mvbt.structure('i')") >= 3
    now = "SELECT FROM t WHERE period @> 1000"
    assert len(assert_like_seqscan(db, now, "i",
                                   scans=["Bitmap Index Scan"])) == 500
    assert entries(db, now) <= 1500
    assert index_reads(db, f"{now} AND k = 7", "i")[0] <= 7
    for day in range(0, 101, 10):
        assert_like_seqscan(db, f"SELECT k FROM t WHERE period @> {day}", "i")
    db.execute("SELECT mvbt.verify('i')")


def test_a_search_of_the_past_passes_over_the_head(db):
    """Each row that begins earlier than the others must still be found."""
    make_table(db, "run")
    pages, _ = index_reads(db, QUERY, "i")
    db.execute("INSERT INTO t VALUES (0, '[100,)')")
    assert index_reads(db, QUERY, "i") == (pages, 100)
    for start in range(99, 40, -1):
        db.execute(f"INSERT INTO t VALUES (0, '[{start},)')")
        assert entries(db, f"SELECT FROM t WHERE period @> {start}") == 101
    db.execute("SELECT mvbt.verify('i')")
