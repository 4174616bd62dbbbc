"""mvbt.alter_versioning, and migrations that replace a key."""

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.undoing import restore, version
from harness.versioned import (as_of, assert_present_is_known, each, moment,
                               new_roles)

SWAPS = {
    "one command": "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY"
                   " USING INDEX wide; ALTER TABLE t DROP id",
    "two commands": "ALTER TABLE t DROP CONSTRAINT t_pkey; ALTER TABLE t ADD"
                    " PRIMARY KEY USING INDEX wide; ALTER TABLE t DROP id",
    "column first": "ALTER TABLE t DROP id;"
                    " ALTER TABLE t ADD PRIMARY KEY USING INDEX wide",
    "all at once": "ALTER TABLE t DROP id, ADD PRIMARY KEY USING INDEX wide"}


@pytest.fixture
def then(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v int, w int);"
               "INSERT INTO t VALUES (1, 10, 0), (2, 20, 0), (3, 30, 0)")
    version(db, "t")
    start = moment(db)
    db.execute("UPDATE t SET v = 11 WHERE id = 1; DELETE FROM t WHERE id = 3")
    return start


def settings(db):
    return rows(db, "SELECT key, omit, ignore, complete::text ~ '^[^,]*,\\)}$'"
                    " FROM mvbt.versioned_tables")[0]


def alter(db, arguments):
    db.execute(f"SELECT mvbt.alter_versioning('t', {arguments})")


@pytest.mark.parametrize("default", ["", "NOT NULL DEFAULT 0"])
@pytest.mark.parametrize("swap", SWAPS.values(), ids=SWAPS)
def test_a_key_is_widened(db, then, swap, default):
    each(db, f"ALTER TABLE t ADD id2 bigint {default}",
         "UPDATE t SET id2 = id",
         "CREATE UNIQUE INDEX CONCURRENTLY wide ON t (id2)",
         f"{swap}; ALTER TABLE t RENAME id2 TO id; UPDATE t SET w = 1")
    assert settings(db) == (["id"], [], [], True)
    assert_present_is_known(db)
    assert rows(db, "SELECT id, v FROM t_as_of(%s) ORDER BY 1", [then]) == [
        (1, 10), (2, 20), (3, 30)]
    assert restore(db, ["t"], then) == 3
    assert_present_is_known(db)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("copy, past", [
    ("v", [10, 20, 30]), ("v + 1", [None] * 3), ("NULL", [None] * 3)])
def test_a_copy_that_takes_a_columns_name_gets_its_past(db, then, together,
                                                        copy, past):
    steps = ["ALTER TABLE t ADD v2 bigint", f"UPDATE t SET v2 = {copy}",
             "ALTER TABLE t DROP v; ALTER TABLE t RENAME v2 TO v"]
    each(db, *([";".join(steps)] if together else steps))
    assert_present_is_known(db)
    query = "SELECT array_agg(v ORDER BY id) FROM "
    assert value(db, query + "t_as_of(%s)", [then]) == past
    if copy == "v":
        restore(db, ["t"], then)
        assert value(db, query + "t") == past
        assert_present_is_known(db)


@pytest.mark.parametrize("together", [False, True])
def test_a_key_of_other_values_ties_the_rows_that_got_one(db, then, together):
    steps = ["ALTER TABLE t ADD u uuid",
             "UPDATE t SET u = md5(id::text)::uuid",
             "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (u)"]
    each(db, *([";".join(steps)] if together else steps))
    assert rows(db, "SELECT id, u = md5(id::text)::uuid FROM t_as_of(%s)"
                    " ORDER BY 1", [then]) == [(1, True), (2, True), (3, None)]
    assert settings(db) == (["u"], [], [], True)
    assert_present_is_known(db)
    with pytest.raises(errors.ObjectNotInPrerequisiteState,
                       match="no key col"):
        restore(db, ["t"], then)


def test_a_key_that_has_nothing_to_do_with_the_old(db, then):
    db.execute("ALTER TABLE t DROP id, ADD id uuid PRIMARY KEY"
               " DEFAULT gen_random_uuid()")
    assert as_of(db, then) == [(v, 0, None) for v in [10, 20, 30]]
    assert settings(db) == (["id"], [], [], True)
    assert_present_is_known(db)


def test_an_older_snapshot_does_not_miss_rows_by_the_new_key(db, connect,
                                                             then):
    each(db, "ALTER TABLE t ADD id2 bigint", "UPDATE t SET id2 = id")
    reader = connect()
    reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("ALTER TABLE t DROP id, ADD PRIMARY KEY (id2)")
    with pytest.raises(errors.ObjectNotInPrerequisiteState):
        reader.execute("SELECT * FROM t_as_of(%s) WHERE id2 = 1", [then])


def test_a_key_is_not_lost_by_accident(db, then):
    with pytest.raises(errors.InvalidTableDefinition, match="unique index"):
        db.execute("ALTER TABLE t DROP CONSTRAINT t_pkey")
    db.execute("ALTER TABLE t DROP CONSTRAINT t_pkey;"
               "SELECT mvbt.alter_versioning('t', key => '{}')")
    db.execute("UPDATE t SET v = 0")
    assert settings(db) == ([], [], [], True)
    db.execute("ALTER TABLE t ADD PRIMARY KEY (id)")
    assert settings(db) == (["id"], [], [], True)
    assert value(
        db, "SELECT count(*) FROM t_changes() WHERE op = 'UPDATE'") == 3


def test_a_key_that_was_not_unique_is_refused(db, then):
    each(db, "UPDATE t SET w = id", "ALTER TABLE t ADD UNIQUE (w),"
                                    " ALTER w SET NOT NULL")
    with pytest.raises(errors.ExclusionViolation):
        alter(db, "key => '{w}'")
    alter(db, "key => '{}'")
    db.execute("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (w)")
    assert settings(db) == ([], [], [], True)
    assert as_of(db, then) == [(1, 10, 0), (2, 20, 0), (3, 30, 0)]


@pytest.mark.parametrize("key", ["{id}", "{}"])
def test_columns_are_omitted_and_ignored_and_come_back(db, connect, then, key):
    [reader] = new_roles(db, "reader")
    db.execute(f"CREATE INDEX ON t (v); GRANT SELECT ON t TO {reader}")
    alter(db, f"key => '{key}', omit => '{{v}}', ignore => '{{w}}'")
    count = value(db, "SELECT count(*) FROM t_history")
    db.execute("UPDATE t SET v = 5, w = 5")
    meanwhile = moment(db)
    assert value(db, "SELECT count(*) FROM t_history") == count
    assert as_of(connect(reader), then) == [(n, None, 0) for n in [1, 2, 3]]
    assert value(db, "SELECT sum(sys_kept_1_v) FROM t_history") == 71
    alter(db, "omit => '{}', ignore => '{}'")
    assert settings(db)[1:] == ([], [], True)
    assert_present_is_known(db)
    assert restore(db, ["t"], meanwhile) == 0
    assert value(db, "SELECT count(*) FROM pg_indexes WHERE indexname ="
                     " 'sys_past_t_v_idx'") == 1


@pytest.mark.parametrize("arguments, error", [
    ("key => '{v}'", errors.InvalidTableDefinition),
    ("omit => '{id}'", errors.InvalidParameterValue),
    ("ignore => '{nothing}'", errors.UndefinedColumn)])
def test_bad_settings(db, then, arguments, error):
    with pytest.raises(error):
        alter(db, arguments)


def test_a_key_without_overlaps(db):
    if db.info.server_version < 180000:
        pytest.skip("WITHOUT OVERLAPS came with PostgreSQL 18")
    db.execute("""
        CREATE EXTENSION btree_gist;
        CREATE TABLE t (id int, p int4range, v int,
                        PRIMARY KEY (id, p WITHOUT OVERLAPS));
        INSERT INTO t VALUES (1, '[0,9)', 1)""")
    version(db, "t")
    start = moment(db)
    db.execute("UPDATE t SET p = '[0,3)';"
               " INSERT INTO t VALUES (1, '[3,9)', 2)")
    assert rows(db, "SELECT v FROM t_as_of(%s) WHERE p @> 5",
                [start]) == [(1,)]
    assert restore(db, ["t"], start) == 3
    assert_present_is_known(db)
