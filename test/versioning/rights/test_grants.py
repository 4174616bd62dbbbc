"""Nobody reads more of the past than of the present."""

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.versioned import assert_present_is_known, client, each, new_roles

NOTES = """CREATE TABLE t (id int PRIMARY KEY, author name);
           INSERT INTO t VALUES (1, 'somebody'), (2, 'nobody')"""


def readable(session, schema="public"):
    """The rows that it gets from the history and all that goes with it."""
    found = []
    for [name] in rows(session, "SELECT relname FROM pg_class WHERE relkind IN"
                                " ('r', 'p') AND relname ~ '^t_history'"):
        try:
            found += rows(session, f"TABLE {schema}.{name}")
        except errors.InsufficientPrivilege:
            pass
    return found


def versions(session, history="t_history"):
    return value(session, f"SELECT count(id) FROM {history}")


@pytest.mark.parametrize("ending", [
    "DROP EXTENSION mvbt CASCADE", "DROP SCHEMA mvbt CASCADE",
    "DROP TRIGGER mvbt_versioning ON t",
    "DROP TRIGGER mvbt_guard ON t_history", "DROP TABLE t CASCADE"])
def test_a_history_that_is_left_behind_is_its_owners(db, connect, ending):
    [name] = new_roles(db, "reader")
    each(db, NOTES, f"GRANT SELECT ON t TO {name}",
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 month')")
    reader = connect(name)
    assert readable(reader)
    connect().execute(ending)
    assert not readable(reader)
    assert versions(db) == 2


def test_partitions_show_nothing_under_row_security(db, connect):
    [name] = new_roles(db, "auditor")
    each(db, NOTES, f"GRANT pg_read_all_data TO {name}",
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 s')")
    auditor = connect(name)
    assert readable(auditor)
    each(db, "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
         "SELECT pg_sleep(1.1)", "UPDATE t SET author = 'x'")
    assert not readable(auditor)


@pytest.mark.parametrize("jobs", ["-j1", "-j3"])
def test_default_privileges_add_nothing_to_a_restore(server, db, tmp_path,
                                                     jobs):
    [name], copy = new_roles(db, "reader"), f"{db.info.dbname}_copy"
    each(db, NOTES, "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 month')",
         f"CREATE DATABASE {copy} TEMPLATE template0")
    client(server, "pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    with server.connect(copy) as owner, server.connect(copy, name) as reader:
        owner.execute("ALTER DEFAULT PRIVILEGES IN SCHEMA public"
                      f" GRANT ALL ON TABLES TO {name}")
        client(server, "pg_restore", "--no-acl", jobs, "-d", copy,
               tmp_path / "dump")
        assert not readable(reader)
        assert not value(reader, "SELECT has_table_privilege("
                                 "'t_history_coverage', 'INSERT')")
        assert_present_is_known(owner)
    db.execute(f"DROP DATABASE {copy} (FORCE)")


def test_the_tables_schema_guards_a_history_elsewhere(server, db, connect):
    clerk, staff = new_roles(db, "clerk", "staff")
    each(db, "CREATE SCHEMA payroll; CREATE SCHEMA audit;"
             "GRANT USAGE ON SCHEMA audit TO PUBLIC",
         "SET search_path = payroll", NOTES, "GRANT SELECT ON t TO PUBLIC",
         "SELECT mvbt.enable_versioning('t', history_schema => 'audit')")

    def copies():
        """COPY in a new session runs none of our code."""
        try:
            with connect(clerk).cursor().copy(
                    "COPY audit.t_history TO STDOUT") as copy:
                return bool(list(copy))
        except errors.InsufficientPrivilege:
            return False

    for statement, may_read in [
            ("SELECT", False),
            (f"GRANT USAGE ON SCHEMA payroll TO {clerk}", True),
            (f"REVOKE USAGE ON SCHEMA payroll FROM {clerk}", False),
            (f"GRANT {staff} TO {clerk};"
             f"ALTER SCHEMA payroll OWNER TO {staff}", True),
            (f"REVOKE {staff} FROM {clerk}", False),
            ("ALTER TABLE t SET SCHEMA public", True),
            ("ALTER TABLE public.t SET SCHEMA payroll", False)]:
        db.execute(statement)
        assert bool(readable(connect(clerk), "audit")) == may_read, statement
        assert copies() == may_read, statement


@pytest.mark.parametrize("change", ["REVOKE SELECT ON t FROM {}",
                                    "ALTER TABLE t ENABLE ROW LEVEL SECURITY"])
def test_a_stale_copy_of_the_rights_gives_nothing(db, connect, change):
    [name] = new_roles(db, "reader")
    each(db, NOTES, f"GRANT SELECT ON t TO {name}",
         "SELECT mvbt.enable_versioning('t')",
         "ALTER EVENT TRIGGER mvbt_command_end DISABLE", change.format(name))
    with pytest.raises(errors.InsufficientPrivilege):
        versions(connect(name))


@pytest.mark.parametrize("policy", [
    "CREATE POLICY open ON t_history USING (true)",
    "CREATE POLICY open ON t_history_open USING (true)",
    "ALTER POLICY mvbt_as_table ON t_history USING (true)"])
def test_no_policy_opens_a_history_further(db, policy):
    each(db, NOTES,
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 month')",
         "CREATE POLICY narrow ON t_history AS RESTRICTIVE USING (id = 1)")
    with pytest.raises(errors.InvalidTableDefinition):
        db.execute(policy)


def test_a_history_follows_to_a_role_whose_rights_are_not_inherited(db,
                                                                    connect):
    deployer, owner = new_roles(db, "deployer", "owner")
    db.execute(f"ALTER ROLE {deployer} NOINHERIT; GRANT {owner} TO {deployer};"
               f"GRANT CREATE ON SCHEMA public TO {deployer}, {owner}")
    session = connect(deployer)
    each(session, NOTES,
         "SELECT mvbt.enable_versioning('t', partition_interval => '1 month')",
         f"ALTER TABLE t OWNER TO {owner}")
    assert not readable(session)
    heir = connect(owner)
    heir.execute("DELETE FROM t WHERE id = 1")
    assert_present_is_known(heir)


def test_a_context_shows_to_those_who_may_see_all_that_it_changed(server, db,
                                                                  connect):
    [name] = new_roles(db, "clerk")
    each(db, NOTES, "CREATE TABLE u (LIKE t INCLUDING ALL)",
         "SELECT mvbt.enable_versioning('t'), mvbt.enable_versioning('u')",
         f"GRANT ALL ON t TO {name}; GRANT INSERT ON u TO {name}")
    clerk = connect(name)
    clerk.execute("""SET application_name = 'hush';
                     SELECT mvbt.set_context('"hush"');
                     DELETE FROM t; INSERT INTO u VALUES (1)""")
    for statement, may_see in [
            ("SELECT", False), (f"GRANT SELECT (id) ON u TO {name}", False),
            (f"GRANT SELECT (author) ON u TO {name}", True),
            ("CREATE SCHEMA s; ALTER TABLE u SET SCHEMA s", False),
            ("ALTER TABLE s.u SET SCHEMA public", True),
            ("ALTER TABLE u ENABLE ROW LEVEL SECURITY", False),
            ("SELECT mvbt.disable_versioning('u')", False)]:
        db.execute(statement)
        for source in ["mvbt.commits", "mvbt.visible_commits", "t_changes()",
                       "mvbt.commits_to_dump()"]:
            assert value(clerk, f"SELECT bool_or(c::text ~ 'hush')"
                                f" FROM {source} c") == may_see, statement
