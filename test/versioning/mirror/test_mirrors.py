"""A history has its table's indexes, whatever DDL does to them."""

import re
import threading

import pytest

from harness.queries import (assert_like_seqscan, assert_uses, notices,
                             pages_of, plan, rows, value, wait_until)
from harness.undoing import version
from harness.versioned import assert_history_is_sound, client, each, moment

TABLE = """
    CREATE EXTENSION btree_gist;
    CREATE TABLE t (id int PRIMARY KEY, a int, b text, p int4range, vf int,
                    vt int, j jsonb, secret int);
    INSERT INTO t SELECT i, i % 500, i::text, int4range(i, i + 3), i, i + 3,
                         jsonb_build_object('k', i)
    FROM generate_series(1, 2000) i"""
PERIOD = "sys_from, sys_to)"


@pytest.fixture(autouse=True)
def table(db):
    db.execute(TABLE)


def mirrors(db):
    """Their definitions, bar the two that serve _changes"""
    return sorted(each for [each] in rows(db, r"""
        SELECT substring(pg_get_indexdef(indexrelid) FROM 'USING (.*)')
               || CASE WHEN indisvalid THEN '' ELSE ' INVALID' END
        FROM pg_index WHERE indrelid = 't_history'::regclass
            AND indexrelid::regclass::text ~ '^sys_past_(?!t_sys_)'"""))


@pytest.mark.parametrize("index, mirror, condition", [
    ("(a DESC, b) INCLUDE (secret)", f"mvbt (a, b, {PERIOD}", "a = 7"),
    ("(lower(b)) WHERE a > 5",
     f"mvbt (lower(b), {PERIOD} WHERE (a > 5)", "lower(b) = '77' AND a > 5"),
    ("USING kbtree (a, id)", f"mvbt (a, id, {PERIOD}", "a = 7"),
    ("USING mvbt (a, p)", f"mvbt (a, p, {PERIOD}", "a = 7 AND p @> 508"),
    ("USING mvbt (a, vf, vt)", f"mvbt (a, vf, vt, {PERIOD}",
     "a = 7 AND vf <= 508 AND vt > 508"),
    ("USING gist (p, a)", f"mvbt (a, p, {PERIOD}", "a = 7 AND p @> 508"),
    ("USING gist (p)", "gist (p)", "p @> 508"),
    ("(b text_pattern_ops)", "btree (b text_pattern_ops)", "b LIKE '777%%'"),
    ("USING gin (j)", "gin (j)", """j @> '{"k": 7}'""")])
def test_a_mirror_serves_the_past(db, index, mirror, condition):
    version(db, "t", options=", omit => '{secret}'")
    db.execute(f"CREATE INDEX i ON t {index}")
    assert mirrors(db) == [mirror]
    expected = rows(db, f"SELECT id FROM t WHERE {condition} ORDER BY 1", [])
    then = moment(db)
    each(db, "UPDATE t SET a = a + 1, b = b || 'x', p = '[1,2)', j = NULL",
         "VACUUM ANALYZE", "SET enable_seqscan = off")
    query = f"SELECT id FROM t_as_of('{then}') WHERE {condition} ORDER BY 1"
    assert rows(db, query, []) == expected != []
    assert_uses(db, query, "sys_past_i", [])
    db.execute("DROP INDEX i")
    assert mirrors(db) == []


def test_constraints_and_columns_are_followed(db):
    version(db, "t")
    db.execute("ALTER TABLE t ADD UNIQUE (b), ADD c int UNIQUE,"
               " ADD EXCLUDE USING gist (a WITH =, p WITH &&)")
    assert mirrors(db) == [f"mvbt ({each}, {PERIOD}"
                           for each in ["a, p", "b", "c"]]
    each(db, "ALTER TABLE t RENAME b TO d", "ALTER TABLE t DROP c",
         "ALTER TABLE t ALTER d TYPE int USING d::int",
         "ALTER TABLE t DROP CONSTRAINT t_a_p_excl", "UPDATE t SET a = 1")
    assert mirrors(db) == [f"mvbt (d, {PERIOD}"]
    assert_history_is_sound(db)
    db.execute("SELECT mvbt.disable_versioning('t')")
    assert value(db, "SELECT count(*) FROM pg_index"
                     " WHERE indrelid = 't_history'::regclass") == 0


def test_what_has_no_mirror(db):
    db.execute("""
        CREATE INDEX ON t USING sbtree (vf, vt); CREATE INDEX ON t (secret);
        CREATE INDEX ON t (a) WHERE secret > 0; CREATE INDEX ON t (a);
        CREATE INDEX twin ON t (a)""")
    version(db, "t", options=", omit => '{secret}'")
    db.execute("CREATE INDEX own ON t_history (b); DROP INDEX twin")
    assert mirrors(db) == [f"mvbt (a, {PERIOD}"]
    db.execute("SELECT mvbt.alter_versioning('t', mirror_indexes => false);"
               "CREATE INDEX ON t (b)")
    assert rows(db, "SELECT indexname FROM pg_indexes WHERE tablename ="
                    " 't_history' ORDER BY 1") == [("own",),
                                                   ("t_history_idx",)]
    db.execute("SELECT mvbt.alter_versioning('t', mirror_indexes => true)")
    assert len(mirrors(db)) == 2


@pytest.mark.parametrize("how", ["", "CONCURRENTLY"])
def test_a_mirror_never_stops_ddl_or_commits(db, how):
    version(db, "t")
    each(db, "UPDATE t SET b = 'x' WHERE id = 1", "DELETE FROM t WHERE id = 1",
         "CREATE FUNCTION inner_one(int) RETURNS int IMMUTABLE RETURN $1",
         "CREATE FUNCTION outer_one(int) RETURNS int IMMUTABLE"
         " LANGUAGE plpgsql AS 'BEGIN RETURN public.inner_one($1); END'")
    with notices(db) as said:
        for expression in ["(b::int)", "outer_one(a)", "inner_one(a)"]:
            db.execute(f"CREATE INDEX {how} ON t ({expression})")
    assert sum("will not serve" in each for each in said) == 2
    assert mirrors(db) == [f"mvbt (inner_one(a), {PERIOD}"]
    db.execute("UPDATE t SET a = 0")


@pytest.mark.parametrize("options", ["", ", partition_interval => '1 day'"])
def test_concurrently_lets_writers_in(db, connect, options):
    """A reader of the past holds each command up, and a writer passes both."""
    version(db, "t", options=options)
    reader, writer = connect(), connect()
    writer.execute("SET lock_timeout = '30s'")
    for command, expected in [
            ("CREATE INDEX CONCURRENTLY i ON t (a)", [f"mvbt (a, {PERIOD}"]),
            ("DROP INDEX CONCURRENTLY i", [])]:
        with reader.transaction():
            reader.execute("LOCK t_history IN ROW EXCLUSIVE MODE")
            thread = threading.Thread(target=connect().execute, args=[command])
            thread.start()
            wait_until(lambda: value(db, """
                SELECT count(*) FROM pg_stat_activity WHERE backend_type =
                'mvbt mirror' AND wait_event_type = 'Lock'"""), "it waits")
            writer.execute("UPDATE t SET a = a + 1 WHERE id < 9")
        thread.join()
        assert mirrors(db) == expected
    assert value(db, "SELECT count(*) FROM pg_class"
                     " WHERE relname ~ '^sys_past_i'") == 0


def test_a_partitioned_table_that_is_indexed_piece_by_piece(db):
    each(db, "DROP TABLE t",
         "CREATE TABLE t (id int PRIMARY KEY, a int) PARTITION BY HASH (id)",
         "CREATE TABLE p PARTITION OF t FOR"
         " VALUES WITH (MODULUS 1, REMAINDER 0)")
    version(db, "t")
    each(db, "CREATE INDEX i ON ONLY t (a)", "CREATE INDEX j ON p (a)")
    assert mirrors(db) == []
    db.execute("ALTER INDEX i ATTACH PARTITION j")
    wait_until(lambda: mirrors(db) == [f"mvbt (a, {PERIOD}"], "it is mirrored")


@pytest.mark.parametrize("jobs", ["-j1", "-j3"])
def test_a_dump_brings_each_mirror_once(db, server, tmp_path, jobs):
    db.execute("CREATE INDEX i ON t (a); CREATE INDEX ON t (b)")
    version(db, "t")
    before, copy = mirrors(db), f"{db.info.dbname}_copy"
    client(server, "pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    db.execute(f"CREATE DATABASE {copy} TEMPLATE template0")
    client(server, "pg_restore", jobs, "-d", copy, tmp_path / "dump")
    with server.connect(copy) as restored:
        assert mirrors(restored) == before
        restored.execute("DROP INDEX i")
        assert mirrors(restored) == before[1:]
    db.execute(f"DROP DATABASE {copy} (FORCE)")


def pages(db, query):
    plan(db, query, options="ANALYZE, BUFFERS")
    return pages_of(plan(db, query, options="ANALYZE, BUFFERS")[0])


def test_changes_are_found_by_time_commit_role_and_context(db):
    db.execute("INSERT INTO t SELECT generate_series(2001, 30000)")
    version(db, "t")
    db.execute("UPDATE t SET a = 0")
    before = moment(db)
    db.execute("""SET mvbt.context = '{"user": "clerk"}';
                  SET ROLE pg_write_all_data;
                  INSERT INTO t VALUES (0)""")
    db.execute("RESET ROLE; UPDATE t SET a = 1 WHERE id = 7;"
               "DELETE FROM t WHERE id = 8")
    each(db, "RESET mvbt.context", "VACUUM ANALYZE")
    stamp = value(db, "SELECT max(stamp) FROM mvbt.commits")
    for source, ids in [(f"('{before}')", [0, 7, 8]),
                        (f"() WHERE stamp = '{stamp}'", [7, 8]),
                        ("() WHERE role = 'pg_write_all_data'", [0]),
                        ("() WHERE context ->> 'user' = 'clerk'", [0, 7, 8])]:
        query = f"SELECT id FROM t_changes{source} ORDER BY 1"
        assert rows(db, query) == [(each,) for each in ids]
        assert pages(db, query) < 80, query
    assert value(db, "SELECT count(*) FROM t_changes()"
                     " WHERE context ->> 'user' IS NULL") == 59996


@pytest.mark.parametrize("since", ["", "now() - interval '1 day'", "%(then)s"])
def test_changes_are_paired_by_key_whatever_the_statistics(db, since):
    db.execute("""CREATE TABLE l (o int, n int, q int, PRIMARY KEY (o, n));
                  INSERT INTO l SELECT i / 2, i % 2, 0
                  FROM generate_series(0, 3999) i""")
    version(db, "l")
    db.execute("SELECT mvbt.declare_complete('l', tstzrange(NULL, now()))")
    each(db, "DELETE FROM l WHERE o < 20", "ANALYZE l_history")
    then = moment(db)
    db.execute("UPDATE l SET q = 1")
    source = f"l_changes({since % {'then': repr(str(then))}})"
    query = f"SELECT count(*) FROM {source} WHERE (old_row).q < (new_row).q"
    assert value(db, query) == 3960
    plan = str(rows(db, f"EXPLAIN (ANALYZE, TIMING OFF) {query}"))
    assert not re.search(r"Removed by Join Filter: \d{5}", plan), plan
    assert pages(db, query) < 20 * 3960


def test_a_join_reads_few_more_pages_in_the_past(db):
    db.execute("""
        CREATE TABLE customers AS SELECT i AS id, 'c' || i AS name, 0 AS n
        FROM generate_series(1, 2000) i;
        CREATE TABLE orders AS SELECT i AS id, i % 2000 + 1 AS customer, 0 AS n
        FROM generate_series(1, 8000) i;
        CREATE TABLE lines AS SELECT i AS id, i % 8000 + 1 AS "order",
            i * 7 % 2000 + 1 AS item, 0 AS n FROM generate_series(1, 24000) i;
        ALTER TABLE customers ADD PRIMARY KEY (id), ADD UNIQUE (name);
        ALTER TABLE orders ADD PRIMARY KEY (id);
        ALTER TABLE lines ADD PRIMARY KEY (id);
        CREATE INDEX ON orders (customer); CREATE INDEX ON lines ("order");
        SELECT mvbt.enable_schema_versioning('public')""")
    for round in range(2):
        then = moment(db)
        db.execute("UPDATE customers SET n = n + 1;"
                   " UPDATE orders SET n = n + 1;"
                   "UPDATE lines SET n = n + 1; UPDATE t SET a = a + 1")
    db.execute("VACUUM ANALYZE")
    query = """SELECT t.b, o.n FROM customers c JOIN orders o
               ON customer = c.id
               JOIN lines ON "order" = o.id JOIN t ON t.id = item
               WHERE name = 'c77'"""
    present = pages(db, query)
    db.execute("SELECT mvbt.travel_to(%s, is_local => false)", [then])
    assert [n for _, n in rows(db, query)] == [1] * 12
    assert pages(db, query) <= 3 * present


def test_range_operators_on_a_key_equal_a_scan(db, rng):
    db.execute("""
        UPDATE t SET p = CASE id % 9 WHEN 0 THEN NULL WHEN 1 THEN 'empty'
            WHEN 2 THEN int4range(id % 40, NULL)
            ELSE int4range(id % 40, id % 40 + id % 7) END;
        ALTER TABLE t ADD n numrange, ADD m int4multirange;
        UPDATE t SET n = numrange(lower(p), upper(p), '(]'),
                     m = multirange(p) - '{[9,12)}';
        CREATE INDEX i ON t USING mvbt (a, p, n, m, vf, vt);
        INSERT INTO t SELECT -id, a, b, p, vf, vt, j, 0, n, m FROM t
            LIMIT 99""")
    for _ in range(60):
        column, kind = rng.choice([("p", "int4"), ("n", "num"), ("m", "int4")])
        low = rng.randrange(40)
        span = f"{kind}range({low}, {low + rng.randrange(9)})"
        test = rng.choice([
            f"@> {low}::{'numeric' if column == 'n' else 'int'}",
            *(f"{operator} {argument}"
              for argument in [span, f"multirange({span})"]
              for operator in ["&&", "@>", "<@", "<<", ">>", "&<", "&>",
                               "-|-"])])
        assert_like_seqscan(
            db, f"SELECT id FROM t WHERE a < 200 AND {column} {test}", "i")
