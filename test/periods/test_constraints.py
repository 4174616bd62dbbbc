"""Periods, references and capacities under other writers, DDL and dumps."""

import pytest
from psycopg import errors

from harness.periods import SHAPES, Table, behind, declared, delete, update
from harness.queries import rows, value
from harness.versioned import client, each, new_roles


@pytest.fixture(params=SHAPES)
def tables(db, request):
    """A parent has [0,10) and [10,20), its child [5,15) and room for 4."""
    parent, child = declared(db, request.param), Table(db, request.param, "c")
    each(db, parent.insert(1, 0, 10), parent.insert(1, 10, 20),
         child.insert(1, 5, 15, 1),
         f"SELECT mvbt.add_period_reference('c', '{{k}}', {child.period},"
         " 't')",
         f"SELECT mvbt.add_capacity('c', '{{k}}', {child.period}, 4, 'a')")
    return parent, child


def assert_enforced(db, parent, child):
    for error, statement in [
            (errors.ExclusionViolation, parent.insert(1, 19, 22)),
            (errors.ExclusionViolation, child.insert(1, 0, 6, 4)),
            (errors.CheckViolation, child.insert(1, 0, 6, -1)),
            (errors.ForeignKeyViolation, child.insert(1, 15, 21)),
            (errors.ForeignKeyViolation, f"TRUNCATE {parent.name}"),
            (errors.ForeignKeyViolation, f"UPDATE {parent.name} SET k = 2"),
            (errors.ForeignKeyViolation,
             f"DELETE FROM {parent.name} WHERE {parent.range} @> 10")]:
        with pytest.raises(error):
            db.execute(statement)


def test_plain_writes_and_portions_are_checked(db, tables):
    parent, child = tables
    assert_enforced(db, parent, child)
    each(db, delete({"k": 1}, 16, 18), update({"k": 1}, 6, 7, a=1),
         child.insert("NULL", 0, 24, 9))
    with pytest.raises(errors.ForeignKeyViolation, match=r"during \[14,15\)"):
        db.execute(delete({"k": 1}, 14, 16))
    with pytest.raises(errors.ExclusionViolation, match=r"during \[5,7\)"):
        db.execute(child.insert(1, 2, 7, 4))
    with pytest.raises(errors.ForeignKeyViolation), \
            db.cursor().copy(f"COPY c (k, {child.columns})"
                             " FROM STDIN") as copy:
        copy.write_row([2, 1, 2] if child.is_pair else [2, "[1,2)"])
    db.execute("SET CONSTRAINTS c_reference DEFERRED; DELETE FROM t;"
               + parent.insert(1, 5, 15))
    db.execute("TRUNCATE t, c")


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_rivals_wait_and_one_is_refused(db, connect, tables, end):
    parent, child = tables
    one, two = connect(), connect()
    for first, second, state in [
            (child.insert(1, 1, 4, 3), child.insert(1, 2, 5, 3), "23P01"),
            (child.insert(1, 16, 17), delete({"k": 1}, 16, 17), "23503"),
            (delete({"k": 1}, 18, 19), child.insert(1, 18, 19), "23503")]:
        one.execute(f"BEGIN; {first}")
        assert behind(db, one, two, second, end) == \
            (state if end == "COMMIT" else None)
    one.execute("BEGIN;" + child.insert(1, 6, 9, 1))
    two.execute("SET lock_timeout = '5s';" + child.insert(1, 6, 9, 2))


def test_they_outlive_renames_and_dumps(db, server, tables):
    parent, child = tables
    listed = "SELECT kind, key, at_most, weight FROM mvbt.periods ORDER BY 1"
    each(db, "ALTER TABLE t RENAME TO u", "ALTER TABLE c RENAME a TO z",
         "ALTER TRIGGER c_reference ON c RENAME TO other")
    assert rows(db, listed) == [("capacity", ["k"], 4, "z"),
                                ("period", ["k"], None, None),
                                ("reference", ["k"], None, None)]
    db.execute("ALTER TABLE c RENAME z TO a")
    script, copy = client(server, "pg_dump",
                          db.info.dbname), f"{db.info.dbname}_2"
    db.execute(f"CREATE DATABASE {copy} TEMPLATE template0")
    client(server, "psql", "-Xq", copy, input=script)
    parent.name = "u"
    with server.connect(copy) as restored:
        assert_enforced(restored, parent, child)
    db.execute(f"DROP DATABASE {copy} (FORCE)")


def test_dropping_them_leaves_nothing(db, tables):
    for statement in ["SELECT mvbt.drop_period('t')", "DROP TABLE t"]:
        with pytest.raises(errors.DependentObjectsStillExist):
            db.execute(statement)
    each(db, "SELECT mvbt.drop_period_reference('c', parent => 't')",
         "SELECT mvbt.drop_capacity('c')", "SELECT mvbt.drop_period('t')")
    assert value(db, "SELECT count(*) FROM pg_trigger JOIN pg_class c ON"
                     " c.oid = tgrelid WHERE relnamespace = 2200") == 0
    with pytest.raises(errors.UndefinedObject):
        db.execute("SELECT mvbt.drop_capacity('c')")


def test_existing_rows_are_checked(db):
    declared(db)
    table = Table(db, "range", "c")
    each(db, table.insert(1, 1, 5), table.insert(1, 4, 6))
    for error, call in [(errors.ExclusionViolation, "period({})"),
                        (errors.ExclusionViolation, "capacity({}, 1)"),
                        (errors.ForeignKeyViolation,
                         "period_reference({}, 't')"),
                        (errors.InvalidParameterValue, "capacity({})"),
                        (errors.InvalidParameterValue, "capacity({}, -1)"),
                        (errors.DatatypeMismatch, "capacity({}, 1, 'p')"),
                        (errors.UndefinedColumn, "capacity({}, 1, 'no')")]:
        with pytest.raises(error):
            db.execute("SELECT mvbt.add_" + call.format("'c', '{k}', '{p}'"))


def test_a_constraint_that_is_there_is_used_and_kept(db):
    db.execute("""
        CREATE EXTENSION btree_gist;
        CREATE TABLE t (k bigint, vf date, vt date, CONSTRAINT apart
            EXCLUDE USING gist (daterange(vf, vt, '[)') WITH &&, k WITH =));
        CREATE TABLE c (k int, p daterange);
        SELECT mvbt.add_period('t', '{k}', '{vf, vt}');
        SELECT mvbt.add_period_reference('c', '{k}', '{p}', 't');
        INSERT INTO t VALUES (1, '2026-01-01', NULL), (5000000000, NULL, NULL);
        INSERT INTO c VALUES (1, '[2026-02-01,)');
        DELETE FROM t WHERE k > 1""")
    with pytest.raises(errors.ForeignKeyViolation):
        db.execute("DELETE FROM t")
    with pytest.raises(errors.DependentObjectsStillExist):
        db.execute("ALTER TABLE t DROP CONSTRAINT apart")
    db.execute("DROP TABLE c; SELECT mvbt.drop_period('t')")
    assert rows(
        db, "SELECT indexname FROM pg_indexes WHERE tablename = 't'") == [
        ("apart",)]


def test_partitions_come_and_go(db):
    parent, child = declared(db, "partitioned"), Table(db, "partitioned", "c")
    each(db, parent.insert(1, 0, 9), parent.insert(1, 9, 20),
         child.insert(1, 5, 15),
         "SELECT mvbt.add_period_reference('c', '{k}', '{p}', 't')",
         "CREATE TABLE t_3 PARTITION OF t FOR VALUES"
         " FROM ('[20,21)') TO ('[99,)')",
         "INSERT INTO t VALUES (1, '[20,30)');"
         " INSERT INTO c VALUES (1, '[21,22)')",
         "CREATE TABLE more (LIKE t); INSERT INTO more VALUES (1, '[99,)')",
         "INSERT INTO t VALUES (1, '[30,)'); UPDATE more SET p = '[100,)'")
    attach = ("ATTACH PARTITION more"
              " FOR VALUES FROM ('[100,101)') TO (MAXVALUE)")
    for error, statement in [
            (errors.ForeignKeyViolation, "TRUNCATE t_3"),
            (errors.ForeignKeyViolation, "DROP TABLE t_1"),
            (errors.ForeignKeyViolation, "ALTER TABLE t DETACH PARTITION t_2"),
            (errors.FeatureNotSupported,
             "ALTER TABLE t DETACH PARTITION t_2 CONCURRENTLY"),
            (errors.ExclusionViolation, f"ALTER TABLE t {attach}"),
            (errors.ForeignKeyViolation,
             f"UPDATE more SET k = 2; ALTER TABLE c {attach}")]:
        with pytest.raises(error):
            db.execute(statement)
    db.execute(f"ALTER TABLE c {attach}")


def test_checks_see_all_rows_and_errors_show_none(db, connect):
    [clerk] = new_roles(db, "clerk")
    table = Table(db, "range")
    db.execute(f"""
        CREATE TABLE rooms (id int PRIMARY KEY, seats int);
        INSERT INTO rooms VALUES (1, 1), (2, NULL); {table.insert(1, 0, 9, 7)};
        SELECT mvbt.add_capacity('t', '{{k}}', '{{p}}', capacity_from =>
            'rooms.seats');
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON t USING (a = 0);
        GRANT ALL ON t TO {clerk}; GRANT CREATE ON SCHEMA public TO {clerk}""")
    session = connect(clerk)
    each(session, table.insert(2, 0, 9), table.insert(2, 0, 9))
    for key in [1, 3]:
        with pytest.raises(errors.ExclusionViolation) as caught:
            session.execute(table.insert(key, 8, 12))
        assert caught.value.diag.message_detail is None
    for statement in ["UPDATE rooms SET seats = 1", "TRUNCATE rooms"]:
        with pytest.raises(errors.ExclusionViolation):
            db.execute(statement)
    Table(session, "range", "own")
    with pytest.raises(errors.InsufficientPrivilege):
        session.execute("SELECT mvbt.add_capacity('own', '{k}', '{p}',"
                        " capacity_from => 'rooms.seats')")


@pytest.mark.parametrize(
    "count", [20_000, pytest.param(1_000_000, marks=pytest.mark.soak)])
def test_a_load_takes_few_locks_and_no_square_time(db, count):
    declared(db)
    Table(db, "range", "c")
    db.execute(f"""
        SELECT mvbt.add_period_reference('c', '{{k}}', '{{p}}', 't');
        SELECT mvbt.add_capacity('c', '{{k}}', '{{p}}', 20001);
        CREATE VIEW source AS SELECT k, int4range(0, NULL) AS p
        FROM generate_series(1, {count}) k""")
    with db.transaction():
        db.execute("SELECT mvbt.merge_periods('t', 'source');"
                   " INSERT INTO c TABLE source")
        assert value(db, "SELECT count(*) FROM pg_locks") < 50
        db.execute("INSERT INTO c SELECT 1, int4range(k, NULL) FROM source"
                   " LIMIT 20000")
        assert value(db, "SELECT idx_tup_fetch FROM pg_stat_xact_user_tables"
                         " WHERE relname = 'c'") < count + 200_000
    with pytest.raises(errors.ExclusionViolation, match=r"\[20000,\)"):
        db.execute("INSERT INTO c VALUES (1, '[0,)')")


def test_a_period_foreign_key_accepts_an_mvbt(db):
    if db.info.server_version < 180000:
        pytest.skip("PERIOD came with PostgreSQL 18")
    for kind, make in [("int4range", "{}"),
                       ("int4multirange", "multirange({})")]:
        def at(start, end):
            return make.format(f"int4range({start}, {end})")

        db.execute(f"""
            CREATE TABLE t (k int, p {kind}, EXCLUDE
                USING mvbt (k WITH =, p WITH &&));
            CREATE TABLE c (k int, p {kind},
                            FOREIGN KEY (k, PERIOD p) REFERENCES t
                                (k, PERIOD p));
            INSERT INTO t VALUES (1, {at(0, 5)}), (1, {at(5, 9)});
            INSERT INTO c VALUES (1, {at(1, 8)});
            UPDATE c SET p = {at(2, 7)}""")
        if kind == "int4range":
            each(db, "ALTER TABLE t ADD a int",
                 "SELECT mvbt.add_period('t', '{k}', '{p}')",
                 update({"k": 1}, 3, 4, a=1), "SET enable_seqscan = off")
            assert value(db, "SELECT count(*) FROM t WHERE p"
                             " OPERATOR(mvbt.<@|) int4range(0, 5)") == 3
        for statement in [f"UPDATE c SET p = {at(2, 10)}",
                          "DELETE FROM t WHERE p @> 6"]:
            with pytest.raises(errors.ForeignKeyViolation):
                db.execute(statement)
        db.execute("DROP TABLE c, t")
