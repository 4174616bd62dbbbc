"""Commands that change a table under its indexes, or skip their build."""

import pytest
from psycopg import errors

from harness.keyed import (assert_finds, build_and_change, create_index,
                           each_method, fill)
from harness.queries import assert_like_seqscan, notices, rows, value

# Short, long, and long enough to be compressed
TEXT = "'key ' || n % 9 || repeat('x', (ARRAY[0, 200, 900])[n % 27 / 9 + 1])"


def file_of(db):
    return value(db, "SELECT pg_relation_filenode('i')")


@each_method
def test_every_storage_mode_in_turn(db, method):
    db.execute(f"""
        CREATE TABLE staging AS SELECT {TEXT} AS k, int4range(25, 35) AS period
                                FROM generate_series(1, 54) AS n;
        CREATE TABLE t (LIKE staging)""")
    create_index(db, method, "k")
    for mode in ["PLAIN", "EXTENDED", "EXTERNAL", "MAIN", "PLAIN"]:
        db.execute(f"ALTER TABLE t ALTER k SET STORAGE {mode},"
                   f" ALTER period SET STORAGE {mode}")
        fill(db, TEXT)
        db.execute("INSERT INTO t TABLE staging")
        db.execute("DELETE FROM t WHERE lower(period) % 3 = 0")
        db.execute("VACUUM t")
        db.execute("SELECT mvbt.verify('i')")
        assert_finds(db, method, "k BETWEEN 'key 2' AND 'key 4'")
    if method == "sbtree":
        # Each value is stored in several ways, and is still one group.
        assert value(db, "SELECT count(*) FROM mvbt.series("
                         "'i', int4range(30, 31), 1)") == 27
    db.execute("REINDEX INDEX i; SELECT mvbt.verify('i')")
    assert_finds(db, method, "k = 'key 7'")


@each_method
def test_a_type_that_takes_no_short_header(db, method):
    build_and_change(db, method, "oidvector", "(n % 9 || ' 5')::oidvector")
    assert_finds(db, method, "k = '3 5'")


@each_method
@pytest.mark.parametrize("old, new, key, indexed, condition", [
    ("varchar(9)", "text", "n % 40", "k", "k > '3'"),
    ("text", "dressed", "n % 40", "k", "k > '3'"),
    ("cidr", "inet", "('10.0.0.' || n % 40)::cidr", "k", "k < '10.0.0.9'"),
    ("int", "oid", "n % 40 - 20", "k mvbt.oid_ops", "k > 9")])
def test_a_key_changes_type_and_keeps_its_file(db, method, old, new, key,
                                               indexed, condition):
    db.execute("CREATE DOMAIN dressed AS text")
    build_and_change(db, method, old, key, indexed)
    before = file_of(db)
    db.execute(f"ALTER TABLE t ALTER k TYPE {new}")
    assert file_of(db) == before
    fill(db, key)
    db.execute("VACUUM t")
    db.execute("SELECT mvbt.verify('i')")
    assert_finds(db, method, condition)


@each_method
def test_an_included_column_changes_type(db, method):
    db.execute(f"""
        CREATE TABLE t AS SELECT int4range(n, n + 9) AS period, n - 50 AS v
                          FROM generate_series(1, 100) AS n;
        CREATE INDEX i ON t USING {method} (period) INCLUDE (v);
        CREATE DOMAIN amount AS int; ALTER TABLE t ALTER v TYPE amount;
        CREATE CAST (oid AS float4) WITHOUT FUNCTION""")
    # The second keeps each value's bits, and makes another number of them.
    for change in ["oid", "float4 USING v::oid::float4"]:
        if method == "sbtree":
            with pytest.raises(errors.DatabaseError, match="of (other )?type"):
                db.execute(f"ALTER TABLE t ALTER v TYPE {change}")
        else:
            db.execute(f"ALTER TABLE t ALTER v TYPE {change}")
            assert_like_seqscan(
                db, "SELECT v::text FROM t WHERE period > '[40,41)'", "i",
                None, ["Index Only Scan"])
        db.execute("INSERT INTO t VALUES ('[1,2)', 1)")
        db.execute("VACUUM t")
        db.execute("SELECT mvbt.verify('i')")


UNFIT = {"mvbt (k, note)": errors.DatatypeMismatch,
         "sbtree (k)": errors.InvalidObjectDefinition,
         "sbtree (period) INCLUDE (note)": errors.DatatypeMismatch,
         "kbtree (tags)": errors.UndefinedFunction}


@pytest.mark.parametrize("definition", UNFIT)
def test_a_partitioned_index_is_checked_without_partitions(db, definition):
    db.execute("""
        CREATE TABLE plain (k int, note text, tags json[], period int4range);
        CREATE TABLE t (LIKE plain) PARTITION BY RANGE (k)""")
    for table in ["plain", "t", "ONLY t"]:
        with pytest.raises(UNFIT[definition]):
            db.execute(f"CREATE INDEX ON {table} USING {definition}")


def test_a_partitioned_period_keeps_a_type_of_time(db):
    db.execute("""
        CREATE TABLE t (k int, a int, b int) PARTITION BY RANGE (k);
        CREATE INDEX ON t USING mvbt (a, b)""")
    with pytest.raises(errors.DatatypeMismatch):
        db.execute("ALTER TABLE t ALTER b TYPE text")


@pytest.mark.parametrize("method", ["mvbt", "sbtree"])
def test_a_pair_is_announced_once(db, method):
    db.execute("CREATE TABLE t (period daterange, seats int, price int)")
    with notices(db) as heard:
        db.execute(f"CREATE INDEX i ON t USING {method}"
                   " (period, seats, price)")
        db.execute("REINDEX INDEX i")
    assert heard == ['index "i" reads "seats" as the start and "price" as the '
                     'end of a period']


@each_method
def test_commands_that_rebuild_or_empty_an_index(db, method):
    build_and_change(db, method, "text", "n % 40")
    for command in [
            "ALTER TABLE t SET UNLOGGED", "ALTER TABLE t SET LOGGED",
            'ALTER TABLE t ALTER k TYPE text COLLATE "C"',
            "CREATE ACCESS METHOD other TYPE TABLE HANDLER"
            " heap_tableam_handler; ALTER TABLE t SET ACCESS METHOD other",
            "BEGIN; TRUNCATE t; INSERT INTO t VALUES ('1', '[1,2)');"
            " TRUNCATE t; COMMIT"]:
        db.execute(command)
        fill(db, "n % 40")
        db.execute("SELECT mvbt.verify('i')")
        assert_finds(db, method, "k < '2'")


@each_method
def test_an_attached_partition_may_differ(db, method):
    db.execute(f"""
        CREATE TABLE t (k text, period int4range) PARTITION BY RANGE (k);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('2');
        CREATE INDEX whole ON t USING {method} (k, period);
        CREATE TABLE high (gone int, period int4range, k text);
        ALTER TABLE high DROP gone, ALTER k SET STORAGE PLAIN""")
    create_index(db, method, "k mvbt.varchar_ops", "high")
    db.execute("ALTER TABLE t ATTACH PARTITION high DEFAULT")
    fill(db, "n % 40")
    assert rows(db, "SELECT inhparent::regclass::text FROM pg_inherits"
                    " WHERE inhrelid = 'i'::regclass") == [("whole",)]
    db.execute("SELECT mvbt.verify('whole')")
    assert_like_seqscan(
        db, "SELECT count(*) FROM t WHERE k < '3' AND period @> 30"
        if method == "sbtree" else "SELECT * FROM t WHERE k < '3'",
        ("i", "whole"), None,
        ["Custom Scan" if method == "sbtree" else "Index Scan"])
