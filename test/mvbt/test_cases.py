"""Kinds of fault that other indexes have had, and the planner's choice."""

import pytest

from harness import histories
from harness.queries import (INDEX_SCANS, assert_like_seqscan,
                             assert_same_rows, notices, plan, rows, scanning,
                             value)


@pytest.fixture(params=["built", "inserted"])
def indexed(request, db):
    """indexed(query, columns): a table t of the query's rows, and index i."""
    def make(query, columns, options="page_capacity = 10, head_pages = 4"):
        fill = f"INSERT INTO t {query}"
        index = f"CREATE INDEX i ON t USING mvbt ({columns}) WITH ({options})"
        db.execute(f"CREATE TABLE t AS {query} WITH NO DATA")
        for statement in [fill, index][::1 if request.param == "built"
                                       else -1]:
            db.execute(statement)
        db.execute("VACUUM ANALYZE t")

    return make


@pytest.mark.parametrize("with_cursor", [False, True], ids=["", "cursor"])
def test_one_key_emptied_but_for_its_last_row(db, connect, indexed,
                                              with_cursor):
    indexed("SELECT 1 AS k, int4range(n, n + 1) AS period"
            " FROM generate_series(1, 200000) AS n", "k, period",
            "head_pages = 64")
    query = "SELECT lower(period) FROM t WHERE k = 1"
    db.execute("DELETE FROM t WHERE lower(period) < 200000")
    other = connect()
    with other.transaction():
        if with_cursor:
            with scanning(other, "Index Scan"):
                other.execute(f"DECLARE c CURSOR FOR {query}")
            found = rows(other, "FETCH 1 FROM c")
        db.execute("VACUUM t")
        if with_cursor:
            assert found + rows(other, "FETCH ALL FROM c") == [(200000,)]
    assert assert_like_seqscan(db, query, "i",
                               scans=INDEX_SCANS) == [(200000,)]
    db.execute("SELECT mvbt.verify('i')")


def test_a_count_includes_null_and_empty(db, indexed):
    indexed("""SELECT nullif(n % 3, 0) AS k,
                      CASE WHEN n % 5 > 0 THEN int4range(n, n + n % 2) END AS p
               FROM generate_series(1, 600) AS n""", "k, p")
    assert assert_like_seqscan(db, "SELECT count(*) FROM t", "i",
                               scans=["Index Only Scan"]) == [(600,)]


@pytest.mark.parametrize("type, spellings", [
    ("numeric", ["1.0", "1.00"]), ("float8", ["0", "-0"]),
    ("interval", ["1 day", "24:00:00"])])
def test_equal_keys_keep_their_spelling(db, indexed, type, spellings):
    indexed(f"""SELECT (ARRAY{spellings})[1 + n % 2]::{type} AS k,
                       int4range(n / 4, n) AS p
                FROM generate_series(1, 200) AS n""", "k, p")
    found = assert_like_seqscan(
        db, f"SELECT k::text FROM t WHERE k = '{spellings[0]}'", "i",
        scans=["Index Only Scan"])
    assert_same_rows(found, [(each,) for each in spellings] * 100, type)


@pytest.mark.parametrize("condition", [
    "p && '[100,110)' AND p && '[400,410)'",
    "p @> ANY (ARRAY[100, 400])",
    "p && '{[100,110),[400,410)}'::int4multirange"])
def test_a_long_row_is_found_once(db, indexed, condition):
    indexed("""SELECT int4range(n, n + CASE n % 10 WHEN 0 THEN 500 ELSE 3 END)
                      AS p
               FROM generate_series(1, 1000) AS n""", "p")
    assert assert_like_seqscan(db, f"SELECT p::text FROM t WHERE {condition}",
                               "i", scans=INDEX_SCANS)


def test_a_temporary_table(db):
    db.execute("""
        CREATE TEMP TABLE t (k int, p int4range);
        CREATE INDEX i ON t USING mvbt (k, p) WITH (head_pages = 2);
        INSERT INTO t SELECT n % 9, int4range(n, n + 50)
        FROM generate_series(1, 20000) AS n;
        DELETE FROM t WHERE k > 3""")
    db.execute("VACUUM t")
    assert assert_like_seqscan(db, "SELECT k FROM t WHERE p @> 700", "i")
    assert value(db, "SELECT count(*) FROM mvbt.verify('i')") == 1


AT = "timestamptz '2020-02-01'"
# For each condition, the index that the planner should choose, if any.
CHOICES = {
    "key = 7 AND {at}": "i",
    "key BETWEEN 100 AND 120 AND {at}": "i",
    "{at}": "i",
    "key = 7": "i",
    "key > 0": None,
    "{ever}": None,
    "id = 5000 AND {at}": "by_id",
}
FORMS = {
    "period": {"at": f"period @> {AT}", "ever": "period && '[2019-01-01,)'"},
    "valid_from, valid_to": {
        "at": f"valid_from <= {AT} AND valid_to > {AT}",
        "ever": "valid_to > '2019-01-01'"},
}


@pytest.mark.parametrize("columns", FORMS, ids=["range", "pair"])
def test_the_planner_takes_the_index_where_it_wins(db, columns):
    db.execute(f"""
        SELECT setseed(0);
        CREATE TABLE t AS
        SELECT row_number() OVER () AS id, *,
               tstzrange(valid_from, valid_to) AS period
        FROM ({histories.ledger(1000, 100)}) AS ledger;
        CREATE INDEX i ON t USING mvbt (key, {columns});
        CREATE UNIQUE INDEX by_id ON t (id)""")
    db.execute("VACUUM ANALYZE t")

    def chosen(condition):
        nodes = plan(db, "SELECT sum(amount) FROM t WHERE "
                     + condition.format(**FORMS[columns]))
        return next((node["Index Name"] for node in nodes
                     if "Index Name" in node), None)

    assert {each: chosen(each) for each in CHOICES} == CHOICES


def test_only_a_new_index_says_how_it_reads_a_pair(db):
    def is_told(statement):
        with notices(db) as told:
            db.execute(statement)
        return any("as the start" in each for each in told)

    db.execute("CREATE TABLE t (since int, until int)")
    assert is_told("CREATE INDEX ON t USING mvbt (since, until)")
    assert is_told("CREATE INDEX CONCURRENTLY ON t USING mvbt (since, until)")
    for again in ["REINDEX TABLE t", "REINDEX TABLE CONCURRENTLY t",
                  "VACUUM FULL t", "TRUNCATE t"]:
        assert not is_told(again), again
