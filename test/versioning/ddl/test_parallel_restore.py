"""pg_restore -j runs commands on a table and its history's parts at once."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.marks import quick_and_long
from harness.queries import rows, value, wait_until_blocked
from harness.versioned import assert_present_is_known, client, each, new_roles

TABLES = {
    "plain": "CREATE TABLE t (id int PRIMARY KEY, author name)",
    "partitioned": """
        CREATE TABLE t (id int PRIMARY KEY, author name)
            PARTITION BY RANGE (id);
        CREATE TABLE t_low PARTITION OF t FOR VALUES FROM (0) TO (10)
            PARTITION BY HASH (id);
        CREATE TABLE t_low_0 PARTITION OF t_low
            FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        CREATE TABLE t_rest PARTITION OF t DEFAULT""",
}
RIGHTS = """SELECT relname, relrowsecurity, relforcerowsecurity,
                   has_table_privilege(%s, oid, 'SELECT'),
                   has_table_privilege(%s, oid, 'INSERT')
            FROM pg_class WHERE relname ~ '^t_history'
                            AND relkind IN ('r', 'p') ORDER BY 1"""


def version(db, table="plain"):
    each(db, TABLES[table], "INSERT INTO t VALUES (1, 'a'), (20, 'b')",
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 month')",
         "UPDATE t SET author = 'c'")


@quick_and_long("rounds", 2, 60)
@pytest.mark.parametrize("security", ["DISABLE", "ENABLE",
                                      "ENABLE ROW LEVEL SECURITY, FORCE"])
@pytest.mark.parametrize("table", TABLES)
def test_rights_come_back(server, db, tmp_path, table, security, rounds):
    reader, other = new_roles(db, "reader", "other")
    copy = f"{db.info.dbname}_copy"
    version(db, table)
    each(db, f"ALTER TABLE t {security} ROW LEVEL SECURITY",
         "CREATE POLICY own ON t USING (author = current_user)",
         f"GRANT SELECT ON t TO {reader}")
    client(server, "pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    for jobs in range(3, 3 + rounds):
        db.execute(f"CREATE DATABASE {copy} TEMPLATE template0")
        with server.connect(copy) as owner:
            owner.execute("ALTER DEFAULT PRIVILEGES IN SCHEMA public"
                          f" GRANT ALL ON TABLES TO {other}")
            client(server, "pg_restore", f"-j{2 + jobs % 5}", "-d", copy,
                   tmp_path / "dump")
            owner.execute(f"REVOKE ALL ON t FROM {other}")
            assert rows(owner, RIGHTS, [reader, other]) == \
                rows(db, RIGHTS, [reader, other])
            assert_present_is_known(owner)
        db.execute(f"DROP DATABASE {copy} (FORCE)")


def beside(db, other, command, first, then):
    """Runs a command while another session runs two, one as it waits."""
    other.execute(f"BEGIN; {first}")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(db.execute, command)
        wait_until_blocked(other, db)
        other.execute(f"SET LOCAL lock_timeout = '5s'; {then}; COMMIT")
        running.result()


def guard_again(db):
    return value(db, "SELECT replace(pg_get_triggerdef(oid), 'CREATE',"
                     " 'CREATE OR REPLACE') FROM pg_trigger WHERE (tgrelid,"
                     " tgname) = ('t_history'::regclass, 'mvbt_guard')")


@pytest.mark.parametrize("command, secured", [
    (lambda db: "ALTER TABLE t ENABLE ROW LEVEL SECURITY", True),
    (guard_again, False)], ids=["row security", "guard"])
def test_beside_locks_from_the_bottom_up(db, connect, command, secured):
    """That is how ALTER INDEX ATTACH PARTITION takes them."""
    version(db)
    beside(db, connect(), command(db),
           "LOCK ONLY t_history_closed IN ACCESS SHARE MODE",
           "LOCK ONLY t_history")
    assert rows(db, "SELECT DISTINCT relrowsecurity FROM pg_class WHERE"
                    " relname ~ '^t(_history|$)' AND relkind IN ('r', 'p')") \
        == [(secured,)]


def test_a_grant_while_others_wait_for_what_it_holds(db, connect):
    [reader] = new_roles(db, "reader")
    version(db)
    held, observer = ["t_history_open", "t_history_coverage"], connect()
    db.execute(f"BEGIN; LOCK {', '.join(held)};"
               " SET LOCAL statement_timeout = '20s'")
    with ThreadPoolExecutor() as pool:
        for relation in held:
            other = connect()
            pool.submit(other.execute, f"BEGIN; LOCK {relation}; COMMIT")
            wait_until_blocked(observer, other)
        try:
            db.execute(f"GRANT SELECT ON t TO {reader}")
        finally:
            db.execute("COMMIT")
    assert value(db, "SELECT has_table_privilege(%s, 't_history', 'SELECT')",
                 [reader])


def test_a_grant_beside_a_change_of_the_coverage_table(db, connect):
    [reader] = new_roles(db, "reader")
    version(db)
    beside(db, connect(), f"GRANT SELECT ON t TO {reader}",
           "ALTER TABLE t_history_coverage ENABLE ROW LEVEL SECURITY",
           "SELECT")
    assert value(db, "SELECT has_table_privilege(%s, 't_history_coverage',"
                     " 'SELECT')", [reader])
