"""The kinds of contender in a race.

Each has a name, a unit, measure(), which gives a cost, and answer(), which
gives what it must agree on with the others, or None.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from statistics import mean
from typing import Callable

import psycopg
from psycopg import sql

from harness.queries import plan, rows, value

LEAST_SECONDS = 0.05
# A contender that would need longer than this gets only the first probes.
LONGEST_LAP = 0.15
FEWEST_PROBES = 3
# A lap of this length needs no warming up and no repeating.
SLOW_LAP = 1


def new_session(db):
    return psycopg.connect(db.info.dsn, autocommit=True,
                           prepare_threshold=None)


def run_together(db, jobs):
    """Run each list of statements in a new session; return the seconds."""
    def run(session, statements):
        for statement in statements:
            session.execute(statement)

    with ExitStack() as stack, ThreadPoolExecutor(len(jobs)) as threads:
        sessions = [stack.enter_context(new_session(db)) for _ in jobs]
        started = time.perf_counter()
        list(threads.map(run, sessions, jobs))
        return time.perf_counter() - started


def in_batches(statement, numbers):
    """Run a statement for each "batch" of a range, and commit each."""
    return f"""DO $$ BEGIN
        FOR batch IN {numbers.start} .. {numbers.stop - 1} BY {numbers.step}
        LOOP {statement}; COMMIT; END LOOP; END $$"""


@dataclass
class Query:
    """A query with $1, $2, ... for the columns of the race's probes.

    It runs in a loop inside the server, with a generic plan unless the
    settings say otherwise.  The plan must name the index, if one is given, and
    hold the text in "plan".  The table's other indexes are hidden meanwhile.
    """

    name: str
    text: str
    index: str = None
    plan: str = ""
    settings: dict = field(default_factory=dict)
    needs_index: bool = True  # else the plan may do without it
    unit = "s"

    def answer(self, db, probes):
        with self._prepared(db, probes) as calls:
            return [sorted(rows(db, call), key=repr) for call in calls]

    def measure(self, db, probes):
        """Seconds for one execution."""
        def lap(count):
            return value(db, "SELECT pg_temp.timed(timed_count => %s)",
                         [count])

        with self._alone(db):
            self._create_loop(db, probes.types or ["int"])
            few = min(FEWEST_PROBES, probes.count)
            first = lap(few)
            if first > SLOW_LAP:
                return first / few
            pace = min(first, lap(few)) / few
            count = max(few, min(probes.count, int(LONGEST_LAP / pace)))
            laps = []
            while sum(laps) < LEAST_SECONDS:
                laps.append(lap(count))
        return min(laps) / count

    def _create_loop(self, db, types):
        """The function's first arguments are the query's $1, $2, ..."""
        names = [f"probe_{n}" for n in range(len(types))]
        declared = "".join(f"{name} {type} = NULL, "
                           for name, type in zip(names, types))
        db.execute(f"""
            CREATE FUNCTION pg_temp.timed({declared} timed_count int = NULL)
            RETURNS float8 LANGUAGE plpgsql AS $timed$
            DECLARE
                timed_from timestamptz = clock_timestamp();
            BEGIN
                FOR {", ".join(names)} IN
                    TABLE pg_temp.probes LIMIT timed_count
                LOOP
                    PERFORM * FROM ({self.text}) AS contender;
                END LOOP;
                RETURN extract(epoch FROM clock_timestamp() - timed_from);
            END $timed$""")

    @contextmanager
    def _prepared(self, db, probes):
        """Gives a statement for each probe of the sample."""
        with self._alone(db):
            types = f"({', '.join(probes.types)})" if probes.types else ""
            db.execute(f"PREPARE contender {types} AS {self.text}")
            calls = [self._call(db, probe) for probe in probes.sample]
            self._check_plan(db, calls[0])
            yield calls
            db.execute("DEALLOCATE contender")

    @contextmanager
    def _alone(self, db):
        with db.transaction(force_rollback=True):
            db.execute("""
                UPDATE pg_index AS other SET indisvalid = false
                FROM pg_index AS own
                WHERE own.indexrelid = %s::regclass
                  AND other.indrelid = own.indrelid
                  AND other.indexrelid <> own.indexrelid""", [self.index])
            for name, setting in {"plan_cache_mode": "force_generic_plan",
                                  **self.settings}.items():
                db.execute("SELECT set_config(%s, %s, true)",
                           [name, str(setting)])
            yield

    @staticmethod
    def _call(db, probe):
        listed = ", ".join(sql.Literal(each).as_string(db) for each in probe)
        return f"EXECUTE contender ({listed})" if probe else \
            "EXECUTE contender"

    def _check_plan(self, db, call):
        lines = "\n".join(line for [line] in rows(db, f"EXPLAIN {call}"))
        for wanted in [self.needs_index and self.index or "", self.plan]:
            assert wanted in lines, f"{self.name}: no {wanted} in\n{lines}"


class Pages(Query):
    """The pages that the node which reads the index asks for.

    These are what it reads when the cache is cold, or more if it skips by
    descending again.  Only a bitmap scan leaves the table's pages out.
    """

    unit = "pages"

    def measure(self, db, probes):
        with self._prepared(db, probes) as calls:
            return mean(sum(
                node["Shared Hit Blocks"] + node["Shared Read Blocks"]
                for node in plan(db, call, None, "ANALYZE, BUFFERS")
                if node.get("Index Name") == self.index) for call in calls)


@dataclass
class Statement:
    """A statement timed by the server's clock, and divided by "per".

    The statements in "before" run first, untimed.  What the query in "check"
    returns after it must be the same for all contenders.
    """

    name: str
    text: str
    before: list = field(default_factory=list)
    per: int = 1
    check: str = None
    unit = "s"
    _checked = None

    def measure(self, db, _):
        for statement in self.before:
            db.execute(statement)
        cost = self._run(db)
        if self.check:
            self._checked = sorted(rows(db, self.check), key=repr)
        return cost / self.per

    def answer(self, *_):
        return self._checked

    def _run(self, db):
        started = value(db, "SELECT clock_timestamp()")
        db.execute(self.text)
        taken = value(db, "SELECT clock_timestamp()") - started
        return taken.total_seconds()


class Writers(Statement):
    """The text is a list of statements, run at once in a session each."""

    def _run(self, db):
        return run_together(db, [[text] for text in self.text])


class Wal(Statement):
    """The bytes of WAL that a statement writes, from a checkpoint on.

    They include the table's, and the images of the pages that it changes.
    """

    unit = "B"

    def _run(self, db):
        db.execute("CHECKPOINT")
        start = value(db, "SELECT pg_current_wal_insert_lsn()")
        db.execute(self.text)
        return value(db, "SELECT (pg_current_wal_insert_lsn() - %s)::float8",
                     [start])


@dataclass
class Size:
    """The size of an index or table."""

    name: str
    relation: str
    unit = "B"

    def measure(self, db, _):
        return value(db, "SELECT pg_relation_size(%s::regclass)",
                     [self.relation])

    def answer(self, *_):
        return None


@dataclass
class Measured:
    """Any other cost, which a function without arguments finds."""

    name: str
    function: Callable[[], float]
    unit: str = "s"

    def measure(self, *_):
        return self.function()

    def answer(self, *_):
        return None
