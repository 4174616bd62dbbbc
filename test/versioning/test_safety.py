"""System versioning under errors, crashes, replay and cancellation."""

import threading

import pytest
from psycopg import errors

from harness.copies import Backup, Recovered, Standby
from harness.faults import crash_at, fail_at, one_of_each, steps_of
from harness.load import Load
from harness.marks import quick_and_long
from harness.models.bank import Bank
from harness.queries import rows, value, wait_until
from harness.versioned import assert_history_is_sound, last_stamp

LAST_STAMP = "SELECT max(stamp) FROM mvbt.commits"

SHOP = """
    DROP SCHEMA IF EXISTS shop CASCADE;
    CREATE SCHEMA shop;
    CREATE TABLE a (id int PRIMARY KEY, v int);
    INSERT INTO a SELECT generate_series(1, 4), 0;
    CREATE TABLE b (LIKE a INCLUDING ALL);
    CREATE TABLE c (LIKE a INCLUDING ALL);
    INSERT INTO b TABLE a;
    INSERT INTO c TABLE a;
    CREATE TABLE old AS SELECT *, tstzrange('2000-01-01', NULL) AS at FROM a;
    SELECT mvbt.enable_versioning('a'),
           mvbt.enable_versioning('b', partition_interval => '1 year')"""

WRITES = ("UPDATE a SET v = 1 WHERE id < 3; DELETE FROM b WHERE id = 1;"
          " INSERT INTO b VALUES (9, 9); UPDATE b SET id = 8 WHERE id = 2")
UNCOPIED = "SELECT mvbt.enable_versioning('c', backfill => false)"
BEGAN = "(SELECT min(sys_from) FROM a_history)"

# What comes first, and the one transaction that is to fail
SCENES = {
    "commit": ([], WRITES),
    "prepare": ([], f"BEGIN; {WRITES}; PREPARE TRANSACTION 'p'"),
    "truncate": ([], "TRUNCATE a, b"),
    "alter": ([], "ALTER TABLE a ALTER v TYPE text, ADD w serial"),
    "enable": ([], "SELECT mvbt.enable_versioning('c')"),
    "disable": ([], "SELECT mvbt.disable_versioning('a')"),
    "backfill": ([UNCOPIED], "SELECT mvbt.backfill_step('c')"),
    "write in a backfill": ([UNCOPIED], "UPDATE c SET v = 1 WHERE id < 3"),
    "restore": ([WRITES], f"SELECT mvbt.restore('a', {BEGAN})"),
    "revert": ([WRITES], f"SELECT mvbt.revert(({LAST_STAMP}))"),
    "prune": ([WRITES], "SELECT mvbt.prune_history('b', mvbt.stable_time())"),
    "erase": ([WRITES], """SELECT mvbt.erase_history('a', '{"id": 1}')"""),
    "import": ([], "SELECT mvbt.import_history('a', 'old', 'at')"),
}


def set_stage(db, scene):
    """Returns the scene's work."""
    before, work = SCENES[scene]
    for statement in ["SET search_path = shop", SHOP, *before]:
        db.execute(statement)
    return lambda: db.execute(work)


def everything(db):
    tables = rows(db, """
        SELECT oid::regclass::text FROM pg_class WHERE relkind = 'r'
        AND relnamespace::regnamespace::text IN ('shop', 'mvbt')""")
    return {table: rows(db, f"SELECT t::text FROM {table} t ORDER BY 1")
            for [table] in [*tables, ["mvbt.versioned_tables"]]}


def finish(db):
    """Nothing holds the stable time back, and each history goes on."""
    for [name] in rows(db, "SELECT gid FROM pg_prepared_xacts"):
        db.execute(f"COMMIT PREPARED '{name}'")
    assert value(db, "SELECT mvbt.stable_time() >= now()")
    for [table] in rows(db, "SELECT tbl::text FROM mvbt.versioned_tables"):
        db.execute(f"CALL mvbt.backfill_history('{table}')")
        db.execute(f"ALTER TABLE {table} ADD later int;"
                   f"INSERT INTO {table} (id, later) VALUES (-1, 1)")
        with pytest.raises(errors.ObjectNotInPrerequisiteState,
                           match="cannot write to"):
            db.execute(f"DELETE FROM {table}_history")
        assert_history_is_sound(db, table)
    db.execute("""
        SELECT mvbt.verify(c.oid) FROM pg_class c JOIN pg_am a ON a.oid = relam
        WHERE amname = 'mvbt' AND relkind = 'i'""")


@pytest.mark.parametrize("crashes", [False, True], ids=["error", "crash"])
@quick_and_long("every_step", False, True)
def test_a_failure_after_each_step(new_server, rng, crashes, every_step):
    """It leaves nothing, and the same work succeeds afterwards."""
    server = new_server(autovacuum="off")
    db = server.connect()
    quick = rng.sample(list(SCENES), 2) if crashes else SCENES
    for scene in SCENES if every_step else quick:
        names = steps_of(db, set_stage(db, scene))
        finish(db)
        print(f"{scene}: {len(names)} steps")
        steps = range(1, len(names) + 1)
        assert steps
        for step in steps if every_step else [rng.choice(one_of_each(names))]:
            work = set_stage(db, scene)
            before = everything(db)
            if crashes:
                crash_at(server, db, step, work)
                db = server.connect()
                db.execute("SET search_path = shop")
            else:
                fail_at(db, step, work)
            assert everything(db) == before, (scene, step)
            db.execute(SCENES[scene][1])
            finish(db)


def open_for_business(load, bank, server):
    load.add(server.connect, bank.teller, count=8)
    load.add(server.connect, bank.janitor)


@pytest.mark.parametrize("synchronous", ["on", "off"])
@quick_and_long("kills", 2, 50)
def test_kill_the_bank(new_server, rng, synchronous, kills):
    """Without synchronous commit receipts are lost, but no stable answer."""
    server = new_server(synchronous_commit=synchronous, shared_buffers="1MB",
                        wal_writer_delay="10s", autovacuum_naptime=1)
    with server.connect() as db:
        bank = Bank(db)
        since = last_stamp(db)
    for _ in range(kills):
        with Load(rng) as load:
            open_for_business(load, bank, server)
            load.add(server.connect, bank.auditor)
            load.run(0.1 + rng.random() / 2)
            load.kill(server)
        server.start()
        if synchronous == "off":
            bank.receipts.clear()
        with server.connect() as db:
            bank.settle(db, rng)
            bank.check(db, since)
            since = last_stamp(db)
        bank.audits.clear()


@quick_and_long("seconds", 1.5, 30)
def test_audits_on_a_standby_outlast_promotion(new_server, rng, seconds):
    primary = new_server(wal_consistency_checking="generic",
                         wal_keep_size="4GB")
    db = primary.connect()
    bank = Bank(db)
    standby = new_server(Standby, primary, hot_standby_feedback="on",
                         wal_receiver_status_interval=1,
                         max_standby_streaming_delay="10min")
    standby.wait_for_feedback()
    with Load(rng) as audit:
        audit.add(standby.connect, bank.auditor)
        with Load(rng) as load:
            open_for_business(load, bank, primary)
            load.run(seconds, until=lambda: audit.failures
                     or bank.states_audited() > 3)
            load.kill(primary)
    bank.receipts.clear()  # replication is asynchronous

    standby.promote()
    with standby.connect() as promoted:
        bank.settle(promoted, rng)
        with Load(rng) as load:
            open_for_business(load, bank, standby)
            load.run(0.2)
        bank.check(promoted)


@quick_and_long("stops", 1, 20)
def test_point_in_time_recovery_keeps_the_past(new_server, rng, stops):
    primary = new_server(wal_keep_size="1GB")
    db = primary.connect()
    bank = Bank(db)
    backup = new_server(Backup, primary)
    points = []
    with Load(rng) as load:
        open_for_business(load, bank, primary)
        load.add(primary.connect, bank.auditor)
        for _ in range(stops):
            load.run(0.2)
            points.append((bank.receipts[:], bank.audits[:], value(
                db, "SELECT pg_current_wal_insert_lsn()::text")))
        load.run(0.1)
    db.execute("UPDATE checking SET balance = 0; SELECT pg_switch_wal()")

    for bank.receipts, bank.audits, lsn in points:
        with Recovered(backup, lsn) as server, server.connect() as recovered:
            bank.settle(recovered, rng)
            with Load(rng) as load:
                open_for_business(load, bank, server)
                load.run(0)
            bank.check(recovered)


def test_a_long_commit_can_be_cancelled(db, connect):
    db.execute("CREATE TABLE t (id int PRIMARY KEY);"
               "SELECT mvbt.enable_versioning('t')")
    watcher = connect()

    def cancel():
        wait_until(lambda: value(watcher,
                                 "SELECT pg_relation_size('t_history')"),
                   "versions are written")
        db.cancel()

    db.execute("BEGIN; INSERT INTO t SELECT generate_series(1, 200000)")
    thread = threading.Thread(target=cancel)
    thread.start()
    with pytest.raises(errors.QueryCanceled):
        db.execute("COMMIT")
    thread.join()
    assert not rows(db, "SELECT id FROM t UNION SELECT id FROM t_history")
    finish(db)


def test_a_full_disk_fails_the_commit_and_no_more(new_server):
    """The table has room, so only its history must grow."""
    server = new_server(autovacuum="off")
    db = server.connect()
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v text) WITH (fillfactor = 20);
        INSERT INTO t SELECT generate_series(1, 20), repeat('a', 1000);
        SELECT mvbt.enable_versioning('t')""")
    cramped = server.connect()
    # The server's log and WAL are files too, which others will write.
    cramped.execute("SET log_min_messages = panic;"
                    "SET synchronous_commit = off")
    cramped.execute("BEGIN; UPDATE t SET v = repeat('b', 1000)")
    server.limit(cramped,
                 fsize=value(db, "SELECT pg_relation_size('t_history')"))
    with pytest.raises(errors.Error, match="could not extend file"):
        cramped.execute("COMMIT")
    assert value(db, "SELECT count(*) FROM t_history") == 20
    finish(db)
