"""Measures of a backend's work that a busy machine does not disturb."""

import os
import re
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from psycopg.rows import namedtuple_row

from .load import Load
from .queries import pages_of, plan, wait_until

TICKS_A_SECOND = os.sysconf("SC_CLK_TCK")


def _schedule(pid):
    """The seconds that a process has run, and has queued for a processor"""
    fields = Path(f"/proc/{pid}/schedstat").read_text().split()
    return int(fields[0]) / 1e9, int(fields[1]) / 1e9


def processor_time(db):
    """Without the kernel's part, which depends on what it has in its cache"""
    status = Path(f"/proc/{db.info.backend_pid}/stat").read_text()
    return int(status.rpartition(")")[2].split()[11]) / TICKS_A_SECOND


def working_time(*sessions):
    """A clock that goes only while these backends are on a processor"""
    return sum(_schedule(db.info.backend_pid)[0] for db in sessions)


def unqueued_time(db):
    """A clock that stops while client or backend queues for a processor."""
    queued = [_schedule(pid)[1] for pid in ["self", db.info.backend_pid]]
    return time.monotonic() - sum(queued)


def took(clock, db, statement):
    started = clock(db)
    db.execute(statement)
    return clock(db) - started


def pages_taken(db, statement):
    """The buffers that a statement reads, and its temporary files' traffic

    A function runs it, since EXPLAIN itself takes no CREATE INDEX.
    """
    db.execute("""CREATE OR REPLACE FUNCTION pg_temp.run(text) RETURNS void
                  LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END'""")
    [top] = plan(db, "SELECT pg_temp.run(%s)", [statement], "ANALYZE, BUFFERS")
    return pages_of(top) + top["Temp Read Blocks"] + top["Temp Written Blocks"]


@contextmanager
def deafness(server, db, rng):
    """Find the longest that a backend works without taking an interrupt.

    A request to log its memory is served wherever a timeout would be, and lets
    the work go on.  The block's result is in "seconds".
    """
    pid, longest = db.info.backend_pid, SimpleNamespace(seconds=0)

    def poke(other, _):
        while True:
            offset, started = server.log.stat().st_size, _schedule(pid)[0]
            other.execute("SELECT pg_log_backend_memory_contexts(%s)", [pid])
            wait_until(lambda: re.search(rf"\[{pid}\] LOG:  Grand total",
                                         server.log_since(offset)),
                       "the backend takes an interrupt", seconds=600)
            longest.seconds = max(longest.seconds, _schedule(pid)[0] - started)
            yield time.sleep(0.05)

    with Load(rng) as load:
        load.add(server.connect, poke)
        yield longest


def watch_builds(connect, rng, statement, has_all):
    """Repeat a build until has_all(reports) holds, five times at most.

    A report is a row of pg_stat_progress_create_index.  On a busy machine the
    watcher can miss a whole phase of one build.
    """
    reports = set()

    def watch(db, _):
        db.row_factory = namedtuple_row
        while True:
            yield reports.update(db.execute("""
                SELECT phase, blocks_done, tuples_done, tuples_total
                FROM pg_stat_progress_create_index"""))

    builder = connect()
    for _ in range(5):
        with Load(rng) as load, builder.transaction(force_rollback=True):
            load.add(connect, watch)
            builder.execute(statement)
        if has_all(reports):
            return
    raise AssertionError(f"the builds reported only {sorted(reports)[:40]}")
