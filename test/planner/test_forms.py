"""The lists in docs/queries.md are true, and estimates are near the truth."""

import re

import pytest

from harness import ROOT, histories
from harness.manual import examples
from harness.queries import (assert_same_rows, pages_of, plan, rows, scanning,
                             settings, value)

MANUAL = ROOT / "docs" / "queries.md"
TIMES = {"t": "2020-02-25 00:00+00", "a": "2020-01-20 06:00+00",
         "b": "2020-01-21 18:00+00"}
SNAPSHOT_PAGES = 25


def listed(heading):
    """The cells of the table under a heading."""
    section = MANUAL.read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    assert lines[2:], f"no table under {heading}"
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]]
            for line in lines[2:]]


def with_times(text, spell=lambda name: f"timestamptz '{TIMES[name]}'"):
    return re.sub(r"\b[tab]\b", lambda name: f"({spell(name[0])})", text)


@pytest.fixture
def ledger(db):
    db.execute(examples(MANUAL)[0])
    db.execute(f"""
        SELECT setseed(0.5);
        INSERT INTO pairs SELECT key, valid_from, valid_to
        FROM ({histories.ledger(2000, 60)}) AS ledger;
        INSERT INTO ranges SELECT key, tstzrange(vf, vt) FROM pairs;
        CREATE TABLE times AS SELECT {with_times("t")} AS t,
            {with_times("a")} AS a, {with_times("b")} AS b""")
    db.execute("VACUUM ANALYZE")
    db.execute("SET max_parallel_workers_per_gather = 0")


def index_scans(db, query):
    """The nodes that search an index, after running the planner's choice."""
    nodes = plan(db, query, options="ANALYZE, BUFFERS, TIMING OFF")
    return [node for node in nodes if "Index Cond" in node]


def prepared(db, query):
    db.execute("DEALLOCATE ALL; SET plan_cache_mode = force_generic_plan")
    numbered = with_times(query, lambda name: f"${'tab'.index(name) + 1}")
    db.execute("PREPARE form (timestamptz, timestamptz, timestamptz)"
               f" AS {numbered}")
    return with_times("EXECUTE form (t, a, b)")


def test_the_listed_forms_reach_the_index(db, ledger):
    forms = listed("Forms that reach the index")
    assert len(forms) > 20
    for _, table, condition in forms:
        query = f"SELECT key FROM {table} WHERE {condition}"
        with scanning(db, "Seq Scan"):
            expected = rows(db, with_times(query))
        joined = f"SELECT key FROM times, {table} WHERE {condition}"
        for text in [with_times(query), prepared(db, query), joined]:
            [scan] = index_scans(db, text)
            assert scan["Actual Rows"] <= len(expected) + 1, text
            assert pages_of(scan) <= SNAPSHOT_PAGES + len(expected) / 30, text
            assert_same_rows(rows(db, text), expected, text)


def test_the_other_forms_have_one_that_does(db, ledger):
    for table, condition, better in listed("Forms that don't"):
        slow, fast = (with_times(f"SELECT key FROM {table} WHERE {each}")
                      for each in [condition, better])
        assert not index_scans(db, slow), condition
        assert len(index_scans(db, fast)) == 1, better
        expected = rows(db, slow)
        assert expected, condition
        assert_same_rows(rows(db, fast), expected, better)


def test_the_listed_orders_need_no_sort(db, ledger):
    for _, table, tail in listed("Order"):
        query = with_times(f"SELECT * FROM {table} {tail}")
        assert "Sort" not in str(plan(db, query)), query
        [scan] = index_scans(db, query)
        assert pages_of(scan) <= 12, query
        with scanning(db, "Seq Scan"):
            expected = rows(db, query)
        assert rows(db, query) == expected != []


def assert_estimate(db, query, least=10):
    """Within a factor of three, counting fewer rows than the least as that."""
    [top, *_] = plan(db, query, options="ANALYZE, TIMING OFF")
    estimate = max(top["Plan Rows"], least)
    truth = max(top["Actual Rows"], least)
    assert truth / 3 <= estimate <= truth * 3, query


def test_estimates_on_the_ledger(db, ledger):
    for _, table, condition in listed("Forms that reach the index"):
        assert_estimate(
            db, with_times(f"SELECT * FROM {table} WHERE {condition}"))
    holds = "t BETWEEN vf AND COALESCE(vt, '9999-12-31')"
    assert_estimate(db, prepared(db, f"SELECT * FROM pairs WHERE {holds}"))
    db.execute("CREATE TABLE facts AS SELECT key, vf + interval '1 hour' AS t"
               " FROM pairs WHERE random() < 0.01; ANALYZE facts")
    for join in ["JOIN", "LEFT JOIN"]:
        assert_estimate(db, f"SELECT * FROM facts {join} pairs"
                            f" ON facts.key = pairs.key AND {holds}")
    assert_estimate(db, """
        SELECT * FROM pairs x JOIN pairs y
            ON x.key = y.key AND x.vf < y.vt AND y.vf < x.vt""")


@pytest.mark.parametrize("name, history", [
    ("flights", histories.FLIGHTS), ("curl_changes", histories.CURL)],
    ids=["flights", "curl"])
def test_estimates_on_real_data(db, load, name, history):
    load(name)
    db.execute(f"""
        CREATE TABLE pairs AS SELECT key, valid_from AS vf, valid_to AS vt
        FROM ({history}) AS history;
        CREATE INDEX ON pairs USING mvbt (key, vf, vt); ANALYZE pairs""")
    instants = value(db, """
        SELECT array_agg((first + (last - first) * n / 23)::text)
        FROM (SELECT min(vf) AS first, max(vf) AS last FROM pairs) AS extent,
             generate_series(1, 22) AS n""")
    with settings(db, max_parallel_workers_per_gather=0):
        for instant in instants:
            t = f"timestamptz '{instant}'"
            assert_estimate(db, f"SELECT * FROM pairs WHERE vf <= {t}"
                                f" AND (vt > {t} OR vt IS NULL)")
            assert_estimate(db, "SELECT * FROM pairs WHERE (vf, vt) OVERLAPS"
                                f" ({t}, {t} + interval '30 days')")


def test_estimates_of_a_partitioned_table(db):
    db.execute(f"""
        CREATE TABLE pairs (key int, vf timestamptz, vt timestamptz)
            PARTITION BY RANGE (key);
        CREATE TABLE low PARTITION OF pairs FOR VALUES FROM (0) TO (500);
        CREATE TABLE high PARTITION OF pairs DEFAULT;
        INSERT INTO pairs SELECT key, valid_from, valid_to
        FROM ({histories.ledger(1000, 80)}) AS ledger;
        CREATE INDEX ON pairs USING mvbt (key, vf, vt); ANALYZE pairs""")
    snapshot = with_times("SELECT * FROM pairs WHERE vf <= t AND vt > t")
    assert_estimate(db, f"{snapshot} ORDER BY random()")
    assert "'Sort'" not in str(plan(db, f"{snapshot} ORDER BY key LIMIT 3"))
