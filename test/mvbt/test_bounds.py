"""The bounds of the multiversion B-tree, in pages read and bytes a row."""

from math import log

import pytest

from harness.marks import quick_and_long
from harness.queries import index_reads, value

ROWS = 400_000
FORMS = {
    "range": ("period", "period && int8range({0}, {1}, '[]')"),
    "pair": ("since, until", "since <= {1} AND until > {0}"),
}

# Row n starts at time n.  For each history: its key, its length, and the order
# in which rows arrive.  Without a length, it lasts until its key's next row.
EVEN_KEYS = "floor(random() * 4000)"
HISTORIES = {
    "in time order": (EVEN_KEYS, None, "since"),
    "skewed keys": ("floor(4000 * random() ^ 6)", None, "since"),
    "keys grow with time": ("n / 100", "1 + random() * 8000", "since"),
    "reversed": (EVEN_KEYS, None, "since DESC"),
    "random order": (EVEN_KEYS, None, "random()"),
    "long rows arrive late": (
        EVEN_KEYS, "1 + random() * CASE n % 100 WHEN 0 THEN 4e5 ELSE 4e3 END",
        "until - since > 4001, since"),
}


def make_history(db, count, key, length, order):
    """Fill a table "arrivals", and make an empty table t like it."""
    end = (f"n + {length}" if length else
           f"lead(n, 1, {2 * count}) OVER (PARTITION BY k ORDER BY n)")
    db.execute(f"""
        SELECT setseed(0.5);
        CREATE UNLOGGED TABLE arrivals AS
        SELECT k, since, until, int8range(since, until) AS period
        FROM (SELECT k, n::int8 AS since, ({end})::int8 AS until
              FROM (SELECT n, ({key})::int AS k
                    FROM generate_series(1, {count}) AS n) AS keyed) AS ended
        ORDER BY {order};
        CREATE TABLE t (LIKE arrivals)""")


def arrive(db, statements):
    """Copy the arrivals, in their order, with so many statements."""
    blocks = value(db, "SELECT pg_relation_size('arrivals') / 8192")
    step = blocks // statements + 1
    for first in range(0, blocks, step):
        db.execute(f"INSERT INTO t SELECT * FROM arrivals WHERE ctid"
                   f" BETWEEN '({first},0)' AND '({first + step},0)'")


def reads(db, rng, form, count):
    """(pages, rows, query) for questions early, midway and late."""
    for part in [0.001, 0.02, 0.3, 0.5, 0.77, 0.98, 1]:
        at = int(count * part)
        key = rng.choice([0, at // 100, rng.randrange(4000)])
        some_keys = f"k BETWEEN {key} AND {key + 400}"
        for keys, until in [(f"k = {key}", at), (some_keys, at), ("true", at),
                            (some_keys, at + count // 100)]:
            query = (f"SELECT FROM t WHERE {keys}"
                     f" AND {FORMS[form][1].format(at, until)}")
            yield *index_reads(db, query, "i"), query


def bytes_a_row(db):
    return value(db, "SELECT pg_relation_size('i') / count(*)::float8 FROM t")


def grown_cases():
    """Each history in one form quickly, and in all ways in the soak."""
    for number, history in enumerate(HISTORIES):
        for form in FORMS:
            for statements in [100, 1]:
                quick = statements > 1 and form == list(FORMS)[number % 2]
                yield pytest.param(history, form, statements,
                                   marks=[] if quick else pytest.mark.soak)


@pytest.mark.parametrize("history, form, statements", grown_cases())
def test_grown_by_inserts(db, rng, history, form, statements):
    make_history(db, ROWS, *HISTORIES[history])
    db.execute(f"CREATE INDEX i ON t USING mvbt (k, {FORMS[form][0]})")
    arrive(db, statements)
    db.execute("VACUUM ANALYZE t")
    assert value(db, "SELECT count(*) FROM t") == ROWS
    assert bytes_a_row(db) <= 100
    for pages, found, query in reads(db, rng, form, ROWS):
        assert pages <= 24 + found / 30, f"{query} found {found}"


@pytest.mark.parametrize("count", [
    20_000, 200_000, pytest.param(4_000_000, marks=pytest.mark.soak)])
def test_built_in_bulk(db, rng, count):
    make_history(db, count, *HISTORIES["in time order"])
    arrive(db, 1)
    db.execute("CREATE INDEX i ON t USING mvbt (k, period)")
    assert bytes_a_row(db) <= 50
    for pages, found, query in reads(db, rng, "range", count):
        most = 4 + 2 * log(count, 100) + found / 50
        assert pages <= most, f"{query} found {found}"


@pytest.mark.parametrize("key", [
    "n", "-n", "n + n * 7919 % 50", "n % 3000", "n % 7 * 1000000 + n",
    "n % 7 * 1000000 - n", "hashint4(n)", "hashint8extended(n, 0)",
    "md5(n::text)::uuid"])
def test_no_order_of_keys_outgrows_a_btree(db, key):
    for alive, options in [(500, ""), (800, ""), (2000, ""), (9000, ""),
                           (15_000, ""), (60_000, ""),
                           (30, "WITH (page_capacity = 10)")]:
        db.execute(f"""
            CREATE TABLE t AS
            SELECT {key} AS k, int4range(n, n + {alive} + n % 3) AS period
            FROM generate_series(1, 30000) AS n;
            CREATE INDEX i ON t USING mvbt (k, period) {options};
            CREATE INDEX b ON t (k, period); SELECT mvbt.verify('i')""")
        if not options:
            assert value(db, "SELECT pg_relation_size('i')"
                             " <= pg_relation_size('b')"), alive
        db.execute("DROP TABLE t")


@quick_and_long("count", 200_000, 2_000_000)
def test_short_periods_and_a_few_open_ones(db, count):
    db.execute(f"""
        CREATE TABLE t AS
        SELECT int8range(n, CASE WHEN n % {count // 50} <> 1 THEN n + 20 END)
               AS period
        FROM generate_series(1, {count}) AS n""")
    # In little memory there are several strips, each with some open periods.
    for memory, pages_a_row in [("1GB", 0), ("64MB", 1 / 4)]:
        db.execute(f"""
            SET maintenance_work_mem = '{memory}'; DROP INDEX IF EXISTS i;
            CREATE INDEX i ON t USING mvbt (period)""")
        for at in [30, count // 2, count - 1, 2 * count]:
            pages, found = index_reads(
                db, f"SELECT FROM t WHERE period @> {at}::int8", "i")
            assert 20 <= found <= 70 and pages <= 12 + found * pages_a_row


def test_a_search_by_time_passes_over_the_head(db):
    db.execute("""
        CREATE TABLE t (period int8range);
        CREATE INDEX i ON t USING mvbt (period);
        INSERT INTO t
        SELECT int8range(n, CASE WHEN n % 7000 <> 1 THEN n + 20 END)
        FROM generate_series(1, 20000) AS n""")
    assert value(db, "SELECT count(*) FROM mvbt.structure('i')") == 0
    for at in [30, 10_000, 19_999]:
        pages, found = index_reads(
            db, f"SELECT FROM t WHERE period @> {at}::int8", "i")
        assert 20 <= found <= 23 and pages <= 8


def test_a_key_that_changes_all_the_time(db):
    """The versions that were once open are forgotten without a VACUUM."""
    db.execute("""
        CREATE TABLE t (k int, since int, until int);
        CREATE INDEX i ON t USING mvbt (k, since, until);
        INSERT INTO t VALUES (1, 0, NULL);
        SET enable_seqscan = off""")
    db.execute("""DO $$ BEGIN FOR n IN 1..8000 LOOP
        UPDATE t SET until = n WHERE k = 1 AND until IS NULL;
        INSERT INTO t VALUES (1, n, NULL);
        COMMIT;
    END LOOP; END $$""")
    pages, found = index_reads(
        db, "SELECT FROM t WHERE k = 1 AND until IS NULL", "i")
    assert 1 <= found <= 300 and pages <= 6
    assert value(db, "SELECT count(*) FROM t WHERE k = 1") == 8001
    db.execute("SELECT mvbt.verify('i')")
