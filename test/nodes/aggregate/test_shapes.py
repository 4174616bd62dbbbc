"""Aggregates of many shapes come from an sbtree, and equal plain SQL's."""

import pytest

from harness.marks import quick_and_long
from harness.models.aggregates import assert_like_plain_sql
from harness.models.totals import (Table, assert_right_in_any_memory,
                                   run_workload)
from harness.queries import (assert_uses, pages_of, plan, rows, settings,
                             value)
from harness.versioned import new_roles

each_period = pytest.mark.parametrize("is_pair", [False, True],
                                      ids=["range", "pair"])
ARGUMENTS = [
    "1", "2.50", "h", "a::int8", "a::numeric", "n * 2", "-n", "n + 1.5",
    "a::int8 * 3 - b::numeric", "(n - a) * h", "h * (b + n) + h",
    "COALESCE(a, 0) + COALESCE(n, 0)", "COALESCE(n, 0) - a",
    "CASE WHEN g = 'b' THEN a ELSE 0 END", "CASE g WHEN 'a' THEN 1 END",
    "CASE WHEN h = 0 THEN n WHEN h = 1 THEN -n END",
    "n * CASE WHEN g < 'c' THEN 0.5 ELSE 2 END"]
RESULTS = ["min(a::int8)", "max(CASE WHEN g = 'b' THEN b END)",
           "sum(a::float8)", "variance(a::numeric)", "count(*)",
           "count(CASE WHEN h = 1 THEN id END)"]
GROUPINGS = ["ROLLUP ({}, {})", "CUBE ({}, {})", "{}, ROLLUP ({})",
             "GROUPING SETS (({}), ({}), (), ())"]


def check_all(db, connect, rng, is_pair, make_query, rounds):
    table = Table(db, rng, "int", is_pair, odd=rng.choice([0.002, 0.15]))
    table.insert(300)
    table.create_index()
    db.execute("""
        CREATE TABLE days AS SELECT nullif(d, 30) AS d, d / 40 AS w
        FROM generate_series(0, 120, 10) AS d;
        CREATE TABLE names (g, name, rate) AS
        VALUES ('a', 'x', 1), ('b', 'x', 2), ('b', 'y', NULL), ('z', 'z', 3);
        ANALYZE""")

    def check(session):
        session.execute("SET cpu_tuple_cost = 1")
        for _ in range(4):
            assert_right_in_any_memory(session, make_query(table), "i")

    run_workload(table, connect, check, rounds)


def holds(table, time):
    return f"vf <= {time} AND (vt > {time} OR vt IS NULL)" if table.is_pair \
        else f"p @> {time}"


def some_results(rng):
    return ", ".join([rng.choice(RESULTS), *(
        f"{rng.choice(['sum', 'sum', 'avg', 'count'])}({each})"
        for each in rng.sample(ARGUMENTS, 2))])


@each_period
@quick_and_long("rounds", 4, 100)
def test_arguments_and_grouping_sets(db, connect, rng, is_pair, rounds):
    def query(table):
        keys = rng.sample(["g", "h", "upper(g)", "h % 2"], 2)
        grouping = rng.choice(["{}, {}", *GROUPINGS]).format(*keys)
        return f"""SELECT {keys[0]}, {keys[1]}, GROUPING({keys[1]}, {keys[0]}),
                          {some_results(rng)}
                   FROM {rng.choice(["t", "(SELECT * FROM t) AS t"])}
                   WHERE {holds(table, table.time())}
                   GROUP BY {grouping} HAVING count(*) <> 2""" \
            if "(" in grouping.replace("upper(", "") else \
            f"SELECT {some_results(rng)} FROM t WHERE {holds(table, 50)}"

    check_all(db, connect, rng, is_pair, query, rounds)


@each_period
@quick_and_long("rounds", 4, 100)
def test_groups_by_a_bound(db, connect, rng, is_pair, rounds):
    def query(table):
        bound = rng.choice(["vf", "vt"] if is_pair
                           else ["lower(p)", "upper(p)"])
        where = rng.choice([
            f"{bound} BETWEEN 20 AND {table.time()}", f"{bound} % 3 = 0",
            f"({bound} > {table.time()} OR {bound} IS NULL)", "g = 'b'",
            holds(table, table.time())])
        grouping = rng.choice([
            bound, f"{bound} / 10, g", f"ROLLUP (h, {bound} / 50)"])
        return f"""SELECT {bound} / 50, {some_results(rng)} FROM t
                   WHERE {where} GROUP BY {bound} / 50, {grouping}"""

    check_all(db, connect, rng, is_pair, query, rounds)


@each_period
@quick_and_long("rounds", 4, 100)
def test_joins(db, connect, rng, is_pair, rounds):
    def query(table):
        now, daily = holds(table, table.time()), holds(table, "d")
        source, key = rng.choice([
            (f"t JOIN names USING (g) WHERE {now}", "name"),
            (f"t LEFT JOIN names USING (g) WHERE {now}", "name"),
            (f"t LEFT JOIN names ON names.g = t.g AND h > 0 WHERE {now}"
             " AND name IS DISTINCT FROM 'y'", "rate"),
            (f"days JOIN t ON {daily} JOIN names USING (g)", "name"),
            (f"days LEFT JOIN t ON {daily} WHERE (SELECT 1) >= 0", "d"),
            (f"days LEFT JOIN t ON {daily} WHERE (SELECT 1) < 0", "d"),
            (f"days LEFT JOIN t ON {daily} WHERE h IS DISTINCT FROM w", "w"),
            (f"days LEFT JOIN names ON rate = w LEFT JOIN t ON {daily}",
             "name")])
        grouping = rng.choice([key, f"ROLLUP ({key})"])
        return f"""SELECT {key}, {some_results(rng).replace(" g ", " t.g ")}
                   FROM {source} GROUP BY {grouping}"""

    check_all(db, connect, rng, is_pair, query, rounds)


def answers(db, query):
    [node] = [node for node in plan(db, query, options="ANALYZE, BUFFERS")
              if "Answers from Totals" in node]
    return node["Answers from Totals"], node["Answers from Rows"], \
        pages_of(node)


def test_a_product_can_be_a_value(db):
    db.execute("""
        CREATE TABLE t AS SELECT n % 3 AS g, int4range(n, n + 900) AS p,
                                 n % 7 * 0.25 AS price, nullif(n % 5, 0) AS qty
        FROM generate_series(1, 9000) AS n;
        CREATE INDEX i ON t USING sbtree (g, p, (price * qty) mvbt.value_ops)
        INCLUDE (qty); DELETE FROM t WHERE g = 1 AND qty = 2; ANALYZE t""")
    query = """SELECT g, sum(qty * price), avg(price * qty * 2), sum(qty)
               FROM t WHERE p @> 5000 GROUP BY g"""
    assert_like_plain_sql(db, query, "i")
    assert answers(db, query)[:2] == (1, 0)
    db.execute("SELECT mvbt.verify('i')")
    assert value(db, "SELECT sum FROM mvbt.timeline('i', int4range(7, 8),"
                     " 'expr')") == value(
        db, "SELECT sum(price * qty + 0 * lower(p)) FROM t WHERE p @> 7")


def test_nulls_in_a_sum_of_values_take_the_rows(db):
    db.execute("""
        CREATE TABLE t AS SELECT int4range(n, n + 900) AS p, n AS a,
                                 nullif(n, 8000) AS b
        FROM generate_series(1, 9000) AS n;
        CREATE INDEX i ON t USING sbtree (p) INCLUDE (a, b); ANALYZE t""")
    for time, expected in [(100, (1, 0)), (8100, (0, 1))]:
        query = f"SELECT sum(a * 2 + b), sum(a) FROM t WHERE p @> {time}"
        assert_like_plain_sql(db, query, "i")
        assert answers(db, query)[:2] == expected


@pytest.mark.parametrize("key, bounds, condition", [
    ("RANGE (vf)", "FROM ({0}000) TO ({1}000)", "vf >= d AND vf < d + 10"),
    ("LIST (g)", "IN ({0})", "g = d / 1000 AND vf <= d AND vt > d"),
    ("HASH (g)", "WITH (MODULUS 10, REMAINDER {0})", "g = d / 1000")])
def test_partitions_are_pruned_for_each_outer_row(db, key, bounds, condition):
    db.execute("CREATE TABLE t (g int, vf int, vt int, a int)"
               f" PARTITION BY {key}")
    for n in range(10):
        db.execute(f"CREATE TABLE t_{n} PARTITION OF t FOR VALUES "
                   + bounds.format(n, n + 1))
    db.execute("""
        INSERT INTO t SELECT n % 10, n, n + 500, n
        FROM generate_series(0, 9999) AS n;
        CREATE INDEX i ON t USING sbtree (g, vf, vt) INCLUDE (a); ANALYZE t;
        SET cpu_tuple_cost = 1""")
    query = f"""SELECT d, sum(a) FROM generate_series(100, 9999, 500) AS d
                LEFT JOIN t ON {condition} GROUP BY d"""
    assert_like_plain_sql(db, query, "i")
    assert answers(db, query)[:2] == (20, 0)


def test_changed_pages_are_checked_once_for_many_questions(db):
    db.execute("""
        CREATE TABLE t AS SELECT n, n * 7919 % 1000 AS vf,
                                 n * 7919 % 1000 + 99 AS vt
        FROM generate_series(1, 60000) AS n;
        CREATE INDEX i ON t USING sbtree (vf, vt)""")
    db.execute("VACUUM ANALYZE t")
    db.execute("UPDATE t SET vt = vt + n % 2 WHERE n % 33 = 0")
    query = """SELECT d, count(*) FROM generate_series(1, 1000) AS d
               JOIN t ON vf <= d AND vt > d GROUP BY d"""
    assert answers(db, query)[2] < 2 * value(
        db, "SELECT pg_relation_size('t') / 8192")
    assert_like_plain_sql(db, query.replace("1000)", "1000, 40)"), "i")


@pytest.mark.parametrize("policy", [
    "g = current_setting('app.tenant')::int",
    "g IN (SELECT g FROM members)"])
def test_a_tenant_gets_totals_and_no_sign_of_the_others(db, policy):
    [tenant] = new_roles(db, "tenant")
    db.execute(f"""
        CREATE TABLE t AS SELECT n % 3 AS g, n AS vf, n + 900 AS vt, n AS a
        FROM generate_series(1, 30000) AS n;
        INSERT INTO t VALUES (2, 5500, 4500, 1);
        CREATE INDEX i ON t USING sbtree (g, vf, vt) INCLUDE (a);
        CREATE TABLE members AS SELECT 1 AS g;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON t USING ({policy});
        GRANT SELECT ON t, members TO {tenant}; ANALYZE;
        SET app.tenant = 1; SET ROLE {tenant}""")
    for condition in ["int4range(vf, vt) @> 5000",
                      "int4range(vf, vt) && int4range(4000, 6000)"]:
        query = f"SELECT sum(a) FROM t WHERE {condition} AND 1 / (g - 2) < 5"
        assert_uses(db, query, "i")
        assert answers(db, query)[:2] == (1, 0)
        found = rows(db, query)
        with settings(db, **{"mvbt.enable_sbtree": "off"}):
            assert rows(db, query) == found
