"""The rest of the database does not notice that a table is versioned."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from harness.queries import rows, wait_until_blocked
from harness.versioned import (as_of, assert_present_is_known, each, moment,
                               new_roles, replicated_tables)

TABLE = """CREATE TABLE t (id int PRIMARY KEY, v numeric);
           INSERT INTO t VALUES (1, 1.5)"""
ENABLE = "SELECT mvbt.enable_versioning('t', partition_interval => '1 s')"


def test_event_triggers_hear_only_of_the_users_commands(db):
    db.execute("""
        CREATE TABLE heard (what text);
        CREATE FUNCTION listen() RETURNS event_trigger LANGUAGE plpgsql AS $$
        BEGIN
            INSERT INTO heard VALUES (tg_event || ' ' || tg_tag);
            IF tg_event = 'ddl_command_end' THEN
                INSERT INTO heard
                SELECT object_identity FROM pg_event_trigger_ddl_commands();
            END IF;
        END $$""")
    for event in ["ddl_command_start", "ddl_command_end", "sql_drop",
                  "table_rewrite"]:
        db.execute(f"CREATE EVENT TRIGGER z_{event} ON {event}"
                   " EXECUTE FUNCTION listen()")

    def heard(*start):
        each(db, "DELETE FROM heard", TABLE, *start, "UPDATE t SET v = 2.5",
             "ALTER TABLE t ALTER v TYPE int, ADD w serial",
             "GRANT SELECT ON t TO PUBLIC", "ALTER TABLE t DROP v",
             "ALTER TABLE t RENAME TO u", "DROP TABLE u CASCADE")
        return rows(db, "TABLE heard")

    plain = heard()
    assert len(plain) > 10
    assert heard(ENABLE, "SELECT pg_sleep(2)") == plain


def test_commands_on_other_tables_take_no_more_locks_or_rights(db, connect):
    [name] = new_roles(db, "owner")
    each(db, TABLE, ENABLE, f"CREATE SCHEMA s AUTHORIZATION {name};"
         f"CREATE SCHEMA blind; GRANT CREATE ON SCHEMA blind TO {name}")
    owner = connect(name)
    owner.execute("CREATE TABLE s.plain ()")
    with owner.transaction():
        each(owner, "GRANT SELECT ON s.plain TO PUBLIC",
             "GRANT SELECT ON ALL TABLES IN SCHEMA s TO PUBLIC",
             "GRANT USAGE ON SCHEMA s TO PUBLIC",
             "ALTER TABLE s.plain SET SCHEMA blind")
        assert not rows(db, """
            SELECT FROM pg_locks JOIN pg_class ON oid IN (relation, objid)
            WHERE pid = %s AND (relname ~ '^t($|_)' OR locktype = 'object')""",
                        [owner.info.backend_pid])


@pytest.mark.parametrize("published",
                         ["TABLES IN SCHEMA public", "ALL TABLES"])
def test_a_history_is_not_published_unasked(db, published):
    each(db, TABLE, f"CREATE PUBLICATION p FOR {published}")
    with pytest.raises(errors.ObjectNotInPrerequisiteState) as refusal:
        db.execute(ENABLE)
    assert "history_schema" in refusal.value.diag.message_hint
    each(db, "SELECT mvbt.enable_versioning('t', history_schema => 'public')",
         "UPDATE t SET v = 2", "SELECT mvbt.prune_history('t', now())")
    assert_present_is_known(db)


def test_a_coverage_table_is_not_replicated(new_server):
    db = new_server(wal_level="logical").connect()
    each(db, TABLE, "CREATE PUBLICATION p FOR TABLES IN SCHEMA public",
         "SELECT pg_create_logical_replication_slot('s', 'pgoutput')",
         "SELECT mvbt.enable_versioning('t', history_schema => 'public')",
         "SELECT mvbt.prune_history('t', now())")
    assert replicated_tables(db, "s", "p") == {"t_history"}


CLEANERS = {
    "delete": lambda tables: [f"DELETE FROM {each}" for each in tables],
    "truncate": lambda tables: [f"TRUNCATE {each}" for each in tables],
    "truncate all": lambda tables: [f"TRUNCATE {', '.join(tables)}"],
    "without triggers": lambda tables: [
        step.format(each) for step in ["ALTER TABLE {} DISABLE TRIGGER ALL",
                                       "DELETE FROM {}",
                                       "ALTER TABLE {} ENABLE TRIGGER ALL"]
        for each in tables],
}


@pytest.mark.parametrize("cleaner", CLEANERS)
def test_a_cleaner_may_empty_every_table(db, cleaner):
    each(db, TABLE, ENABLE.replace("1 s", "1 year"), "SET mvbt.testing = on")
    for order in ["ASC", "DESC"]:
        for in_one in [True, False]:
            statements = CLEANERS[cleaner]([name for [name] in rows(
                db, "SELECT tablename FROM pg_tables"
                    f" WHERE schemaname = 'public' ORDER BY 1 {order}")])
            each(db, *([";".join(statements)] if in_one else statements))
            cleaned = moment(db)
            each(db, "INSERT INTO t VALUES (1, 1)", "UPDATE t SET v = 2")
            assert as_of(db, cleaned) == []
            assert_present_is_known(db)


@pytest.mark.parametrize("write", ["SELECT pg_sleep(2)",
                                   "INSERT INTO low VALUES (2); TRUNCATE low"])
def test_a_partitions_writer_does_not_deadlock_with_alter_table(db, connect,
                                                                write):
    each(db, "CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id);"
             "CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (9)",
         ENABLE, "INSERT INTO low VALUES (0)",
         "BEGIN; INSERT INTO low VALUES (1)")
    other = connect()
    with ThreadPoolExecutor() as pool:
        migration = pool.submit(other.execute, "ALTER TABLE t ADD v int")
        wait_until_blocked(db, other)
        each(db, write, "COMMIT")
        migration.result()
    assert_present_is_known(db)


def test_a_bad_context_before_the_library_is_loaded_does_no_harm(db, connect):
    each(db, TABLE, ENABLE)
    session = connect()
    each(session, "SET mvbt.context = 'user=ada'", "UPDATE t SET v = 2")
    with pytest.raises(errors.InvalidTextRepresentation):
        session.execute("SET mvbt.context = 'user=ada'")
    assert_present_is_known(session)


def test_the_commit_log_takes_any_index(db):
    each(db, TABLE, ENABLE,
         "CREATE INDEX ON mvbt.commit_log ((context -> 'a'))"
         " WHERE context IS NOT NULL",
         """SELECT mvbt.set_context('{"a": 1}'); UPDATE t SET v = 2""",
         "SET enable_seqscan = off")
    assert len(rows(db, "SELECT FROM mvbt.commit_log"
                        " WHERE context -> 'a' = '1'"
                        " AND context IS NOT NULL")) == 1


def test_the_enabling_transaction_is_told_to_commit_first(db):
    with pytest.raises(errors.ObjectNotInPrerequisiteState) as refusal:
        db.execute(f"{TABLE}; {ENABLE}; SELECT FROM t_as_of(now())")
    assert "Commit first" in refusal.value.diag.message_hint
