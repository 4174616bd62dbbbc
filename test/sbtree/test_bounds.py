"""What an sbtree reads and writes, in pages."""

from xml.etree import ElementTree

from harness.marks import quick_and_long
from harness.models.aggregates import assert_like_plain_sql
from harness.queries import pages_of, plan, rows, value

HOUR = "timestamptz '2020-01-01' + {} * interval '1 hour'"


def analyzed(db, query):
    """The top node of a plan, once the catalogs are cached."""
    return [plan(db, query, options="ANALYZE, BUFFERS") for _ in "12"][1][0]


def pages_read(db, query):
    return pages_of(analyzed(db, query))


@quick_and_long("count", 100_000, 2_000_000)
def test_any_question_takes_a_few_paths(db, count):
    db.execute(f"""CREATE TABLE t AS
        SELECT i % 500 AS k, i % 1000 AS v, int4range(i, CASE
            WHEN i % 20011 > 0 THEN i + 1 + i % 5000 END) AS p
        FROM generate_series(1, {count}) AS i""")
    db.execute("CREATE INDEX i ON t USING sbtree (k, p) INCLUDE (v)")
    db.execute("VACUUM ANALYZE t")
    for at in [10, count // 2, count - 10]:
        window = f"int4range({at}, {at + count // 3})"
        for query, most in [
                (f"SELECT stddev(v) FROM t WHERE p @> {at}", 12),
                (f"SELECT sum(v) FROM t WHERE p && {window}", 15),
                (f"SELECT max(v) FROM t WHERE p && {window}", 22),
                (f"SELECT sum(v) FROM t WHERE p @> {at} AND k IN (3, 400)",
                 22)]:
            assert_like_plain_sql(db, query, "i")
            assert pages_read(db, query) <= most, query
        for groups, most in [("NULL", 15), ("""'{"k": 77}'""", 25)]:
            assert pages_read(db, f"""SELECT * FROM mvbt.summarize(
                't', {window}, groups => {groups})""") <= most


def test_a_long_period_costs_no_more_than_a_short_one(db):
    db.execute("""CREATE TABLE t AS SELECT int4range(i, i + 3) AS p, i % 9 AS v
                  FROM generate_series(1, 100000) AS i""")
    db.execute("CREATE INDEX i ON t USING sbtree (p) INCLUDE (v)")
    size = "SELECT pg_relation_size('i') / 8192"
    built = value(db, size)
    db.execute("INSERT INTO t VALUES ('[50,99000)', 1000)")
    db.execute("VACUUM ANALYZE t")
    assert built > 300 and value(db, size) - built <= 14
    query = "SELECT max(v) FROM t WHERE p @> 50000"
    assert assert_like_plain_sql(db, query, "i") == [(1000,)]
    assert analyzed(db, query)["Answers from Rows"] == 0


def test_vacuum_makes_extremes_certain_again(db):
    db.execute("""CREATE TABLE t AS SELECT int4range(i, i + 99) AS p, i AS v
                  FROM generate_series(1, 20000) AS i""")
    db.execute("CREATE INDEX i ON t USING sbtree (p) INCLUDE (v)")
    db.execute("DELETE FROM t WHERE v % 10 = 0")
    db.execute("SET enable_seqscan = off")
    query = "SELECT max(v) FROM t WHERE p @> 500"
    for from_rows in [1, 0]:
        assert assert_like_plain_sql(db, query, "i") == [(499,)]
        assert analyzed(db, query)["Answers from Rows"] == from_rows
        db.execute("VACUUM t")


def test_each_spelling_is_answered_from_totals(db):
    db.execute(f"""CREATE TABLE pairs AS SELECT i % 7 AS v, vf, CASE
            WHEN i % 50 > 0 THEN vf + i % 90 * interval '1 hour' END AS vt
        FROM generate_series(1, 5000) AS i,
            LATERAL (SELECT {HOUR.format("i")}) AS s (vf)""")
    db.execute("CREATE TABLE ranges AS"
               " SELECT v, tstzrange(vf, vt) AS p FROM pairs")
    db.execute("CREATE TABLE days AS SELECT v, vf::date, vt::date FROM pairs")
    for table, time in [("pairs", "vf, vt"), ("ranges", "p"),
                        ("days", "vf, vt")]:
        db.execute(f"CREATE INDEX of_{table} ON {table}"
                   f" USING sbtree ({time}) INCLUDE (v)")
    db.execute("VACUUM ANALYZE pairs, ranges, days")

    t, u = (f"({HOUR.format(n)})" for n in (2000, 2500))
    on_pairs = [
        f"vf <= {t} AND vt > {t}", f"vf < {u} AND {t} < vt",
        f"vf <= {t} AND (vt > {t} OR vt IS NULL)",
        f"(vf <= {t} OR vf IS NULL) AND (vt > {t} OR vt IS NULL)",
        f"{t} BETWEEN vf AND COALESCE(vt, '9999-12-31')",
        f"vf <= {t} AND {t} < COALESCE(vt, 'infinity')",
        f"vf <= {t} AND {t} < COALESCE(vt, now())",
        "vt IS NULL", "vt = '9999-12-31'", f"vt IS NULL AND vf <= {t}",
        f"tstzrange(vf, vt) @> {t}",
        f"tstzrange(vf, vt) && tstzrange({t}, {u})",
        f"tstzrange(vf, vt, '[]') && tstzrange({t}, {u})",
        f"(vf, vt) OVERLAPS ({t}, {u})"]
    for table, conditions in [
            ("pairs", on_pairs), ("days", on_pairs[:-4]),
            ("ranges", ["upper_inf(p)", "upper(p) IS NULL", f"lower(p) = {t}",
                        f"upper(p) > {t}", f"p << tstzrange({t}, {u})"])]:
        for condition in conditions:
            query = f"SELECT count(*), sum(v) FROM {table} WHERE {condition}"
            assert_like_plain_sql(db, query, f"of_{table}")
            assert analyzed(db, query).get("Answers from Totals") == 1, query


def leaves(db):
    """The entries of each leaf of steps, the fewest first."""
    return value(db, """SELECT array_agg(entries ORDER BY entries)
                        FROM mvbt.pages('i') WHERE kind = 'steps leaf'""")


def test_leaves_split_and_merge(db):
    db.execute("""CREATE TABLE t AS SELECT int4range(i, i + 10) AS p
                  FROM generate_series(0, 7980, 20) AS i""")
    db.execute("CREATE INDEX i ON t USING sbtree (p) WITH (page_rows = 8)")
    assert leaves(db) == [8] * 100
    db.execute("INSERT INTO t VALUES ('[1001,1002)')")
    db.execute("VACUUM t")
    assert leaves(db) == [5, 5] + [8] * 99
    db.execute("DELETE FROM t WHERE p <@ int4range(4000, 4060)")
    db.execute("VACUUM (INDEX_CLEANUP on) t")
    assert leaves(db) == [5] * 4 + [8] * 97
    db.execute("SELECT mvbt.verify('i')")


def test_statistics_and_picture(db):
    db.execute("CREATE TABLE t (k int, p daterange)")
    db.execute("CREATE INDEX i ON t USING sbtree (k, p) WITH (page_rows = 50)")
    db.execute("""INSERT INTO t SELECT i % 3, daterange(date '2026-01-01' + i,
        CASE i WHEN 1 THEN 'infinity' ELSE date '2026-01-31' + i END)
        FROM generate_series(1, 2000) AS i""")
    stats = "SELECT rows, pending_rows, left(advice, 6) FROM mvbt.stats('i')"
    assert rows(db, stats) == [(2000, 2000, "VACUUM")]
    db.execute("VACUUM t")
    assert rows(db, stats) == [(2000, 0, None)]
    assert value(db, """SELECT sum(entries) FROM mvbt.pages('i')
                        WHERE kind = 'rows leaf'""") == 2000
    svg = ElementTree.fromstring(value(db, "SELECT mvbt.draw('i')"))
    assert {"31", "leaves", "2026-01-02"} <= set(svg.itertext())
