"""mvbt.advise names an index that is then used, or says what is in the way."""

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.versioned import new_roles

NOW = "vf <= 5000 AND (vt > 5000 OR vt IS NULL)"


@pytest.fixture(autouse=True)
def table(db):
    db.execute("""
        CREATE TABLE "the rows" AS
        SELECT n AS id, n % 50 AS k, (n % 3)::text AS "Plan", n AS vf,
               n + 900 AS vt, int4range(n, n + 9) AS p, n % 7 * 0.5 AS price,
               n % 5 AS qty
        FROM generate_series(1, 60000) AS n;
        CREATE VIEW t AS TABLE "the rows"; ANALYZE""")


def advice(db, query):
    return rows(db, "SELECT advice, statement FROM mvbt.advise(%s)", [query])


@pytest.mark.parametrize("query, definition", [
    (f"SELECT * FROM t WHERE k = 3 AND {NOW}", "mvbt (k, vf, vt)"),
    ("SELECT * FROM t WHERE vf >= 70 AND vt <= 999", "mvbt (vf, vt)"),
    (f"SELECT k, sum(qty) FROM t WHERE {NOW} GROUP BY ROLLUP (k)",
     "sbtree (k, vf, vt) INCLUDE (qty)"),
    ("DELETE FROM t WHERE p @> $1::int", "mvbt (p)"),
    ("SELECT * FROM generate_series(1, 9) AS d LEFT JOIN t"
     " ON k = d AND d BETWEEN vf AND vt", "mvbt (k, vf, vt)"),
    (f'SELECT "Plan", sum(price), count(*) FROM t WHERE {NOW} GROUP BY 1',
     'sbtree ("Plan", vf, vt) INCLUDE (price)'),
    (f"SELECT sum(price * qty) FILTER (WHERE k = 1) FROM t WHERE {NOW}",
     "sbtree (k, vf, vt, ((price * (qty)::numeric)) mvbt.value_ops)"),
    ("SELECT DISTINCT ON (k) * FROM t ORDER BY k, vf DESC", "kbtree (k, vf)"),
    ("SELECT k, max(vt) FROM t GROUP BY k", "kbtree (k, vt)"),
    ("SELECT * FROM t WHERE NOT EXISTS (SELECT FROM t AS o"
     " WHERE o.vf > t.vf AND o.k = t.k)", "kbtree (k, vf)")])
def test_what_is_proposed_is_used(db, query, definition):
    statement = f'CREATE INDEX ON public."the rows" USING {definition}'
    assert statement in [each for _, each in advice(db, query)]
    db.execute(statement)
    afterwards = advice(db, query)
    assert statement not in [each for _, each in afterwards]
    assert any("uses the index" in text for text, _ in afterwards)
    assert value(db, "SELECT count(*) FROM t") == 60000


@pytest.mark.parametrize("index, query, reason", [
    ("sbtree (vf, vt)", f"SELECT sum(qty) FROM t WHERE {NOW}",
     "sum(qty) does not follow"),
    ("sbtree (vf, vt)", f"SELECT count(*) FROM t WHERE {NOW} AND k = 1",
     "(k = 1) does not follow"),
    ("sbtree (vf, vt)", f"SELECT * FROM t WHERE {NOW}", "needs the rows"),
    ("mvbt (vf, vt) WHERE k = 1", f"SELECT * FROM t WHERE {NOW}",
     "its WHERE clause"),
    ("mvbt (k, vf, vt)", "SELECT * FROM t WHERE p @> 7", "no condition"),
    ("mvbt (vf, vt)", "SELECT * FROM t WHERE vf > 0", "to be cheaper"),
    ("kbtree (k, vf)", "SELECT * FROM t WHERE qty = 1", "no condition")])
def test_why_an_index_is_not_used(db, index, query, reason):
    db.execute(f'CREATE INDEX i ON "the rows" USING {index}')
    [text] = [text for text, _ in advice(db, query) if "index i " in text]
    assert reason in text


@pytest.mark.parametrize("query, sentence", [
    ("SELECT * FROM t WHERE id = 1", "None of our indexes"),
    (f"SELECT id, count(*) FROM t WHERE {NOW} GROUP BY id", "each value of"),
    (f"SELECT sum(price * $1) FROM t WHERE {NOW}", "No sbtree index would"),
    (f"SELECT array_agg(qty) FROM t WHERE {NOW}", "No sbtree index would")])
def test_where_none_would_serve(db, query, sentence):
    assert any(sentence in text and statement is None
               for text, statement in advice(db, query))


def test_it_takes_one_query_that_the_caller_may_run(db):
    for text in ["", "SELECT 1; SELECT 2", "DROP VIEW t", "EXPLAIN SELECT"]:
        with pytest.raises(errors.InvalidParameterValue):
            advice(db, text)
    with pytest.raises(errors.UndefinedColumn):
        advice(db, "SELECT nothing FROM t")
    [stranger] = new_roles(db, "stranger")
    db.execute(f"SET ROLE {stranger}")
    with pytest.raises(errors.InsufficientPrivilege):
        advice(db, f"SELECT FROM t WHERE {NOW}")
