"""Versions of keys and columns of unusual kinds."""

import psycopg
import pytest

from harness.queries import rows, value
from harness.versioned import assert_history_is_sound, last_stamp


def test_xml_makes_a_version_only_when_it_changes(db):
    try:
        db.execute("CREATE TABLE t AS SELECT 1 AS id, '<a/>'::xml AS x")
    except psycopg.errors.FeatureNotSupported:
        pytest.skip("the server was built without XML")
    db.execute("ALTER TABLE t ADD PRIMARY KEY (id);"
               "SELECT mvbt.enable_versioning('t')")
    for _ in range(2):
        db.execute("UPDATE t SET x = '<b/>'")
    assert rows(db, "SELECT x::text FROM t_history ORDER BY sys_from") == \
        [("<a/>",), ("<b/>",)]


def test_virtual_columns_are_stored_by_value(db, installation):
    if installation.major < 18:
        pytest.skip("virtual columns came with PostgreSQL 18")
    for statement in [
            "CREATE TABLE t (id int PRIMARY KEY, a int, b int"
            " GENERATED ALWAYS AS (a * 2) VIRTUAL)",
            "SELECT mvbt.enable_versioning('t')",
            "INSERT INTO t VALUES (1, 5)",
            "ALTER TABLE t ALTER b SET EXPRESSION AS (a * 3)",
            "ALTER TABLE t ADD c int GENERATED ALWAYS AS (-a) VIRTUAL"]:
        db.execute(statement)
    assert rows(db, "SELECT b, c FROM t_history ORDER BY sys_from") == \
        [(10, None), (15, None), (15, -5)]


@pytest.mark.parametrize("kind, first, same", [
    ("numeric", "1.0", "1.00"), ("int[]", "{1}", "{1}"),
    ("varchar(5)", "a", "a"), ("mood", "sad", "sad"),
    ("pair", "(1,2)", "(1,2)"), ("positive", "1", "1"),
    ("int4range", "[1,2)", "[1,1]")])
def test_a_key_of_any_type_ties_versions_together(db, kind, first, same):
    db.execute(f"""
        CREATE TYPE mood AS ENUM ('sad');
        CREATE TYPE pair AS (a int, b int);
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE t (id {kind} PRIMARY KEY, v int);
        INSERT INTO t VALUES ('{first}', 1);
        SELECT mvbt.enable_versioning('t')""")
    began = last_stamp(db)
    db.execute("VACUUM FULL t_history")
    db.execute(f"UPDATE t SET id = '{same}', v = 2")
    assert rows(db, "SELECT op FROM t_changes() ORDER BY stamp") == \
        [("INSERT",), ("UPDATE",)]
    assert value(db, "SELECT mvbt.restore('t', %s, jsonb_build_object('id',"
                     " id)) FROM t", [began]) == 1
    assert_history_is_sound(db)
