"""Every spelling of a condition on time reaches the index, and is exact."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta

import pytest

from harness.queries import (assert_like_seqscan, assert_same_rows,
                             assert_uses, plan, rows, scanning, settings,
                             value, wait_until_blocked)

RANGES = {"int4": "int4range", "int8": "int8range", "date": "daterange",
          "timestamp": "tsrange", "timestamptz": "tstzrange"}
DATETIMES = ["date", "timestamp", "timestamptz"]
OPERATORS = ["<", "<=", "=", ">=", ">"]

# Few values, so that bounds often coincide.  New York's clocks skipped from
# 02:00 to 03:00 on 2026-03-08, and went back from 02:00 on 2026-11-01.
MOMENTS = [datetime(2026, 3, 8) + timedelta(minutes=30 * n) for n in range(8)]
MOMENTS += [datetime(2026, 11, 1, 1, 30), datetime(2026, 6, 1),
            datetime(2026, 6, 1, 12), datetime(2026, 6, 2)]
DAYS = [date(2026, month, day)
        for month, day in [(3, 7), (3, 8), (3, 9), (6, 1), (6, 2), (11, 1)]]


def literal(rng, kind):
    if rng.random() < 0.1:
        return f"NULL::{kind}"
    if kind not in DATETIMES:
        return f"({rng.randrange(-3, 9)})::{kind}"
    if rng.random() < 0.15:
        text = rng.choice(["infinity", "-infinity", "9999-12-31"])
    else:
        text = rng.choice(DAYS if kind == "date" else MOMENTS)
    return f"'{text}'::{kind}"


def argument(rng, kind):
    """A value, perhaps hidden from the planner, which would fold a NULL."""
    text = literal(rng, kind)
    return f"(SELECT {text})" if "NULL" in text or rng.random() < 0.5 else text


def comparable_kind(rng, kind):
    return rng.choice(DATETIMES if kind in DATETIMES else ["int4", "int8"])


def make_table(db, rng, kind):
    """Pairs in "pairs", those that aren't reversed in "sound" and "ranges"."""
    db.execute("SET timezone = 'America/New_York'")
    db.execute(f"CREATE TABLE pairs (id serial, k int, vf {kind}, vt {kind})")
    db.execute("INSERT INTO pairs (k, vf, vt) VALUES " + ", ".join(
        f"({rng.choice([1, 2, 3, 4, 'NULL'])}, {literal(rng, kind)},"
        f" {literal(rng, kind)})" for _ in range(500)))
    db.execute("CREATE TABLE sound AS SELECT * FROM pairs"
               " WHERE (vf > vt) IS NOT TRUE")
    if kind == "timestamp":
        db.execute("DELETE FROM sound WHERE vf::timestamptz > vt::timestamptz")
    db.execute(f"""CREATE TABLE ranges AS
        SELECT id, k, CASE WHEN id % 30 > 0 THEN {RANGES[kind]}(vf, vt,
            (ARRAY['[)', '[]', '(]', '()'])[id % 4 + 1]) END AS p
        FROM sound""")
    for table, time in [("pairs", "vf, vt"), ("sound", "vf, vt"),
                        ("ranges", "p")]:
        db.execute(f"CREATE INDEX {table}_i ON {table} USING mvbt (k, {time})"
                   " INCLUDE (id) WITH (page_capacity = 10, head_pages = 6)")
        db.execute(f"INSERT INTO {table} SELECT * FROM {table} LIMIT 130")


def one_bound(rng, kind, bound):
    other = comparable_kind(rng, kind)
    t = argument(rng, other)
    operator = rng.choice(OPERATORS)
    filler = argument(rng, comparable_kind(rng, kind))
    return rng.choice([
        f"({bound} {operator} {t} OR {bound} IS NULL)",
        f"({bound} IS NULL OR {t} {operator} {bound})",
        f"COALESCE({bound}, {filler}) {operator} {t}",
        f"{t} {operator} COALESCE({bound}, {filler})",
        f"{bound} {operator} {t}",
    ])


def a_range(rng, kind):
    a, b = literal(rng, kind), literal(rng, kind)
    bounds = rng.choice(["[)", "[]", "(]", "()"])
    return (f"(SELECT CASE WHEN {a} > {b} THEN NULL"
            f" ELSE {RANGES[kind]}({a}, {b}, '{bounds}') END)")


def range_of_pair(rng, kind):
    wider = {"int4": ["int8"], "date": ["timestamp", "timestamptz"],
             "timestamp": ["timestamptz"]}.get(kind, [])
    kind = rng.choice([kind, *wider])
    bounds = rng.choice(["", ", '[)'", ", '[]'", ", '(]'", ", '()'"])
    made = f"{RANGES[kind]}(vf, vt{bounds})"
    return rng.choice([
        f"{made} @> {argument(rng, kind)}", f"{argument(rng, kind)} <@ {made}",
        f"{made} && {a_range(rng, kind)}", f"{a_range(rng, kind)} && {made}"])


def overlaps(rng, kind):
    other = rng.choice(DATETIMES)
    sides = ["(vf, vt)", f"({argument(rng, other)}, {argument(rng, other)})"]
    rng.shuffle(sides)
    return " OVERLAPS ".join(sides)


def conditions(rng, kind):
    yield "pairs", one_bound(rng, kind, rng.choice(["vf", "vt"]))
    yield "pairs", (f"{one_bound(rng, kind, 'vf')}"
                    f" AND {one_bound(rng, kind, 'vt')}")
    yield "sound", range_of_pair(rng, kind)
    side = rng.choice(["lower", "upper"])
    yield "ranges", rng.choice([
        one_bound(rng, kind, f"{side}(p)"), one_bound(rng, kind, f"{side}(p)"),
        f"{side}_inf(p)", f"{side}(p) IS NULL",
        f"({side}_inf(p) OR {side}(p) > {argument(rng, kind)})"])
    if kind in DATETIMES:
        yield "pairs", overlaps(rng, kind)


@pytest.mark.parametrize("kind", RANGES)
def test_spellings_equal_a_sequential_scan(db, rng, kind):
    make_table(db, rng, kind)
    nfound = 0
    for _ in range(50):
        for table, condition in conditions(rng, kind):
            query = f"SELECT id FROM {table} WHERE {condition}"
            nfound += len(assert_like_seqscan(
                db, query, f"{table}_i",
                scans=["Index Only Scan", "Bitmap Index Scan"]))
    assert nfound > 5000


@pytest.mark.parametrize("kind", ["int4", "timestamptz"])
def test_the_index_finds_no_more_than_the_clause(db, rng, kind):
    """The filter above the index would hide a test that accepts too much."""
    make_table(db, rng, kind)
    db.execute("SET timezone = 'UTC'")
    nfound = 0
    with scanning(db, "Index Scan"):
        for _ in range(40):
            for table, condition in conditions(rng, kind):
                if "_inf(p) OR" in condition or ", '(" in condition:
                    continue
                query = f"SELECT * FROM {table} WHERE {condition}"
                for node in plan(db, query, options="ANALYZE"):
                    assert not node.get("Rows Removed by Filter"), condition
                    if "Index Cond" in node and "Filter" in node:
                        nfound += node["Actual Rows"]
    assert nfound > 1000


@pytest.mark.parametrize("table, start", [("pairs", "vf"),
                                          ("ranges", "lower(p)")])
def test_ordered_scans_need_no_sort(db, rng, table, start):
    make_table(db, rng, "int4")
    db.execute(f"ALTER TABLE {table} ADD s text")
    db.execute(f"UPDATE {table} SET s = NULLIF(id % 7, 0)")
    db.execute(f"DROP INDEX {table}_i")
    time = "p" if table == "ranges" else "vf, vt"
    db.execute(f"CREATE INDEX ON {table} USING mvbt (k, s, {time})"
               " WITH (page_capacity = 10, head_pages = 6)")
    db.execute(f"INSERT INTO {table} SELECT * FROM {table} LIMIT 150")
    holds = "p @> 3" if table == "ranges" else "vf <= 3 AND vt >= 3"

    for where, keys, way, by_start in itertools.product(
            ["true", holds, f"{start} <= 4", "k = 2", f"k = 2 AND {holds}",
             "k = 2 AND s = '3'", "(k, s) > (2, '3')", "k IN (1, 3)"],
            [[], ["k"], ["k", "s"]], ["ASC", "DESC"],
            ["", "ASC", "DESC", "ASC NULLS FIRST", "DESC NULLS LAST"]):
        order = [f"{key} {way}" for key in keys]
        order += [f"{start} {by_start}"] if by_start else []
        if not order or (not keys and way == "DESC"):
            continue
        columns = ", ".join(keys + [start] if by_start else keys)
        query = (f"SELECT {columns} FROM {table} WHERE {where}"
                 f" ORDER BY {', '.join(order)}")
        with scanning(db, "Seq Scan"):
            expected = rows(db, query)
        with scanning(db, "Index Only Scan"), settings(db, enable_sort="off"):
            assert "Sort" not in str(plan(db, query)), query
            assert rows(db, query) == expected, query


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
@pytest.mark.parametrize("table, condition", [
    ("pairs", "h.k = f.k AND f.vf BETWEEN h.vf AND COALESCE(h.vt, 99)"),
    ("pairs", "h.vf <= f.vf AND (h.vt > f.vf OR h.vt IS NULL)"),
    ("pairs", "h.k = f.k AND f.vf < h.vt AND h.vf < f.vt"),
    ("sound", "h.k = f.k AND int4range(h.vf, h.vt) @> f.vf"),
    ("ranges", "lower(h.p) = f.vf"),
    ("ranges", "h.k = f.k AND upper(h.p) > f.vf"),
])
def test_another_tables_column_as_the_time(db, rng, join, table, condition):
    make_table(db, rng, "int4")
    db.execute("CREATE TABLE facts AS SELECT * FROM pairs LIMIT 40")
    db.execute("ANALYZE; SET mvbt.enable_join = off")
    query = f"SELECT f.id, h.id FROM facts f {join} {table} h ON {condition}"
    with scanning(db, "Seq Scan"):
        expected = rows(db, query)
    with settings(db, enable_hashjoin="off", enable_mergejoin="off",
                  enable_material="off", enable_seqscan="off"):
        [scan] = [node for node in plan(db, query)
                  if node.get("Index Name") == f"{table}_i"]
        assert "f.v" in scan["Index Cond"]
        assert_same_rows(rows(db, query), expected, query)
    assert value(db, f"SELECT count(id2) FROM ({query}) q (id1, id2)") > 0


@pytest.mark.parametrize("statement", [
    "SELECT k FROM t WHERE {} FOR UPDATE",
    "DELETE FROM t WHERE {} RETURNING k",
    "SELECT t.k FROM t, t AS other WHERE other.k = t.k AND {} FOR SHARE OF t"])
def test_a_row_that_ends_while_we_wait_is_left_out(db, connect, statement):
    db.execute("""
        CREATE TABLE t (k int, vf int, vt int);
        INSERT INTO t VALUES (1, 0, NULL), (2, 0, NULL);
        CREATE INDEX i ON t USING mvbt (k, vf, vt)""")
    query = statement.format("t.vf <= 5 AND (t.vt > 5 OR t.vt IS NULL)")
    writer = connect()
    writer.execute("BEGIN; UPDATE t SET vt = 3 WHERE k = 1")
    with scanning(db, "Index Scan"), ThreadPoolExecutor(1) as pool:
        assert_uses(db, query, "i")
        answer = pool.submit(rows, db, query)
        wait_until_blocked(writer, db)
        writer.execute("COMMIT")
        assert answer.result() == [(2,)]
