"""Our indexes serve where they can, and keep out of a better index's way."""

import pytest

from harness.queries import (assert_like_seqscan, assert_same_rows,
                             assert_uses, plan, rows, scanning, value)
from harness.versioned import new_roles


@pytest.mark.parametrize("index", ["mvbt (k, vf, vt)", "kbtree (k, vf)"])
def test_a_join_keeps_the_index_in_whose_order_the_table_is(db, index):
    db.execute(f"""
        CREATE TABLE t AS SELECT n, n * 7919 % 30 AS k, n / 200 AS vf,
                                 n / 200 + n % 400 AS vt
        FROM generate_series(1, 60000) AS n;
        CREATE INDEX by_start ON t (vf); CREATE INDEX ON t USING {index};
        ANALYZE t; SET mvbt.enable_join = off""")
    assert_uses(db, """SELECT d, max(n) FROM generate_series(1, 300) AS d
                       JOIN t ON vf >= d AND vf < d + 7 GROUP BY d""",
                "by_start")


@pytest.mark.parametrize("index", ["kbtree (k mvbt.{})",
                                   "mvbt (k mvbt.{}, p)"])
@pytest.mark.parametrize("kind, ops", [("text", "text_pattern_ops"),
                                       ("varchar", "varchar_pattern_ops"),
                                       ("char(40)", "bpchar_pattern_ops")])
def test_a_prefix_bounds_a_scan(db, index, kind, ops):
    db.execute(f"""
        CREATE TABLE t AS SELECT md5(n::text)::{kind} AS k, int4range(n, n + 1)
        AS p FROM generate_series(1, 5000) AS n;
        CREATE INDEX i ON t USING {index.format(ops)}""")
    for pattern in ["k LIKE 'ab%'", "k ~ '^ab'", "k LIKE 'ab_1%'"]:
        query = f"SELECT * FROM t WHERE {pattern}"
        assert_like_seqscan(db, query, "i")
        with scanning(db, "Bitmap Index Scan"):
            assert plan(db, query, options="ANALYZE")[-1]["Actual Rows"] < 40


@pytest.mark.parametrize("time, condition", [
    ("p", "p @> date '2020-06-01'"),
    ("p", "daterange('2020-06-01', '2020-06-03') && p"),
    ("p", "upper(p) = '2020-06-01'"),
    ("vf, vt", "daterange(vf, vt) @> date '2020-06-01'"),
    ("vf, vt", "vf <= now() - now() + timestamp '2020-06-01'"
               " AND vt > timestamp '2020-06-01'")])
def test_a_tenants_ranges_reach_the_index(db, time, condition):
    [tenant] = new_roles(db, "tenant")
    db.execute(f"""
        CREATE TABLE t AS SELECT n % 3 AS g, vf, vf + 9 AS vt,
                                 daterange(vf, vf + 9) AS p
        FROM generate_series(1, 9000) AS n,
             LATERAL (SELECT date '2020-01-01' + n / 9) AS _ (vf);
        INSERT INTO t VALUES (2, '2020-06-01', '2020-05-31');
        CREATE INDEX i ON t USING mvbt (g, {time});
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON t USING (g + 0 = 1);
        CREATE FUNCTION peek(int) RETURNS bool LANGUAGE plpgsql COST 0.01
        AS 'BEGIN ASSERT $1 = 1; RETURN true; END';
        GRANT SELECT ON t TO {tenant}; ANALYZE t; SET ROLE {tenant}""")
    query = f"SELECT * FROM t WHERE {condition} AND peek(g)"
    found = assert_like_seqscan(db, query, "i")
    assert found and {row[0] for row in found} == {1}
    assert plan(db, query, options="ANALYZE")[-1]["Actual Rows"] < 120
    assert_same_rows(rows(db, query), found, query)
    assert value(db, "SELECT count(*) FROM t") == 3000
