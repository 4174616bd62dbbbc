"""After travel_to, a statement sees that time or is refused."""

import pytest
from psycopg import errors

from harness.queries import rows, value

BALANCE = "SELECT balance FROM accounts"


@pytest.fixture
def times(db):
    """The times at which the balance was 1 and 2.  Now it is 3."""
    db.execute("CREATE TABLE accounts (id int PRIMARY KEY, balance int);"
               " INSERT INTO accounts VALUES (1, 1);"
               " SELECT mvbt.enable_versioning('accounts')")
    found = []
    for _ in range(2):
        found.append(f"'{value(db, 'SELECT mvbt.stable_time()')}'")
        db.execute("UPDATE accounts SET balance = balance + 1")
    return found


def for_another_time():
    return pytest.raises(errors.FeatureNotSupported, match="for another time")


def time_changes(times):
    """Where a session is, where it goes, and the balance there."""
    return [("NULL", times[0], 1), (times[0], times[1], 2),
            (times[0], "NULL", 3)]


@pytest.mark.parametrize("routine, call", [
    ("FUNCTION f(t timestamptz) RETURNS int LANGUAGE sql"
     " AS 'SELECT mvbt.travel_to(t); {}'", "SELECT f({})"),
    ("FUNCTION f(t timestamptz) RETURNS SETOF int"
     " BEGIN ATOMIC SELECT mvbt.travel_to(t); {}; END", "SELECT f({})"),
    ("PROCEDURE f(t timestamptz, OUT b int) LANGUAGE sql"
     " AS 'SELECT mvbt.travel_to(t); {}'", "CALL f({}, NULL)"),
], ids=["function", "atomic", "procedure"])
def test_sql_routines(db, connect, times, routine, call):
    db.execute("CREATE " + routine.format(BALANCE))
    for start, end, balance in time_changes(times):
        # In a new session, the plans are older than the library's hooks.
        session = connect()
        if start != "NULL":
            session.execute(f"SELECT mvbt.travel_to({start}, false)")
        if db.info.server_version >= 180000:
            assert value(session, call.format(end)) == balance
        else:
            with for_another_time():
                session.execute(call.format(end))


def test_what_is_planned_in_turn(db, times):
    db.execute(f"""
        PREPARE prepared AS {BALANCE};
        CREATE FUNCTION balance() RETURNS int RETURN ({BALANCE});
        CREATE FUNCTION f(t timestamptz) RETURNS int LANGUAGE plpgsql AS
            'BEGIN PERFORM mvbt.travel_to(t); RETURN balance(); END';
        CREATE FUNCTION plain(t timestamptz) RETURNS int8 LANGUAGE sql AS
            'SELECT mvbt.travel_to(t); SELECT count(*) FROM pg_am'""")
    for start, end, balance in time_changes(times):
        for query in [BALANCE, "EXECUTE prepared"]:
            results = db.execute(f"SELECT mvbt.travel_to({start}); {query};"
                                 f" SELECT mvbt.travel_to({end}); {query}")
            while results.nextset():
                last = results.fetchall()
            assert last == [(balance,)]
        assert rows(db, f"SELECT f({start}), f({end})")[0][1] == balance
        assert value(db, f"SELECT plain({end})") > 0


def test_cursors(db, times):
    for start, end, _ in time_changes(times):
        db.execute(f"BEGIN; SELECT mvbt.travel_to({start});"
                   f" DECLARE c CURSOR FOR {BALANCE};"
                   " DECLARE other CURSOR FOR SELECT 7 FROM pg_am;"
                   f" SELECT mvbt.travel_to({end})")
        assert value(db, "FETCH other") == 7
        with for_another_time():
            db.execute("FETCH c")
        db.execute("ROLLBACK")

    db.execute(f"BEGIN; SELECT mvbt.travel_to({times[0]});"
               f" DECLARE c CURSOR FOR {BALANCE};"
               f" DECLARE held CURSOR WITH HOLD FOR {BALANCE};"
               f" SELECT mvbt.travel_to(NULL), mvbt.travel_to({times[0]})")
    assert value(db, "FETCH c") == 1
    db.execute("SELECT mvbt.travel_to(NULL); COMMIT")
    assert value(db, "FETCH held") == 1


def test_a_cursor_whose_policy_calls_a_function(db, times):
    db.execute(f"""
        CREATE FUNCTION allowed() RETURNS bool LANGUAGE plpgsql
            SECURITY DEFINER AS 'BEGIN RETURN ({BALANCE}) = 1; END';
        CREATE TABLE secrets AS SELECT 1 AS n;
        ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON secrets USING (allowed());
        GRANT EXECUTE ON FUNCTION mvbt.travel_to TO pg_read_all_data;
        SET ROLE pg_read_all_data""")
    db.execute("BEGIN; DECLARE c CURSOR FOR TABLE secrets;"
               f" SELECT mvbt.travel_to({times[0]})")
    assert rows(db, "TABLE secrets") == []
    with for_another_time():
        db.execute("FETCH c")


def test_a_loop_goes_on_while_its_body_travels(db, times):
    db.execute(f"""DO $$ DECLARE r record; BEGIN
        FOR r IN SELECT balance FROM accounts, generate_series(1, 100) LOOP
            PERFORM mvbt.travel_to({times[0]});
            ASSERT r.balance = 3 AND ({BALANCE}) = 1;
        END LOOP;
        ASSERT FOUND; END $$""")
