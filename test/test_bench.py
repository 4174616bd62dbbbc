"""The benchmark reports the best peer, and refuses an unfair race."""

import pytest

from bench import Bench, Measured, Query, Size, Statement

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
    assert costs["sleep"] >= 0.01 and costs["size"] % 8192 == 0


@pytest.mark.parametrize("peer, complaint", [
    (Query("peer", f"{LOOK_UP} + 1"), "peer answers"),
    (Query("peer", f"{LOOK_UP} + 0 * n", "by_hash"), "no by_hash in"),
], ids=["answer", "plan"])
def test_an_unfair_race_is_refused(bench, peer, complaint):
    with pytest.raises(AssertionError, match=complaint):
        bench.race("work", [Query("own", LOOK_UP)], [peer], probes=PROBES,
                   rounds=1)
