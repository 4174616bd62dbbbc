"""A policy reads the parents of a version as they were in its time."""

import pytest
from psycopg import errors

from harness.queries import JOIN_METHODS, plan, rows, settings
from harness.versioned import moment, not_complete

ONE, TWO = TENANTS = ["pg_monitor", "pg_signal_backend"]
TABLES = """
    CREATE TABLE members (tenant name, member name);
    CREATE TABLE customers (id int PRIMARY KEY, tenant name);
    CREATE TABLE orders (
        gone int, id int PRIMARY KEY, region int NOT NULL DEFAULT 1,
        tenant name, customer int REFERENCES customers, seen int, card text,
        UNIQUE (region, id)) {split};
    CREATE TABLE lines (
        gone int, id int PRIMARY KEY, region int DEFAULT 1, order_id int,
        amount int, {key} ON DELETE CASCADE) {split};
    ALTER TABLE orders DROP gone"""
PLAIN_KEY = "FOREIGN KEY (order_id) REFERENCES orders"
LONG_KEY = "FOREIGN KEY (region, order_id) REFERENCES orders (region, id)"
OWN = "tenant = current_user"
EXISTS = "EXISTS (SELECT * FROM orders o WHERE o.id = order_id)"
JOINED = """EXISTS (SELECT FROM orders o JOIN members m USING (tenant)
                    WHERE o.id = order_id AND member = current_user)"""

# For each spelling: the policy of lines, and what else differs
SPELLINGS = {
    "exists": (EXISTS, {}),
    "in": ("order_id IN (SELECT id FROM orders)", {}),
    "any": ("order_id = ANY (ARRAY(SELECT id FROM orders))", {}),
    "aggregate": ("ARRAY[order_id] <@ (SELECT array_agg(id) FROM orders)", {}),
    "scalar": ("(SELECT tenant FROM orders o WHERE o.id = order_id)"
               " = current_user", {"orders": "true"}),
    "negated": ("order_id NOT IN (SELECT id FROM orders"
                " WHERE tenant <> current_user)", {"orders": "true"}),
    "cast": ("amount < 0 OR order_id::text IN"
             " (SELECT id::text FROM orders GROUP BY id)", {}),
    "branches": ("""EXISTS (SELECT FROM orders o WHERE (o.region = 1 OR false)
        AND (o.id = order_id OR o.id = -order_id))""", {}),
    "members": (JOINED, {"orders": "true"}),
    "members first": ("""EXISTS (
        SELECT FROM members WHERE member = current_user AND tenant IN
            (SELECT tenant FROM orders o WHERE o.id = order_id))""",
                      {"orders": "true"}),
    "view": (f"order_id IN (SELECT id FROM all_orders WHERE {OWN})", {}),
    "with": ("""order_id IN (WITH mine AS MATERIALIZED (SELECT id FROM orders)
                SELECT id FROM mine UNION SELECT -1)""", {}),
    "grandparent": ("order_id IN (SELECT id FROM orders)",
                    {"orders": "customer IN (SELECT id FROM customers)"}),
    "joined grandparent": ("""EXISTS (
        SELECT FROM orders o JOIN customers c ON c.id = o.customer
        WHERE o.id = order_id)""", {"orders": "true"}),
    "composite": ("(region, order_id) IN (SELECT region, id FROM orders)",
                  {"key": LONG_KEY}),
    "unique part": (EXISTS, {"key": LONG_KEY}),
    "partitioned": (EXISTS, {"split": "PARTITION BY HASH (id)"}),
}
CHANGES = [
    f"""INSERT INTO customers VALUES (1, '{ONE}'), (2, '{TWO}');
        INSERT INTO orders (id, tenant, customer) VALUES
            (1, '{ONE}', 1), (2, '{ONE}', 1), (3, '{TWO}', 2);
        INSERT INTO lines (id, order_id, amount) VALUES
            (1, 1, 10), (2, 2, 20), (3, 3, 30), (4, 2, 40)""",
    "UPDATE lines SET amount = amount + 1 WHERE id < 4",
    "DELETE FROM orders WHERE id = 1",
    f"""INSERT INTO orders (id, tenant, customer) VALUES (1, '{TWO}', 2);
        INSERT INTO lines (id, order_id, amount) VALUES (5, 1, 50)""",
    f"UPDATE orders SET tenant = '{TWO}', customer = 2 WHERE id = 2",
    "UPDATE lines SET amount = amount + 1 WHERE id = 2",
    f"UPDATE customers SET tenant = '{ONE}' WHERE id = 2",
    "DELETE FROM lines WHERE id = 3",
]


def create(db, policy=EXISTS, orders=OWN, key=PLAIN_KEY, split="",
           versioned=("customers", "orders", "lines")):
    db.execute(TABLES.format(key=key, split=split))
    for table in ["orders", "lines"] if split else []:
        for n in range(2):
            db.execute(f"CREATE TABLE {table}_{n} PARTITION OF {table}"
                       f" FOR VALUES WITH (MODULUS 2, REMAINDER {n})")
    db.execute(f"""
        CREATE VIEW all_orders AS SELECT * FROM orders;
        INSERT INTO members VALUES ('{ONE}', '{ONE}'), ('{TWO}', '{TWO}');
        GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC;
        GRANT USAGE ON SCHEMA mvbt TO PUBLIC;
        GRANT EXECUTE ON FUNCTION mvbt.travel_to TO PUBLIC""")
    for table, condition in [("customers", OWN), ("orders", orders),
                             ("lines", policy)]:
        db.execute(f"""ALTER TABLE {table} ENABLE ROW LEVEL SECURITY;
                       CREATE POLICY own ON {table} USING ({condition})""")
    for table in versioned:
        options = ", ignore => '{seen}', omit => '{card}'" * (
            table == "orders") + ", partition_interval => '1 day'" * (
            split != "")
        db.execute(f"SELECT mvbt.enable_versioning('{table}'{options})")


def ask(db, role, query, at=None):
    with db.transaction():
        db.execute(f"SET LOCAL ROLE {role}")
        if at:
            db.execute("SELECT mvbt.travel_to(%s)", [at])
        return sorted(rows(db, query))


def live(db, query="SELECT id, amount FROM lines", changes=CHANGES):
    """Make the changes.  Returns what each tenant saw after each."""
    seen = {role: {} for role in TENANTS}
    for change in changes:
        db.execute(change)
        at = moment(db)
        for role in TENANTS:
            seen[role][at] = ask(db, role, query)
    db.execute("CREATE TABLE moments AS SELECT unnest(%s) AS at",
               [list(seen[ONE])])
    db.execute("GRANT SELECT, UPDATE ON moments TO PUBLIC")
    return seen


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_past_is_what_the_policy_showed(db, spelling):
    policy, options = SPELLINGS[spelling]
    create(db, policy, **options)
    for role, seen in live(db).items():
        for at, lines in seen.items():
            assert ask(db, role, "SELECT id, amount FROM lines", at) == lines
            for source in [f"lines_as_of('{at}')",
                           f"lines_during('[{at},{at}]')"]:
                assert ask(db, role,
                           f"SELECT id, amount FROM {source}") == lines
        assert ask(db, role, "SELECT at, id, amount"
                             " FROM moments, lines_as_of(at)") == [
            (at, *line) for at, lines in seen.items() for line in lines]

        ever = {line for lines in seen.values() for line in lines}
        for query in ["id, amount FROM lines_history",
                      "id, amount FROM lines_during('(,)')",
                      "id, (old_row).amount FROM lines_changes()"
                      " WHERE op <> 'INSERT'",
                      "id, (new_row).amount FROM lines_changes()"
                      " WHERE op <> 'DELETE'"]:
            found = set(ask(db, role, f"SELECT {query}"))
            assert found and found <= ever, query
        assert ask(db, role, "SELECT id, amount FROM lines_history"
                             " WHERE sys_to IS NULL") == lines


@pytest.mark.parametrize("query", [
    "SELECT at, id, amount FROM moments LEFT JOIN lines_as_of(at) ON true",
    "SELECT at, id, amount FROM moments, lines_as_of(at) FOR SHARE OF moments",
    "SELECT at, id, amount FROM moments, lines_as_of(at) WITH ORDINALITY",
    "SELECT at, (l).id, (l).amount FROM"
    " (SELECT at, lines_as_of(at) AS l FROM moments) s",
    "SELECT at, id, amount FROM moments,"
    " lines_during(tstzrange(at, at, '[]'))",
    "SELECT at, id, amount FROM (SELECT at, n FROM moments,"
    " generate_series(1, 5) n OFFSET 0) m JOIN lines_as_of(at) ON id = n",
    "SELECT at, id, amount FROM (VALUES (1)) v LEFT JOIN"
    " (SELECT coalesce(at, now()) AS at FROM moments) m ON true,"
    " lines_as_of(at)",
    "SELECT at, l.id, amount FROM moments, orders_as_of(at) o"
    " JOIN lines_as_of(at) l ON order_id = o.id",
    "SELECT at, id, amount FROM moments, LATERAL (SELECT * FROM lines_history"
    " WHERE at >= sys_from AND (sys_to IS NULL OR at < sys_to)) l",
], ids=range(9))
def test_a_time_from_another_table(db, query):
    create(db)
    for role, seen in live(db).items():
        expected = [(at, *line) for at in seen for line in seen[at]]
        for method in JOIN_METHODS:
            with settings(db, **{f"enable_{method}": "off"}):
                found = ask(db, role, f"SELECT * FROM ({query}) q"
                                      " WHERE id IS NOT NULL")
            assert found == expected


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
def test_an_unknown_time_from_another_table(db, join):
    create(db)
    live(db)
    db.execute("INSERT INTO moments VALUES ('2001-01-01')")
    query = f"SELECT id FROM moments {join} lines_as_of(at) ON id = 2"
    assert ask(db, ONE, f"SELECT count(id) FROM ({query}"
                        " WHERE at > '2002-01-01') q") == [(4,)]
    with not_complete():
        ask(db, ONE, query)


def test_changes_and_periods(db):
    create(db)
    times = list(live(db)[ONE])
    changes = "SELECT op, (new_row).amount FROM lines_changes() WHERE id = 2"
    assert ask(db, ONE, changes) == [("INSERT", 20), ("UPDATE", 21)]
    assert ask(db, TWO, changes) == [("UPDATE", 22)]
    diff = f"SELECT op, id FROM lines_diff('{times[0]}', '{times[3]}')"
    assert ask(db, ONE, diff) == [("DELETE", 1), ("UPDATE", 2)]
    assert ask(db, TWO, diff) == [("INSERT", 5), ("UPDATE", 3)]
    during = f"SELECT amount FROM lines_during('[,{times[3]}]')"
    assert ask(db, ONE, during) == [(10,), (11,), (20,), (21,), (40,)]
    assert ask(db, TWO, during) == [(30,), (31,), (50,)]


def test_a_table_that_is_its_own_parent(db):
    db.execute("""
        CREATE TABLE folders (id int PRIMARY KEY, tenant name,
                              parent int REFERENCES folders ON DELETE CASCADE);
        CREATE VIEW all_folders AS SELECT * FROM folders;
        GRANT SELECT ON folders, all_folders TO PUBLIC;
        ALTER TABLE folders ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON folders USING (tenant = current_user OR EXISTS (
            WITH RECURSIVE above AS (
                SELECT * FROM all_folders f WHERE f.id = folders.parent
                UNION ALL
                SELECT f.* FROM all_folders f, above WHERE f.id = above.parent)
            SELECT FROM above WHERE tenant = current_user));
        SELECT mvbt.enable_versioning('folders')""")
    seen = live(db, "SELECT id FROM folders", [
        f"INSERT INTO folders VALUES (1, '{ONE}', NULL), (2, NULL, 1),"
        " (3, NULL, 2)", f"UPDATE folders SET tenant = '{TWO}' WHERE id = 1",
        "DELETE FROM folders WHERE id = 2"])
    for role in TENANTS:
        for at, ids in seen[role].items():
            assert ids == ask(db, role,
                              f"SELECT id FROM folders_as_of('{at}')")


@pytest.mark.parametrize("policy", [
    JOINED, "EXISTS (SELECT FROM orders o WHERE o.id = order_id"
            " AND is_member(tenant))"], ids=["join", "function"])
def test_members_are_those_of_today(db, policy):
    db.execute("""SET check_function_bodies = off;
        CREATE FUNCTION is_member(name) RETURNS bool LANGUAGE sql STABLE AS
        'SELECT count(*) > 0 FROM members
         WHERE tenant = $1 AND member = current_user'""")
    create(db, policy, orders="true")
    db.execute("ALTER TABLE members ADD PRIMARY KEY (tenant, member)")
    db.execute("SELECT mvbt.enable_versioning('members')")
    at, lines = next(iter(live(db)[ONE].items()))
    db.execute(f"UPDATE members SET member = 'pg_checkpoint'"
               f" WHERE member = '{ONE}'")
    for role, expected in [(ONE, []), ("pg_checkpoint", lines)]:
        assert ask(db, role, "SELECT id, amount FROM lines", at) == expected
        assert ask(db, role,
                   f"SELECT id, amount FROM lines_as_of('{at}')") == expected


def test_a_part_of_a_key_asks_who_the_user_is(db):
    db.execute(f"""
        CREATE TABLE staff (team int, who name, PRIMARY KEY (team, who));
        CREATE TABLE notes (id int PRIMARY KEY, team int, author name,
                            FOREIGN KEY (team, author) REFERENCES staff);
        INSERT INTO staff VALUES (1, 'ada'), (1, '{ONE}');
        INSERT INTO notes VALUES (1, 1, 'ada');
        GRANT SELECT ON staff, notes TO PUBLIC;
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON notes USING
            (team IN (SELECT team FROM staff WHERE who = current_user));
        SELECT mvbt.enable_versioning('notes')""")
    db.execute(f"""DELETE FROM notes;
                   UPDATE staff SET who = '{TWO}' WHERE who = '{ONE}'""")
    assert ask(db, ONE, "SELECT id FROM notes_history") == []
    assert ask(db, TWO, "SELECT id FROM notes_history") == [(1,)]


def assert_refused(db, error, detail):
    at = moment(db)
    for query, travel in [("TABLE lines_history", None),
                          ("SELECT id FROM lines_as_of(now())", None),
                          ("SELECT id FROM lines_changes()", None),
                          ("TABLE lines", at)]:
        with pytest.raises(error, match=detail):
            ask(db, ONE, query, travel)


def test_a_parent_without_a_history_for_the_time(db):
    create(db, versioned=["lines"])
    db.execute(CHANGES[0])
    early = moment(db)
    assert_refused(db, errors.FeatureNotSupported, "has no history")

    db.execute("SELECT mvbt.enable_versioning('orders')")
    db.execute(CHANGES[1])
    assert len(ask(db, ONE, "SELECT id FROM lines_history")) == 5
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="orders"):
        ask(db, ONE, f"SELECT id FROM lines_as_of('{early}')")

    db.execute("SELECT mvbt.prune_history('orders', now())")
    assert len(ask(db, ONE, "SELECT id FROM lines_as_of(now())")) == 3
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="orders"):
        ask(db, ONE, "SELECT id FROM lines_history")


@pytest.mark.parametrize("column", ["seen", "card"])
@pytest.mark.parametrize("where", ["policy", "orders"])
def test_a_column_that_the_parent_does_not_record(db, column, where):
    create(db, **{where: f"{column} IS NULL" if where == "orders"
                  else EXISTS[:-1] + f" AND {column} IS NULL)"})
    assert_refused(db, errors.FeatureNotSupported, column)


@pytest.mark.parametrize("choice", [
    "o.region = 0 OR o.id = order_id",
    "CASE WHEN o.region = 0 THEN true ELSE o.id = order_id END"])
def test_a_parent_that_also_says_who_the_user_is(db, choice):
    """Whoever once had an order in region 0 could read all of that time."""
    create(db, f"EXISTS (SELECT FROM orders o WHERE {OWN} AND ({choice}))")
    assert_refused(db, errors.FeatureNotSupported, "some branches")


def test_a_policy_on_an_ignored_column(db):
    """The version would go on showing to those whom it has been taken from."""
    create(db, orders="seen IS NULL")
    db.execute(CHANGES[0])
    db.execute("UPDATE orders SET seen = 1")
    with pytest.raises(errors.FeatureNotSupported, match="seen"):
        ask(db, ONE, "SELECT id FROM orders_as_of(now())")


@pytest.mark.parametrize("policy", [
    "by_text(order_id)", "by_atomic(order_id)", "by_view(order_id)",
    "by_call(order_id + 0)", "by_execute(order_id)", "by_row(lines)",
    "order_id IN (SELECT listed())", "order_id IN (SELECT * FROM listed())",
    "order_id IN (TABLE copied)"])
def test_a_parent_behind_a_function(db, policy):
    create(db)
    db.execute(f"""
        CREATE FUNCTION by_text(int) RETURNS bool LANGUAGE sql STABLE
            AS 'SELECT true FROM members, public."orders" WHERE id = $1';
        CREATE FUNCTION by_atomic(int) RETURNS bool STABLE
            RETURN $1 IN (SELECT id FROM orders);
        CREATE FUNCTION by_view(n int) RETURNS bool LANGUAGE plpgsql AS
            'BEGIN PERFORM FROM ALL_ORDERS WHERE id = n; RETURN found; END';
        CREATE FUNCTION by_call(int) RETURNS bool RETURN by_text($1);
        CREATE FUNCTION by_execute(int) RETURNS bool LANGUAGE plpgsql AS
            $$BEGIN EXECUTE 'TABLE ord' || 'ers'; RETURN true; END$$;
        CREATE FUNCTION by_row(lines) RETURNS bool RETURN by_text($1.order_id);
        CREATE FUNCTION listed() RETURNS SETOF int LANGUAGE sql
            AS 'SELECT id FROM orders';
        CREATE MATERIALIZED VIEW copied AS SELECT id FROM orders;
        ALTER POLICY own ON lines USING ({policy})""")
    assert_refused(db, errors.FeatureNotSupported, "foreign key through")


def test_a_function_that_takes_the_key_but_asks_no_parent(db):
    create(db, versioned=["lines"])
    db.execute(f"""
        CREATE TABLE shares AS SELECT 1 AS orders, '{ONE}'::name AS who;
        CREATE FUNCTION shared(int) RETURNS bool LANGUAGE sql SECURITY DEFINER
            AS $$SELECT true FROM shares s -- not from orders
                 WHERE s.orders = $1 AND who = current_setting('role')$$;
        ALTER POLICY own ON lines USING (shared(order_id));
        {CHANGES[0]}""")
    assert ask(db, ONE, "SELECT id FROM lines_history") == [(1,)]


def test_a_time_that_changes_within_the_query(db):
    """It must not pair the versions of one time with another's parents."""
    create(db)
    times = list(live(db)[ONE])
    db.execute(f"""
        CREATE SEQUENCE calls; GRANT ALL ON calls TO PUBLIC;
        CREATE FUNCTION next() RETURNS int8 RETURN nextval('calls');
        CREATE FUNCTION wavering(int) RETURNS timestamptz LANGUAGE plpgsql
        STABLE AS $$BEGIN RETURN CASE WHEN (hashint8(next()) >> $1) & 3 > 0
            THEN '{times[0]}' ELSE '{times[3]}' END; END$$""")
    found = {row for n in range(200) for row in ask(
        db, TWO, f"SELECT amount FROM lines_as_of(wavering({n % 8}))")}
    assert (30,) in found and (10,) not in found


def test_cached_plans_views_and_copy(db):
    create(db)
    seen = live(db)
    at = list(seen[ONE])[1]
    db.execute(f"""
        PREPARE past (timestamptz) AS SELECT id, amount FROM lines_as_of($1);
        SET plan_cache_mode = force_generic_plan;
        CREATE VIEW own WITH (security_invoker) AS
            SELECT id, amount FROM lines_history;
        CREATE VIEW lent AS SELECT id, amount FROM lines_history;
        ALTER VIEW lent OWNER TO {TWO};
        GRANT SELECT ON own, lent TO PUBLIC""")
    db.execute("ALTER POLICY own ON orders USING"
               " (tenant = current_setting('role'))")
    for role in ["postgres", ONE, TWO, ONE]:
        found = ask(db, role, f"EXECUTE past ('{at}')")
        assert found == seen[role][at] if role in seen else len(found) == 4
    history = ask(db, ONE, "SELECT id, amount FROM lines_history")
    assert history == [(1, 10), (1, 11), (2, 20)]
    assert ask(db, ONE, "TABLE own") == ask(db, ONE, "TABLE lent") == history
    with settings(db, role=ONE), db.cursor().copy(
            "COPY lines_history (amount) TO STDOUT") as copy:
        assert sorted(copy.rows()) == [("10",), ("11",), ("20",)]


def test_columns_that_are_kept_for_the_owner(db):
    """Others then have their rights on the histories column by column."""
    create(db)
    db.execute("ALTER TABLE orders ADD gone int DEFAULT 1")
    seen = live(db)[ONE]
    db.execute("ALTER TABLE lines DROP gone; ALTER TABLE orders DROP gone")
    assert ask(db, ONE, "SELECT at, id, amount FROM"
                        " (SELECT * FROM moments, lines_as_of(at)) q") == [
        (at, *line) for at in seen for line in seen[at]]
    for at, lines in seen.items():
        assert ask(db, ONE, "SELECT id, amount FROM lines", at) == lines


def test_column_rights_hold_in_a_join(db):
    create(db)
    live(db)
    db.execute("REVOKE SELECT ON lines FROM PUBLIC;"
               " GRANT SELECT (id) ON lines TO PUBLIC")
    joined = "FROM moments, lines_as_of(at) l"
    assert ask(db, ONE, f"SELECT id {joined}")
    for query in [f"SELECT amount {joined}", f"SELECT l {joined}",
                  f"SELECT id {joined} WHERE amount > 10",
                  f"SELECT id {joined} ORDER BY amount",
                  f"SELECT id {joined}, generate_series(1, amount)",
                  f"SELECT max(amount) {joined}"]:
        with pytest.raises(errors.InsufficientPrivilege):
            ask(db, ONE, query)


@pytest.mark.parametrize("spelling", ["exists", "in", "any", "grandparent"])
def test_work_grows_with_the_rows(db, spelling):
    policy, options = SPELLINGS[spelling]
    create(db, policy, **options)
    db.execute(f"""
        INSERT INTO customers SELECT generate_series(1, 2000), '{ONE}';
        INSERT INTO orders (id, tenant, customer)
            SELECT id, tenant, id FROM customers;
        INSERT INTO lines (id, order_id) SELECT id, id FROM orders""")
    db.execute("""CREATE TABLE moments AS SELECT id, now() AS at FROM lines;
                  GRANT SELECT ON moments TO PUBLIC; ANALYZE""")
    for source in ["lines_history", "lines_as_of(now())",
                   "moments m JOIN lines_as_of(at) l ON l.id = m.id"]:
        with settings(db, role=ONE):
            nodes = plan(db, f"SELECT FROM {source}", options="ANALYZE")
        assert nodes[0]["Actual Rows"] == 2000
        assert sum(node["Actual Loops"] * (
            node["Actual Rows"] + node.get("Rows Removed by Filter", 0))
            for node in nodes) < 40 * 2000, source
