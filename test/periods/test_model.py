"""Portions, merges and constraints against a value for each key and day."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness.periods import (SHAPES, Table, declared, delete, random_call,
                             random_span, update)
from harness.queries import rows, value

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
LENGTHS = [1, pytest.param(20, marks=pytest.mark.soak)]


def last_value(db, sql):
    cursor = db.execute(sql)
    while cursor.nextset():
        pass
    return cursor.fetchone()[0]


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("shape", SHAPES)
def test_calls_agree_with_the_days(db, rng, shape, length):
    table, days = declared(db, shape), {}
    for _ in range(150 * length):
        sql, apply = random_call(rng, table, [1, 2, 3])
        before, old_rows = dict(days), table.rows(db)
        count = last_value(db, sql)
        apply(days)
        assert table.days(db) == days, sql
        if "merge" not in sql:
            continue
        assert (count == 0) == (days == before) == (table.rows(db) == old_rows)
        assert last_value(db, sql) == 0
        for key, start, *_ in table.rows(db):
            pair = [(key, start - 1), (key, start)]
            assert days.get(pair[0]) != days[pair[1]] or all(
                days[day] == before.get(day)
                for day in pair), f"no join: {sql}"


def run_together(connect, rng, work, count=4):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(
            work, range(count), [connect() for _ in range(count)],
            [random.Random(rng.random()) for _ in range(count)]))


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("level", LEVELS)
def test_writers_of_one_key_come_in_some_order(db, connect, rng, level,
                                               length):
    """Transactions are numbered while they have the key, so in their order.

    Above READ COMMITTED its snapshot is older than that.
    """
    table = declared(db, rng.choice(SHAPES))
    db.execute("CREATE SEQUENCE turns")

    def work(_, session, rng):
        done = []
        for _ in range(40 * length):
            calls = [random_call(rng, table, [1], may_be_partial=False)
                     for _ in range(rng.randint(1, 2))]
            try:
                with session.transaction():
                    session.execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
                    for sql, _ in calls:
                        session.execute(sql)
                    turn = value(session, "SELECT nextval('turns')")
                done.append((turn, calls))
            except psycopg.errors.SerializationFailure:
                assert level != LEVELS[0]
        return done

    days = {}
    turns = sorted(sum(run_together(connect, rng, work), []))
    for _, calls in turns:
        for _, apply in calls:
            apply(days)
    assert len(turns) > 20 and table.days(db) == days


@pytest.mark.parametrize("level", LEVELS[:2])
def test_writers_of_different_keys_neither_wait_nor_fail(db, connect, rng,
                                                         level):
    table = declared(db)
    db.execute("SELECT mvbt.add_capacity('t', '{k}', '{p}', 1)")
    sessions = [connect() for _ in range(3)]
    for session in sessions:
        session.execute(f"BEGIN ISOLATION LEVEL {level};"
                        " SET lock_timeout = '5s'")
    days = {}
    for _ in range(30):
        for key, session in enumerate(sessions):
            sql, apply = random_call(rng, table, [key], may_be_partial=False)
            session.execute(sql)
            apply(days)
    for session in sessions:
        session.execute("COMMIT")
    assert table.days(db) == days


def constrained(db, shape):
    parent, child = declared(db, shape), Table(db, shape, "c")
    db.execute(f"""
        CREATE TABLE limits AS SELECT k, 4 AS most
            FROM generate_series(1, 2) k;
        ALTER TABLE limits ADD PRIMARY KEY (k);
        SELECT mvbt.add_period_reference('c', '{{k}}', {child.period}, 't');
        SELECT mvbt.add_capacity('c', '{{k}}', {child.period}, weight => 'a',
                                 capacity_from => 'limits.most');
        {parent.insert(1, 0, 24)}; {parent.insert(2, 0, 12)}""")
    return parent, child


def random_write(rng, parent, child):
    key, (start, end) = rng.randint(1, 2), random_span(rng)
    end = min(end, start + 6)
    some = f"k = {key} AND {child.range} @> {start}"
    return rng.choice([
        *[child.insert(key, start, end, rng.randrange(4))] * 4,
        f"DELETE FROM c WHERE {some}", f"UPDATE c SET b = b + 1 WHERE {some}",
        f"UPDATE c SET a = a + 1 WHERE {some}",
        f"UPDATE c SET k = 3 - k WHERE {some}",
        update({"k": key}, start, end, "c", a=1),
        delete({"k": key}, start, end), f"DELETE FROM t WHERE {some}",
        update({"k": key}, start, end, a=rng.randrange(9)),
        random_call(rng, parent, [key], may_be_partial=False)[0],
        f"UPDATE limits SET most = {rng.randint(2, 6)} WHERE k = {key}"])


def faults(db, parent, child):
    covered, limits = parent.days(db), dict(rows(db, "TABLE limits"))
    sums = Counter()
    for key, start, end, weight, _ in child.rows(db):
        for day in range(start, end):
            sums[key, day] += weight
    return ({"23503" for day in sums if day not in covered}
            | {"23P01" for day in sums if sums[day] > limits[day[0]]})


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("shape", SHAPES)
def test_just_the_writes_that_break_a_constraint_fail(db, rng, shape, length):
    parent, child = constrained(db, shape)
    seen = Counter()
    for _ in range(200 * length):
        sql = random_write(rng, parent, child)
        with db.transaction(force_rollback=True):
            db.execute(f"SET CONSTRAINTS ALL DEFERRED; {sql}")
            expected = faults(db, parent, child) or {None}
        try:
            db.execute(sql)
            state = None
        except psycopg.IntegrityError as error:
            state = error.sqlstate
        assert state in expected, sql
        seen[state] += 1
    assert len(seen) == 3


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("level", LEVELS)
def test_no_constraint_is_ever_broken(db, connect, rng, level, length):
    parent, child = constrained(db, rng.choice(SHAPES))

    def work(_, session, rng):
        session.execute("SET deadlock_timeout = '20ms'")
        for _ in range(100 * length):
            try:
                with session.transaction():
                    session.execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
                    if rng.random() < 0.2:
                        session.execute("SET CONSTRAINTS ALL DEFERRED")
                    for _ in range(rng.randint(1, 2)):
                        session.execute(random_write(rng, parent, child))
            except psycopg.Error as error:
                assert error.sqlstate in ["23503", "23P01", "40001", "40P01"]
            with session.transaction():
                session.execute(
                    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                assert not faults(session, parent, child)

    run_together(connect, rng, work)


def test_a_rush_sells_each_seat_once_without_deadlocks(db, connect, rng):
    table = Table(db, "range")
    db.execute("SELECT mvbt.add_capacity('t', '{k}', '{p}', 3)")

    def work(_, session, rng):
        for key in range(150):
            try:
                session.execute(
                    table.insert(key, 0, 9) + "; SELECT pg_sleep(0.001)")
            except psycopg.errors.ExclusionViolation:
                pass

    run_together(connect, rng, work, count=6)
    assert Counter(row[0] for row in table.rows(db)) == dict.fromkeys(
        range(150), 3)
