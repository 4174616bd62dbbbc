"""The first rows of each group, in each spelling, are found by skipping."""

import pytest

from harness.marks import quick_and_long
from harness.queries import (assert_same_rows, pages_of, plan, rows, scanning,
                             settings)

INDEXES = ["kbtree (k, t)", "kbtree (k DESC, t DESC NULLS LAST)",
           "kbtree (a, k, t, id)", "mvbt (k, t, until)",
           "mvbt (k, a, t, until)"]
ORDERS = ["ASC", "DESC", "DESC NULLS LAST", "NULLS FIRST"]
LATEST = {
    "distinct on": "SELECT DISTINCT ON (k) k, t, id FROM s WHERE {}"
                   " ORDER BY k, t DESC",
    "row_number": "SELECT * FROM (SELECT k, t, id, row_number() OVER"
                  " (PARTITION BY k ORDER BY t DESC) AS n FROM s WHERE {})"
                  " AS q WHERE n = 1",
    "max": "SELECT k, max(t) FROM s WHERE {} GROUP BY k",
    "group by": "SELECT k FROM s WHERE {} GROUP BY k",
    "not exists": "SELECT * FROM s WHERE {0} AND NOT EXISTS (SELECT FROM s AS"
                  " later WHERE k = s.k AND t > s.t AND {0})"}


def skips(nodes):
    return [node for node in nodes
            if node.get("Custom Plan Provider", "").endswith("Skip")]


def random_query(rng):
    where = rng.choice(["true", "t <= 25", "id % 3 > 0", "a = 1",
                        "t <= 25 AND (until > 25 OR until IS NULL)"])
    order, less = rng.choice(ORDERS), rng.choice("<>")
    rank = rng.choice(["row_number", "rank"])
    other = rng.choice([where, where, "true", "id % 2 = 0"])
    return rng.choice([
        f"SELECT DISTINCT ON (k) k, t FROM s WHERE {where}"
        f" ORDER BY k, t {order}",
        f"SELECT DISTINCT ON (k) * FROM s WHERE {where}"
        f" ORDER BY k DESC, t {order}, id % 7, id",
        f"SELECT k, t, n FROM (SELECT *, {rank}() OVER (PARTITION BY k"
        f" ORDER BY t {order}) AS n FROM s WHERE {where}) AS q"
        f" WHERE {rng.choice(['n = 1', 'n <= 3', 'n = 2', '3 > n'])}",
        f"SELECT k, n, c FROM (SELECT k, row_number() OVER w AS n, count(*)"
        f" OVER w AS c FROM s WINDOW w AS (PARTITION BY k ORDER BY t {order}))"
        " AS q WHERE n = 1",
        f"SELECT k, {rng.choice(['min', 'max'])}(t) FROM s WHERE {where}"
        " GROUP BY k",
        f"SELECT k, max(t), {rng.choice(['min(t)', 'count(*)'])} FROM s"
        " GROUP BY k",
        f"SELECT k FROM s WHERE {where} GROUP BY k",
        f"SELECT id FROM s WHERE {where} AND NOT EXISTS (SELECT FROM s AS o"
        f" WHERE k = s.k AND {other} AND (t {less} s.t"
        f" {rng.choice(['', 'OR t = s.t AND id > s.id'])}))"])


@pytest.mark.parametrize("index", INDEXES)
@quick_and_long("rounds", 60, 2000)
def test_any_spelling_equals_a_scan(db, rng, index, rounds):
    options = "(page_capacity = 10, head_pages = 6)" if "mvbt" in index \
        else "(fillfactor = 10)"
    db.execute(f"""
        SELECT setseed({rng.random()});
        CREATE TABLE s AS
        SELECT id, id % 2 AS a, nullif((random() * 7)::int, 0)::text AS k, t,
               nullif(t + id % 9, 30) AS until
        FROM (SELECT id, nullif((random() * 40)::int, 7) AS t
              FROM generate_series(1, 900) AS id) AS _;
        CREATE INDEX ON s USING {index} WITH {options};
        INSERT INTO s SELECT id + 1000, a, k, t, until FROM s LIMIT 99;
        DELETE FROM s WHERE k = '3' AND t > 30; ANALYZE s""")
    skipped = 0
    for _ in range(rounds):
        query = random_query(rng)
        with scanning(db, "Seq Scan"):
            expected = rows(db, query)
        with settings(db, enable_seqscan="off", enable_bitmapscan="off",
                      cpu_tuple_cost=1):
            skipped += bool(skips(plan(db, query)))
            assert_same_rows(rows(db, query), expected, query)
    assert skipped > rounds / 4


@pytest.mark.parametrize("form", LATEST)
@pytest.mark.parametrize("index, most_pages", [("kbtree (k, t)", 200),
                                               ("mvbt (k, t, until)", 600)])
def test_pages_follow_the_groups(db, index, most_pages, form):
    db.execute(f"""
        CREATE TABLE s AS SELECT id, id % 20 AS k, id AS t, id + 20 AS until,
                                 repeat('x', 99) AS note
        FROM generate_series(1, 100000) AS id;
        CREATE INDEX ON s USING {index}; ANALYZE s""")
    for where in ["true", "t <= 70000"]:
        query = LATEST[form].format(where)
        nodes = plan(db, query, options="ANALYZE, BUFFERS")
        assert nodes[0]["Actual Rows"] == 20
        assert pages_of(skips(nodes)[0]) < most_pages


@pytest.mark.parametrize("form", ["distinct on", "row_number", "max"])
def test_each_partition_skips(db, form):
    db.execute("""
        CREATE TABLE s (id int, k int, t int) PARTITION BY RANGE (t);
        CREATE TABLE early PARTITION OF s FOR VALUES FROM (0) TO (30000);
        CREATE TABLE late (t int, k int, id int);
        ALTER TABLE s ATTACH PARTITION late DEFAULT;
        INSERT INTO s SELECT n, n % 9 + n / 9000, n
        FROM generate_series(1, 60000) AS n;
        CREATE INDEX ON s USING kbtree (k, t); ANALYZE s""")
    query = LATEST[form].format("true")
    assert len(skips(plan(db, query))) == 2
    found = rows(db, query)
    with scanning(db, "Seq Scan"):
        assert_same_rows(found, rows(db, query), query)
