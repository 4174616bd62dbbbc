"""Many clients at once: no row missed or doubled, no deadlock, no skew."""

import pytest
from psycopg import errors

from harness.load import Load, janitor, reader, slow_reader, writer
from harness.marks import quick_and_long
from harness.queries import (assert_like_seqscan, assert_same_rows,
                             assert_uses, rows, scanning, value)
from harness.trees import each_tree, insert


@each_tree
@quick_and_long("seconds", 2, 60)
def test_writers_readers_and_upkeep(connect, db, rng, tree, seconds):
    tree.create(db, 1000)
    with Load(rng) as load:
        load.add(connect, writer(), count=8)
        load.add(connect, reader(tree))
        load.add(connect, slow_reader(tree), count=2)
        load.add(connect, janitor(tree))
        load.run(seconds)
    tree.verify(db, rng)


@each_tree
def test_a_cursor_outlives_vacuum_and_reuse(connect, db, rng, tree):
    """The rows were dead before it began, so VACUUM may free their places."""
    def vacuum_and_refill(db, _):
        db.execute("VACUUM (INDEX_CLEANUP ON) t")
        tree.compact(db)
        db.execute(insert(10_000, 3000))
        db.execute("VACUUM t")
        yield

    tree.create(db, 2000)
    db.execute(insert(2001, 1000))
    query = tree.query(tree.conditions[2], 0, 0)
    for scan in tree.scans:
        db.execute("DELETE FROM t WHERE id % 100 > 0 AND id < 2900"
                   " OR id >= 10000")
        expected = assert_like_seqscan(db, query, "i", scans=[])
        with Load(rng) as load, db.transaction():
            with scanning(db, scan):
                assert_uses(db, query, "i", scan=scan)
                db.execute(f"DECLARE c NO SCROLL CURSOR FOR {query}")
            found = rows(db, "FETCH 1 FROM c")
            load.add(connect, vacuum_and_refill)
            # VACUUM may finish, or wait for the cursor.
            load.run(0.3, rounds=0)
            found += rows(db, "FETCH ALL FROM c")
        assert_same_rows(found, expected, scan)
    tree.verify(db, rng)


@each_tree
@pytest.mark.parametrize("read_first", [True, False],
                         ids=["read, write", "write, read"])
def test_write_skew_is_detected(connect, db, tree, read_first):
    """Each sees that a key is free, and takes the key that the other saw."""
    def read(session, key):
        tree.ask(session, tree.query(tree.conditions[0], key, 5))

    def write(session, key):
        session.execute("INSERT INTO t (id, k, label, since, until, amount)"
                        f" VALUES (0, {key}, '', 5, 6, 1)")

    tree.create(db, 1000)
    db.execute("VACUUM t")
    one, other = connect(), connect()
    steps = [(read, one, 100), (read, other, 200),
             (write, one, 200), (write, other, 100)]
    with pytest.raises(errors.SerializationFailure):
        for session in [one, other]:
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
        for step, session, key in steps[::1 if read_first else -1]:
            step(session, key)
        for session in [one, other]:
            session.execute("COMMIT")


@quick_and_long("seconds", 1.5, 30)
def test_exclusion_holds_under_races(connect, db, rng, seconds):
    refused = []

    def book(db, rng):
        db.execute("SET deadlock_timeout = '20ms'")
        while True:
            # All clients aim at the same few hours, which move on.
            start = value(db, "SELECT nextval('clock')") + rng.randrange(9)
            try:
                db.execute("INSERT INTO t VALUES (%s, int8range(%s, %s))"
                           + rng.choice(["", " ON CONFLICT DO NOTHING"]),
                           [rng.randrange(2), start, start + 4])
            except (errors.ExclusionViolation, errors.DeadlockDetected):
                refused.append(start)
            yield

    def tidy(db, rng):
        while True:
            db.execute("VACUUM t")
            db.execute("SELECT mvbt.compact('i'), pg_sleep(0.1)")
            yield

    db.execute("""
        CREATE SEQUENCE clock;
        CREATE TABLE t (room int, period int8range,
            CONSTRAINT i EXCLUDE USING mvbt (room WITH =, period WITH &&)
                WITH (page_capacity = 10, head_pages = 3))""")
    with Load(rng) as load:
        load.add(connect, book, count=8)
        load.add(connect, tidy)
        load.run(seconds, until=lambda: refused and value(
            db, "SELECT count(*) > 10 FROM t"))
    assert rows(db, """
        SELECT * FROM (SELECT *, lag(period) OVER (PARTITION BY room
                                                   ORDER BY period) AS before
                       FROM t) AS neighbours
        WHERE period && before""") == []
    db.execute("SELECT mvbt.verify('i')")


def test_exclusion_refuses_exactly_the_overlaps(db, rng):
    db.execute("""
        CREATE TABLE t (room int, period int4range,
            EXCLUDE USING mvbt (room WITH =, period WITH &&)
                WITH (page_capacity = 10, head_pages = 3))""")
    taken = set()
    for _ in range(1500):
        room, start = rng.randrange(5), rng.randrange(2000)
        end = start + rng.choice([0, 1, 5, 20, 200])
        wanted = {(room, hour) for hour in range(start, end)}
        try:
            db.execute(f"INSERT INTO t VALUES ({room}, '[{start},{end})')")
        except errors.ExclusionViolation:
            assert wanted & taken
        else:
            assert not wanted & taken
            taken |= wanted
