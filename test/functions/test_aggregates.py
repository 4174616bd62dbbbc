"""The temporal aggregates, against plain SQL and exact sums."""

import math

import psycopg
import pytest

from harness.models.aggregates import (bounds_of, float_statistics, merged,
                                       random_float, steps)
from harness.queries import plan, rows, settings


@pytest.mark.parametrize("count", [40, 20000])
@pytest.mark.parametrize("name", ["count", "sum", "avg", "min", "max"])
def test_temporal_aggregates_equal_plain_sql(db, rng, name, count):
    """The larger table spills, in several runs."""
    db.execute("SET work_mem = '64kB'")
    db.execute("SELECT setseed(%s)", [rng.random()])
    db.execute(f"""CREATE TABLE t AS
        SELECT i % 2 AS g, nullif(round(r::numeric * 9, i % 3), 3) AS v,
               CASE WHEN i % 29 > 0 THEN int4range(nullif(s, -20),
                   nullif(s + (random() * 7)::int, 31)) END AS p
        FROM (SELECT i, (random() * 60)::int - 20 AS s, random() AS r
              FROM generate_series(1, {count}) AS i) AS seed""")
    arguments, plain = ("p", "nullif(count(*), 0)") if name == "count" else \
        ("v, p", f"{name}(v)")
    found = rows(db, f"""
        SELECT g, d, value
        FROM (SELECT g, mvbt.t{name}({arguments}) AS a FROM t GROUP BY g) AS s,
             unnest(a), generate_series(-25, 55) AS d
        WHERE period @> d ORDER BY g, d""")
    expected = rows(db, f"""
        SELECT g, d, {plain} FROM t, generate_series(-25, 55) AS d
        WHERE p @> d GROUP BY g, d HAVING {plain} IS NOT NULL ORDER BY g, d""")
    assert found == expected and len(found) > 20

    ordered = [(*bounds_of(period), value) for period, value in rows(
        db, f"SELECT (unnest(mvbt.t{name}({arguments}))).* FROM t")]
    assert ordered == merged(sorted(ordered))


def test_tsum_of_floats_is_exact(db, rng):
    periods = [(start := rng.randrange(300), start + rng.randrange(1, 20),
                number) for _ in range(400)
               if math.isfinite(number := random_float(rng, False))]
    found = rows(db, """
        SELECT lower(period), upper(period), value::float8
        FROM unnest((SELECT mvbt.tsum(x, int4range(s, e))
                     FROM unnest(%s::int[], %s::int[], %s::float8[])
                         AS u (s, e, x)))""", [*map(list, zip(*periods))])
    assert found == merged(
        (begin, until, float_statistics(values)[0])
        for begin, until, values in steps(periods, 0, 400) if values)


def test_tsum_spills_past_work_mem(db):
    query = """SELECT mvbt.tsum(i, int4range(i % 9, 20))
               FROM (SELECT generate_series(1, 50000) AS i) AS s"""
    for memory, spills in [("64MB", False), ("256kB", True)]:
        with settings(db, work_mem=memory):
            top = plan(db, query, options="ANALYZE, BUFFERS")[0]
        assert (top["Temp Written Blocks"] > 0) == spills


@pytest.mark.soak
def test_a_result_too_large_for_an_array_is_refused(db):
    with pytest.raises(psycopg.errors.ProgramLimitExceeded, match="steps"):
        db.execute("""SELECT mvbt.tcount(int8range(2 * i, 2 * i + 1))
                      FROM (SELECT generate_series(1, 20000000) AS i) AS s""")
