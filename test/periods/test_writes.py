"""Portions and merges: what they write, as whom, and beside whom."""

import pytest
from psycopg import errors

from harness.periods import SHAPES, behind, declared, delete, update
from harness.queries import rows, value
from harness.undoing import trigger, version
from harness.versioned import assert_history_is_sound, moment, new_roles

ONE = {"k": 1}


@pytest.fixture(params=SHAPES)
def table(db, request):
    made = declared(db, request.param)
    db.execute(made.insert(1, 1, 10, 10))
    return made


def pieces(db, table):
    return [row[1:4] for row in table.rows(db)]


@pytest.mark.parametrize("first, expected", [
    (update(ONE, 3, 5, a=12),
     [(1, 3, 10), (3, 5, 12), (5, 7, 10), (7, 9, 15), (9, 10, 10)]),
    ("DELETE FROM t", []), (delete(ONE, 0, 24), []),
    ("UPDATE t SET a = 3", [(1, 7, 3), (7, 9, 15), (9, 10, 3)])])
@pytest.mark.parametrize("key", [ONE, {}])
def test_a_call_works_on_what_it_waited_for(db, connect, table, first,
                                            expected, key):
    one = connect()
    one.execute(f"BEGIN; {first}")
    assert behind(db, one, connect(), update(key, 7, 9, a=15)) is None
    assert pieces(db, table) == expected


@pytest.mark.parametrize("plain", [
    "DELETE FROM t WHERE k = 1", "UPDATE t SET b = 1 WHERE {} @> 7"])
@pytest.mark.parametrize("call", [update(ONE, 3, 5, a=12), delete(ONE, 3, 5)])
def test_a_plain_write_does_not_miss_leftovers(db, connect, table, call,
                                               plain):
    one, plain = connect(), plain.format(table.range)
    one.execute(f"BEGIN; {call}")
    assert behind(db, one, connect(), plain) == "40001"
    db.execute("DELETE FROM t;" + table.insert(1, 1, 10))
    one.execute(f"BEGIN; {call}")
    assert behind(db, one, connect(), plain, "ROLLBACK") is None


def test_an_old_snapshot_does_not_miss_a_new_row(db, connect, table):
    old = connect()
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute(table.insert(1, 10, 12))
    with pytest.raises(errors.SerializationFailure):
        old.execute(update(ONE, 0, 24, a=0))


def test_nor_one_that_stands_in_for_a_row_of_the_source(db, connect):
    declared(db, "range")
    old = connect()
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("INSERT INTO t (k, p, a) VALUES (1, '[10,)', 1)")
    old.execute("""CREATE TEMP TABLE s (k, p, a) AS
        VALUES (1, int4range(4, 18), 2), (1, int4range(20, 22), 1)""")
    with pytest.raises(errors.SerializationFailure):
        old.execute("SELECT mvbt.merge_periods('t', 's')")


def test_large_merges_of_the_same_new_keys(db, connect):
    declared(db)
    db.execute("""CREATE VIEW one AS SELECT k, int4range(0, 5) AS p, 1 AS a
                  FROM generate_series(1, 500) k;
                  CREATE VIEW two AS SELECT k, int4range(3, 9) AS p, a
                      FROM one""")
    one = connect()
    one.execute("BEGIN; SELECT mvbt.merge_periods('t', 'one')")
    assert value(db, "SELECT count(*) FROM pg_locks") < 50
    assert behind(db, one, connect(),
                  "SELECT mvbt.merge_periods('t', 'two')") is None
    assert rows(db, "SELECT p::text, count(*) FROM t GROUP BY 1") == [
        ("[0,9)", 500)]


def test_leftovers_are_ordinary_inserts(db, connect):
    [clerk] = new_roles(db, "clerk")
    db.execute(f"""
        CREATE TABLE t (id serial PRIMARY KEY, n int
            GENERATED ALWAYS AS IDENTITY,
            k int, p int4range, a int, twice int
                GENERATED ALWAYS AS (a * 2) STORED);
        CREATE TABLE log (op text, count bigint);
        SELECT mvbt.add_period('t', '{{k}}', '{{p}}');
        INSERT INTO t (k, p, a) VALUES (1, '[1,10)', 1), (2, '[1,10)', 1);
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON t USING (k = 1) WITH CHECK (a < 9);
        GRANT ALL ON t, log, t_id_seq TO {clerk};"""
               + trigger("note", "AFTER INSERT OR UPDATE ON t",
                         "INSERT INTO log SELECT TG_OP, count(*) FROM t"
                         " WHERE k = 1"))
    session = connect(clerk)
    assert value(session, update({}, 3, 5, a=4)) == 1
    assert rows(db, "SELECT id, n, p::text, twice FROM t ORDER BY id") == [
        (1, 1, "[3,5)", 8), (2, 2, "[1,10)", 2), (3, 3, "[1,3)", 2),
        (4, 4, "[5,10)", 2)]
    assert rows(db, "TABLE log") == [("UPDATE", 3), ("INSERT", 3),
                                     ("INSERT", 3)]
    with pytest.raises(errors.InsufficientPrivilege):
        session.execute(update({}, 3, 5, a=9))
    db.execute(f"REVOKE INSERT ON t FROM {clerk}")
    with pytest.raises(errors.InsufficientPrivilege):
        session.execute(delete({}, 6, 7))


def test_a_leftover_that_a_trigger_skips_is_not_lost(db, table):
    db.execute(trigger("skip", "BEFORE INSERT ON t", "RETURN NULL"))
    with pytest.raises(errors.InsufficientPrivilege, match="only some"):
        db.execute(delete(ONE, 3, 5))


def test_odd_names_and_a_hostile_search_path(db):
    db.execute("""
        CREATE TABLE "a b" ("s" varchar(3), "t" numeric(4, 1), "w" numrange,
            "i" json);
        SELECT mvbt.add_period('"a b"', '{s}', '{w}');
        CREATE TABLE source AS SELECT 'x' AS s, 1 AS t, numrange(1, 9, '(]')
            AS w;
        CREATE FUNCTION no(anyrange, anyrange) RETURNS bool LANGUAGE sql AS
            'SELECT false';
        CREATE OPERATOR && (FUNCTION = no, LEFTARG = anyrange, RIGHTARG =
            anyrange);
        SET search_path = public, pg_catalog""")
    assert [value(db, """SELECT mvbt.merge_periods('"a b"', 'source')""")
            for _ in range(2)] == [1, 0]
    db.execute("""SELECT mvbt.delete_portion('"a b"', '{"s": "x"}',
                                             numrange(2, 3, '[]'))""")
    assert rows(db, 'SELECT w::text FROM "a b" ORDER BY 1') == [("(1,2)",),
                                                                ("(3,9]",)]
    db.execute("UPDATE source SET s = 'long'")
    with pytest.raises(errors.StringDataRightTruncation):
        db.execute("""SELECT mvbt.merge_periods('"a b"', 'source')""")


@pytest.mark.parametrize("call, error, text", [
    (update({"no": 1}, 1, 2, a=1), errors.UndefinedColumn, "no"),
    (update(ONE, 1, 2), errors.InvalidParameterValue, "new_values"),
    (update(ONE, 1, 2, p=None), errors.InvalidParameterValue, "period"),
    (delete(ONE, 1, 2, "two"), errors.ObjectNotInPrerequisiteState,
     "no period"),
    ("SELECT mvbt.delete_portion('t', NULL, int4range(1, 2))",
     errors.NullValueNotAllowed, "key"),
    ("SELECT mvbt.delete_portion('t', '{}', int8range(1, 2))",
     errors.DatatypeMismatch, "int4range"),
    ("SELECT mvbt.merge_periods('t', 'two')", errors.ExclusionViolation,
     r"\(k\)=\(7\) has both \[1,5\) and \[4,6\)"),
    ("UPDATE two SET k = NULL; SELECT mvbt.merge_periods('t', 'two')",
     errors.NullValueNotAllowed, "NULL"),
    ("SELECT mvbt.merge_periods('t', 'pg_am')", errors.UndefinedColumn,
     '"k"')])
def test_bad_calls(db, call, error, text):
    declared(db)
    db.execute("CREATE TABLE two (k, p) AS"
               " VALUES (7, int4range(1, 5)), (7, int4range(4, 6))")
    with pytest.raises(error, match=text):
        db.execute(call)


def test_a_key_is_not_rounded_to_fit(db):
    db.execute("""CREATE DOMAIN whole AS numeric(5, 0);
        CREATE TABLE t (k whole, c char(3), p int4range);
        INSERT INTO t VALUES (2, 'abc', '[1,9)');
        SELECT mvbt.add_period('t', '{k, c}', '{p}')""")
    for key, count in [({"k": 1.6}, 0), ({"k": 2, "c": "abcd"}, 0),
                       ({"k": 2.0, "c": "abc"}, 1)]:
        assert value(db, delete(key, 1, 9)) == count


def test_a_pair_holds_only_half_open_periods(db):
    db.execute("""
        CREATE TABLE t (vf timestamp, vt timestamp, a int);
        SELECT mvbt.add_period('t', '{}', '{vf, vt}');
        INSERT INTO t VALUES ('2026-01-01', NULL, 1)""")
    call = ("SELECT mvbt.delete_portion('t', '{}',"
            " tsrange('2026-02-01', '2026-03-01', %s))")
    with pytest.raises(errors.InvalidParameterValue, match="cannot hold"):
        db.execute(call, ["[]"])
    assert value(db, call, ["[)"]) == 1


def test_a_versioned_table_becomes_bitemporal(db):
    table = declared(db)
    db.execute(table.insert(1, 1, 10, 10) + "; ALTER TABLE t"
               " ADD PRIMARY KEY (k, p)")
    version(db, "t")
    then = moment(db)
    db.execute(update(ONE, 3, 5, a=12))
    assert [value(db, "SELECT a FROM t_as_of(%s) WHERE p @> 4", [at])
            for at in [then, moment(db)]] == [10, 12]
    db.execute("SELECT mvbt.restore('t', %s)", [then])
    assert pieces(db, table) == [(1, 10, 10)]
    assert_history_is_sound(db)
