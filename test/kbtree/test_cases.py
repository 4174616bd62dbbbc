"""The kbtree's shape, its limits, and how the server takes to it."""

import math
from xml.etree import ElementTree

import psycopg
import pytest

from harness.meters import watch_builds
from harness.queries import (INDEX_SCANS, PARALLEL, SCANS, assert_like_seqscan,
                             assert_uses, index_reads, pages_of, plan, rows,
                             settings, value)


def verify(db, index="i"):
    db.execute("SELECT mvbt.verify(%s)", [index])


def height(db):
    return value(db, "SELECT max(height) FROM mvbt.kbtree_levels('i')")


def pages(db):
    return value(db, "SELECT sum(pages) FROM (SELECT DISTINCT height, pages"
                     " FROM mvbt.kbtree_levels('i')) AS levels")


def file_pages(db):
    return value(db, "SELECT pg_relation_size('i') / 8192")


def vacuum(db, times=1):
    """Deleted pages are free only after another transaction and VACUUM."""
    for _ in range(times):
        db.execute("SELECT pg_current_xact_id()")
        db.execute("VACUUM (INDEX_CLEANUP ON) t")


def test_splits_lift_values_of_every_attribute(db):
    db.execute("CREATE TABLE t (a int, b text, c int, d int)")
    db.execute("CREATE INDEX i ON t USING kbtree (a, b, c, d)"
               " WITH (page_rows = 8)")
    db.execute("INSERT INTO t SELECT n % 2, n % 3, n % 5, n % 7"
               " FROM generate_series(1, 4200) AS n ORDER BY md5(n::text)")
    lifted = dict(rows(db, "SELECT attribute, sum(lifted)"
                           " FROM mvbt.kbtree_levels('i') GROUP BY 1"))
    # Each whole key has 20 rows, so every prefix spans leaves.
    for attribute, prefixes in {"a": 2, "b": 6, "c": 30, "d": 210}.items():
        assert lifted[attribute] >= prefixes
    verify(db)


def test_values_that_fit_a_leaf_are_not_lifted(db):
    db.execute("CREATE TABLE t AS SELECT n / 10 AS a, n AS b"
               " FROM generate_series(1, 100000) AS n")
    db.execute("CREATE INDEX i ON t USING kbtree (a, b)")
    assert rows(db, "SELECT nodes > 50, lifted FROM mvbt.kbtree_levels('i')"
                    " WHERE height = 1 AND attribute = 'a'") == [(True, 0)]


@pytest.mark.parametrize("order", ["1, 2", "1 DESC, 2 DESC", "random()", None])
def test_height_on_skewed_keys(db, order):
    """One prefix has half the rows, and the others one each."""
    count = 8000
    create = "CREATE INDEX i ON t USING kbtree (a, b) WITH (page_rows = 4)"
    db.execute("CREATE TABLE t (a int, b int)")
    if order:
        db.execute(create)
    db.execute(f"INSERT INTO t SELECT CASE n % 2 WHEN 0 THEN 4000 ELSE n END,"
               f" n FROM generate_series(1, {count}) AS n"
               f" ORDER BY {order or 2}")
    if not order:
        db.execute(create)
    assert 5 <= height(db) <= math.log2(count) + 2
    for a, b in [(4000, 2), (4000, count), (4001, 4001)]:
        read, found = index_reads(
            db, f"SELECT * FROM t WHERE a = {a} AND b = {b}", "i")
        assert found == 1 and read <= height(db) + 2
    verify(db)

    # The bound holds for what is left after deletions too.
    db.execute("DELETE FROM t WHERE b % 997 > 0")
    vacuum(db)
    assert height(db) <= math.log2(value(db, "SELECT count(*) FROM t")) + 2
    verify(db)


def test_vacuum_drops_values_and_reuses_pages(db):
    db.execute("CREATE TABLE t (day int, n int)")
    db.execute("CREATE INDEX i ON t USING kbtree (day, n)"
               " WITH (page_rows = 10)")
    sizes = []
    for day in range(12):
        db.execute("INSERT INTO t SELECT %s, generate_series(1, 2000)", [day])
        db.execute("DELETE FROM t WHERE day < %s", [day])
        vacuum(db, 3)
        sizes.append(file_pages(db))
    assert sizes[-1] <= sizes[2] * 1.1
    verify(db)

    db.execute("DELETE FROM t")
    vacuum(db)
    assert pages(db) == 2
    assert value(db, "SELECT sum(nodes) FROM mvbt.kbtree_levels('i')") == 0


@pytest.mark.parametrize("direction", [None, "ASC", "DESC"])
def test_all_but_the_last_row_of_a_key_deleted(connect, direction):
    db, reader = connect(), connect()
    db.execute("CREATE TABLE t AS SELECT 1 AS a, n"
               " FROM generate_series(1, 200000) AS n")
    db.execute("CREATE INDEX i ON t USING kbtree (a, n)")
    db.execute("INSERT INTO t VALUES (1, 0)")
    db.execute("DELETE FROM t WHERE n BETWEEN 1 AND 199999")
    found = []
    if direction:
        reader.execute("BEGIN; SET LOCAL enable_indexonlyscan = off;"
                       " SET LOCAL enable_sort = off")
        reader.execute("DECLARE c CURSOR FOR SELECT n FROM t WHERE a = 1"
                       f" ORDER BY n {direction}")
        found = rows(reader, "FETCH 1 c")
    vacuum(db, 3)
    assert pages(db) <= 3
    db.execute("INSERT INTO t SELECT 2, generate_series(1, 50000)")
    if direction:
        found += rows(reader, "FETCH ALL c")
        assert found == sorted([(0,), (200000,)], reverse=direction == "DESC")
    assert len(assert_like_seqscan(db, "SELECT * FROM t WHERE a = 1", "i",
                                   scans=INDEX_SCANS)) == 2
    verify(db)


def test_dead_versions_go_without_vacuum(connect):
    db, reader = connect(), connect()
    db.execute("CREATE TABLE t AS SELECT n AS a, 0 AS b"
               " FROM generate_series(1, 20) AS n")
    db.execute("CREATE INDEX i ON t USING kbtree (a); CREATE INDEX ON t (b)")

    def update(times):
        db.execute(f"DO $$ BEGIN FOR n IN 1..{times} LOOP"
                   " UPDATE t SET b = b + 1; COMMIT; END LOOP; END $$")

    update(500)
    assert pages(db) == 1

    # What a snapshot can see stays.
    reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM t")
    update(200)
    assert pages(db) > 1
    assert assert_like_seqscan(
        reader, "SELECT b FROM t WHERE a > 0", "i") == [(500,)] * 20
    verify(db)


def test_one_row_that_widens_all_others(db):
    """Codes of one byte become codes of eight, and a leaf becomes many."""
    columns = ", ".join(f"c{n}" for n in range(8))
    declared = columns.replace(",", " int8,")
    db.execute(f"CREATE TABLE t (n int, {declared} int8)")
    db.execute("INSERT INTO t SELECT n" + ", 0" * 8
               + " FROM generate_series(1, 1000) AS n")
    db.execute(f"CREATE INDEX i ON t USING kbtree (n) INCLUDE ({columns})")
    assert pages(db) == 1
    db.execute("INSERT INTO t SELECT n * 12" + ", 1e18" * 8
               + " FROM generate_series(1, 80) AS n")
    assert pages(db) > 5
    assert_like_seqscan(db, "SELECT * FROM t WHERE n > 0", "i",
                        scans=INDEX_SCANS)
    verify(db)


@pytest.mark.parametrize("ncolumns", [1, 3, 32])
def test_rows_of_the_greatest_size(db, rng, ncolumns):
    names = ", ".join(f"c{n}" for n in range(ncolumns))
    db.execute(f"CREATE TABLE t ({names.replace(',', ' bytea,')} bytea)")
    db.execute(f"CREATE INDEX i ON t USING kbtree ({names})")
    insert = f"INSERT INTO t VALUES ({', '.join(['%s'] * ncolumns)})"

    def fits(size):
        try:
            db.execute(insert, [rng.randbytes(size // ncolumns)
                                for _ in range(ncolumns)])
        except psycopg.errors.ProgramLimitExceeded:
            return False
        return True

    size = next(size for size in range(2700, 0, -4) if fits(size))
    assert size > 2550 - 24 * ncolumns
    # Duplicates make the longest separators.
    common = [rng.randbytes(size // ncolumns) for _ in range(ncolumns - 1)]
    for _ in range(150):
        assert fits(rng.choice([size, size, 10 * ncolumns]))
        db.execute(insert, [*common, rng.randbytes(size // ncolumns)])
    for change in ["DELETE FROM t WHERE random() < 0.8", "REINDEX INDEX i"]:
        verify(db)
        db.execute(change)
        vacuum(db)
        assert_like_seqscan(db, f"SELECT * FROM t WHERE c{ncolumns - 1} > 'A'",
                            "i", scans=INDEX_SCANS)
    verify(db)


@pytest.fixture
def grid(db):
    """200,000 rows: 10 values of a, 20 of b under each, and 1,000 of c."""
    db.execute("CREATE TABLE t AS SELECT n % 10 AS a, n / 10 % 20 AS b,"
               " n / 200 AS c, n FROM generate_series(0, 199999) AS n")
    db.execute("CREATE INDEX i ON t USING kbtree (a, b, c)"
               " WITH (page_rows = 100)")
    db.execute("VACUUM ANALYZE t")


def test_stats_and_picture(db, grid):
    stats = "SELECT height, rows, pending_rows, advice FROM mvbt.stats('i')"
    assert rows(db, stats) == [(height(db) + 1, 200000, 0, None)]
    svg = ElementTree.fromstring(value(db, "SELECT mvbt.draw('i')"))
    assert len(svg.findall("{*}path")) == 10 + 200

    db.execute("DELETE FROM t WHERE c % 10 > 0 OR a = 5")
    vacuum(db)
    db.execute("INSERT INTO t VALUES (1, 1, 1)")
    [(_, count, pending, advice)] = rows(db, stats)
    assert (count, pending) == (18001, 1) and "REINDEX" in advice
    kinds = dict(rows(db, "SELECT kind, sum(entries) FROM mvbt.pages('i')"
                          " GROUP BY kind"))
    assert kinds["leaf"] == count and "retired" in kinds


def test_scans_skip_pages(db, grid, installation):
    """The limits are under what it takes to read the skipped pages too."""
    for where, most in {
            "a = 3 AND b = 4 AND c = 5": 8,
            "b = 4 AND c BETWEEN 500 AND 505": 95,
            "a IN (2, 7) AND b IN (1, 9, 15) AND c < 3": 40,
            "a > 7 AND c = 555": 320,
            "a = 3 AND (b, c) > (4, 990) AND (b, c) <= (5, 10)": 10}.items():
        for order in ["", "ORDER BY a DESC, b DESC, c DESC"]:
            # Older planners keep a list on a later column from ordered scans.
            if order and "b IN" in where and installation.major < 17:
                continue
            query = f"SELECT a, b, c FROM t WHERE {where} {order}"
            with settings(db, **SCANS["Index Only Scan"], enable_sort="off"):
                [node, *_] = plan(db, query, options="ANALYZE, BUFFERS")
            assert pages_of(node) <= most, query


def test_workers_share_a_scan_and_skip_as_one_does(db, grid):
    def scan(where, **more):
        with settings(db, **SCANS["Index Only Scan"], **more):
            node = plan(db, f"SELECT a FROM t WHERE {where}",
                        options="ANALYZE, BUFFERS, VERBOSE")[-1]
        assert node["Parallel Aware"] == bool(more)
        return node

    db.execute("CREATE FUNCTION slowly(int) RETURNS bool PARALLEL SAFE"
               " RETURN $1 > 0 OR pg_sleep(0.005) IS NOT NULL")
    node = scan("slowly(c)", **PARALLEL, parallel_leader_participation="off")
    shares = [worker["Actual Rows"] for worker in node["Workers"]]
    assert sum(shares) == 200_000 and max(shares) < 200_000

    # A worker would count its reads of the catalogs too.
    db.execute("SET max_parallel_workers = 0")
    for where in ["a IN (0, 9) AND b = 7", "b = 4", "a = 3"]:
        alone, together = (scan(where, **more)["Shared Hit Blocks"]
                           for more in [{}, PARALLEL])
        assert alone < 300 and together < 4 * alone, where


def test_a_parallel_scan_starts_again(db, grid):
    query = """SELECT x, n FROM generate_series(1, 3) AS x LEFT JOIN
               (SELECT count(*) AS n FROM t WHERE b = 4) AS s ON true"""
    with settings(db, **SCANS["Index Only Scan"], **PARALLEL,
                  enable_material="off"):
        nodes = plan(db, query, options="ANALYZE")
        assert nodes[-1]["Parallel Aware"]
        assert [node["Actual Loops"] for node in nodes
                if node["Node Type"] == "Gather"] == [3]
        assert rows(db, query) == [(x, 10_000) for x in (1, 2, 3)]


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
def test_row_comparisons_with_another_table_bound_the_scan(db, grid, join):
    db.execute("CREATE TABLE u (a, b, c) AS VALUES (3, 4, 990), (9, 19, 999),"
               " (0, 0, NULL::int); ANALYZE u")
    query = f"""SELECT u.*, t.c FROM u {join} t
                ON (t.a, t.b, t.c) > (u.a, u.b, u.c)
                AND (u.a, u.b + 1, 5) >= (t.a, t.b, t.c)"""
    assert len(assert_like_seqscan(db, query, "i", scans=INDEX_SCANS)) == \
        9 + 6 + 6 + (join == "LEFT JOIN")
    assert index_reads(db, f"{query} WHERE u.a > 0", "i")[0] < 20


def test_planner_picks_it_where_it_wins(db, grid):
    for where in ["a = 1 AND b = 2", "b = 2 AND c = 3", "c = 3",
                  "b IN (1, 2) AND c < 10"]:
        assert_uses(db, f"SELECT n FROM t WHERE {where}", "i")
    assert plan(db, "SELECT n FROM t WHERE c > 10")[0]["Node Type"] == \
        "Seq Scan"
    assert plan(db, "SELECT DISTINCT a, b FROM t")[1]["Node Type"] == \
        "Custom Scan"
    assert "Custom Scan" not in str(plan(db, "SELECT DISTINCT c FROM t"))

    # A B-tree that leads with the column is better still.
    db.execute("CREATE INDEX on_c ON t (c)")
    assert_uses(db, "SELECT n FROM t WHERE c = 3", "on_c")


def test_row_security_keeps_leaky_comparisons_from_the_index(connect):
    db = connect()
    db.execute("""
        CREATE TABLE t AS SELECT n / 10 AS a, n::numeric AS b, n AS c
        FROM generate_series(1, 1000) AS n;
        CREATE INDEX i ON t USING kbtree (a, c, b);
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON t USING (c % 2 = 0);
        GRANT SELECT ON t TO pg_monitor; SET ROLE pg_monitor""")
    with settings(db, **SCANS["Index Scan"]):
        assert "Index Cond" in str(plan(
            db, "SELECT * FROM t WHERE (a, c) > (99, 995)"))
        assert "Index Cond" not in str(plan(
            db, "SELECT * FROM t WHERE (b, a) > (995, 1)"))
        assert rows(db, "SELECT DISTINCT ON (a) c FROM t WHERE (a, c) >"
                        " (99, 994) ORDER BY a, c") == [(996,), (1000,)]


UNRELATED = [
    "SELECT * FROM x JOIN y ON x.a = y.b WHERE x.a = 5",
    "SELECT * FROM x JOIN y ON x.a = y.a AND x.a = y.b ORDER BY y.b LIMIT 9",
    "SELECT * FROM x JOIN y ON x.t = y.n AND x.t = y.t WHERE x.t = 'q'",
    "SELECT * FROM x JOIN y ON x.d = y.s WHERE y.s = '2020-01-01'",
    "SELECT x.a FROM x LEFT JOIN y ON x.a = y.a",
    "SELECT DISTINCT t FROM x ORDER BY t USING ~<~",
    "SELECT min(d), max(a) FROM x",
    "SELECT * FROM x WHERE (a, t) > (9990, 'x') AND t LIKE 'ab%'",
    "SELECT * FROM x WHERE a > 5 AND a < 9 AND a <> 20 AND NOT a <= 2",
    "SELECT * FROM x FULL JOIN y ON x.a = y.b ORDER BY x.a",
]


def test_installing_changes_no_other_plan(db, connect):
    db.execute("""
        CREATE TABLE x AS SELECT n AS a, n::text AS t, current_date + n AS d
        FROM generate_series(1, 10000) AS n;
        CREATE TABLE y AS SELECT a, a::int8 AS b, t, t::name AS n,
            d::timestamp AS s FROM x;
        CREATE INDEX ON x (a, t); CREATE INDEX ON x (t text_pattern_ops);
        CREATE INDEX ON x (d); CREATE INDEX ON x (t) WHERE a > 3;
        CREATE UNIQUE INDEX ON y (a); CREATE INDEX ON y (b);
        CREATE INDEX ON y (n); CREATE INDEX ON y (s); ANALYZE x, y""")
    db.execute("LOAD 'mvbt'")
    installed = [rows(db, f"EXPLAIN {query}") for query in UNRELATED]
    db.execute("DROP EXTENSION mvbt CASCADE")
    # The library's hooks stay in a session that has loaded it.
    bare = connect()
    assert [rows(bare, f"EXPLAIN {query}") for query in UNRELATED] == installed


def test_unique_index_serves_the_server_or_warns(db, installation):
    warnings = []
    db.add_notice_handler(lambda notice: warnings.append(
        f"{notice.message_primary} {notice.message_detail}"))
    db.execute("CREATE TABLE t (a int, b text, n int)")
    db.execute("CREATE UNIQUE INDEX i ON t USING kbtree (a, b)")
    upsert = ("INSERT INTO t VALUES (1, 'x', 1)"
              " ON CONFLICT (a, b) DO UPDATE SET n = t.n + 1")
    child = ("CREATE TABLE child (a int, b text,"
             " FOREIGN KEY (a, b) REFERENCES t (a, b) ON DELETE CASCADE)")
    refresh = ("CREATE MATERIALIZED VIEW v AS SELECT 1 AS a;"
               " CREATE UNIQUE INDEX ON v USING kbtree (a);"
               " REFRESH MATERIALIZED VIEW CONCURRENTLY v")
    join = "SELECT x.n FROM t AS x LEFT JOIN t AS y USING (a, b)"
    assert (len(plan(db, join)) == 1) == (installation.major >= 18)
    if installation.major < 18:
        db.execute("REINDEX INDEX i; CREATE UNIQUE INDEX ON t (n)")
        [warning] = warnings
        assert "ON CONFLICT" in warning and "foreign key" in warning
        for statement, complaint in [
                (upsert, "speculative unique"),
                (child, "only b-tree indexes"),
                (refresh, "cannot refresh"),
                ("INSERT INTO t (n) VALUES (1) ON CONFLICT (n) DO NOTHING",
                 "speculative unique")]:
            with pytest.raises(psycopg.Error, match=complaint):
                db.execute(statement)
        return

    assert warnings == []
    for statement in [upsert, upsert, upsert, child, refresh,
                      "INSERT INTO t VALUES (1, 'x') ON CONFLICT DO NOTHING",
                      "INSERT INTO child VALUES (1, 'x')"]:
        db.execute(statement)
    assert rows(db, "TABLE t") == [(1, "x", 3)]
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        db.execute("INSERT INTO child VALUES (2, 'x')")
    db.execute("DELETE FROM t")
    assert rows(db, "TABLE child") == []


def test_a_build_reports_its_progress(connect, db, rng):
    db.execute("CREATE TABLE t AS SELECT n % 7 AS a, n"
               " FROM generate_series(1, 300000) AS n")
    watch_builds(
        connect, rng,
        "CREATE INDEX i ON t USING kbtree (a, n) WITH (page_rows = 20)",
        lambda reports: any(
            each.phase == "building index: loading tuples in tree"
            and each.tuples_total == 300000 and each.tuples_done > 0
            for each in reports))


@pytest.mark.parametrize("columns", [
    "few, many, number", "many, few", "number DESC, few", "few DESC, wide"])
def test_a_build_in_little_memory(db, columns):
    """Each column in turn has too many values to be sorted by rank."""
    db.execute("""
        CREATE TABLE t AS
        SELECT nullif(n % 5, 0)::text AS few, md5(n::text) AS many,
               nullif(n % 99, 0) - 50 AS number, hashint8extended(n, 0) AS wide
        FROM generate_series(1, 20000) AS n;
        SET maintenance_work_mem = '1MB'""")
    db.execute(f"CREATE INDEX i ON t USING kbtree ({columns})")
    verify(db)


def test_key_type_of_another_extension(db):
    if not rows(db, "SELECT FROM pg_available_extensions"
                    " WHERE name = 'citext'"):
        pytest.skip("this server lacks citext")
    db.execute("""
        CREATE EXTENSION citext; SELECT mvbt.add_key_type('citext');
        CREATE TABLE t AS SELECT (ARRAY['a', 'A', 'b', 'B'])[n % 4 + 1]::citext
            AS name, n FROM generate_series(1, 200) AS n;
        CREATE INDEX i ON t USING kbtree (name, n) WITH (page_rows = 8)""")
    for where, count in [("name = 'a'", 100), ("(name, n) > ('b', 190)", 5)]:
        query = f"SELECT * FROM t WHERE {where}"
        assert len(assert_like_seqscan(db, query, "i",
                                       scans=INDEX_SCANS)) == count
    with settings(db, **SCANS["Index Scan"]):
        assert "mvbt.~" in assert_uses(db, query, "i")["Index Cond"]
    verify(db)


def test_flights(db, load, rng):
    load("flights")
    columns = ["origin", "carrier", "dest", "tailnum", "flight"]
    listed = ", ".join(columns)
    db.execute(f"CREATE INDEX i ON flights USING kbtree ({listed})")
    assert file_pages(db) * 8192 < 11 * 336776
    query = ("SELECT count(*) FROM flights"
             " WHERE dest = 'SFO' AND flight BETWEEN 1 AND 99")
    assert_uses(db, query, "i")
    assert_like_seqscan(db, query, "i", scans=INDEX_SCANS)
    for subset in range(1, 32):
        [row] = rows(db, f"SELECT {listed} FROM flights WHERE ctid = %s::tid",
                     [f"({rng.randrange(3000)},1)"])
        chosen = [n for n in range(5) if subset >> n & 1]
        where = " AND ".join(f"{columns[n]} {rng.choice(['=', '=', '>='])} %s"
                             for n in chosen)
        assert_like_seqscan(
            db, f"SELECT count(*), sum(flight) FROM flights WHERE {where}",
            "i", [row[n] or "N1" for n in chosen], ["Index Only Scan"])
    verify(db)
