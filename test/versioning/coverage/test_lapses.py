"""Every change is captured, refused, or leaves a gap."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg import errors

from harness.queries import rows, value, wait_until
from harness.versioned import (as_of, assert_present_is_known, assert_unknown,
                               each, moment)

TABLE = """
    CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
    INSERT INTO t VALUES (1, 0), (11, 0);
    SELECT mvbt.enable_versioning('t')"""
FIRST = [(1, 0), (11, 0)]

# How capture stops, and a write that it then misses
LAPSES = {
    "disable": ("ALTER TABLE t DISABLE TRIGGER USER", "UPDATE t SET v = 1"),
    "disable one": ("ALTER TABLE low DISABLE TRIGGER mvbt_delete",
                    "DELETE FROM low"),
    "replica": ("ALTER TABLE t ENABLE REPLICA TRIGGER mvbt_insert",
                "INSERT INTO t VALUES (2, 0)"),
    "drop": ("DROP TRIGGER mvbt_update ON t", "UPDATE t SET v = 1"),
    "drop on truncate": ("DROP TRIGGER mvbt_truncate ON low", "TRUNCATE low"),
    "replace": ("CREATE OR REPLACE TRIGGER mvbt_update AFTER UPDATE ON t"
                " FOR EACH ROW WHEN (false)"
                " EXECUTE FUNCTION mvbt.capture_truncate()",
                "UPDATE t SET v = 1"),
}


@pytest.mark.parametrize("lapse", LAPSES)
def test_a_lapse_is_a_gap_until_sync(db, connect, lapse):
    db.execute(TABLE)
    before, reader = moment(db), connect()
    assert as_of(reader, before) == FIRST
    each(db, *LAPSES[lapse])
    during = moment(db)
    assert_unknown(reader, during)
    assert not value(db, "SELECT capturing FROM mvbt.versioned_tables")

    assert value(db, "SELECT mvbt.sync_history('t')") > 0
    assert_present_is_known(reader)
    db.execute(LAPSES[lapse][1].replace("1", "2").replace("(2,", "(3,"))
    assert_present_is_known(reader)
    assert_unknown(reader, during)
    assert as_of(reader, before) == FIRST


def test_a_change_that_was_taken_back_still_leaves_its_gap(db):
    db.execute(TABLE)
    each(db, "ALTER TABLE t DISABLE TRIGGER ALL", "UPDATE t SET v = 1")
    during = moment(db)
    each(db, "UPDATE t SET v = 0", "ALTER TABLE t ENABLE TRIGGER ALL")
    assert value(db, "SELECT mvbt.sync_history('t')") == 0
    assert_unknown(db, during)
    assert_present_is_known(db)


def test_the_next_write_ends_a_gap_beside_other_writers(db, connect):
    db.execute(TABLE)
    each(db, "ALTER TABLE t DISABLE TRIGGER ALL", "UPDATE t SET v = 1",
         "ALTER TABLE t ENABLE TRIGGER ALL")
    during = moment(db)

    def write(session, key):
        for _ in range(10):
            session.execute("INSERT INTO t VALUES (%s, 0) ON CONFLICT (id)"
                            " DO UPDATE SET v = t.v + 1", [key])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, [connect() for _ in range(4)], [2, 3, 12, 13]))
    assert_present_is_known(db)
    assert_unknown(db, during)


@pytest.mark.parametrize("ending", ["ROLLBACK TO s", "SELECT mvbt.sync_history"
                                    "('t')"])
def test_a_lapse_within_one_transaction_can_leave_no_gap(db, ending):
    db.execute(TABLE)
    db.execute("BEGIN; SAVEPOINT s; ALTER TABLE t DISABLE TRIGGER ALL;"
               f"UPDATE t SET v = 1; {ending}; COMMIT")
    assert value(db, "SELECT count(*) FROM mvbt.versioned_tables,"
                     " unnest(complete)") == 1
    assert_present_is_known(db)


UNSEEN = {
    "drop": ["DROP TABLE low"],
    "detach": ["ALTER TABLE t DETACH PARTITION low"],
    "attach": ["CREATE TABLE more AS SELECT 21 AS id, 0 AS v",
               "ALTER TABLE more ALTER id SET NOT NULL",
               "ALTER TABLE t ATTACH PARTITION more DEFAULT"],
    "and back": ["ALTER TABLE t DISABLE TRIGGER mvbt_update",
                 "UPDATE t SET v = 1",
                 "ALTER TABLE t ENABLE ALWAYS TRIGGER mvbt_update"],
    "key": ["ALTER TABLE t DROP CONSTRAINT t_pkey",
            "INSERT INTO t VALUES (1, 5)",
            "DELETE FROM low WHERE ctid = (SELECT max(ctid) FROM low)",
            "ALTER TABLE t ADD PRIMARY KEY (id)"],
    "column": ["ALTER TABLE t ADD w int DEFAULT 1"],
}


@pytest.mark.parametrize("commands", UNSEEN)
def test_ddl_without_event_triggers_is_noticed(db, connect, commands):
    def set_event_triggers(state):
        for [name] in rows(db, "SELECT evtname FROM pg_event_trigger"):
            db.execute(f"ALTER EVENT TRIGGER {name} {state}")

    db.execute(TABLE)
    db.execute("UPDATE t SET v = 5")
    last = value(db, "SELECT max(sys_from) FROM t_history")
    assert_present_is_known(db)
    set_event_triggers("DISABLE")
    each(connect(), *UNSEEN[commands])
    set_event_triggers("ENABLE ALWAYS")
    during = moment(db)

    # A command that is followed must not make up for one that was not.
    db.execute("CREATE TABLE top PARTITION OF t FOR VALUES FROM (90) TO (99)")
    assert not value(db, "SELECT complete @> %s FROM mvbt.versioned_tables",
                     [during])
    db.execute("SELECT mvbt.sync_history('t')")
    assert_present_is_known(db)
    assert_unknown(db, during)
    assert [row[:2] for row in as_of(db, last)] == [(1, 5), (11, 5)]


def test_triggers_that_come_back_without_the_key_end_no_gap(db):
    """So goes a script of pg_dump --clean --table, past its errors."""
    db.execute(TABLE)
    triggers = rows(db, "SELECT tgname, pg_get_triggerdef(oid) FROM pg_trigger"
                        " WHERE tgrelid = 't'::regclass ORDER BY 1")
    each(db, *(f"DROP TRIGGER {name} ON t" for name, _ in triggers[::-1]),
         "ALTER TABLE t DROP CONSTRAINT t_pkey", "INSERT INTO t TABLE t")
    for name, definition in triggers:
        each(db, definition, f"ALTER TABLE t ENABLE ALWAYS TRIGGER {name}")
    db.execute("UPDATE t SET v = 1")
    assert_unknown(db, moment(db))
    with pytest.raises(errors.InvalidTableDefinition):
        db.execute("SELECT mvbt.sync_history('t')")

    each(db, "DELETE FROM t a USING t b WHERE a.id = b.id AND a.ctid > b.ctid",
         "ALTER TABLE t ADD PRIMARY KEY (id)", "UPDATE low SET v = 2")
    assert_present_is_known(db)


def test_a_difference_that_no_lapse_explains_is_a_gap_too(db):
    each(db, TABLE, "ALTER EVENT TRIGGER mvbt_rewrite DISABLE",
         "ALTER TABLE t ADD w float DEFAULT random()")
    during = moment(db)
    assert value(db, "SELECT mvbt.sync_history('t')") == 2
    assert_unknown(db, during)

    db.execute("UPDATE t SET v = 1; SELECT mvbt.sync_history('t')")
    assert value(db, "SELECT count(*) FROM mvbt.versioned_tables,"
                     " unnest(complete)") == 2
    assert_present_is_known(db)


def test_ddl_that_is_followed_leaves_no_gap(db):
    db.execute(TABLE)
    for statement in [
            "ALTER TRIGGER mvbt_update ON t RENAME TO renamed",
            "ALTER TABLE t ENABLE TRIGGER ALL",
            "CREATE SCHEMA s CREATE TABLE top PARTITION OF public.t DEFAULT",
            "ALTER TABLE t RENAME v TO w; ALTER TABLE t ALTER w TYPE bigint",
            "ALTER TABLE t_history RENAME TO other",
            "ALTER TABLE other_coverage RENAME TO lost",
            "ALTER TABLE other SET SCHEMA s; ALTER TABLE low SET SCHEMA s",
            "ALTER TABLE s.other SET SCHEMA public",
            "DROP SCHEMA s CASCADE", "VACUUM FULL", "REINDEX TABLE t",
            "ALTER TABLE t DETACH PARTITION high CONCURRENTLY"]:
        db.execute(statement)
        assert_present_is_known(db)
    assert value(db, "SELECT count(*) FROM mvbt.versioned_tables,"
                     " unnest(complete)") == 1


def test_copy_freeze_is_captured(db):
    db.execute(TABLE)
    for start in ["CREATE TABLE top PARTITION OF t DEFAULT", "TRUNCATE top"]:
        with db.transaction():
            db.execute(start)
            with db.cursor().copy("COPY top FROM STDIN (FREEZE)") as copy:
                copy.write(f"{20 + len(start)}\t1\n")
        assert_present_is_known(db)


def test_a_cancelled_detach_has_taken_its_rows(db, connect):
    db.execute(TABLE)
    writer, detacher = connect(), connect()
    writer.execute("BEGIN; UPDATE t SET v = 1")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(detacher.execute, "ALTER TABLE t DETACH"
                              " PARTITION high CONCURRENTLY")
        wait_until(lambda: value(db, "SELECT bool_or(inhdetachpending)"
                                     " FROM pg_inherits"), "it is pending")
        detacher.cancel()
        assert isinstance(waiting.exception(), errors.QueryCanceled)
    writer.execute("COMMIT")
    for statement in ["INSERT INTO high VALUES (15, 0)", "TRUNCATE high",
                      "ALTER TABLE t DETACH PARTITION high FINALIZE"]:
        db.execute(statement)
        assert as_of(db, moment(db)) == [(1, 1)]


def test_a_partition_by_hash_can_go_with_its_parent(db):
    db.execute(TABLE)
    db.execute("""
        CREATE TABLE top PARTITION OF t DEFAULT PARTITION BY HASH (id);
        CREATE TABLE top_0 PARTITION OF top
            FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO t VALUES (21, 0)""")
    db.execute("TRUNCATE top_0; DROP TABLE top")
    assert as_of(db, moment(db)) == FIRST


@pytest.mark.parametrize("tampering", [
    "ALTER TABLE t_history DISABLE TRIGGER ALL; DELETE FROM t_history",
    "ALTER TABLE t_history DISABLE TRIGGER ALL; UPDATE t_history SET v = 9",
    "ALTER TABLE t_history DISABLE TRIGGER ALL; TRUNCATE t_history",
    "SELECT mvbt.disable_versioning('t'); TRUNCATE t_history;"
    "SELECT mvbt.enable_versioning('t')"])
def test_a_history_written_by_hand_is_complete_no_longer(db, tampering):
    db.execute(TABLE)
    before = moment(db)
    db.execute(tampering)
    assert_unknown(db, before)
    assert_present_is_known(db)


def test_guards_that_were_only_disabled_or_dropped_cost_nothing(db):
    db.execute(TABLE)
    before = moment(db)
    each(db, "ALTER TABLE t_history DISABLE TRIGGER ALL",
         "ALTER TABLE t_history ENABLE TRIGGER ALL",
         "DROP TRIGGER mvbt_guard_truncate ON t_history")
    for statement in ["TRUNCATE t_history", "DELETE FROM t_history",
                      "TRUNCATE t_history_coverage",
                      "UPDATE t_history_coverage SET times = '{(,)}'",
                      "DROP TABLE t_history_coverage"]:
        with pytest.raises(psycopg.Error, match="cannot (write|drop)"):
            db.execute(statement)
    assert as_of(db, before) == FIRST


def test_the_owner_can_vouch_for_a_time(db):
    db.execute(TABLE)
    db.execute("ALTER TABLE t DISABLE TRIGGER ALL")
    during = moment(db)
    declare = "SELECT mvbt.declare_complete('t', tstzrange(%s, %s, '[]'))"
    db.execute(declare, ["2000-01-01", "2001-01-01"])
    assert as_of(db, "2001-01-01") == []
    assert_unknown(db, "2001-01-02")
    assert_unknown(db, during)
    with pytest.raises(errors.InvalidParameterValue):
        db.execute(declare, ["3000-01-01", None])

    db.execute(declare, [during, None])
    assert as_of(db, during) == FIRST
    db.execute("UPDATE t SET v = 1")
    assert_present_is_known(db)


def test_a_reader_sees_a_pruning_after_the_state_has_moved(db, connect):
    db.execute(TABLE)
    early, reader = moment(db), connect()
    reader.execute("BEGIN")
    assert as_of(reader, early) == as_of(reader, early) == FIRST
    each(db, "UPDATE t SET v = 1", "VACUUM FULL t_history_coverage",
         "SELECT mvbt.prune_history('t', mvbt.stable_time())")
    assert_unknown(reader, early)


def test_making_a_guard_waits_for_no_index(db, connect):
    """A parallel restore attaches the history's indexes meanwhile."""
    db.execute(TABLE)
    guard = value(db, "SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE"
                      " (tgrelid, tgname) = ('t_history'::regclass,"
                      " 'mvbt_guard')")
    connect().execute("BEGIN; ALTER INDEX t_history_idx"
                      " SET TABLESPACE pg_default")
    each(db, "SET lock_timeout = '2s'",
         guard.replace("CREATE", "CREATE OR REPLACE"),
         "ALTER TABLE t_history ENABLE ALWAYS TRIGGER mvbt_guard")
    with pytest.raises(errors.LockNotAvailable):
        db.execute("SET lock_timeout = 10; SELECT FROM t_history")


def test_a_reader_finds_the_state_while_it_is_replaced(db, connect):
    def repeat(session, step):
        session.execute(f"""DO $$ BEGIN
            WHILE clock_timestamp() < statement_timestamp() + '3 s' LOOP
                {step}; COMMIT;
            END LOOP; END $$""")

    db.execute(TABLE)
    vouch = "PERFORM mvbt.declare_complete('t', '[2001-01-01, 2002-01-01)')"
    ask = ("FOR i IN 1..100 LOOP"
           " ASSERT mvbt.history_start('t_history') < now(); END LOOP")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(repeat, [connect() for _ in range(4)],
                      [vouch, ask, ask, ask]))


def test_a_key_with_an_unchecked_not_null_is_refused(db, installation):
    if installation.major < 18:
        pytest.skip("NOT NULL NOT VALID came with PostgreSQL 18")
    db.execute("CREATE TABLE t (id int UNIQUE); INSERT INTO t VALUES (NULL);"
               "ALTER TABLE t ADD NOT NULL id NOT VALID")
    with pytest.raises(errors.InvalidTableDefinition):
        db.execute("SELECT mvbt.enable_versioning('t', '{id}',"
                   " backfill => false)")
