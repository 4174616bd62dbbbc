"""One call versions a schema, with the tables that its migrations add."""

import pytest
from psycopg import errors

from harness.queries import notices, rows, value
from harness.versioned import (as_of, assert_present_is_known, assert_unknown,
                               client, each, moment, new_roles)


@pytest.fixture
def app(db, connect):
    """A session of an ordinary role, which owns a versioned schema."""
    [owner] = new_roles(db, "owner")
    db.execute(f"CREATE SCHEMA app AUTHORIZATION {owner};"
               f"GRANT EXECUTE ON FUNCTION mvbt.travel_to TO {owner}")
    session = connect(owner)
    session.execute("""
        SET search_path = app;
        CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);
        CREATE TABLE t_history (note text); CREATE TABLE link (a int, b int);
        CREATE TABLE parts (id int) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF parts FOR VALUES IN (1);
        CREATE TABLE sessions (id int); CREATE UNLOGGED TABLE cache (id int);
        CREATE VIEW v AS TABLE t""")
    with notices(session) as said:
        assert value(session, "SELECT mvbt.enable_schema_versioning('app',"
                              " '{sessions}')") == 4
    assert len(said) == 1 and '"cache" is not versioned' in said[0]
    return session


def versioned(db):
    return {name: key for name, key in rows(db, """
        SELECT relname, key FROM mvbt.versioned_tables JOIN pg_class
        ON oid = tbl""")}


def test_new_tables_are_versioned_and_were_empty(app):
    before = moment(app)
    each(app, "CREATE TABLE a (id int); INSERT INTO a VALUES (1);"
              "ALTER TABLE a ADD PRIMARY KEY (id)",
         "CREATE TABLE b AS SELECT 1 AS id",
         "ALTER TABLE b ADD PRIMARY KEY (id)",
         "CREATE TABLE c (id int PRIMARY KEY, v int);"
         "SELECT mvbt.enable_versioning('c', omit => '{v}')",
         "CREATE TABLE gone (); DROP TABLE gone;"
         " CREATE TEMP TABLE own (id int)",
         "BEGIN; CREATE TABLE never (id int); ROLLBACK")
    assert versioned(app) == {"t": ["id"], "t_history": [], "link": [],
                              "parts": [], "a": ["id"], "b": ["id"],
                              "c": ["id"]}
    assert_present_is_known(app, "a")
    assert_unknown(app, "2001-01-01", "a")
    with app.transaction():
        app.execute("SELECT mvbt.travel_to(%s)", [before])
        assert rows(app, "SELECT * FROM t LEFT JOIN a USING (id), "
                         "(SELECT count(*) FROM b) n") == [(1, 0)]
    assert value(app, "SELECT mvbt.restore_tables('{a, b}', %s)",
                 [before]) == 2


@pytest.mark.parametrize("steps", [
    ["DROP TABLE link", "CREATE TABLE link (a int)"],
    ["DROP TABLE link, link_history CASCADE; CREATE TABLE link (a int)"],
    ["ALTER TABLE link RENAME TO old", "CREATE TABLE link (a int)"],
    ["CREATE TABLE new (a int)", "DROP TABLE link", "ALTER TABLE new"
     " RENAME TO link"],
    ["CREATE TABLE new (a int); DROP TABLE link;"
     " ALTER TABLE new RENAME TO link"]])
def test_a_table_that_took_an_older_name_was_not_empty(app, steps):
    before = moment(app)
    each(app, *steps)
    assert_unknown(app, before, "link")
    assert_present_is_known(app, "link")


def test_migrations_need_not_know(app):
    each(app, "CREATE TYPE mood AS ENUM ('fine')", "CREATE TABLE m (v mood)",
         "INSERT INTO m VALUES ('fine')", "DROP TABLE m", "DROP TYPE mood",
         "CREATE TABLE two (id int)", "INSERT INTO two VALUES (2)",
         "ALTER TABLE parts ATTACH PARTITION two FOR VALUES IN (2)")
    assert rows(app, "SELECT v FROM m_history") == [("fine",)]
    assert as_of(app, moment(app), "parts") == [(2,)]


def test_it_ends_and_goes_on_again(app):
    before = moment(app)
    assert value(app, "SELECT mvbt.disable_schema_versioning('app')") == 4
    app.execute("CREATE TABLE later (id int)")
    assert versioned(app) == {}
    with pytest.raises(errors.ObjectNotInPrerequisiteState):
        app.execute("SELECT mvbt.disable_schema_versioning('app')")
    app.execute("SELECT mvbt.enable_schema_versioning('app')")
    assert {*versioned(app)} == {"t", "t_history", "link", "parts", "later",
                                 "sessions"}
    assert as_of(app, before, "link") == []
    assert as_of(app, before) == [(1,)]


@pytest.mark.parametrize("jobs", ["-j1", "-j3"])
def test_it_outlives_a_dump_and_a_change_of_owner(db, app, server, tmp_path,
                                                  jobs):
    before, copy = moment(app), f"{db.info.dbname}_copy"
    app.execute("CREATE TABLE a (id int); INSERT INTO a VALUES (1), (1)")
    client(server, "pg_dump", "-Fc", "-napp", "-f", tmp_path / "d",
           db.info.dbname)
    db.execute(f"CREATE DATABASE {copy}")
    client(server, "pg_restore", jobs, "-d", copy, tmp_path / "d")
    with server.connect(copy) as restored:
        assert versioned(restored) == versioned(app)
        assert_present_is_known(restored, "app.a")
        each(restored, "ALTER SCHEMA app OWNER TO postgres",
             "CREATE TABLE app.b (id int)")
        assert as_of(restored, before, "app.a") == []
        assert as_of(restored, before, "app.b") == []
    db.execute(f"DROP DATABASE {copy} (FORCE)")


def test_it_is_for_the_owner(db, connect):
    [guest] = new_roles(db, "guest")
    db.execute(f"GRANT CREATE ON SCHEMA public TO {guest}")
    session = connect(guest)
    with pytest.raises(errors.InsufficientPrivilege):
        session.execute("SELECT mvbt.enable_schema_versioning('public')")
    session.execute("CREATE TABLE mvbt_versioned_schema (since timestamptz)")
    db.execute("CREATE TABLE t (id int)")
    assert versioned(db) == {}


def test_the_audit_trail_has_what_the_caller_may_read(db, connect):
    [clerk] = new_roles(db, "clerk")
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v int, pin int);
        CREATE TABLE u (a int); CREATE TABLE hidden (a int);
        ALTER TABLE u ENABLE ROW LEVEL SECURITY;
        CREATE POLICY small ON u USING (a < 5);
        GRANT SELECT ON t, u TO {clerk};
        SELECT mvbt.enable_versioning('t', omit => '{{pin}}');
        SELECT mvbt.enable_schema_versioning('public')""")
    db.execute("INSERT INTO t VALUES (1, 1, 1)")
    since = moment(db)
    db.execute("""SELECT mvbt.set_context('{"n": 1}'); UPDATE t SET v = 2;
                  INSERT INTO u VALUES (1), (9);
                  INSERT INTO hidden VALUES (3)""")
    query = ("SELECT role, context, tbl::text, op, key, old_row, new_row"
             " FROM mvbt.changes(%s) ORDER BY 3, 5")
    assert [row[1:3] for row in rows(db, query, [since])] == [
        ({"n": 1}, name) for name in ["hidden", "t", "u", "u"]]
    assert rows(connect(clerk), query, [since]) == [
        ("postgres", None, "t", "UPDATE", {"id": 1}, {"id": 1, "v": 1},
         {"id": 1, "v": 2}),
        ("postgres", None, "u", "INSERT", {"a": 1}, None, {"a": 1})]
    assert rows(connect(clerk),
                "SELECT FROM t_changes() WHERE context ->> 'n' = '1'") == []
    with pytest.raises(errors.ObjectNotInPrerequisiteState):
        db.execute(query, ["2001-01-01"])


@pytest.mark.parametrize("how", ["", "CONCURRENTLY"])
def test_a_detached_partition_is_versioned(app, how):
    app.execute("INSERT INTO parts VALUES (1)")
    before = moment(app)
    app.execute(f"ALTER TABLE parts DETACH PARTITION part {how}")
    then = moment(app)
    app.execute("DELETE FROM part")
    assert rows(app, "SELECT * FROM part_as_of(%s)", [then]) == [(1,)]
    assert rows(app, "SELECT * FROM parts_as_of(%s)", [then]) == []
    assert rows(app, "SELECT * FROM parts_as_of(%s)", [before]) == [(1,)]
    with pytest.raises(errors.Error, match="complete"):
        rows(app, "SELECT * FROM part_as_of(%s)", [before])


def test_undo_names_the_table_that_is_gone(app):
    app.execute("INSERT INTO link VALUES (1, 2)")
    stamp = value(app, "SELECT max(stamp) FROM mvbt.commits")
    app.execute("DROP TABLE link")
    with pytest.raises(errors.ObjectNotInPrerequisiteState,
                       match="(?s)the commit at 2.*link_history"):
        app.execute("SELECT mvbt.revert_commits(%s)", [[stamp]])
