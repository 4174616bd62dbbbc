"""Random tables and changes: an sbtree against plain SQL and exact sums."""

import math
from fractions import Fraction

import pytest

from harness.marks import quick_and_long
from harness.models.aggregates import (ONLY_SBTREE, bounds_of,
                                       float_statistics, merged, random_float,
                                       steps, summary)
from harness.models.totals import (SPAN, TIMES, Table,
                                   assert_right_in_any_memory, run_workload)
from harness.queries import assert_uses, rows, settings


def check_queries(table, db, count):
    for _ in range(count):
        query = table.query()
        assert_right_in_any_memory(db, query,
                                   None if "NULL::" in query else "i")


@quick_and_long("rounds", 8, 100)
@pytest.mark.parametrize("is_pair", [False, True], ids=["range", "pair"])
@pytest.mark.parametrize("type", TIMES)
def test_aggregates_equal_plain_sql(db, connect, rng, type, is_pair, rounds):
    table = Table(db, rng, type, is_pair, odd=rng.choice([0.02, 0.15]))
    table.insert(rng.choice([1, 300]))
    table.create_index()
    table.insert(300)
    run_workload(table, connect,
                 lambda session: check_queries(table, session, 8), rounds)


@pytest.mark.parametrize("key", [
    pytest.param("round(g % 50, g % 3)", id="equal_but_not_identical"),
    pytest.param("repeat('x', g % 7 * 3000) || g % 301, nullif(g % 3, 0)",
                 id="long_and_null"),
    pytest.param("(g % 5)::int2, array_append(ARRAY[g % 40], 1)", id="array")])
def test_groups_of_any_key_are_whole_and_in_order(db, key):
    db.execute("""
        CREATE TABLE t AS SELECT i % 3001 AS g, int4range(i % 4, 9) AS p,
                                 i * 10::numeric ^ (i % 60) AS v
        FROM generate_series(1, 9000) AS i;
        CREATE INDEX i ON t USING sbtree (g, p) INCLUDE (v); ANALYZE t""")
    query = f"""SELECT row_number() OVER (), * FROM (
        SELECT count(*), sum(v), min(v), max(v), var_pop(v) FROM t
        WHERE p @> 2 GROUP BY {key} ORDER BY {key}) AS q"""
    db.execute("SET work_mem = '64MB'")
    assert_right_in_any_memory(db, query, "i")


@pytest.mark.parametrize("is_pair", [False, True], ids=["range", "pair"])
def test_joins_equal_plain_sql(db, connect, rng, is_pair):
    table = Table(db, rng, "int", is_pair)
    table.insert(300)
    table.create_index()
    db.execute("""CREATE TABLE days AS
        SELECT nullif(d, 30) AS d, d / 40 AS w, chr(97 + d % 7) AS g
        FROM generate_series(0, 250, 10) AS d, generate_series(1, 2)""")
    db.execute("ANALYZE days, t")
    holds = ["vf <= d AND vt > d", "d BETWEEN vf AND COALESCE(vt, 99)",
             "vf <= d AND (vt > d OR vt IS NULL)"] if is_pair else ["p @> d"]
    time = "vf" if is_pair else "p"

    def check(session):
        groups = rng.choice(["d", "w", "d, t.g", "h", "d / 100, days.g"])
        more = rng.choice(["true", "t.g = days.g", "h = 1", "w > 1"])
        assert_right_in_any_memory(session, f"""
            SELECT {groups}, count(*), count(id), count({time}), count(w),
                   sum(a) FILTER (WHERE t.g = 'b' OR w = 2), max(a), avg(n),
                   count(*) FILTER (WHERE h IS NULL)
            FROM days {rng.choice(["LEFT", "LEFT", ""])} JOIN t
                ON {rng.choice(holds)} AND {more}
            GROUP BY {groups} HAVING count(*) <> 4""", "i")

    run_workload(table, connect, check, 8)


def assert_close(found, expected, what):
    """Means are rounded to 16 digits at least; all else is exact."""
    assert len(found) == len(expected), what
    for at, (one, other) in enumerate(zip(found, expected)):
        allowed = abs(other) / 10**15 if at in (2, 5) else 0
        assert abs(Fraction(one) - other) <= allowed, (what, found, expected)


class Model:
    """The periods of an integer table that pass a filter, and their values."""

    def __init__(self, table, db):
        rng = table.rng
        self.db, self.column = db, rng.choice("abn")
        self.filter, where = rng.choice([
            (None, "true"), (None, "true"), ('{"g": "b"}', "g = 'b'"),
            ('{"g": "c", "h": 1}', "g = 'c' AND h = 1"), ('{"h": 7}', "h = 7"),
            ('{"g": null, "h": [0, 2]}', "g IS NULL AND h IN (0, 2)")])
        start, end, proper = ("vf", "vt", "true") if table.is_pair else \
            ("lower(p)", "upper(p)", "NOT isempty(p)")
        self.rows = rows(db, f"""
            SELECT jsonb_build_object('g', g, 'h', h)::text, {proper},
                   {start}, {end}, {self.column} FROM t WHERE {where}""")
        self.first = rng.randrange(-9, SPAN)
        self.last = self.first + rng.choice([1, 7, 60, 300])

    def periods(self, group=None):
        return [row[2:] for row in self.rows
                if row[1] and group in (None, row[0])]

    def call(self, results, function, more=""):
        return rows(self.db, f"""
            SELECT {results} FROM mvbt.{function}('t',
                int4range({self.first}, {self.last}), {more}
                value => %s, groups => %s)""", [self.column, self.filter])

    def check_timeline(self):
        def level(values):
            known = [Fraction(each) for each in values if each is not None]
            return len(values), *([sum(known), len(known), min(known),
                                   max(known)] if known else [None] * 4)

        found = [(*bounds_of(period), count, total,
                  total if total is None or mean == 0 else
                  round(Fraction(total) / Fraction(mean)), low, high)
                 for period, count, total, mean, low, high
                 in self.call("*", "timeline")]
        expected = merged(
            (begin, until, count, total, total and known, low, high)
            for begin, until, values
            in steps(self.periods(), self.first, self.last)
            for count, total, known, low, high in [level(values)])
        assert found == expected

    def check_summaries(self):
        [found] = self.call("*", "summarize")
        assert_close(found, summary(self.periods(), self.first, self.last),
                     "summarize")
        step = (self.last - self.first) // 3 + 1
        found = {(group, *bounds_of(bucket)): rest
                 for group, bucket, _, *rest
                 in self.call("groups::text, *", "series", f"{step},")}
        assert set(found) == {
            (row[0], begin, min(begin + step, self.last)) for row in self.rows
            for begin in range(self.first, self.last, step)}
        for (group, begin, until), rest in found.items():
            assert_close(rest, summary(self.periods(group), begin, until),
                         group)


@quick_and_long("rounds", 8, 100)
@pytest.mark.parametrize("is_pair", [False, True], ids=["range", "pair"])
def test_functions_equal_the_model(db, connect, rng, is_pair, rounds):
    table = Table(db, rng, "int", is_pair)
    finite = table.number
    table.number = lambda: each if "'" not in (each := finite()) else "1"
    table.insert(200)
    table.create_index()

    def check(session):
        model = Model(table, session)
        with settings(session, work_mem=rng.choice(["64kB", "4MB"])):
            model.check_timeline()
            model.check_summaries()

    run_workload(table, connect, check, rounds)


@pytest.mark.parametrize("type", ["float4", "float8"])
def test_floats_are_exact_results_rounded_once(db, rng, type):
    is_single = type == "float4"
    db.execute(f"CREATE TABLE t (id serial, p int4range, x {type})")
    db.execute("""CREATE INDEX i ON t USING sbtree (p) INCLUDE (x)
                  WITH (page_rows = 6, pending_limit = 16)""")
    query = """SELECT sum(x)::float8, avg(x), var_pop(x), var_samp(x),
                      stddev_pop(x), stddev_samp(x), min(x)::float8,
                      max(x)::float8 FROM t WHERE p && int4range(%s, %s)"""
    for turn in range(12):
        starts = [rng.randrange(500) for _ in range(60)]
        db.execute("""
            INSERT INTO t (p, x) SELECT int4range(s, s + 1 + s %% 9), x
            FROM unnest(%s::int[], %s::float8[]) AS u (s, x)""",
                   [starts, [random_float(rng, is_single) for _ in starts]])
        db.execute(f"DELETE FROM t WHERE id % 53 = {rng.randrange(53)}")
        if turn % 3:
            db.execute("VACUUM t")
        for _ in range(25):
            first = rng.randrange(500)
            window = [first, first + rng.choice([1, 1, 5, 50])]
            values = [x for [x] in rows(db, """SELECT x::float8 FROM t
                WHERE p && int4range(%s, %s) ORDER BY x""", window)]
            with settings(db, **ONLY_SBTREE):
                assert_uses(db, query, "i", window)
                [found] = rows(db, query, window)
            assert repr(found[:6]) == repr(float_statistics(values, is_single))
            extremes = values[:1] + values[-1:] or [None, None]
            for one, other in zip(found[6:], extremes):
                assert one == other or math.isnan(one) and math.isnan(other)
    db.execute("SELECT mvbt.verify('i')")
