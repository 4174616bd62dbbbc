"""Scans of a kbtree kill the entries of dead rows, and folds drop those."""

import pytest

from harness.copies import Standby
from harness.queries import (assert_like_seqscan, assert_uses, index_reads,
                             rows, scanning, value)

QUERY = "SELECT k FROM t WHERE k > 0"
OLD_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT"


def make_table(db, kind=""):
    """Half of the rows are in tries, and half in tails."""
    db.execute(f"""
        CREATE {kind} TABLE t AS SELECT generate_series(1, 99, 2) AS k;
        CREATE INDEX i ON t USING kbtree (k) WITH (page_rows = 20);
        ALTER INDEX i RESET (page_rows);
        INSERT INTO t SELECT generate_series(100, 2, -2)""")


def scan(db, kind="Index Scan", order=""):
    with scanning(db, kind):
        assert_uses(db, f"{QUERY} {order}", "i", scan=kind)
        return len(rows(db, f"{QUERY} {order}"))


def alive(db):
    """A bitmap scan counts entries, and kills none."""
    return index_reads(db, QUERY, "i")[1]


@pytest.mark.parametrize("kind, way", [
    ("", ["Index Scan"]), ("UNLOGGED", ["Index Only Scan"]),
    ("", ["Index Scan", "ORDER BY k DESC"])])
def test_a_scan_kills_what_no_snapshot_sees(db, connect, kind, way):
    make_table(db, kind)
    db.execute("DELETE FROM t WHERE k % 5 = 0")
    old = connect()
    old.execute(OLD_SNAPSHOT)
    db.execute("DELETE FROM t WHERE k % 5 = 1")
    assert (alive(db), scan(db, *way), alive(db)) == (100, 60, 80)
    assert scan(old, *way) == 80
    old.execute("SELECT mvbt.verify('i'); COMMIT")

    db.execute("VACUUM t")
    assert value(db, "SELECT rows FROM mvbt.stats('i')") == 60
    db.execute("INSERT INTO t TABLE t")
    assert len(assert_like_seqscan(db, QUERY, "i")) == 120


def test_a_queue_stays_small_without_vacuum(db):
    db.execute("""
        CREATE TABLE t (k int);
        CREATE INDEX i ON t USING kbtree (k);
        SET enable_seqscan = off; SET enable_bitmapscan = off""")
    db.execute("""DO $$ BEGIN FOR n IN 1..3000 LOOP
        INSERT INTO t VALUES (n);
        DELETE FROM t WHERE k = (SELECT min(k) FROM t) AND n > 10;
        COMMIT; END LOOP; END $$""")
    assert value(db, "SELECT rows FROM mvbt.stats('i')") < 100
    assert len(assert_like_seqscan(db, QUERY, "i")) == 10
    db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("kind", ["", "UNLOGGED"])
def test_a_kill_spares_the_row_that_has_taken_the_tid(db, connect, kind):
    # A page for each row, so that the cursor's pin is not in VACUUM's way
    db.execute(f"""
        CREATE {kind} TABLE t (k int, padding char(1000) DEFAULT '')
            WITH (fillfactor = 10);
        CREATE INDEX i ON t USING kbtree (k);
        INSERT INTO t VALUES (1), (2)""")
    db.execute("DELETE FROM t WHERE k % 2 = 1")
    reader = connect()
    with reader.transaction(), scanning(reader, "Index Scan"):
        reader.execute(f"DECLARE c CURSOR FOR {QUERY}")
        assert rows(reader, "FETCH c") == [(2,)]
        db.execute("VACUUM (INDEX_CLEANUP ON) t")
        assert value(connect(),
                     "INSERT INTO t VALUES (1) RETURNING ctid") == "(0,1)"
    assert len(assert_like_seqscan(db, QUERY, "i")) == 2


def test_a_standby_ignores_kills(new_server):
    primary = new_server(wal_consistency_checking="generic", autovacuum="off")
    db = primary.connect()
    make_table(db)
    standby = new_server(Standby, primary)
    standby.catch_up()
    replica = standby.connect()
    replica.execute(OLD_SNAPSHOT)
    db.execute("DELETE FROM t WHERE k + 0 > 30")
    assert (scan(db), alive(db)) == (30, 30)
    standby.catch_up()
    assert scan(replica) == 100
    replica.execute("SELECT mvbt.verify('i'); COMMIT")
    standby.promote()
    assert alive(replica) == 30
