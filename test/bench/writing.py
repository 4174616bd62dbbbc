"""What inserts into an mvbt index cost: time, WAL, and the longest wait."""

import time

from harness.queries import value

from . import Measured, Statement, Wal, Writers
from .versions import BTREE, GIST_KEY, GIST_TIME, OURS, Versions

INSERTED_ROWS = 200_000
ROWS_A_STATEMENT = 500
GISTS = [GIST_KEY, GIST_TIME]
ADDED = Versions("added", [*GISTS, BTREE])


def race_all(bench, source):
    """The source's rows go, in its order, into an empty logged table."""
    db = bench.db
    count = min(bench.scaled(INSERTED_ROWS), INSERTED_ROWS)
    db.execute("SET synchronize_seqscans = off")
    db.execute(f"CREATE TABLE arrivals AS TABLE {source.name} LIMIT {count}")
    for half in range(2):
        db.execute(f"CREATE TABLE half_{half} AS"
                   f" SELECT * FROM arrivals WHERE key % 2 = {half}")
    db.execute("VACUUM (FREEZE) arrivals, half_0, half_1")
    bench.table(f"Ledger: {count:,} inserts in time order, for each row")

    def inserts(kind):
        return lambda index: [kind(
            index.name, "INSERT INTO added TABLE arrivals",
            **into_empty(index, count))]

    race_both(bench, "time", inserts(Statement), 1.5, rounds=2)
    race_both(bench, "WAL, with the table's", inserts(Wal), rounds=1)
    race_both(bench, "WAL, for a day more of the whole ledger",
              lambda index: [next_day(db, source, index)], rounds=1)
    for index in [OURS[0], BTREE]:
        race_writers(bench, index, count)
    race_stalls(bench, source)


def into_empty(index, count):
    return {"before": ["DROP TABLE IF EXISTS added",
                       "CREATE TABLE added (LIKE arrivals)",
                       ADDED.create(index)],
            "per": count,
            "check": "SELECT count(*), sum(amount) FROM added WHERE key = 1"}


def next_day(db, source, index):
    """A new version of each key, which only this index takes, rolled back.

    Each page that it changes is the first since a checkpoint, and is logged.
    """
    return Wal(index.name, f"""
        BEGIN;
        UPDATE pg_index SET indisready = false, indisvalid = false
        WHERE indrelid = '{source.name}'::regclass
          AND indexrelid <> '{source.relation(index)}'::regclass;
        INSERT INTO {source.name}
        SELECT key, tstzrange(at, NULL), at, 'infinity', 1
        FROM (SELECT key, last + interval '1 day' AS at
              FROM {source.name}_keys ORDER BY last) AS changes;
        ROLLBACK""", per=value(db, f"SELECT count(*) FROM {source.name}_keys"))


def race_both(bench, work, contenders, target=None, **options):
    """Measure everyone once, and report GiST and the B-tree apart."""
    costs = ADDED.race(bench, f"{work}, against GiST", contenders, GISTS,
                       target=target, **options)
    [btree] = contenders(BTREE)
    bench.race(f"{work}, against the B-tree",
               [Measured(index.name, lambda index=index: costs[index.name],
                         btree.unit) for index in OURS], [btree], **options)


def race_writers(bench, index, count):
    """With a table each, writers share nothing but WAL and the machine."""
    def writers(name, *statements):
        return Writers(name, statements, per=count, before=[
            *into_empty(index, count)["before"], "DROP TABLE IF EXISTS apart",
            "CREATE TABLE apart (LIKE added INCLUDING INDEXES)"],
            check="SELECT count(*), sum(amount)"
                  " FROM (TABLE added UNION ALL TABLE apart) AS written")

    costs = bench.race(
        "time, two writers against one",
        [writers(index.name, "INSERT INTO added TABLE half_0",
                 "INSERT INTO added TABLE half_1")],
        [writers("one writer", "INSERT INTO added TABLE arrivals")],
        target=1.7 if index in OURS else None)
    if index in OURS:
        bench.race("time, two writers against two with a table each",
                   [Measured(index.name, lambda: costs[index.name])],
                   [writers("a table each", "INSERT INTO added TABLE half_0",
                            "INSERT INTO apart TABLE half_1")])


def race_stalls(bench, source):
    """All of the source goes in at full speed, beside a stock autovacuum."""
    db, index = bench.db, OURS[0]
    count = value(db, f"SELECT count(*) FROM {source.name}")
    blocks = value(db, "SELECT pg_relation_size(%s) / 8192", [source.name])
    step = max(blocks * ROWS_A_STATEMENT // count, 1)

    def longest_statement():
        longest = 0
        for first in range(0, blocks, step):
            started = time.perf_counter()
            db.execute(f"""
                INSERT INTO added SELECT * FROM {source.name}
                WHERE ctid >= '({first},0)' AND ctid < '({first + step},0)'""")
            longest = max(longest, time.perf_counter() - started)
        assert value(db, "SELECT count(*) FROM added") == count
        return longest

    for statement in [*into_empty(index, count)["before"],
                      "ALTER SYSTEM SET autovacuum = on",
                      "SELECT pg_reload_conf()"]:
        db.execute(statement)
    bench.race(f"longest INSERT of {ROWS_A_STATEMENT} rows, of {count:,}",
               [Measured(index.name, longest_statement)],
               [Measured("allowed", lambda: 1)], target=1, rounds=1)
    for statement in ["DROP TABLE added", "ALTER SYSTEM RESET autovacuum",
                      "SELECT pg_reload_conf()"]:
        db.execute(statement)
