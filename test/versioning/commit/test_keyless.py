"""A table without a key is a multiset: its equal rows are counted."""

import threading
from collections import Counter

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.undoing import restore, revert, trigger, version
from harness.versioned import (assert_history_is_sound, client, each,
                               last_stamp, moment)

COLUMNS = "CREATE TABLE t (a int, b numeric, j json)"
PARTS = f"""{COLUMNS} PARTITION BY LIST (a);
    CREATE TABLE one PARTITION OF t FOR VALUES IN (1);
    CREATE TABLE rest PARTITION OF t DEFAULT"""
SOME = "(tableoid, ctid) IN (SELECT tableoid, ctid FROM t ORDER BY random()"


def bag(db, source="t", params=None):
    return Counter(rows(db, f"SELECT r::text FROM {source} r", params))


def random_write(rng, is_partitioned):
    row = (f"{rng.choice([1, 2, 'NULL'])}, {rng.choice(['1.0', '1.00'])},"
           f" {rng.choice(['NULL', repr('[]')])}")
    return rng.choice([
        "INSERT INTO t VALUES " + ", ".join([f"({row})"] * 4),
        f"INSERT INTO t VALUES ({row}), ({row})",
        f"INSERT INTO t VALUES ({row})",
        f"DELETE FROM t WHERE {SOME} LIMIT 3)",
        f"UPDATE t SET (a, b, j) = ({row}) WHERE {SOME} LIMIT 2)",
        "UPDATE t SET a = a",
        f"SAVEPOINT s; DELETE FROM t WHERE {SOME} LIMIT 2); ROLLBACK TO s",
        "DELETE FROM t WHERE a = 2; SELECT mvbt.capture(tableoid, ctid) FROM t"
        " WHERE xmin = pg_current_xact_id()::xid",
        "TRUNCATE one" if is_partitioned else "TRUNCATE t",
        "ALTER TABLE t DETACH PARTITION one; DELETE FROM one WHERE j IS NULL;"
        "ALTER TABLE t ATTACH PARTITION one FOR VALUES IN (1)"
        if is_partitioned else "ALTER TABLE t SET ACCESS METHOD heap"])


@pytest.mark.parametrize("definition, options", [
    (COLUMNS, ""), (PARTS, ""), (COLUMNS, ", partition_interval => '1 day'")],
    ids=["plain", "partitioned", "history-partitioned"])
def test_the_past_is_what_the_table_was(db, rng, definition, options):
    db.execute(definition)
    db.execute("SELECT setseed(%s)", [rng.random()])
    version(db, "t", options=options)
    past = [(moment(db), Counter())]
    for _ in range(60):
        then, old = rng.choice(past)
        if rng.random() < 0.15:
            present = bag(db)
            assert restore(db, ["t"], then) == \
                sum(((present - old) + (old - present)).values())
            assert bag(db) == old
        else:
            with db.transaction():
                for _ in range(rng.randint(1, 3)):
                    db.execute(random_write(rng, definition == PARTS))
        past.append((moment(db), bag(db)))
        (before, previous), (now, new) = past[-2:]
        assert bag(db, "t_as_of(%s)", [then]) == old
        for reader, start, first in [("diff", then, old),
                                     ("changes", before, previous)]:
            assert [bag(db, f"(SELECT ({side}_row).* FROM t_{reader}(%s, %s)"
                            f" WHERE op = '{op}')", [start, now])
                    for side, op in [("old", "DELETE"), ("new", "INSERT")]
                    ] == [first - new, new - first]
        if new != previous:
            with db.transaction(force_rollback=True):
                revert(db, last_stamp(db))
                assert bag(db) == previous
    assert_history_is_sound(db)


def test_writers_of_equal_rows_neither_wait_nor_fail(db, connect):
    db.execute("CREATE TABLE t AS SELECT 1 AS a FROM generate_series(1, 30)")
    version(db, "t")

    def work(session):
        for _ in range(150):
            session.execute("INSERT INTO t VALUES (1)")
            session.execute("DELETE FROM t WHERE ctid = (SELECT ctid FROM t"
                            " ORDER BY random() LIMIT 1"
                            " FOR UPDATE SKIP LOCKED)")

    threads = [threading.Thread(target=work, args=[connect()])
               for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_history_is_sound(db)
    assert value(db, "SELECT count(*) FROM t_history") == 630


def test_a_prepared_delete_leaves_others_a_version(new_server):
    server = new_server(max_prepared_transactions=1)
    with server.connect() as db:
        db.execute("CREATE TABLE t AS VALUES (1), (1)")
        version(db, "t")
        each(db, "BEGIN", "DELETE FROM t WHERE ctid = '(0,1)'",
             "PREPARE TRANSACTION 'p'", "SET lock_timeout = '5s'",
             "DELETE FROM t WHERE ctid = '(0,2)'", "ROLLBACK PREPARED 'p'")
        assert_history_is_sound(db)


def test_columns_come_and_go_and_a_dump_goes_on(db, server):
    db.execute(f"{COLUMNS}; INSERT INTO t VALUES (1, 1), (1, 2), (1, 2)")
    version(db, "t")
    then = moment(db)
    for change in ["ADD c int DEFAULT 3", "DROP b", "ALTER a TYPE text",
                   "RENAME a TO z"]:
        each(db, f"ALTER TABLE t {change}", "INSERT INTO t SELECT * FROM t",
             f"DELETE FROM t WHERE {SOME} LIMIT 2)")
        assert_history_is_sound(db)
    script = client(server, "pg_dump", "--clean", db.info.dbname)
    client(server, "psql", "-Xq", "-1", db.info.dbname, input=script)
    restore(db, ["t"], then)
    assert rows(db, "TABLE t") == [("1", None, 3)] * 3
    assert_history_is_sound(db)


def test_revert_counts_and_takes_a_log_back(db):
    db.execute("CREATE TABLE t (a int); CREATE TABLE u (id int PRIMARY KEY);"
               + trigger("note", "AFTER INSERT OR DELETE ON u",
                         "INSERT INTO t VALUES (1), (coalesce(NEW.id, 7))"))
    version(db, "t", "u")
    db.execute("INSERT INTO u VALUES (1)")
    db.execute("INSERT INTO u VALUES (2)")
    assert revert(db, last_stamp(db)) == [
        ("t", '{"a": 1}', "delete"), ("t", '{"a": 2}', "delete"),
        ("u", '{"id": 2}', "delete")]
    assert rows(db, "TABLE t") == [(1,), (1,)]
    db.execute("INSERT INTO t VALUES (5), (5)")
    stamp = last_stamp(db)
    db.execute("DELETE FROM t WHERE ctid = (SELECT max(ctid) FROM t"
               " WHERE a = 5)")
    assert revert(db, stamp, dry_run=True) == [("t", '{"a": 5}',
                                                "changed since")]


def test_rows_are_erased_and_redacted_by_any_columns(db):
    db.execute("CREATE TABLE t (person int, name text);"
               "INSERT INTO t VALUES (1, 'Ada'), (1, 'Ada'), (2, 'Bo'),"
               " (3, 'Cy')")
    version(db, "t")
    then = moment(db)
    db.execute("""
        DELETE FROM t WHERE person = 2;
        UPDATE t SET name = '' WHERE person = 1;
        SELECT mvbt.erase_history('t', '{"person": 2}');
        SELECT mvbt.redact_history('t', '{"person": 1}', '{"name": ""}')""")
    assert sorted(rows(db, "SELECT person, name FROM t_history")) == [
        (1, ""), (1, ""), (3, "Cy")]
    assert_history_is_sound(db)
    assert restore(db, ["t"], then) == 0


@pytest.mark.parametrize("definition, options", [
    (COLUMNS, "backfill => false"), (PARTS, "omit => '{j}'")])
def test_what_needs_a_key(db, definition, options):
    db.execute(definition)
    with pytest.raises(errors.FeatureNotSupported, match="needs a key"):
        version(db, "t", options=f", {options}")


def test_a_row_that_leaves_a_default_partition_which_is_then_emptied(db):
    db.execute(f"{PARTS}; INSERT INTO t VALUES (2), (3)")
    version(db, "t")
    db.execute("DELETE FROM t WHERE a = 2; CREATE TABLE two PARTITION OF t"
               " FOR VALUES IN (2); TRUNCATE rest")
    assert_history_is_sound(db)
