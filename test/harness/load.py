"""Clients that work on a table of harness.trees, each in a thread."""

import itertools
import random
import threading
import time
from collections import Counter

import psycopg

from .queries import (assert_same_rows, assert_uses, one_snapshot, rows,
                      scanning)
from .trees import KEYS, NAMES, TICKS, insert

IDS_A_WRITER = 10 ** 9
IDS_KEPT = 1200
writer_numbers = itertools.count(1)


class Load:
    """Runs clients during a "with" block, and raises the first one's failure.

    A client is a generator function of a session and a random generator.  It
    yields after each round of its work.
    """

    def __init__(self, rng):
        self.rng = rng
        self.killed = False
        self.rounds = Counter()
        self.failures = []
        self.stopping = threading.Event()
        self.threads = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stopping.set()
        for thread in self.threads:
            thread.join()
        if self.failures:
            raise self.failures[0]

    def add(self, connect, client, count=1):
        for _ in range(count):
            self.rounds[client] += 0
            self.threads.append(threading.Thread(
                target=self._serve, daemon=True,
                args=[connect(), client, random.Random(self.rng.random())]))
            self.threads[-1].start()

    def run(self, seconds, rounds=1, until=lambda: True):
        """Wait so long, and until each kind of client has done its rounds.

        A busy machine does little in that time, so whatever else the test
        needs to have happened belongs in "until".
        """
        deadline = time.monotonic() + 120
        self.stopping.wait(seconds)
        while (not (min(self.rounds.values()) >= rounds and until())
               and not self.stopping.wait(0.02)):
            assert time.monotonic() < deadline + seconds, (
                f"gave up after these rounds: {self.rounds}")

    def kill(self, server):
        """Kill the server; from now on, clients may lose their connections."""
        self.killed = True
        server.kill()

    def _serve(self, db, client, rng):
        try:
            with db:
                db.execute("SELECT setseed(%s)", [rng.random()])
                for _ in client(db, rng):
                    self.rounds[client] += 1
                    if self.stopping.is_set():
                        break
        except BaseException as failure:
            if not (self.killed and db.closed
                    and isinstance(failure, psycopg.OperationalError)):
                self.failures.append(failure)
            self.stopping.set()


def writer(acknowledged=None):
    """Inserts, changes and deletes rows of its own, about as many as it adds.

    Each commit leaves a row with key -1 for good, whose id goes to the list.
    """
    def write(db, rng):
        first = next(writer_numbers) * IDS_A_WRITER
        for start in itertools.count(first, 100):
            own = f"k IS DISTINCT FROM -1 AND id BETWEEN {first} AND {start}"
            commits = rng.random() < 0.85
            with db.transaction(force_rollback=not commits):
                db.execute(insert(start + 1, rng.choice([1, 10, 40, 99])))
                with db.transaction(force_rollback=rng.random() < 0.3):
                    change = rng.choice([
                        "amount = amount + 1", f"k = {rng.randrange(KEYS)}",
                        f"until = since + {rng.randrange(TICKS // 10)}"])
                    db.execute(f"UPDATE t SET {change}"
                               f" WHERE {own} AND random() < 0.05")
                db.execute(f"DELETE FROM t WHERE {own}"
                           f" AND id < {start - IDS_KEPT}")
                if acknowledged is not None:
                    db.execute(f"INSERT INTO t (id, k, label, since, amount)"
                               f" VALUES ({start}, -1, '', 0, 1)")
            if commits and acknowledged is not None:
                acknowledged.append(start)
            yield

    return write


def reader(tree):
    def read(db, rng):
        while True:
            yield tree.check(db, rng)

    return read


def slow_reader(tree):
    """Holds a cursor open while the index changes under it."""
    def read_slowly(db, rng):
        while True:
            query = rng.choice(tree.questions(rng))
            with one_snapshot(db):
                with scanning(db, rng.choice(tree.scans)):
                    assert_uses(db, query, NAMES)
                    db.execute(f"DECLARE c NO SCROLL CURSOR FOR {query}")
                found = []
                for count in [1, rng.randrange(1, 300), "ALL"]:
                    found += rows(db, f"FETCH {count} FROM c")
                    time.sleep(rng.random() / 10)
                with scanning(db, "Seq Scan"):
                    assert_same_rows(found, rows(db, query), query)
            yield

    return read_slowly


def janitor(tree, rebuilds=True):
    """VACUUM, compact, verify and REINDEX CONCURRENTLY, in random order."""
    def keep_up(db, rng):
        def run(statement):
            return lambda: db.execute(statement)

        chores = [run("VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) t")] * 3
        chores += [lambda: tree.compact(db), run("SELECT mvbt.verify('i')")]
        chores += [run("REINDEX INDEX CONCURRENTLY i")] * rebuilds
        while True:
            for chore in rng.sample(chores, len(chores)):
                chore()
                time.sleep(rng.random() / 20)
            yield

    return keep_up
