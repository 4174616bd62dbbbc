"""Periods over numbers, addresses and more, and multiranges, equal a scan."""

import pytest
from psycopg import errors

from harness.marks import quick_and_long
from harness.queries import assert_like_seqscan, index_reads, rows, value

ODD_FLOATS = ["NaN", "Infinity", "-Infinity", "0", "-0", "1e-30", "-1.5", "2"]
VALUES = {
    "numeric": [*ODD_FLOATS, "1e400", "2.0", "2.00000000000000000000001",
                "2.00000000000000000000002", "63.2"],
    "float8": [*ODD_FLOATS, "5e-324", "1e308"],
    "float4": ODD_FLOATS,
    "int2": ["-32768", "-1", "0", "1", "2", "32767"],
    "time": ["00:00", "09:00", "09:00:00.000001", "17:30", "24:00"],
    "interval": ["-1 year", "0", "24 hours", "1 day", "1 mon", "30 days 1 s",
                 "170000000 years"],
    "inet": ["0.0.0.0", "10.0.0.0/8", "10.9.9.9/8", "10.0.0.0", "10.0.0.255",
             "255.255.255.255", "::", "::1", "::/0", "2001:db8::/32",
             "2001:db8::", "2001:db8::ff", "2001:db8::100", "2001:db8:0:1::",
             "2001:db8:aaaa:bbbb:cccc::1", "2001:db8:aaaa:bbbb:cccc::2",
             "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"],
    "date": ["-infinity", "2020-01-01", "2020-01-02", "2020-01-03",
             "2021-01-01", "infinity"],
    "text": ["", "a", "ab", "abcdefgh1", "abcdefgh2", "é", "~"],
    "uuid": [f"{n:032x}" for n in [0, 1, 2, 1 << 64, 1 << 127, 2**128 - 1]]}
OPERATORS = ["<<", "&<", "&&", "&>", ">>", "-|-", "@>", "<@"]
SMALL = "WITH (page_capacity = 10, head_pages = 4)"


def a_value(rng, kind):
    return f"'{rng.choice(VALUES[kind])}'::{kind}"


def a_range(rng, kind):
    a, b = a_value(rng, kind), a_value(rng, kind)
    if kind == "text":
        a += ' COLLATE "C"'
    lower, upper = (each if rng.random() < 0.9 else "NULL"
                    for each in [f"least({a}, {b})", f"greatest({a}, {b})"])
    return f"span({lower}, {upper}, '{rng.choice(['[)', '[]', '(]', '()'])}')"


def a_multirange(rng, kind):
    return "spans(" + ", ".join(
        a_range(rng, kind) for _ in range(rng.randrange(4))) + ")"


def fill(db, columns, index, make_row):
    def insert():
        db.execute("INSERT INTO t VALUES " + ", ".join(
            f"({n}, {n % 3}, {make_row()})" for n in range(120)))

    db.execute(f"CREATE TABLE t (id int, k int, {columns})")
    insert()
    db.execute(f"CREATE INDEX i ON t USING mvbt (k, {index}) INCLUDE (id)"
               f" {SMALL}")
    insert()
    db.execute("SELECT mvbt.verify('i'), mvbt.draw('i')")
    db.execute("VACUUM t")


@pytest.mark.parametrize("column", ["span", "spans"])
@pytest.mark.parametrize("kind", VALUES)
@quick_and_long("rounds", 25, 1000)
def test_ranges(db, rng, kind, column, rounds):
    collation = ', collation = "C"' if kind == "text" else ""
    db.execute(f"CREATE TYPE span AS RANGE (subtype = {kind},"
               f" multirange_type_name = spans{collation})")
    make = a_range if column == "span" else a_multirange
    fill(db, f"p {column}", "p",
         lambda: make(rng, kind) if rng.random() < 0.95 else "NULL")
    for _ in range(rounds):
        other = rng.choice([a_range, a_multirange])(rng, kind)
        where = rng.choice([
            *[f"p {rng.choice(OPERATORS)} {other}"] * 3,
            f"{other} {rng.choice(OPERATORS)} p", f"p = {make(rng, kind)}",
            f"p @> {a_value(rng, kind)}"])
        assert_like_seqscan(
            db, f"SELECT id, p::text FROM t WHERE k >= 0 AND {where}", "i")
    assert_like_seqscan(db, "SELECT k, id FROM t WHERE k = 1", "i",
                        scans=["Index Only Scan"])


@pytest.mark.parametrize("kind", list(VALUES)[:7])
@quick_and_long("rounds", 25, 1000)
def test_pairs(db, rng, kind, rounds):
    def bound():
        return a_value(rng, kind) if rng.random() < 0.9 else "NULL"

    def compare(column):
        other = {"float4": "float8", "int2": "int8"}.get(kind, kind)
        at = f"{a_value(rng, kind)}::{rng.choice([kind, other])}"
        operator = rng.choice(["<", "<=", "=", ">=", ">"])
        return rng.choice([
            f"{column} {operator} {at}",
            f"({column} {operator} {at} OR {column} IS NULL)",
            f"COALESCE({column}, {a_value(rng, kind)}) {operator} {at}"])

    fill(db, f"a {kind}, b {kind}", "a, b", lambda: f"{bound()}, {bound()}")
    for _ in range(rounds):
        assert_like_seqscan(db, f"""SELECT id, a::text FROM t
            WHERE k >= 0 AND {compare("a")} AND {compare("b")}""", "i")
    query = "SELECT trim_scale(id::numeric) FROM t WHERE k = 1 ORDER BY a, id"
    db.execute("SET enable_sort = off")
    found = rows(db, query)
    db.execute("DROP INDEX i")
    assert rows(db, query) == found


def test_blocks_of_addresses(db):
    db.execute("""
        CREATE TABLE t (n, a, b) AS
        VALUES (-1, inet '10.0.0.0', inet '10.0.0.255'),
               (-2, '2001:db8::', '2001:db8::ffff');
        INSERT INTO t SELECT n, a, a + 65535 FROM generate_series(1, 20000) n,
            LATERAL (SELECT inet '2001:db8::' + 65536::int8 * n) AS _ (a);
        CREATE INDEX i ON t USING mvbt (a, b)""")
    for address, expected in [("10.0.0.255", [(-1,)]), ("10.0.1.0", []),
                              ("2001:db8::1", [(-2,)]),
                              ("2001:db8::1234:5", [(0x1234,)])]:
        query = f"SELECT n FROM t WHERE '{address}' BETWEEN a AND b"
        assert assert_like_seqscan(db, query, "i") == expected
        pages, found = index_reads(db, query, "i")
        assert pages < 10 and found <= 1


def test_exclusion_goes_by_the_values_and_not_by_their_map(db):
    db.execute("""
        CREATE TABLE t (p nummultirange, EXCLUDE USING mvbt (p WITH &&));
        INSERT INTO t VALUES ('{[1,2.00000000000000000001),[5,6)}'),
                             ('{[2.00000000000000000001,5)}')""")
    with pytest.raises(errors.ExclusionViolation):
        db.execute("INSERT INTO t VALUES ('{[2,2]}')")
    assert value(db, "SELECT count(*) FROM t") == 2


@pytest.mark.parametrize("method, definition", [
    ("mvbt", 'subtype = text, collation = "POSIX"'),
    ("mvbt", "subtype = bytea"), ("sbtree", "subtype = float8"),
    ("mvbt", 'subtype = text, collation = "C",'
             " subtype_opclass = text_pattern_ops")])
def test_a_range_without_a_map_is_refused(db, method, definition):
    db.execute(f"CREATE TYPE span AS RANGE ({definition});"
               "CREATE TABLE t (p span)")
    with pytest.raises(errors.DatatypeMismatch):
        db.execute(f"CREATE INDEX ON t USING {method} (p)")
