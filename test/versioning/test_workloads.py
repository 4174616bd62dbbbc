"""System versioning against a model, real data, and concurrent writers."""

import hashlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness.load import Load
from harness.marks import quick_and_long
from harness.models.bank import Bank
from harness.queries import rows, value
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
        load.run(0, until=lambda: bank.states_audited() > 10)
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
