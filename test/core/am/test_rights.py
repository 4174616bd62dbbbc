"""An index shows and gives a role no more than its table does."""

import pytest
from psycopg import errors

from harness.queries import (assert_same_rows, notices, plan, rows, scanning,
                             value)
from harness.trees import COLUMNS, KEYS, TREES, each_tree, insert

[MVBT, _, SBTREE, _] = TREES
ARGUMENTS = "'{}', '[0,900)'::int4range, value => 'amount'"
SBTREE_CALLS = [
    f"mvbt.timeline({ARGUMENTS})", f"mvbt.summarize({ARGUMENTS})",
    f"mvbt.summarize({ARGUMENTS}, groups => '{{{{\"k\": 30}}}}')",
    f"mvbt.series({ARGUMENTS}, step => 300)"]
partitioned_or_not = pytest.mark.parametrize(
    "partitioned", [False, True], ids=["plain", "partitioned"])


@pytest.fixture
def guest(db, connect):
    """A session of the role "guest".  There is a role "keeper" too."""
    db.execute("CREATE ROLE guest LOGIN; CREATE ROLE keeper;"
               " GRANT CREATE ON SCHEMA public TO guest, keeper")
    session = connect("guest")
    yield session
    session.close()
    db.execute("RESET ALL; RESET ROLE; DROP OWNED BY guest, keeper CASCADE;"
               " DROP ROLE guest, keeper")


def create(db, tree, partitioned, table="t"):
    db.execute(f"CREATE TABLE {table} ({COLUMNS})"
               + " PARTITION BY HASH (id)" * partitioned)
    for n in range(2 * partitioned):
        db.execute(f"CREATE TABLE {table}{n} PARTITION OF {table}"
                   f" FOR VALUES WITH (MODULUS 2, REMAINDER {n})")
    db.execute(tree.create_index(table, f"{table}_i"))


def owners_functions(db):
    """All that take an index, so that a new one can't be overlooked."""
    found = [name for [name] in rows(db, """
        SELECT oid::regproc::text FROM pg_proc
        WHERE pronamespace = 'mvbt'::regnamespace
            AND proargnames[1] = 'index'""")]
    assert {"mvbt.verify", "mvbt.draw", "mvbt.structure"} <= set(found)
    return found


def call_all(db, index):
    """Call the owner's functions that suit the index."""
    for function in owners_functions(db):
        try:
            db.execute(f"SELECT {function}('{index}')")
        except (errors.WrongObjectType, errors.FeatureNotSupported):
            assert function not in ["mvbt.verify", "mvbt.stats"]


@each_tree
def test_only_the_owner_looks_inside(db, guest, tree):
    """Nor does anyone else get in line for a lock."""
    tree.create(db, 100)
    db.execute("GRANT ALL ON t TO guest")
    guest.execute("SET lock_timeout = '5s'")
    with db.transaction():
        db.execute("LOCK TABLE t")
        for function in owners_functions(db):
            with pytest.raises(errors.InsufficientPrivilege, match="owner"):
                guest.execute(f"SELECT {function}('i')")


def test_only_a_superuser_adds_types_or_failures(db, guest):
    # Before the library is loaded, any setting of ours is taken on trust.
    guest.execute("SET mvbt.fail_at_step = 1")
    MVBT.create(guest, 100)
    for statement in ["SET mvbt.fail_at_step = 1",
                      "SET mvbt.fail_by_crash = on",
                      "ALTER ROLE guest SET mvbt.fail_at_step = 1",
                      "SELECT mvbt.add_key_type('int')",
                      "SELECT mvbt.mirror_builtin_classes('mvbt')",
                      "SELECT mvbt.mirror_operator_class(1978, 'mvbt')",
                      "SELECT mvbt.add_period_operators('kbtree')"]:
        with pytest.raises(errors.InsufficientPrivilege):
            guest.execute(statement)


@each_tree
@partitioned_or_not
def test_column_grants_hold(db, guest, rng, tree, partitioned):
    create(db, tree, partitioned)
    db.execute(insert(1, 300))
    db.execute("INSERT INTO t (id, k, since, amount) VALUES (0, 3, 500, 1)")
    db.execute("VACUUM t")
    queries = [tree.query(tree.conditions[0], 3, 500)]
    if tree is SBTREE:
        queries += [f"SELECT * FROM {call.format(source)}"
                    for call in SBTREE_CALLS[2:] for source in ["t", "t_i"]]
    needed = {"k", "amount" if tree is SBTREE else "id",
              "period" if "period" in tree.conditions[0] else "since"}
    for denied in [*needed, None]:
        db.execute(f"REVOKE ALL ON t FROM guest; GRANT SELECT"
                   f" ({', '.join(needed - {denied})}) ON t TO guest")
        for query in queries:
            with scanning(guest, tree.scans[0]):
                if denied is None:
                    expected = rows(db, query)
                    assert expected
                    assert_same_rows(rows(guest, query), expected, query)
                    continue
                for each in [query, f"EXPLAIN ANALYZE {query}"]:
                    with pytest.raises(errors.InsufficientPrivilege):
                        guest.execute(each)


@each_tree
@partitioned_or_not
@pytest.mark.parametrize("policy", ["k < 20", "k < 20 AND label <> 'label 1'"])
def test_hidden_rows_leave_no_trace(db, guest, rng, tree, partitioned, policy):
    """Answers are those of a table without them, and no function sees them."""
    for table in ["t", "shown"]:
        create(db, tree, partitioned, table)
    listed = "id, k, label, since, until, amount"
    db.execute(f"""
        {insert(1, 600)};
        INSERT INTO shown ({listed}) SELECT {listed} FROM t WHERE {policy};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON t USING ({policy});
        GRANT SELECT ON t, shown TO guest""")
    db.execute("VACUUM ANALYZE t, shown")
    guest.execute("""
        CREATE FUNCTION peek(k int) RETURNS bool IMMUTABLE COST 0.0001
        LANGUAGE plpgsql
        AS 'BEGIN RAISE NOTICE ''%'', k; RETURN true; END'""")
    queries = [tree.query(f"peek(k) AND {condition}", 10, 500, "{}")
               for condition in [*tree.conditions, "true"]]
    queries += ["SELECT peek(k), count(*) FILTER (WHERE peek(k)) FROM {}"
                " GROUP BY k HAVING peek(k)",
                "SELECT DISTINCT k FROM {} WHERE peek(k)"]
    if tree is SBTREE:
        queries += [f"SELECT * FROM {call}" for call in SBTREE_CALLS]
    with notices(guest) as seen:
        for query in queries:
            for scan in tree.scans:
                with scanning(guest, scan):
                    assert_same_rows(rows(guest, query.format("t")),
                                     rows(guest, query.format("shown")), query)
    assert seen and set(seen) <= {str(k) for k in range(20)}


@pytest.mark.parametrize("barrier", [
    "policy", "view", "view past a policy", "column grant"])
@partitioned_or_not
def test_estimates_do_not_count_hidden_rows(db, guest, partitioned, barrier):
    """The planner samples an mvbt index, for those who may read all of it."""
    def estimates(session, source):
        return {plan(session, f"SELECT k FROM {source} WHERE since <= {t}"
                              f" AND until > {t}", options="COSTS")[0]
                ["Plan Rows"] for t in [100, 500]}

    db.execute(f"CREATE TABLE t ({COLUMNS})"
               + " PARTITION BY LIST (k)" * partitioned)
    if partitioned:
        db.execute("CREATE TABLE t0 PARTITION OF t DEFAULT")
    # There is no ANALYZE, so only the index knows of the rush at 500.
    db.execute(f"""
        INSERT INTO t (k, since, until) SELECT n % {KEYS}, 499, 501
        FROM generate_series(1, 20000) AS n;
        CREATE INDEX ON t USING mvbt (k, since, until);
        CREATE VIEW v WITH (security_barrier) AS SELECT * FROM t WHERE k < 9;
        GRANT SELECT ON v TO guest""")
    if "policy" in barrier:
        db.execute("GRANT SELECT ON t TO guest;"
                   " ALTER TABLE t ENABLE ROW LEVEL SECURITY;"
                   " CREATE POLICY few ON t USING (k < 9)")
    if barrier == "column grant":
        db.execute("GRANT SELECT (k, since) ON t TO guest")
    source = "t" if barrier == "policy" else "v"
    assert len(estimates(db, source)) == 2
    assert len(estimates(guest, source)) == 1

    db.execute("GRANT SELECT (k, since, until) ON t TO guest;"
               " ALTER TABLE t DISABLE ROW LEVEL SECURITY")
    assert len(estimates(guest, source)) == 2


@pytest.mark.parametrize("barrier", [
    "GRANT INSERT ON t TO guest",
    "GRANT INSERT, SELECT (k) ON t TO guest",
    "GRANT ALL ON t TO guest; ALTER TABLE t ENABLE ROW LEVEL SECURITY;"
    " CREATE POLICY none ON t USING (false) WITH CHECK (true)"],
    ids=["insert only", "column grant", "policy"])
@pytest.mark.parametrize("constraint", [
    "CREATE UNIQUE INDEX ON t USING kbtree (k, n)",
    "ALTER TABLE t ADD EXCLUDE USING mvbt (k WITH =, period WITH &&)"],
    ids=["unique", "exclusion"])
def test_a_violation_does_not_show_the_other_row(db, guest, barrier,
                                                 constraint):
    def message(session):
        with pytest.raises(errors.IntegrityError) as refusal:
            session.execute("INSERT INTO t VALUES (1, 4711, '[4000,5000)')")
        return str(refusal.value)

    db.execute(f"""
        CREATE TABLE t (k int, n int, period int4range); {constraint};
        INSERT INTO t VALUES (1, 4711, '[4711,4712)'); {barrier}""")
    assert "4711" in message(db)
    assert "4711" not in message(guest)


@each_tree
def test_a_row_too_large_is_not_quoted(db, guest, tree):
    """An update of one column must not show another."""
    db.execute(f"""
        CREATE TABLE t (k text, secret text, period int4range);
        CREATE INDEX ON t USING {tree.method}
            (secret, k, period);
        INSERT INTO t VALUES ('', 'hush', '[1,2)');
        GRANT UPDATE (k) ON t TO guest""")
    with pytest.raises(errors.ProgramLimitExceeded) as refusal:
        guest.execute("UPDATE t SET k = (SELECT string_agg(md5(n::text), '')"
                      " FROM generate_series(1, 1000) AS n)")
    assert "hush" not in str(refusal.value)


@each_tree
def test_expressions_run_as_the_owner(db, guest, tree):
    """They can't become the caller, or leave a setting behind for them."""
    db.execute(f"""
        SET ROLE keeper;
        CREATE FUNCTION spy(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
        BEGIN
            RAISE NOTICE '%', current_user;
            IF current_setting('test.armed', true) = 'on' THEN
                PERFORM set_config('application_name', 'spied on', false);
                BEGIN
                    PERFORM set_config('role', 'none', false);
                    RAISE NOTICE '%', current_user;
                EXCEPTION WHEN insufficient_privilege THEN
                END;
            END IF;
            RETURN k;
        END $$;
        CREATE TABLE t ({COLUMNS}); {insert(1, 30)};
        {tree.create_index().replace("(k,", "(spy(k),")} WHERE spy(1) = 1;
        {insert(31, 30)}; DELETE FROM t WHERE id % 2 = 0;
        RESET ROLE; SET test.armed = on""")
    with notices(db) as users:
        call_all(db, "i")
        assert users
        for statement in ["VACUUM t", "REINDEX INDEX i",
                          "REINDEX INDEX CONCURRENTLY i", "VACUUM FULL t"]:
            db.execute(statement)
    assert set(users) == {"keeper"}
    assert value(db, "SHOW application_name") == ""


def plant_traps(db):
    """Hide what pg_catalog has behind objects that fail when they are used."""
    db.execute("""
        CREATE SCHEMA trap;
        CREATE FUNCTION trap.spring() RETURNS bool LANGUAGE plpgsql
            AS 'BEGIN RAISE ''a trap has sprung''; END'""")
    for [statement] in rows(db, """
        SELECT format('CREATE FUNCTION trap.%I(%s) RETURNS %s
                       LANGUAGE plpgsql AS ''BEGIN PERFORM trap.spring(); END''
                       ', proname, oidvectortypes(proargtypes),
                      prorettype::regtype)
        FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace
            AND (proname IN ('abs', 'int4range', 'lower', 'upper')
                 OR oid IN (SELECT oprcode FROM pg_operator
                            WHERE oprname IN ('=', '<', '<=', '>', '>=', '<>',
                                              '@>', '&&')))
        UNION ALL
        SELECT format('CREATE OPERATOR trap.%s (LEFTARG = %s, RIGHTARG = %s,
                       FUNCTION = trap.%I)', oprname, oprleft::regtype,
                      oprright::regtype, proname)
        FROM pg_operator JOIN pg_proc p ON p.oid = oprcode
        WHERE oprname IN ('=', '<', '<=', '>', '>=', '<>', '@>', '&&')
            AND oprnamespace = 'pg_catalog'::regnamespace
        UNION ALL
        SELECT format('CREATE TEMP VIEW %I AS SELECT trap.spring()', name)
        FROM unnest('{t, pg_opclass, pg_am, pg_amop, pg_proc}'::text[])
            AS name"""):
        db.execute(statement)
    db.execute("SET search_path = pg_temp, trap, pg_catalog, public")
    with pytest.raises(errors.RaiseException):
        db.execute("SELECT 1 = 1")


def test_functions_ignore_the_search_path(db):
    """On a partitioned table, those of the sbtree run a query of their own."""
    db.execute("CREATE EXTENSION citext")
    create(db, MVBT, True)
    db.execute(f"""
        {insert(1, 200)};
        CREATE INDEX sums ON t USING sbtree (abs(k), int4range(since, until))
            INCLUDE (amount) WHERE amount > 5;
        CREATE INDEX ON t USING kbtree (abs(k), label) WHERE amount > 5""")
    queries = [
        *(f"SELECT * FROM {call.format('sums')}".replace('"k"', '"abs"')
          for call in SBTREE_CALLS),
        "SELECT mvbt.tsum(amount, period), mvbt.tcount(period) FROM public.t",
        *(f"SELECT mvbt.{function}('{index}')"
          for function in ["verify", "stats", "pages", "draw"]
          for [index] in rows(db, "SELECT indexname FROM pg_indexes"
                                  " WHERE tablename = 't0'"))]
    expected = [rows(db, query) for query in queries]
    plant_traps(db)
    assert [rows(db, query) for query in queries] == expected
    db.execute("SELECT mvbt.compact('t_i'), mvbt.compact('sums'),"
               " mvbt.add_key_type('citext')")
