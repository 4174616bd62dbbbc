"""SERIALIZABLE: a read conflicts with the writes that would change it."""

import itertools
from collections import namedtuple

import pytest
from psycopg import errors

from harness.marks import quick_and_long
from harness.queries import assert_uses, rows, scanning, value
from harness.trees import COLUMNS, KEYS, TICKS, TREES, insert

Row = namedtuple("Row", "id k label since until")

# Each holds for the row that it is filled in from.
ON_KEY = ["k = {k}", "k = {k}::int8", "k IN (3, {k}, 900)",
          "k BETWEEN {k} - 2 AND {k}", "k >= {k} AND k < {k} + 300",
          "k >= {k}"]
ON_LABEL = ["label = '{label}'", "label IN ('a', '{label}')",
            "label = '{label}'::name COLLATE \"default\"",
            "label >= '{label}'",
            "label = '{label}' AND k = {k}",
            "label = '{label}' AND k BETWEEN {k} AND {k} + 70"]
ON_TIME = ["period @> {since}", "period @> {until} - 1",
           "period && int4range({since} - 700, {since} + 1)",
           "period && int4range({until} - 1, NULL)"]
ON_SINCE = ["since = {since}", "since BETWEEN {since} AND {since} + 20",
            "k = {k} AND since = {since}"]
SMALL = {tree.method: tree.small_pages for tree in TREES if tree.quick}
INDEXES = {
    "mvbt (k, period)": ON_KEY + ON_TIME,
    "mvbt (label, k, period)": ON_LABEL,
    "mvbt (period)": ON_TIME,
    "sbtree (k, period) INCLUDE (id)":
        [f"{key} AND period @> {{since}}" for key in ON_KEY] + ON_TIME,
    "sbtree (label, k, period) INCLUDE (id)":
        [f"{label} AND period @> {{since}}" for label in ON_LABEL],
    "sbtree (period) INCLUDE (id)": ON_TIME,
    "kbtree (k DESC, since)": ON_KEY + ON_SINCE,
    "kbtree (label, k)": ON_LABEL + ON_KEY,
}
each_index = pytest.mark.parametrize("index", INDEXES)


def create(db, index, small=True):
    options = f"WITH ({SMALL[index.split()[0]]})" if small else ""
    db.execute("SELECT setseed(0.5)")
    db.execute(f"CREATE TABLE t ({COLUMNS}); {insert(1, 600)};"
               f"CREATE INDEX i ON t USING {index} {options};"
               "CREATE TABLE flag (n int)")
    db.execute("VACUUM ANALYZE t")


def random_row(rng, number, keys=2 * KEYS):
    """Half of the keys are absent from the table."""
    since = rng.randrange(-50, TICKS)
    return Row(number, rng.randrange(keys), f"label {rng.randrange(8)}", since,
               since + rng.choice([1, 30, 400, 10 ** 6]))


def add(session, row):
    return value(session, "INSERT INTO t (id, k, label, since, until)"
                          " VALUES (%s, %s, %s, %s, %s) RETURNING ctid", row)


def ask(session, index, condition):
    query = f"SELECT count(*), coalesce(sum(id), 0) FROM t WHERE {condition}"
    with scanning(session, "Custom Scan" if "sbtree" in index
                  else "Index Scan"):
        assert_uses(session, query, "i")
        return rows(session, query)[0]


def conflicts(reader, writer, steps):
    """The writer reads what the reader writes, so the reverse is a cycle."""
    try:
        for session in [reader, writer]:
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1")
        writer.execute("TABLE flag")
        reader.execute("INSERT INTO flag VALUES (1)")
        for step in steps:
            step()
        for session in [reader, writer]:
            session.execute("COMMIT")
        return False
    except errors.SerializationFailure:
        return True
    finally:
        for session in [reader, writer]:
            session.execute("ROLLBACK")


@each_index
@quick_and_long("rounds", 30, 400)
def test_write_skew_is_caught_across_upkeep(connect, db, rng, index, rounds):
    create(db, index)
    reader, writer = connect(), connect()
    for number in range(10 ** 6, 10 ** 6 + 1000 * rounds, 1000):
        row = random_row(rng, number)
        condition = rng.choice(INDEXES[index]).format(**row._asdict())
        place = add(db, row) if rng.random() < 0.4 else None

        # VACUUM will remove these rows, and pages with them.
        db.execute("DELETE FROM t WHERE id %% 1000 > 0 AND (k < %s) = %s",
                   [rng.randrange(KEYS), rng.random() < 0.5])
        steps = [lambda: ask(reader, index, condition),
                 lambda: db.execute(insert(number + 1, rng.choice([0, 300]))),
                 lambda: db.execute("VACUUM (INDEX_CLEANUP, TRUNCATE OFF) t"),
                 lambda: add(writer, row) if place is None else writer.execute(
                     f"DELETE FROM t WHERE ctid = '{place}'")]
        assert conflicts(reader, writer, steps[::rng.choice([1, 1, -1])]), (
            row, condition, place)


@pytest.mark.parametrize("index, condition", [
    ("mvbt (k, period)", "k = 3"),
    ("mvbt (k, period)", "k BETWEEN 100 AND 200"),
    ("mvbt (label, k, period)", "label = 'label 1' AND k = 3"),
    ("mvbt (period)", "period @> -5"),
    ("sbtree (k, period) INCLUDE (id)", "k = 3 AND period @> 500"),
    ("sbtree (period) INCLUDE (id)", "period @> 1"),
    ("kbtree (k DESC, since)", "k = 3"),
    ("kbtree (k DESC, since)", "k < 1"),
    ("kbtree (label, k)", "label = 'label 1' AND k = 3"),
    ("kbtree (label, k)", "label > 'm'")])
def test_distant_writes_do_not_conflict(connect, db, index, condition):
    create(db, index)
    reader, writer = connect(), connect()
    distant = Row(0, 5000, "label 1", 70000, 70010)
    # The server may lock a whole page of the table, so this row gets its own.
    for _ in range(150):
        place = add(db, distant)
    assert not conflicts(reader, writer, [
        lambda: ask(reader, index, condition), lambda: add(writer, distant),
        lambda: writer.execute(f"DELETE FROM t WHERE ctid = '{place}'")])


def test_a_key_that_was_seen_free_is_no_duplicate(connect, db):
    db.execute("CREATE TABLE t AS SELECT generate_series(1, 5000) AS k;"
               "CREATE UNIQUE INDEX ON t USING kbtree (k); ANALYZE t")
    for key, read in [(6000, "k = 6000"), (7000, "k > 6500")]:
        sessions = [connect(), connect()]
        for session in sessions:
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE;"
                            f"SELECT FROM t WHERE {read}")
        sessions[0].execute(f"INSERT INTO t VALUES ({key}); COMMIT")
        with pytest.raises(errors.SerializationFailure):
            sessions[1].execute(f"INSERT INTO t VALUES ({key})")


def explains(order, before, matches):
    """Would these transactions, one after another, have read the same?"""
    present = set(before)
    for kind, subject, seen in itertools.chain(*order):
        if kind == "write":
            present ^= {subject}
        elif seen != (len(ids := present & matches[subject]), sum(ids)):
            return False
    return True


@each_index
@quick_and_long("rounds", 25, 600)
def test_random_histories_have_no_cycle(connect, db, rng, index, rounds):
    create(db, index)
    sessions = [connect() for _ in range(4)]
    numbers, ncommitted = itertools.count(1000), 0
    for _ in range(rounds):
        near = [random_row(rng, next(numbers)) for _ in range(8)]
        places = {row: add(db, row) for row in near[::2]}
        before = [number for [number] in rows(db, "SELECT id FROM t")]
        to_write = rng.sample(near, len(near))
        logs = {session: [] for session in sessions}
        for session in sessions:
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
        for session in rng.sample(sessions * 4, 16):
            if (log := logs.get(session)) is None:
                continue
            try:
                if len(log) == 3:
                    session.execute("COMMIT")
                elif len(log) == 0 or rng.random() < 0.3:
                    condition = rng.choice(INDEXES[index]).format(
                        **rng.choice(near)._asdict())
                    log.append(("read", condition,
                                ask(session, index, condition)))
                else:
                    if (row := to_write.pop()) in places:
                        session.execute(
                            f"DELETE FROM t WHERE ctid = '{places[row]}'")
                    else:
                        add(session, row)
                    log.append(("write", row.id, None))
            except errors.SerializationFailure:
                session.execute("ROLLBACK")
                del logs[session]

        with db.transaction(force_rollback=True), scanning(db, "Seq Scan"):
            for row in near:
                add(db, row)
            matches = {
                subject: {number for [number] in rows(
                    db, f"SELECT id FROM t WHERE {subject}")}
                for kind, subject, _ in itertools.chain(*logs.values())
                if kind == "read"}
        assert any(explains(order, before, matches)
                   for order in itertools.permutations(logs.values())), logs
        ncommitted += len(logs)
    assert rounds <= ncommitted < 4 * rounds
