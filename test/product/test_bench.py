"""The benchmark reports the best peer, and refuses an unfair race."""

import pytest

from bench import Bench, Measured, Pages, Query, Size, Statement, Wal, Writers
from harness.queries import SCANS, value

PROBES = "SELECT generate_series(1, 5)"
LOOK_UP = "SELECT n FROM t WHERE n = $1"


@pytest.fixture
def bench(server, db):
    db.execute("""
        CREATE TABLE t AS SELECT n FROM generate_series(1, 10000) AS n;
        CREATE INDEX by_tree ON t (n);
        CREATE INDEX by_hash ON t USING hash (n);
        ANALYZE t""")
    return Bench(server, db, 1)


def test_the_ratio_is_to_the_best_peer(bench, capsys):
    bench.race("work", [Measured("own", lambda: 0.002)],
               [Measured("slow", lambda: 2), Measured("fast", lambda: 0.009),
                Measured("fast", lambda: 0.005)], target=3)
    assert capsys.readouterr().out == (
        "| work | own: 2 ms | fast: 5 ms | "
        "2.50x | 3x, **missed** | slow: 2 s |\n")


def test_each_kind_of_contender_is_measured(bench):
    costs = bench.race(
        "work", [Query("tree", LOOK_UP, "by_tree")],
        [Query("hash", LOOK_UP, "by_hash"), Size("size", "t"),
         Statement("sleep", "SELECT pg_sleep(0.02)", per=2)],
        probes=PROBES, rounds=1)
    assert costs["tree"] > 0 and costs["hash"] > 0
    assert costs["sleep"] >= 0.01 and costs["size"] == value(
        bench.db, "SELECT pg_relation_size('t')")


def test_pages_and_wal_are_counted(bench):
    bitmap = SCANS["Bitmap Index Scan"]
    costs = bench.race(
        "work", [Pages("tree", LOOK_UP, "by_tree", settings=bitmap)],
        [Wal("wal", "SELECT pg_logical_emit_message(false, '',"
                    " repeat('x', 100000))", per=100)], probes=PROBES)
    assert costs["tree"] == 2 and 1000 < costs["wal"] < 1100


def test_writers_run_at_once(bench):
    meet = """DO $$ BEGIN
        PERFORM nextval('arrived');
        FOR i IN 1..3000 LOOP
            IF (SELECT last_value FROM arrived) = 2 THEN RETURN; END IF;
            PERFORM pg_sleep(0.01);
        END LOOP;
        RAISE 'the other writer never came';
    END $$"""
    bench.prepare(["CREATE SEQUENCE arrived"])
    writers = Writers("two", [meet, meet],
                      check="SELECT last_value FROM arrived")
    assert writers.measure(bench.db, None) > 0 and writers.answer() == [(2,)]


@pytest.mark.parametrize("peer, complaint", [
    (Query("peer", f"{LOOK_UP} + 1"), "peer answers"),
    (Query("peer", f"{LOOK_UP} + 0 * n", "by_hash"), "no by_hash in"),
], ids=["answer", "plan"])
def test_an_unfair_race_is_refused(bench, peer, complaint):
    with pytest.raises(AssertionError, match=complaint):
        bench.race("work", [Query("own", LOOK_UP)], [peer], probes=PROBES,
                   rounds=1)
