"""System versioning against a model, real data, and concurrent writers."""

import hashlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness.load import Load
from harness.marks import quick_and_long
from harness.models.bank import Bank
from harness.queries import plan, rows, value
from harness.versioned import assert_history_is_sound, last_stamp


def random_write(rng):
    key, other, amount = (rng.randrange(30) for _ in range(3))
    return rng.choice([
        f"INSERT INTO t VALUES ({key}, {amount})",
        f"INSERT INTO t SELECT i, {amount} FROM generate_series({key}, 29) i"
        " ON CONFLICT (id) DO UPDATE SET v = excluded.v",
        f"UPDATE t SET v = {amount % 3} WHERE id BETWEEN {key} AND {other}",
        f"UPDATE t SET id = {other} WHERE id = {key}",
        f"DELETE FROM t WHERE id BETWEEN {key} AND {key + 3}",
        rng.choice(["TRUNCATE low", "TRUNCATE t", "CLUSTER low USING low_pkey",
                    "ALTER TABLE t DETACH PARTITION high",
                    "ALTER TABLE t ATTACH PARTITION high DEFAULT",
                    "UPDATE high SET v = v + 1"]),
    ])


def random_block(db, rng, depth=0):
    """A transaction or savepoint, which may fail or be rolled back."""
    try:
        with db.transaction(force_rollback=rng.random() < 0.2):
            for _ in range(rng.randrange(1, 5)):
                if depth < 3 and rng.random() < 0.5:
                    random_block(db, rng, depth + 1)
                else:
                    db.execute(random_write(rng))
    except (psycopg.errors.UniqueViolation, psycopg.errors.CheckViolation,
            psycopg.errors.UndefinedTable, psycopg.errors.WrongObjectType):
        pass


@pytest.mark.parametrize("interval", [None, "1 second"])
def test_the_past_is_what_the_table_was(db, rng, interval):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (15);
        CREATE TABLE high PARTITION OF t DEFAULT""")
    db.execute("SELECT mvbt.enable_versioning('t', partition_interval => %s)",
               [interval])
    states = {last_stamp(db): {}}
    state = {}
    for _ in range(300):
        random_block(db, rng)
        before, state = state, dict(rows(db, "TABLE t"))
        assert (last_stamp(db) in states) == (state == before)
        states[last_stamp(db)] = state

    assert len(states) > 50
    for stamp, state in states.items():
        assert dict(rows(db, "SELECT * FROM t_as_of(%s)", [stamp])) == state

    def difference(first, second):
        old, new = states[first], states[second]
        return sorted((key, old.get(key), new.get(key))
                      for key in {*old, *new} if old.get(key) != new.get(key))

    listed = "SELECT id, (old_row).v, (new_row).v FROM t_{}(%s, %s) ORDER BY 1"
    for pair in list(itertools.pairwise(states))[::3]:
        assert rows(db, listed.format("changes"), pair) == difference(*pair)
    for _ in range(30):
        pair = rng.sample(list(states), 2)
        assert rows(db, listed.format("diff"), pair) == difference(*pair)
    assert_history_is_sound(db)


@quick_and_long("transfers", 900, 18_000)
def test_a_bank_balances_at_every_stamp(db, connect, rng, transfers):
    bank = Bank(db)
    with Load(rng) as load:
        load.add(connect, bank.teller, count=6)
        load.add(connect, bank.auditor)
        while load.rounds[bank.teller] < transfers and not load.failures:
            load.run(0.1)
    assert len({books for _, books in bank.audits}) > 10
    assert len(bank.receipts) > transfers * 2 // 3
    bank.check(db)


def test_serializable_writers_of_their_own_rows_never_fail(db, connect):
    """Blind inserts and updates by TID take no predicate locks of note."""
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int) WITH (fillfactor = 10);
        SELECT mvbt.enable_versioning('t')""")

    def writer(session, key):
        session.execute("SET default_transaction_isolation = serializable")
        session.execute("SET enable_seqscan = off")
        tid = value(session, "INSERT INTO t VALUES (%s, 0) RETURNING ctid",
                    [key])
        for _ in range(100):
            with session.transaction():
                tid = value(session, "UPDATE t SET v = v + 1"
                            " WHERE ctid = %s::tid RETURNING ctid", [tid])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(writer, [connect() for _ in range(8)], range(8)))
    assert value(db, "SELECT count(*) FROM t_history") == 8 * 101


@quick_and_long("commits", 3284, 39416)
def test_replaying_curl_gives_its_listings(db, load, commits):
    load("curl_changes", "curl_answers")
    db.execute("""
        CREATE INDEX ON curl_changes (seq);
        CREATE TABLE files (path text COLLATE "C" PRIMARY KEY, blob text);
        CREATE TABLE replayed (seq int, at timestamptz);
        SELECT mvbt.enable_versioning('files')""")
    db.execute(f"""DO $$ BEGIN
        FOR n IN 1 .. {commits} LOOP
            MERGE INTO files f
            USING (SELECT * FROM curl_changes WHERE seq = n) c
            ON f.path = c.path
            WHEN MATCHED AND op = 'D' THEN DELETE
            WHEN MATCHED THEN UPDATE SET blob = c.blob
            WHEN NOT MATCHED THEN INSERT VALUES (c.path, c.blob);
            COMMIT;
            INSERT INTO replayed
            SELECT DISTINCT n, mvbt.stable_time() FROM curl_answers
            WHERE seq = n;
        END LOOP; END $$""")

    answers = rows(db, "SELECT at, prefix, files, md5"
                       " FROM curl_answers JOIN replayed USING (seq)")
    assert len(answers) == 4 * (commits // 3284)
    for at, prefix, files, digest in answers:
        listing = ("SELECT path || ' ' || blob FROM {}"
                   " WHERE starts_with(path, %(prefix)s) ORDER BY path")
        params = {"at": at, "prefix": prefix}
        lines = rows(db, listing.format("files_as_of(%(at)s)"), params)
        text = "\n".join(line for [line] in lines)
        assert (len(lines), hashlib.md5(text.encode()).hexdigest()) == \
            (files, digest)
        with db.transaction():
            db.execute("SELECT mvbt.travel_to(%s)", [at])
            assert rows(db, listing.format("files"), params) == lines


@quick_and_long("count", 100_000, 10_000_000)
def test_a_large_transaction_stays_within_bounded_memory(db, server, count):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v text);
        SELECT mvbt.enable_versioning('t');
        SET work_mem = '1MB'; SET maintenance_work_mem = '2MB';
        SET statement_timeout = 0""")
    server.limit_growth(db, 16_000 * 1024)
    db.execute("INSERT INTO t SELECT generate_series(1, %s), repeat('a', 300)",
               [count])
    db.execute("UPDATE t SET v = repeat('b', 300)")
    assert rows(db, "SELECT count(*), count(sys_to) FROM t_history") == \
        [(2 * count, count)]


def test_upkeep_stays_within_bounded_memory(db, server):
    count = 60_000
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v text);
        INSERT INTO t SELECT generate_series(1, {count}), repeat('a', 400);
        CREATE TABLE old AS SELECT *, tstzrange('2000-01-01', NULL) at FROM t;
        SELECT mvbt.enable_versioning('t');
        SET work_mem = '1MB'; SET maintenance_work_mem = '2MB'""")
    began = last_stamp(db)
    db.execute("UPDATE t SET v = repeat('b', 400)")
    server.limit_growth(db, 16_000 * 1024)
    for work, touched in [
            (f"mvbt.restore('t', '{began}')", count),
            ("count(*) FROM mvbt.revert((SELECT max(stamp)"
             " FROM mvbt.commits))", count),
            ("mvbt.import_history('t', 'old', 'at')", count),
            ("count(*) FROM mvbt.verify_history('t')", 0),
            ("mvbt.prune_history('t', mvbt.stable_time())", 3 * count),
            ("mvbt.reset_history('t')", count)]:
        assert value(db, f"SELECT {work}") == touched, work


@pytest.mark.parametrize("policy", [False, True])
def test_conditions_reach_the_index(db, policy):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t SELECT generate_series(1, 5000), 0;
        SELECT mvbt.enable_versioning('t')""")
    for _ in range(3):
        db.execute("UPDATE t SET v = v + 1")
    db.execute("ANALYZE")
    if policy:
        db.execute("""
            ALTER TABLE t ENABLE ROW LEVEL SECURITY;
            CREATE POLICY few ON t USING (v < 10);
            GRANT EXECUTE ON FUNCTION mvbt.travel_to TO pg_read_all_data;
            SET ROLE pg_read_all_data""")

    def assert_indexed(source):
        nodes = plan(db, f"SELECT * FROM {source} WHERE id = 7")
        assert all(node["Node Type"] != "Function Scan" for node in nodes)
        assert all(node.get("Relation Name") != "t_history"
                   for node in nodes if node["Node Type"] == "Seq Scan")
        conditions = [node["Index Cond"] for node in nodes
                      if node.get("Index Name") == "t_history_idx"]
        assert conditions, source
        assert all("id = " in each and "sys_" in each for each in conditions)

    for source in ["t_as_of(now())", "t_as_of(mvbt.stable_time())",
                   "t_during(tstzrange(now(), NULL))", "t_changes(now())",
                   "t_diff(now(), 'infinity')"]:
        assert_indexed(source)
    db.execute("SELECT mvbt.travel_to(now(), false)")
    assert_indexed("t")
    assert_indexed("t_as_of(now())")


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
