"""Joins over time: known answers, the planner's choice, and the limits."""

import pytest
from psycopg import errors

from harness.meters import deafness
from harness.queries import (PARALLEL, assert_same_rows, pages_of, plan, rows,
                             settings, value)
from harness.versioned import moment, new_roles

FORCED = {"enable_nestloop": "off", "enable_hashjoin": "off",
          "enable_mergejoin": "off"}
AS_OF = "d.id = f.id AND d.vf <= f.ts AND f.ts < d.vt"
LATEST = "FROM d WHERE d.id = f.id AND d.vf <= f.ts ORDER BY d.vf DESC LIMIT 1"
FORMS = {
    "join": f"SELECT f.n, d.v FROM f LEFT JOIN d ON {AS_OF}",
    "lateral": f"SELECT f.n, q.v FROM f LEFT JOIN LATERAL"
               f" (SELECT d.v {LATEST}) AS q ON true",
    "scalar": f"SELECT f.n, (SELECT d.v {LATEST}) FROM f",
}


@pytest.fixture(autouse=True)
def loaded(db):
    db.execute("LOAD 'mvbt'; SET jit = off")


def make(db, versions=5000, facts=5000, keys=50):
    db.execute(f"""
        CREATE TABLE d AS
        SELECT n % {keys} AS id, n AS vf, n + {keys} AS vt, n::text AS v
        FROM generate_series(1, {versions}) AS n;
        CREATE TABLE f AS
        SELECT n, n % {keys} AS id, (n * 7919::int8 % {versions})::int AS ts
        FROM generate_series(1, {facts}) AS n;
        ANALYZE d, f""")


def ours(db, query, options="COSTS OFF"):
    return [node for node in plan(db, query, options=options)
            if node.get("Custom Plan Provider", "").startswith("Temporal")]


def ran(db, query):
    [node] = ours(db, query, "ANALYZE, VERBOSE, TIMING OFF")
    return node


def assert_like_stock(db, query):
    assert ours(db, query), query
    found = rows(db, query)
    with settings(db, **{"mvbt.enable_join": "off"}):
        assert not ours(db, query)
        assert_same_rows(found, rows(db, query), query)
    return found


@pytest.mark.parametrize("form", [
    "SELECT (SELECT {}) FROM t",
    "SELECT x.v FROM t LEFT JOIN LATERAL (SELECT {}) AS x ON true"],
    ids=["scalar", "lateral"])
@pytest.mark.parametrize("key, condition, expected", [
    ("'a'", "q.k = t.k AND q.at <= t.at", [None, 20, 20]),
    ("'a'", "q.k = t.k AND q.at < t.at", [None, 10, 20]),
    ("'a'", "q.k = t.k AND q.at BETWEEN t.at - 3 AND t.at", [None, 20, None]),
    ("'b'", "q.k = t.k AND q.at <= t.at", [42, None, None]),
    ("NULL", "q.k = t.k AND q.at <= t.at", [None, None, None]),
    ("NULL", "q.k IS NOT DISTINCT FROM t.k AND q.at <= t.at", [None, 30, 30]),
])
def test_the_last_quote(db, form, key, condition, expected):
    db.execute(f"""
        CREATE TABLE q (k, at, v) AS
        VALUES ('a', 1, 10), ('a', 5, 20), ('b', 0, 42), ('b', 1, NULL),
               (NULL, 3, 30), ('c', 4, 40)
        UNION ALL SELECT 'z', n, n FROM generate_series(1, 1000) AS n;
        CREATE TABLE t AS SELECT {key}::text AS k, at
        FROM generate_series(1, 100), unnest(ARRAY[0, 5, 9]) AS at ORDER BY at;
        ANALYZE q, t""")
    query = form.format(f"q.v FROM q WHERE {condition}"
                        " ORDER BY q.at DESC LIMIT 1") + " ORDER BY t.at"
    assert "in memory" in ran(db, query)["Method"]
    assert rows(db, query) == [(v,) for v in expected for _ in range(100)]


@pytest.mark.parametrize("index", ["btree (id, vf)", "kbtree (id, vf)",
                                   "mvbt (id, vf, vt)"])
@pytest.mark.parametrize("form", FORMS)
def test_many_facts_use_memory_and_few_the_index(db, form, index):
    make(db, 40000, 40000, 400)
    db.execute(f"CREATE INDEX ON d USING {index}")
    assert "in memory" in ran(db, FORMS[form])["Method"]
    db.execute("DELETE FROM f WHERE n > 8000; ANALYZE f")
    assert_like_stock(db, FORMS[form])
    db.execute("DELETE FROM f WHERE n > 10")
    db.execute("VACUUM ANALYZE f")
    assert not [node for node in plan(db, FORMS[form], options="ANALYZE")
                if node["Node Type"] == "Seq Scan" and node["Actual Loops"]
                and node["Relation Name"] == "d"]


@pytest.mark.parametrize("index", ["btree (a, b, at)", "kbtree (b, a, at)",
                                   "btree (a, b DESC, at DESC)"])
@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
def test_a_null_key_is_found_without_reading_the_others(db, index, work_mem):
    db.execute(f"""
        CREATE TABLE q AS SELECT nullif(n % 3, 0) AS a, 'b' AS b, n + 100 AS at
        FROM generate_series(1, 60000) AS n;
        INSERT INTO q VALUES (NULL, NULL, 3), (1, NULL, 4), (2, 'c', 5);
        CREATE INDEX ON q USING {index};
        CREATE TABLE t (n, a, b) AS VALUES (1, NULL, NULL), (2, 1, NULL),
            (3, 2, 'c'), (4, NULL, 'c'), (5, NULL, 'b');
        ANALYZE q, t; SET work_mem = '{work_mem}'""")
    query = """SELECT (SELECT at FROM q WHERE q.a IS NOT DISTINCT FROM t.a
                       AND t.b IS NOT DISTINCT FROM q.b AND at <= t.n * 9999
                       ORDER BY at DESC LIMIT 1) FROM t ORDER BY n"""
    assert assert_like_stock(db, query) == [(3,), (4,), (5,), (None,),
                                            (49993,)]
    assert pages_of(plan(db, query, options="ANALYZE, BUFFERS")[0]) < 30


@pytest.mark.parametrize("form", FORMS)
def test_row_security(db, connect, form):
    [reader] = new_roles(db, "reader")
    make(db, 2000, 500)
    db.execute(f"""
        ALTER TABLE d ENABLE ROW LEVEL SECURITY;
        CREATE POLICY even ON d USING (vf % 4 <> 1);
        GRANT SELECT ON d, f TO {reader};
        CREATE FUNCTION peek(int) RETURNS bool STABLE LANGUAGE plpgsql
        COST 0.01 AS 'BEGIN ASSERT $1 % 4 <> 1; RETURN true; END';
        SET ROLE {reader}""")
    found = assert_like_stock(db, FORMS[form].replace(
        "d.id = f.id", "peek(d.vf + 0 * f.n) AND d.id = f.id"))
    assert {int(v) % 4 for _, v in found if v} == {0, 2, 3}
    db.execute(f"RESET ROLE; REVOKE SELECT ON d FROM {reader};"
               f"GRANT SELECT (id, vt, v) ON d TO {reader}; SET ROLE {reader}")
    with pytest.raises(errors.InsufficientPrivilege):
        db.execute(FORMS[form])


@pytest.mark.parametrize("form", FORMS)
def test_other_conditions_see_only_rows_that_match(db, form):
    make(db, 2000, 500)
    db.execute("UPDATE d SET v = 'no number', vf = 9999, vt = 0 WHERE vf = 7")
    assert_like_stock(db, FORMS[form].replace(
        "d.vf <= f.ts", "d.vf <= f.ts AND (d.v || f.id)::int8 > 0"))


@pytest.mark.parametrize("query", [
    "SELECT f.n FROM f JOIN d ON d.id = f.id AND d.v::int <= f.ts"
    " AND f.ts < d.vt",
    "SELECT q.* FROM f, LATERAL (SELECT vf "
    + LATEST.replace("WHERE", "WHERE v::int > 0 AND") + ") AS q"])
def test_a_row_whose_key_has_no_match_raises_no_error(db, query):
    make(db, 2000, 500)
    db.execute("INSERT INTO d VALUES (-1, 5, 9, 'no number')")
    assert rows(db, query)


@pytest.mark.parametrize("query", [
    "SELECT * FROM f JOIN d ON d.vt IN (f.n, f.n + 1) AND d.vf <= f.ts"
    " AND d.vf > f.ts - 9000",
    "SELECT * FROM f, LATERAL (SELECT v FROM d WHERE vt IN (f.n, f.n + 1)"
    " AND vf <= f.ts ORDER BY vf DESC LIMIT 1) AS q",
    "SELECT * FROM f JOIN d ON d.id = f.id AND d.vf <= f.ts"
    " AND d.vf > f.ts - 99 WHERE f.n < 100"])
def test_an_index_that_finds_few_rows_is_left_in_use(db, query):
    make(db, 20000, 2000, 5)
    db.execute("CREATE INDEX ON d (vt); CREATE INDEX ON d (id, vf)")
    assert not ours(db, query)


def test_of_two_periods_the_one_that_varies_is_searched(db):
    make(db)
    db.execute("ALTER TABLE d ADD sf int DEFAULT 0, ADD st int DEFAULT 99999;"
               "ANALYZE d")
    [node] = ours(db, "SELECT * FROM f JOIN d ON d.sf <= f.n AND f.n < d.st"
                      f" AND {AS_OF}")
    assert "vf" in node["Time Cond"] and "vt" in node["Time Cond"]


@pytest.mark.parametrize("exists", ["EXISTS", "NOT EXISTS"])
def test_exists_does_not_try_all_versions_of_a_key(db, exists):
    make(db)
    assert_like_stock(db, f"SELECT n FROM f WHERE {exists}"
                          f" (SELECT FROM d WHERE {AS_OF})")


@pytest.mark.parametrize("form", ["lateral", "scalar"])
def test_a_time_may_be_a_domain(db, form):
    make(db, 2000, 500)
    db.execute("CREATE DOMAIN day AS int; ALTER TABLE d ALTER vf TYPE day")
    assert_like_stock(db, FORMS[form])


def test_a_reversed_pair_that_meets_no_row_raises_no_error(db):
    make(db)
    db.execute("INSERT INTO d VALUES (-1, 5, 3, '')")
    assert_like_stock(db, "SELECT f.n, d.v FROM f JOIN d"
                          " ON d.id = f.id AND int4range(d.vf, d.vt) @> f.ts")


@pytest.mark.parametrize("form", FORMS)
def test_a_cursor_goes_both_ways(db, form):
    make(db, 2000, 300)
    expected = assert_like_stock(db, FORMS[form])
    with db.transaction():
        db.execute(f"DECLARE c SCROLL CURSOR WITH HOLD FOR {FORMS[form]}")
        assert rows(db, "FETCH 100 c") == expected[:100]
        assert rows(db, "FETCH BACKWARD 2 c") == [expected[98], expected[97]]
    assert rows(db, "FETCH ALL c") == expected[98:]


@pytest.mark.parametrize("query", [
    f"SELECT * FROM f JOIN d ON {AS_OF} FOR UPDATE OF f",
    f"UPDATE f SET n = d.vf FROM d WHERE {AS_OF}",
    f"DELETE FROM f USING d WHERE {AS_OF}",
    f"SELECT * FROM f, LATERAL (SELECT v {LATEST} FOR SHARE) AS q"])
def test_rows_that_are_locked_or_changed_are_left_to_the_server(db, query):
    make(db)
    with settings(db, **FORCED):
        assert not ours(db, query)
        assert ours(db, f"INSERT INTO f SELECT f.* FROM f JOIN d ON {AS_OF}")


def test_a_serializable_lookup_does_not_read_the_whole_table(db):
    make(db)
    db.execute("CREATE INDEX ON d (id, vf)")
    assert ran(db, FORMS["scalar"])["Method"] == "first scan, then in memory"
    db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert ran(db, FORMS["scalar"])["Method"] == "first scan"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("source", [
    "CREATE VIEW d AS SELECT stored.* FROM stored JOIN generate_series(0, 40)"
    " AS id USING (id)",
    "CREATE TABLE d (LIKE stored) PARTITION BY RANGE (vf);"
    "CREATE TABLE d_late (v text, vt int, vf int, id int);"
    "ALTER TABLE d ATTACH PARTITION d_late DEFAULT;"
    "CREATE TABLE d_early PARTITION OF d FOR VALUES FROM (0) TO (1200);"
    "INSERT INTO d TABLE stored; CREATE INDEX ON d (id, vf); ANALYZE d",
    "CREATE EXTENSION postgres_fdw; CREATE SERVER here FOREIGN DATA WRAPPER"
    " postgres_fdw OPTIONS (host '{0.host}', port '{0.port}',"
    " dbname '{0.dbname}'); CREATE USER MAPPING FOR PUBLIC SERVER here"
    " OPTIONS (user 'postgres'); CREATE FOREIGN TABLE d (id int, vf int,"
    " vt int, v text) SERVER here OPTIONS (table_name 'stored')"],
    ids=["view", "partitioned", "foreign"])
def test_any_plan_may_be_a_side(db, source, form):
    make(db, 2400, 400)
    db.execute("ALTER TABLE d RENAME TO stored")
    expected = rows(db, FORMS[form].replace("JOIN d", "JOIN stored d").replace(
        "FROM d", "FROM stored d") + " WHERE f.id <= 40")
    db.execute(source.format(db.info))
    query = FORMS[form] + " WHERE f.id <= 40"
    with settings(db, **FORCED if form != "scalar" else {}):
        assert ours(db, query, "VERBOSE") or (
            form == "scalar" and "PARTITION" not in source)
        assert_same_rows(rows(db, query), expected, query)


def test_workers_share_the_outer_rows(db):
    make(db, 2000, 20000)
    query = f"SELECT count(d.v), sum(f.n) FROM f LEFT JOIN d ON {AS_OF}"
    with settings(db, **{**PARALLEL, "cpu_tuple_cost": 0.01}):
        assert ran(db, query)["Actual Loops"] > 1
        assert_like_stock(db, query)


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
@pytest.mark.parametrize("ending", ["", "DELETE FROM t"])
def test_a_history_as_of_each_facts_time(db, join, ending):
    early = moment(db)
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
               "INSERT INTO t SELECT generate_series(1, 50), 0;"
               "SELECT mvbt.enable_versioning('t')")
    db.execute("CREATE TABLE f (id int, ts timestamptz, v int)")
    for _ in range(4):
        db.execute("INSERT INTO f SELECT id, %s, v FROM t", [moment(db)])
        db.execute("UPDATE t SET v = v + id")
    db.execute(f"{ending}; ANALYZE")
    query = f"""SELECT count(*), count(*) FILTER (WHERE f.v = t.v)
                FROM f {join} t_as_of(f.ts) AS t ON t.id = f.id"""
    with settings(db, **FORCED):
        assert ours(db, query) and rows(db, query) == [(200, 200)]
        db.execute("INSERT INTO f VALUES (99, %s, -1)", [early])
        assert rows(db, f"{query} WHERE f.v >= 0") == [(200, 200)]
        with pytest.raises(errors.ObjectNotInPrerequisiteState,
                           match="not complete"):
            db.execute(query)


def test_placeholders_and_nested_outer_joins(db):
    make(db, 600, 300, 5)
    db.execute("DELETE FROM d WHERE vf % 3 = 0")
    for query in [
            f"SELECT f.n, d.one, d.w FROM f LEFT JOIN (SELECT *, 1 AS one,"
            f" coalesce(v, 'x') AS w FROM d) AS d ON {AS_OF}",
            f"SELECT g.n, x.* FROM f AS g LEFT JOIN (SELECT f.n, coalesce(d.v,"
            f" 'none') FROM f LEFT JOIN d ON {AS_OF}) AS x ON x.n = g.n + 9",
            f"SELECT f.n, d.v, e.v, d FROM f LEFT JOIN d ON {AS_OF} LEFT JOIN"
            " d AS e ON e.vf < d.vt AND d.vf < e.vt AND e.id = d.id + 1",
            "SELECT id, f.n, d.v FROM f FULL JOIN d USING (id) WHERE"
            " d.vf <= f.ts AND f.ts < d.vt",
            f"SELECT d.v, count(*) FROM f RIGHT JOIN d ON {AS_OF} GROUP BY 1"]:
        with settings(db, **FORCED):
            assert ours(db, query, "VERBOSE")
            assert_like_stock(db, query)


def backend_memory(db):
    return value(db, "SELECT sum(total_bytes) FROM pg_backend_memory_contexts")


@pytest.mark.parametrize("keys", [1, 1000, 100000])
@pytest.mark.parametrize("form", ["join", "lateral"])
@pytest.mark.parametrize("megabytes", [2, 40])
def test_memory_stays_within_the_limit(db, form, keys, megabytes):
    method = "in memory" if megabytes > 2 else \
        "hash partitions" if keys > 1 else "sorted rounds"
    make(db, 100000, 100000, keys)
    query = FORMS[form].replace("f.n,", "f.n, f.ts,")
    with settings(db, **FORCED, work_mem=f"{megabytes // 2}MB",
                  hash_mem_multiplier=2), db.transaction():
        node = ran(db, query)
        assert node["Method"] == method
        assert ("Disk Usage" in node) == (method != "in memory")
        before = backend_memory(db)
        db.execute(f"DECLARE c NO SCROLL CURSOR FOR {query}")
        for _ in range(9):
            db.execute("MOVE 10000 c")
            assert megabytes / 16 < (backend_memory(db) - before) / 2**20 \
                < megabytes


def test_periods_within_each_other_are_passed_over(db):
    """One by one, these would be 10^10 steps."""
    db.execute("""
        CREATE TABLE d AS SELECT n AS vf, 300000 - n AS vt
        FROM generate_series(1, 100000) AS n;
        CREATE TABLE f AS SELECT 299999 + n % 2 AS ts
        FROM generate_series(1, 100000) AS n; ANALYZE d, f;
        SET work_mem = '32MB'; SET statement_timeout = '8s'""")
    assert rows(db, "SELECT count(*) FROM f WHERE EXISTS (SELECT FROM d"
                    " WHERE f.ts BETWEEN d.vf AND d.vt)") == [(50000,)]


@pytest.mark.soak
@pytest.mark.parametrize("work_mem", ["4MB", "2GB"])
@pytest.mark.parametrize("keys", [1, 100000])
def test_a_large_join_takes_interrupts(server, db, rng, keys, work_mem):
    make(db, 10_000_000, 10_000_000, keys)
    db.execute(f"SET work_mem = '{work_mem}';"
               "SET max_parallel_workers_per_gather = 0")
    with deafness(server, db, rng) as longest:
        assert ran(db, FORMS["join"])["Actual Rows"] == 10_000_000
    assert longest.seconds < 1
