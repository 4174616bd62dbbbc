"""An sbtree under snapshots, upkeep and faults that like products have had."""

import time

import psycopg
import pytest

from harness.load import Load
from harness.marks import quick_and_long
from harness.models.aggregates import ONLY_SBTREE, assert_like_plain_sql
from harness.queries import assert_uses, rows, value

TOTAL = "SELECT count(*), sum(v), min(v), max(v) FROM t WHERE p @> 5"


def create(db, count, options="", kind="", period="int4range(0, 10)"):
    db.execute(f"""CREATE {kind} TABLE t AS
        SELECT i AS id, 1 AS k, {period} AS p, i AS v, 0 AS note
        FROM generate_series(1, {count}) AS i""")
    db.execute("CREATE INDEX i ON t USING sbtree (k, p) INCLUDE (v)" + options)
    db.execute("VACUUM ANALYZE t")


def reader(session, query=TOTAL):
    """Have a session take its answers from the index, and never wait."""
    for name, setting in {**ONLY_SBTREE, "lock_timeout": "2s"}.items():
        session.execute(f"SET {name} = '{setting}'")
    assert_uses(session, query, "i")
    return session


def pages(db):
    return value(db, "SELECT pg_relation_size('i') / 8192")


def test_it_serves_the_first_query_of_a_session(db, connect):
    create(db, 5000)
    assert_uses(connect(), TOTAL, "i")


def test_deleters_do_not_wait_and_each_snapshot_has_its_count(db, connect):
    create(db, 10)
    a, b, old, new = (reader(connect()) for _ in range(4))
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert rows(old, TOTAL) == [(10, 55, 1, 10)]
    for session, id in [(a, 10), (b, 1)]:
        session.execute("BEGIN")
        session.execute(f"DELETE FROM t WHERE id = {id}")
    assert rows(a, TOTAL) == [(9, 45, 1, 9)]
    assert rows(b, TOTAL) == [(9, 54, 2, 10)]
    assert rows(new, TOTAL) == [(10, 55, 1, 10)]
    a.execute("COMMIT")
    b.execute("ROLLBACK")
    for upkeep in ["SELECT", "VACUUM t", "SELECT mvbt.compact('i')"]:
        db.execute(upkeep)
        assert rows(new, TOTAL) == [(9, 45, 1, 9)]
        assert rows(old, TOTAL) == [(10, 55, 1, 10)]


def test_rows_before_the_last_one_built_count_at_once(db):
    create(db, 700, period="daterange(current_date + i - 300,"
                           " current_date + i - 270)")
    db.execute("""INSERT INTO t (k, p, v) VALUES
        (1, daterange(current_date, current_date + 1), 1000),
        (1, daterange(current_date - 400, current_date - 360), 2000)""")
    found = [assert_like_plain_sql(db, f"""SELECT count(*), max(v) FROM t
                 WHERE p @> current_date - {ago}""", "i") for ago in (0, 365)]
    assert found == [[(31, 1000)], [(1, 2000)]]


@quick_and_long("seconds", 4, 90)
def test_the_total_is_constant_beside_transfers_and_upkeep(db, connect, rng,
                                                           seconds):
    create(db, 1500, "WITH (page_rows = 32, pending_limit = 32)",
           period="int4range(-i, 6 + i % 97)")
    query = "SELECT count(*), sum(v) FROM t WHERE p @> 5"
    [expected] = rows(db, query)

    def transfer(session, rng):
        while True:
            with session.transaction(force_rollback=rng.random() < 0.2):
                for change in ["v = v + 7", "v = v - 7", "note = note + 1"]:
                    session.execute(f"UPDATE t SET {change} WHERE id = %s",
                                    [rng.randint(1, 1500)])
            yield time.sleep(rng.random() / 200)

    def upkeep(session, rng):
        while True:
            session.execute("VACUUM (INDEX_CLEANUP on, TRUNCATE off) t")
            if rng.random() < 0.2:
                session.execute("SELECT mvbt.compact('i')")
            yield

    def read(session, _):
        reader(session)
        while True:
            assert rows(session, query) == [expected]
            assert rows(session, """SELECT max_count, max_sum
                FROM mvbt.summarize('i', int4range(0, 6))""") == [expected]
            yield

    with Load(rng) as load:
        for client in [transfer, upkeep, read]:
            load.add(connect, client)
        load.run(seconds, rounds=4)
    db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("kind", ["", "UNLOGGED", "TEMPORARY"])
def test_what_a_session_remembers_of_a_page_goes_when_it_changes(db, kind):
    create(db, 100, kind=kind)
    reader(db)
    for gone in range(1, 5):
        db.execute(f"DELETE FROM t WHERE id = {gone}")
        for _ in range(2):
            assert value(db, "SELECT count(*) FROM t") == 100 - gone


def test_an_old_snapshot_does_not_use_what_a_newer_one_found(db, connect):
    create(db, 100)
    reader(db)
    db.execute("BEGIN")
    db.execute(f"DECLARE old CURSOR FOR {TOTAL}")
    connect().execute("DELETE FROM t WHERE id > 90")
    for _ in range(2):
        assert rows(db, TOTAL) == [(90, 4095, 1, 90)]
    assert rows(db, "FETCH old") == [(100, 5050, 1, 100)]


def test_a_statement_does_not_see_its_own_changes(db):
    create(db, 10)
    reader(db).execute("""UPDATE t SET v = (
        SELECT sum(v) FROM t AS all_rows WHERE all_rows.p @> t.id - 1)""")
    assert rows(db, TOTAL) == [(10, 550, 55, 55)]


@pytest.mark.parametrize("with_cursor", [False, True])
def test_all_but_the_last_row_are_vacuumed(db, connect, with_cursor):
    create(db, 200_000, period="int4range(i % 5, 10 + i)")
    other = reader(connect())
    other.execute("BEGIN")
    db.execute("DELETE FROM t WHERE id < 200000")
    if with_cursor:
        other.execute("""DECLARE sums CURSOR FOR
            SELECT (SELECT sum(v) FROM t WHERE p @> d)
            FROM generate_series(5, 6) AS d""")
        assert rows(other, "FETCH sums") == [(200_000,)]
    db.execute("VACUUM (TRUNCATE off) t")
    db.execute("INSERT INTO t SELECT 0, 1, '[7,9)', 1"
               " FROM generate_series(1, 1000)")
    db.execute("VACUUM (TRUNCATE off) t")
    if with_cursor:
        assert rows(other, "FETCH sums") == [(200_000,)]
    assert assert_like_plain_sql(db, TOTAL, "i") == [(1, *[200_000] * 3)]


def test_a_count_includes_null_keys_and_periods_that_never_hold(db):
    create(db, 3)
    db.execute("INSERT INTO t (k, p) VALUES (NULL, NULL), (NULL, 'empty'),"
               " (1, 'empty'), (NULL, '(,)')")
    for upkeep in ["SELECT", "VACUUM t"]:
        db.execute(upkeep)
        assert assert_like_plain_sql(db, "SELECT count(*) FROM t", "i") == \
            [(7,)]


def test_each_row_counts_once(db):
    create(db, 3)
    for condition in ["p && '[0,2)' AND p && '[7,9)'",
                      "p @> ANY (ARRAY[1, 8])"]:
        assert assert_like_plain_sql(
            db, f"SELECT count(*) FROM t WHERE {condition}", "i") == [(3,)]


def test_zero_keeps_its_sign(db):
    db.execute("CREATE TABLE t (k float8, p int4range, v float8)")
    db.execute("INSERT INTO t VALUES (0, '[1,2)', 0), ('-0', '[2,3)', '-0')")
    db.execute("CREATE INDEX i ON t USING sbtree (k, p) INCLUDE (v)")
    for at, zero in [(1, "0"), (2, "-0")]:
        assert assert_like_plain_sql(db, f"""
            SELECT k::text, sum(v)::text, max(v)::text FROM t
            WHERE p @> {at} GROUP BY k""", "i") == [(zero,) * 3]


def test_answers_add_up_across_partitions(db):
    """One partition has its columns in another order, one has partitions."""
    db.execute("""
        CREATE TABLE t (k text, a int, b int, v numeric)
            PARTITION BY RANGE (a);
        CREATE TABLE t1 (v numeric, b int, a int, k text);
        ALTER TABLE t ATTACH PARTITION t1 FOR VALUES FROM (0) TO (500);
        CREATE TABLE t2 PARTITION OF t DEFAULT PARTITION BY LIST (k);
        CREATE TABLE t3 PARTITION OF t2 FOR VALUES IN ('a');
        CREATE TABLE t4 PARTITION OF t2 DEFAULT;
        CREATE INDEX i ON t USING sbtree (upper(k), a, b) INCLUDE (v)
            WHERE v <> 3;
        INSERT INTO t SELECT chr(97 + i % 3), i, i + i % 200, i % 50
            FROM generate_series(0, 999) AS i""")
    db.execute("VACUUM ANALYZE t")
    db.execute("UPDATE t SET a = a / 2 WHERE b % 11 = 0")
    assert len(assert_like_plain_sql(db, """
        SELECT upper(k), count(*), stddev(v), max(v) FROM t
        WHERE a <= 520 AND b > 520 AND v <> 3 GROUP BY 1""", "i")) == 3
    assert_like_plain_sql(db, """
        SELECT d, count(*), sum(v) FROM generate_series(-100, 1300, 100) AS d
        LEFT JOIN t ON a <= d AND b > d AND v <> 3 GROUP BY d""", "i")
    assert_like_plain_sql(db, """SELECT sum(v) FROM t
        WHERE a BETWEEN 0 AND 99 AND v <> 3""", "t1_upper_a_b_v_idx")
    assert_like_plain_sql(db, "SELECT sum(v) FROM t WHERE a < 99", None)


@pytest.mark.parametrize("rest, index", [
    ("LEFT JOIN t ON p @> d GROUP BY d ORDER BY d DESC NULLS LAST", "i"),
    ("LEFT JOIN t ON p @> d AND false GROUP BY d ORDER BY d", None),
    ("LEFT JOIN t ON p @> d WHERE k IS NULL GROUP BY d ORDER BY d", None),
    ("LEFT JOIN t ON p @> d WHERE coalesce(k, 20) = d GROUP BY d", None),
    ("LEFT JOIN t ON p @> d WHERE now() < '2000-01-01' GROUP BY d", None),
    ("RIGHT JOIN t ON p @> d GROUP BY d ORDER BY d", None),
    ("FULL JOIN t ON k = d GROUP BY d ORDER BY d", None),
    ("JOIN t ON p @> d AND k = d GROUP BY d", "i"),
    ("JOIN t ON p @> d GROUP BY ROLLUP (d) ORDER BY d", None),
    ("JOIN t ON p @> d, generate_series(1, 2) GROUP BY d ORDER BY d", None)])
def test_every_kind_of_join_keeps_its_meaning(db, rest, index):
    create(db, 2000)
    query = f"""SELECT array(SELECT ROW(d, count(*), sum(v))::text
        FROM unnest('{{20, 1, NULL, 5, 5}}'::int[]) AS d {rest})"""
    assert_like_plain_sql(db, query, index)


def test_vacuum_takes_back_the_pages_of_a_fold_that_failed(server, connect):
    db = connect()
    create(db, 30_000, "WITH (page_rows = 64)", period="int4range(i, i + 9)")
    built = pages(db)
    limited = connect()
    server.limit(limited, fsize=(built + built // 2) * 8192)
    with pytest.raises(psycopg.Error, match="could not (extend|write)"):
        limited.execute("SELECT mvbt.compact('i')")
    assert pages(db) > built * 1.4
    for _ in range(2):
        db.execute("SELECT txid_current()")
        db.execute("VACUUM t")
    db.execute("SELECT mvbt.compact('i')")
    assert pages(db) < built * 2.1
    db.execute("SELECT mvbt.verify('i')")


def test_one_long_insert_leaves_a_file_in_proportion(db):
    create(db, 0, "WITH (pending_limit = 16)")
    db.execute("""INSERT INTO t SELECT i, 1, int4range(s, s + 1000), i
        FROM (SELECT i, hashint4(i) % 1000000 AS s
              FROM generate_series(1, 60000) AS i) AS scattered""")
    grown = pages(db)
    db.execute("REINDEX INDEX i")
    assert grown < 5 * pages(db)


def test_verify_notices_rows_that_the_index_missed(db):
    create(db, 10)
    ready = "UPDATE pg_index SET indisready = %s" \
        " WHERE indexrelid = 'i'::regclass"
    db.execute(ready, [False])
    db.execute("INSERT INTO t VALUES (11, 1, '[0,1)', 1)")
    db.execute(ready, [True])
    with pytest.raises(psycopg.errors.IndexCorrupted, match="must have an"):
        db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("zone, first", [
    ("America/Havana", "2024-03-10"), ("America/Havana", "2024-11-01"),
    ("America/Sao_Paulo", "2017-10-15"), ("America/Sao_Paulo", "2017-02-17"),
    ("Pacific/Apia", "2011-12-28"), ("Europe/Berlin", "2024-03-30")])
def test_a_series_by_day_follows_local_dates(db, zone, first):
    db.execute(f"""
        SET TimeZone = '{zone}';
        CREATE TABLE t AS SELECT tstzrange(at, at + interval '1 min') AS p
        FROM generate_series(timestamptz '{first}', date '{first}' + 6,
                             '10 min') AS at;
        CREATE INDEX ON t USING sbtree (p)""")
    assert rows(db, f"""
        SELECT lower(bucket)::date, started FROM mvbt.series(
            't', tstzrange('{first}', date '{first}' + 5), '1 day')""") == \
        rows(db, f"""SELECT lower(p)::date, count(*) FROM t
                     WHERE lower(p) < date '{first}' + 5
                     GROUP BY 1 ORDER BY 1""")
