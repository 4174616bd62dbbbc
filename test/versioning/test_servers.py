"""System versioning across dumps, restarts, standbys and replication."""

import psycopg
import pytest

from harness.copies import Standby, Upgraded
from harness.queries import rows, value, wait_until
from harness.versioned import (assert_history_is_sound, client, moment,
                               not_complete, set_clock_back)

SHOP = """
    CREATE ROLE keeper LOGIN;
    CREATE ROLE reader LOGIN;
    CREATE ROLE latecomer LOGIN;
    ALTER DATABASE postgres OWNER TO keeper;
    CREATE SCHEMA archive AUTHORIZATION keeper;
    GRANT USAGE ON SCHEMA archive TO PUBLIC;
    SET ROLE keeper;
    GRANT EXECUTE ON FUNCTION mvbt.travel_to TO reader;
    CREATE TABLE items (id int PRIMARY KEY, name text, seen int, secret text);
    -- pg_restore --clean can't drop the primary key of a partition.
    CREATE TABLE sales (id int NOT NULL, v int) PARTITION BY HASH (id);
    CREATE UNIQUE INDEX ON sales (id);
    CREATE TABLE sales_0 PARTITION OF sales
        FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    INSERT INTO items VALUES (1, 'open', 0, 's'), (2, 'hidden', 0, 's');
    INSERT INTO sales VALUES (1, 1);
    SELECT mvbt.enable_versioning('items', ignore => '{seen}',
                                  omit => '{secret}');
    SELECT mvbt.enable_versioning('sales', '{id}', history_schema => 'archive',
                                  partition_interval => '1 month');
    GRANT SELECT ON items TO reader;
    GRANT SELECT (id) ON sales TO reader;
    ALTER TABLE items ENABLE ROW LEVEL SECURITY;
    CREATE POLICY first ON items USING (id = 1);
    CREATE VIEW item_ids AS SELECT id FROM items_as_of(now());
    RESET ROLE"""

STATE = [
    "SELECT * FROM items_history ORDER BY id, sys_from",
    "SELECT * FROM sales_changes() ORDER BY stamp",
    "SELECT * FROM mvbt.commits ORDER BY stamp",
    "SELECT v::text FROM mvbt.versioned_tables v ORDER BY 1",
    """SELECT relname, relowner::regrole::text, relrowsecurity,
              ARRAY(SELECT unnest(coalesce(relacl, acldefault('r', relowner)))
                           ::text ORDER BY 1)
       FROM pg_class WHERE relname ~ '^(items|sales)' ORDER BY 1""",
    """SELECT tgrelid::regclass::text, tgname, tgenabled FROM pg_trigger
       ORDER BY 1, 2""",
]


def state(db):
    return [rows(db, query) for query in STATE]


@pytest.fixture
def shop(new_server):
    server = new_server()
    with server.connect() as db:
        db.execute(SHOP)
        db.execute("SELECT mvbt.set_context('[1]');"
                   "UPDATE items SET name = name || '!';"
                   "UPDATE sales SET v = 2")
        db.execute("CREATE DATABASE copy OWNER keeper")
    return server


def assert_versioning_goes_on(server, name):
    with server.connect(name, "keeper") as db:
        db.execute("GRANT SELECT ON items TO latecomer")
        db.execute("ALTER TABLE items ADD price int")
        db.execute("UPDATE items SET price = 1; TRUNCATE sales_0")
        for table in ["items", "sales"]:
            assert_history_is_sound(db, table)
        with pytest.raises(psycopg.Error, match="cannot write to"):
            db.execute("DELETE FROM items_history")
        with not_complete():
            db.execute("SELECT FROM items_as_of('2000-01-01')")
    for role in ["latecomer", "reader"]:
        with server.connect(name, role) as db:
            assert rows(db, "SELECT id, op FROM items_changes()"
                            " ORDER BY stamp") == \
                [(1, "INSERT"), (1, "UPDATE"), (1, "UPDATE")]
    with server.connect(name, "reader") as db:
        db.execute("SELECT mvbt.travel_to(min(sys_from), false)"
                   " FROM items_history")
        assert rows(db, "SELECT name FROM items") == [("open",)]


@pytest.mark.parametrize("way", ["plain", "parallel", "clean", "by the owner"])
def test_dump_and_restore(shop, tmp_path, way):
    dump = tmp_path / "dump"
    target = "postgres" if way == "clean" else "copy"
    with shop.connect() as db:
        before = state(db)
        if way in ("parallel", "clean"):
            client(shop, "pg_dump", "-Fd", "-j2", "-f", dump)
        else:
            client(shop, "pg_dump", "-f", dump,
                   "-U", "postgres" if way == "plain" else "keeper")
        db.execute("DELETE FROM items")

    client(shop, *{
        "parallel": ["pg_restore", "-j4", dump],
        "clean": ["pg_restore", "--clean", "--single-transaction", dump],
    }.get(way, ["psql", "-Xq", "-f", dump]), "-d", target)
    with shop.connect(target) as db:
        assert state(db) == before
    assert_versioning_goes_on(shop, target)


def test_pg_upgrade(shop, new_server):
    with shop.connect() as db:
        before = state(db)
    upgraded = new_server(Upgraded, old=shop)
    with upgraded.connect() as db:
        assert state(db) == before
    assert_versioning_goes_on(upgraded, "postgres")


def test_schema_and_data_restored_apart(shop):
    for part in [["--schema-only"], ["--data-only", "--disable-triggers",
                                     "--exclude-table=mvbt.dumped_commits"]]:
        client(shop, "psql", "-Xq", "-d", "copy",
               input=client(shop, "pg_dump", *part))
    with shop.connect() as db, shop.connect("copy") as copy:
        assert rows(copy, STATE[0]) == rows(db, STATE[0])
    assert_versioning_goes_on(shop, "copy")


def test_a_schema_only_dump_is_versioned_from_its_first_write(shop):
    client(shop, "psql", "-Xq", "-d", "copy",
           input=client(shop, "pg_dump", "--schema-only"))
    with shop.connect("copy") as db:
        db.execute("INSERT INTO items VALUES (1)")
        assert rows(db, "SELECT op FROM items_changes()") == [("INSERT",)]
        with not_complete():
            db.execute("SELECT FROM items_as_of('2000-01-01')")


def test_a_disabled_history_outlives_the_extension(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);"
               "SELECT mvbt.enable_versioning('t')")
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        db.execute("DROP EXTENSION mvbt")
    db.execute("DELETE FROM t")
    db.execute("SELECT mvbt.disable_versioning('t'); DROP EXTENSION mvbt")
    db.execute("CREATE EXTENSION mvbt; INSERT INTO t VALUES (1);"
               "SELECT mvbt.enable_versioning('t')")
    assert rows(db, "SELECT count(*), count(sys_to) FROM t_history") == \
        [(2, 1)]


def versioned(server):
    db = server.connect()
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
               "SELECT mvbt.enable_versioning('t')")
    return db


STABLE_IDS = "SELECT id FROM t_as_of(mvbt.stable_time()) ORDER BY id"


def test_a_crash_keeps_what_was_stable_and_what_was_prepared(new_server):
    server = new_server(synchronous_commit="off", wal_writer_delay="10s")
    db = versioned(server)
    db.execute("BEGIN; INSERT INTO t VALUES (1); PREPARE TRANSACTION 'slow'")
    db.execute("INSERT INTO t VALUES (2)")
    server.stop()
    server.start()

    db = server.connect()
    assert rows(db, STABLE_IDS) == []
    db.execute("COMMIT PREPARED 'slow'")
    db.execute("INSERT INTO t VALUES (3)")
    assert rows(db, STABLE_IDS) == [(1,), (2,), (3,)]
    server.kill()
    server.start()
    assert rows(server.connect(), STABLE_IDS) == [(1,), (2,), (3,)]


def test_stamps_rise_when_the_system_clock_is_behind(new_server):
    server = new_server()
    db = versioned(server)
    set_clock_back(db)
    times = [value(db, "SELECT now() + '59 minutes'")]
    for key in range(2):
        db = server.connect()
        db.execute("INSERT INTO t VALUES (%s)", [key])
        times.append(value(db, "SELECT max(sys_from) FROM t_history"))
        server.kill()
        server.start()
    assert times == sorted(set(times))


def test_a_standby_gives_only_stable_answers(new_server):
    primary = new_server(wal_consistency_checking="generic")
    db = versioned(primary)
    standby = new_server(Standby, primary)
    replica = standby.connect()

    def stable_on_standby():
        standby.catch_up()
        return rows(replica, STABLE_IDS)

    db.execute("INSERT INTO t VALUES (1)")
    assert stable_on_standby() == [(1,)]
    db.execute("BEGIN; INSERT INTO t VALUES (2); PREPARE TRANSACTION 'slow'")
    db.execute("INSERT INTO t VALUES (3)")
    assert stable_on_standby() == [(1,)]
    db.execute("COMMIT PREPARED 'slow'")
    stable = moment(db)
    assert stable_on_standby() == [(1,), (2,), (3,)]
    assert value(replica, "SELECT mvbt.stable_time()") == stable

    standby.promote()
    replica.execute("UPDATE t SET v = 1")
    assert value(replica, "SELECT min(sys_to) FROM t_history") > stable


@pytest.mark.parametrize("stamps_its_own", [True, False])
def test_logical_replication(new_server, stamps_its_own):
    publisher, subscriber = new_server(wal_level="logical"), new_server()
    source = versioned(publisher)
    target = versioned(subscriber)
    source.execute("INSERT INTO t VALUES (1, 0), (2, 0)")
    if not stamps_its_own:
        target.execute("SELECT mvbt.disable_versioning('t')")
    source.execute("CREATE PUBLICATION p FOR TABLE t"
                   + ("" if stamps_its_own else ", t_history"))
    target.execute(f"CREATE SUBSCRIPTION s CONNECTION 'host={publisher.dir}"
                   " port=5432 user=postgres dbname=postgres' PUBLICATION p")
    copied = "SELECT bool_and(srsubstate >= 'r') FROM pg_subscription_rel"
    wait_until(lambda: value(target, copied), "the tables are copied")
    for statement in ["UPDATE t SET v = 1 WHERE id = 1",
                      "DELETE FROM t WHERE id = 2", "TRUNCATE t"]:
        source.execute(statement)

    versions = ("SELECT id, v, sys_to IS NULL"
                + ("" if stamps_its_own else ", sys_from, sys_to")
                + " FROM t_history ORDER BY id, sys_from")
    assert len(rows(source, versions)) == 3
    wait_until(lambda: rows(target, versions) == rows(source, versions),
               "the histories agree")
