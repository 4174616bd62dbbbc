"""A time that a history does not cover is an error on every plan, if a row
reaches the history with it, and is none if the query removes that row."""

import itertools
from collections import Counter

import pytest
from psycopg import errors

from harness.marks import quick_and_long
from harness.queries import (JOIN_METHODS, PARALLEL, joined_by, plan, rows,
                             settings, value)
from harness.versioned import moment, not_complete

LONG_AGO = "timestamptz '2001-01-01'"

# Only the customer "old" has an order from before versioning.  The queries
# leave it out, or not, by {keep}.  They name the readers as {prices}(time).
BY_CUSTOMER = "orders o JOIN customers c ON c.id = o.customer AND {keep}"
QUERIES = [
    f"SELECT o.id, p.amount FROM {BY_CUSTOMER}"
    " JOIN {prices}(o.placed) p ON p.item = o.item",
    "SELECT o.id, p.amount FROM orders o, {prices}(o.placed) p, customers c"
    " WHERE p.item = o.item AND c.id = o.customer AND {keep}",
    "SELECT o.id, p.amount FROM orders o LEFT JOIN {prices}(o.placed) p"
    " ON p.item = o.item JOIN customers c ON c.id = o.customer WHERE {keep}",
    # An outer join's own condition keeps the row from the history.
    "SELECT o.id, p.amount FROM orders o JOIN customers c ON c.id = o.customer"
    " LEFT JOIN {prices}(o.placed) p ON p.item = o.item AND {keep}",
    f"SELECT o.id FROM {BY_CUSTOMER} LEFT JOIN {{prices}}(o.placed) p"
    " ON p.item = o.item WHERE p.item IS NULL",
    # The join is not on a column that an index has.
    f"SELECT o.id, p.item FROM {BY_CUSTOMER}"
    " JOIN {prices}(o.placed) p ON p.amount = o.item * 10",
    # No version at all is found.
    f"SELECT o.id FROM {BY_CUSTOMER}"
    " JOIN {prices}(o.placed) p ON p.item = o.item AND p.amount < 0",
    f"SELECT o.id FROM {BY_CUSTOMER} WHERE EXISTS"
    " (SELECT FROM {prices}(o.placed) p WHERE p.item = o.item)",
    f"SELECT o.id FROM {BY_CUSTOMER} WHERE NOT EXISTS"
    " (SELECT FROM {prices}(o.placed) p WHERE p.item = o.item)",
    f"SELECT o.id FROM {BY_CUSTOMER} WHERE o.item IN"
    " (SELECT item FROM {prices}(o.placed))",
    "SELECT o.id FROM orders o LEFT JOIN customers unused"
    " ON unused.id = o.customer WHERE o.customer IN"
    " (SELECT id FROM customers c WHERE {keep}) AND 50 <"
    " (SELECT amount FROM {prices}(o.placed) p WHERE p.item = o.item)",
    "SELECT o.id, p.amount FROM orders o, {prices}(o.placed) p"
    " WHERE p.item = o.item AND NOT EXISTS"
    " (SELECT FROM customers c WHERE c.id = o.customer AND NOT {keep})",
    "SELECT o.id, s.n FROM orders o, LATERAL (SELECT count(*) n FROM"
    " {prices}(o.placed) p WHERE p.item = o.item) s, customers c"
    " WHERE c.id = o.customer AND {keep}",
    "SELECT o.id, p.amount, q.amount FROM orders o"
    " LEFT JOIN {prices}(o.placed) p ON p.item = o.item"
    " LEFT JOIN {prices}(o.placed + '1 s') q ON q.item = p.item + 1"
    " JOIN customers c ON c.id = o.customer WHERE {keep}",
    # The time comes from two tables, and from the null side of a join.
    "SELECT o.id, p.amount FROM orders o, customers c,"
    " {prices}(o.placed + c.id * interval '1 s') p"
    " WHERE c.id = o.customer AND p.item = o.item AND {keep}",
    "SELECT c.id, p.amount FROM customers c LEFT JOIN (SELECT *,"
    " coalesce(placed, now()) t FROM orders) o ON o.customer = c.id"
    " LEFT JOIN {prices}(o.t) p ON p.item = o.item WHERE {keep}",
    "SELECT c.id, p.amount FROM customers c LEFT JOIN (orders o LEFT JOIN"
    " {prices}(o.placed) p ON p.item = o.item) ON o.customer = c.id"
    " WHERE {keep}",
    # Something else depends on what is looked up.
    f"SELECT o.id, n FROM {BY_CUSTOMER}, {{prices}}(o.placed) p,"
    " generate_series(o.item, p.item + 1) n WHERE p.item = o.item",
    f"SELECT o.id, d.id FROM {BY_CUSTOMER}"
    " JOIN {prices}(o.placed) p ON p.item = o.item"
    " FULL JOIN customers d ON d.id = p.amount",
    "SELECT o.id, (SELECT amount FROM {prices}(o.placed) p WHERE {keep}"
    " AND p.item = o.item) FROM orders o JOIN customers c ON c.id = customer",
    # Another condition costs more than the subquery.
    "SELECT o.id FROM orders o WHERE o.item NOT IN (SELECT item FROM"
    " {prices}(o.placed) p WHERE p.item = 7) AND (SELECT bool_and({keep})"
    " FROM customers c, customers d WHERE c.id + 0 = o.customer)",
    "SELECT o.id FROM orders o JOIN customers c ON c.id = o.customer WHERE"
    " 0 < (SELECT count(*) FROM {prices}(o.placed) p WHERE p.item = 7) AND"
    " (SELECT bool_and({keep} AND d.id <> -o.id) FROM customers d, customers)",
    # The cost of this one depends on a column's statistics.
    f"SELECT o.id FROM {BY_CUSTOMER} WHERE o.item NOT IN (SELECT item FROM"
    " {prices}(o.placed)) AND o.id <> ALL (array_fill(-c.id, ARRAY[1]))",
    # The join runs again for each row of an outer query.
    "SELECT c.id, (SELECT sum(p.amount) FROM orders o JOIN {prices}(o.placed)"
    " p ON p.item = o.item WHERE o.customer = c.id)"
    " FROM customers c WHERE {keep}",
    "SELECT n, (SELECT sum(p.amount) FROM"
    f" {BY_CUSTOMER} JOIN {{prices}}(o.placed) p ON p.item = o.item"
    " WHERE p.amount < n) FROM unnest('{{0, 50, 0, 900}}'::int[]) n",
]
CONSTANT_JOINS = [
    f"SELECT o.id, p.amount FROM orders o {kind} JOIN {{prices}}({{time}}) p"
    " ON p.item = o.item" for kind in ["INNER", "LEFT", "RIGHT", "FULL"]
] + [
    f"SELECT o.id FROM orders o WHERE o.id = 3 AND {kind} (SELECT FROM"
    " {prices}({time}) p WHERE p.item = o.item)"
    for kind in ["EXISTS", "NOT EXISTS"]
] + [
    "SELECT o.id, p.amount FROM orders o LEFT JOIN {prices}({time}) p"
    " USING (item) WHERE o.item = 3",
    "SELECT o.id, p.amount FROM orders o LEFT JOIN ((SELECT {time} t) m"
    " CROSS JOIN {prices}(m.t) p) USING (item)",
]


def shop(db, options=""):
    """Prices never change, so present(t) answers as prices_as_of(t) should."""
    db.execute(f"""
        CREATE TABLE prices (item int PRIMARY KEY, amount int);
        INSERT INTO prices SELECT i, i * 10 FROM generate_series(1, 60) i;
        SELECT mvbt.enable_versioning('prices' {options})""")
    db.execute(f"""
        CREATE FUNCTION present(timestamptz) RETURNS SETOF prices STABLE
            BEGIN ATOMIC SELECT * FROM prices WHERE $1 IS NOT NULL; END;
        CREATE TABLE customers (id int PRIMARY KEY, name text);
        INSERT INTO customers SELECT i, 'new' FROM generate_series(1, 20) i;
        INSERT INTO customers VALUES (21, 'old');
        CREATE TABLE orders (id int PRIMARY KEY, customer int, item int,
                             placed timestamptz);
        CREATE INDEX ON orders (item);
        CREATE INDEX ON orders (customer);
        INSERT INTO orders
            SELECT i, 1 + i % 20, i % 80, now() FROM generate_series(1, 150) i;
        INSERT INTO orders VALUES (151, 21, 999, {LONG_AGO});
        ANALYZE""")


def assert_refused(db, query):
    with not_complete():
        db.execute(query)
        pytest.fail(f"no error from {query}")


def assert_checked(db, query):
    kept = {"keep": "c.name = 'new'"}
    assert Counter(rows(db, query.format(prices="prices_as_of", **kept))) == \
        Counter(rows(db, query.format(prices="present", **kept))), query
    assert_refused(db, query.format(prices="prices_as_of",
                                    keep="c.name <> ''"))


def assert_constant(db, query):
    assert Counter(rows(db, query.format(prices="prices_as_of", time="now()"))
                   ) == Counter(rows(db, query.format(prices="present",
                                                      time="now()"))), query
    assert_refused(db, query.format(prices="prices_as_of", time=LONG_AGO))


@pytest.mark.parametrize("options", ["", ", partition_interval => '1 day'"])
def test_each_method_in_each_join(db, options):
    shop(db, options)
    for method, extra in itertools.product(JOIN_METHODS, [
            {}, {"enable_seqscan": False, "enable_sort": False},
            {"enable_indexscan": False, "enable_bitmapscan": False},
            {"geqo_threshold": 2}]):
        with settings(db, **joined_by(method), **extra):
            for query in QUERIES:
                assert_checked(db, query)
            for query in CONSTANT_JOINS:
                assert_constant(db, query)


@pytest.mark.parametrize("method", JOIN_METHODS)
def test_in_parallel(db, method):
    shop(db)
    with settings(db, **joined_by(method), **PARALLEL,
                  max_parallel_workers_per_gather=2):
        nodes = plan(db, QUERIES[0].format(prices="prices_as_of", keep="true"))
        assert nodes[0]["Node Type"] == "Gather"
        for query in QUERIES[:7]:
            assert_checked(db, query)
        for query in CONSTANT_JOINS[:4]:
            assert_constant(db, query)


@pytest.mark.parametrize("count", [1, 20000])
def test_either_side_of_a_hash_join(db, count):
    shop(db)
    db.execute("DELETE FROM orders WHERE id < 151")
    db.execute("INSERT INTO orders SELECT -i, 1, i, now()"
               " FROM generate_series(1, %s) i", [count])
    db.execute("ANALYZE")
    for extra in {}, {**PARALLEL, "work_mem": "64kB"}:
        with settings(db, **joined_by("hashjoin"), **extra):
            for query in QUERIES[:7]:
                assert_checked(db, query)


def test_correlated_read_without_an_index_is_a_hash_join(db):
    shop(db)
    assert "Hash Join" in [node["Node Type"] for node in plan(
        db, "SELECT * FROM orders o JOIN prices_as_of(o.placed) p"
            " ON p.amount = o.id")]


@pytest.mark.parametrize("call", [
    "prices_during(tstzrange({0}, NULL))", "prices_changes({0})",
    "prices_diff({0}, now())", "prices_diff(now(), {0})",
    "prices_as_of({0}) WITH ORDINALITY", "prices_as_of((SELECT {0}))"])
def test_each_reader(db, call):
    shop(db)
    db.execute("UPDATE prices SET amount = 0 WHERE item < 9")
    for method, kind in itertools.product(JOIN_METHODS, ["INNER", "LEFT"]):
        join = f"SELECT FROM orders o {kind} JOIN {call} p USING (item)"
        query = (join.format("o.placed") +
                 " JOIN customers c ON c.id = o.customer")
        with settings(db, **joined_by(method)):
            assert rows(db, f"{query} WHERE c.name = 'new'")
            assert_refused(db, query)
            assert rows(db, f"SELECT FROM orders o {kind} JOIN"
                            f" {call.format('o.placed')} p"
                            " ON p.item = o.item AND o.id < 151")
            assert_refused(db, join.format(LONG_AGO) + " WHERE item = 70")


def test_view_policy_generic_plan_and_new_session(db, connect):
    shop(db)
    db.execute("""
        CREATE VIEW priced WITH (security_invoker) AS SELECT o.*, p.amount
            FROM orders o LEFT JOIN prices_as_of(o.placed) p USING (item);
        GRANT SELECT ON prices, orders, customers, priced TO pg_monitor;
        ALTER TABLE prices ENABLE ROW LEVEL SECURITY;
        CREATE POLICY cheap ON prices USING (item < 5)""")
    for method in JOIN_METHODS:
        session = connect()
        session.execute("""
            SET ROLE pg_monitor; SET plan_cache_mode = force_generic_plan;
            PREPARE q (text) AS SELECT max(amount) FROM priced
                JOIN customers c ON c.id = customer WHERE name = $1""")
        with settings(session, **joined_by(method)):
            assert_refused(session, "EXECUTE q ('old')")
            assert value(session, "EXECUTE q ('new')") == 40


def test_condition_without_columns_removes_all_rows(db):
    shop(db)
    for method in JOIN_METHODS:
        with settings(db, **joined_by(method)):
            assert not rows(db, "SELECT FROM orders o JOIN prices_as_of("
                                "o.placed) USING (item) WHERE now() IS NULL")


def test_sbtree_checks_and_still_answers(db):
    shop(db)
    db.execute("CREATE INDEX ON prices_history"
               " USING sbtree (sys_from, sys_to) INCLUDE (amount)")
    db.execute("SET enable_nestloop = off; SET mvbt.enable_join = off")
    joined = ("SELECT count(amount) FROM orders o {} JOIN"
              " prices_as_of(o.placed) ON {}")
    for query, good, bad, answer in [
            ("SELECT count(*) FROM prices_as_of({})", "now()", LONG_AGO, 60),
            (joined.format("", "{}"), "o.id < 151", "true", 9000),
            (joined.format("LEFT", "{}"), "o.id < 151", "true", 9000)]:
        for each in good, bad:
            assert "SbtreeAggregate" in str(plan(db, query.format(each)))
        assert value(db, query.format(good)) == answer
        assert_refused(db, query.format(bad))


def test_time_travel(db):
    shop(db)
    db.execute("CREATE TABLE later (item int PRIMARY KEY);"
               " INSERT INTO later VALUES (3)")
    before = moment(db)
    db.execute("SELECT mvbt.enable_versioning('later')")
    db.execute("SELECT mvbt.travel_to(%s, is_local => false)", [before])
    for method in JOIN_METHODS:
        with settings(db, **joined_by(method)):
            assert_refused(db, "SELECT later.* FROM prices LEFT JOIN later"
                               " USING (item) WHERE prices.item = 3")


def test_update_from_a_correlated_read(db):
    shop(db)
    for method in JOIN_METHODS:
        with settings(db, **joined_by(method)):
            update = ("UPDATE orders SET item = p.item FROM orders o,"
                      " prices_as_of(o.placed) p"
                      " WHERE o.id = orders.id AND p.item = o.item")
            assert db.execute(f"{update} AND orders.id <= 50").rowcount == 50
            assert_refused(db, update)


def random_query(rng):
    """Joins of small tables and of correlated reads, whose reader is {0}."""
    numbers = itertools.count()

    def condition(left, right):
        one, other = rng.choice(left), rng.choice(right)
        text = f"{one}.{rng.choice('kv')} = {other}.{rng.choice('kv')}"
        if rng.random() < 0.3:
            text += f" AND {rng.choice(left + right)}.v < {rng.randint(0, 6)}"
        return text

    def join(size, timed):
        name = f"r{next(numbers)}"
        if size == 1 and timed and rng.random() < 0.6:
            times = ", ".join(f"{rng.choice(timed)}.t"
                              for _ in range(rng.choice([1, 1, 1, 2])))
            call = f"{{0}}(least({times}))"
            if rng.random() < 0.2:
                call = f"LATERAL (SELECT * FROM {call} OFFSET 0)"
            return f"{call} {name}", [name], []
        if size == 1:
            return f"{rng.choice('abc')} {name}", [name], [name]
        kind = rng.choice(["INNER"] * 4 + ["LEFT"] * 3 + ["RIGHT", "FULL"])
        split = rng.choice([size - 1, rng.randint(1, size - 1)])
        left, names, times = join(split, timed)
        right, more, later = join(
            size - split, timed + times * (kind in ["INNER", "LEFT"]))
        return (f"({left} {kind} JOIN {right} ON {condition(names, more)})",
                names + more, times + later)

    tables, names, times = join(rng.randint(2, 6), [])
    where = rng.choice([
        "true", f"{rng.choice(names)}.v < 3", f"{rng.choice(names)}.k IS NULL",
        f"{rng.choice(['', 'NOT'])} EXISTS (SELECT FROM"
        f" {rng.choice(['a', '{0}(%s.t)' % rng.choice(times)])} s"
        f" WHERE {condition(names, ['s'])})"])
    return (f"SELECT {', '.join(each + '.v' for each in names)}"
            f" FROM {tables} WHERE {where}")


@quick_and_long("count", 100, 3000)
def test_random_joins(db, rng, count):
    """An answer must be right whatever the rows were at the uncovered time."""
    db.execute("""
        CREATE TABLE p (k int PRIMARY KEY, v int);
        INSERT INTO p SELECT i, i % 4 FROM generate_series(0, 4) i;
        SELECT mvbt.enable_versioning('p')""")
    for name, then in [("same", "TABLE p"), ("none", "TABLE p LIMIT 0"),
                       ("more", "SELECT i / 8, i % 8"
                                " FROM generate_series(0, 63) i")]:
        db.execute(f"""
            CREATE FUNCTION if_{name}(t timestamptz) RETURNS SETOF p STABLE
            BEGIN ATOMIC SELECT * FROM p WHERE t > {LONG_AGO} UNION ALL
                SELECT * FROM ({then}) s WHERE t = {LONG_AGO}; END""")
    for name, old in ("a", 7), ("b", 3), ("c", -1):
        db.execute(f"""
            CREATE TABLE {name} AS SELECT k, k * {ord(name)} % 8 v,
                CASE k WHEN {old} THEN {LONG_AGO} ELSE now() END t
            FROM generate_series(0, 7) k;
            CREATE INDEX ON {name} (k); ANALYZE {name}""")

    outcomes = Counter()
    for _ in range(count):
        query = random_query(rng)
        try:
            possible = [Counter(rows(db, query.format(f"if_{name}")))
                        for name in ["same", "none", "more"]]
        except (errors.FeatureNotSupported, errors.InternalError):
            continue  # The server can't plan it with any function.
        for method in JOIN_METHODS:
            with settings(db, **joined_by(method),
                          enable_seqscan=rng.random() < 0.5,
                          join_collapse_limit=rng.choice([8, 8, 1]),
                          geqo_threshold=rng.choice([12, 12, 2])):
                try:
                    answer = Counter(rows(db, query.format("p_as_of")))
                except errors.ObjectNotInPrerequisiteState:
                    outcomes["error"] += 1
                except errors.FeatureNotSupported:
                    outcomes["refused"] += 1
                else:
                    assert possible == [answer] * 3, query
                    outcomes["answer"] += 1
    assert min(outcomes["error"], outcomes["answer"]) > count / 4
    assert outcomes["refused"] < count / 10
