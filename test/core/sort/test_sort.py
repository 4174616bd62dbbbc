"""The sorts behind builds and aggregates, in memory and through tapes."""

import pytest

from harness.queries import assert_uses, rows, scanning, settings

ANY = "(random() * 2 - 1) * 9e18"
EDGES = "(ARRAY[-9223372036854775808, 9223372036854775807, 0, NULL])"
# Each is a column of bigint.
SPREADS = {
    "wide": ANY,
    "few": "floor(random() * 3)",
    "edges": f"{EDGES}[1 + floor(random() * 4)]",
    "skewed": f"CASE WHEN random() < 0.01 THEN {ANY} ELSE random() * 50 END",
    "rising": "n",
    "null": "NULL",
}


def assert_built_in_order(db, rng, types, count, memory):
    """A kbtree returns its rows as the sort gave them."""
    spreads = [rng.choice(list(SPREADS.values())) for _ in types]
    order = ", ".join(f"c{i} {rng.choice(['ASC', 'DESC'])}"
                      f" NULLS {rng.choice(['FIRST', 'LAST'])}"
                      for i in range(len(types)))
    columns = ", ".join(f"({spread})::int8::{type} AS c{i}" for i,
                        (spread, type) in enumerate(zip(spreads, types)))
    db.execute(f"""
        SELECT setseed({rng.random()}); DROP TABLE IF EXISTS t;
        CREATE UNLOGGED TABLE t AS
        SELECT {columns} FROM generate_series(1, {count}) AS n""")
    with settings(db, maintenance_work_mem=memory):
        db.execute(f"CREATE INDEX i ON t USING kbtree ({order})")
    query = ("SELECT md5(string_agg(t::text, '')) FROM"
             f" (SELECT * FROM t ORDER BY {order}) AS t")
    with scanning(db, "Seq Scan"):
        expected = rows(db, query)
    with scanning(db, "Index Only Scan"):
        assert_uses(db, query, "i")
        assert rows(db, query) == expected, (columns, order)
    db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("type", ["int8", "text"])
def test_any_spread_of_values_is_sorted(db, rng, type):
    for _ in range(25):
        types = [type, *["int8"] * rng.randrange(4)]
        assert_built_in_order(db, rng, types, rng.choice([1, 30, 3000]),
                              "64MB")


def test_rows_are_merged_in_several_passes(db, rng):
    """Some 8,000 rows make a run, and 32 runs are merged at a time."""
    assert_built_in_order(db, rng, ["int8"] * 8, 330_000, "1MB")


def test_events_are_merged_in_several_passes(db):
    """Some 3,000 rows make a run, and 8 runs are merged at a time."""
    query = """
        SELECT md5(mvbt.tsum(n, int8range(at, at + 1 + n % 50))::text)
        FROM (SELECT n, n * 7919 % 10007 AS at
              FROM (SELECT generate_series(1::int8, 250000) AS n) AS s) AS s"""
    with settings(db, work_mem="64MB"):
        expected = rows(db, query)
    with settings(db, work_mem="256kB"):
        assert rows(db, query) == expected
