"""One run of the model: its session, its tables, and all that it has sent.

A moment is a time just after a commit, known by its number.  Statements name
moment 5 as :'t5' and its commit's stamp as :'s5', so that the script that a
failure prints can be run again in psql.
"""

import random
import re
from collections import namedtuple
from dataclasses import dataclass

import psycopg

from ..queries import rows
from .table import YES

# One of "rows" and "state", which is a SQLSTATE, is None.
Outcome = namedtuple("Outcome", "rows state message")


class Fault(AssertionError):
    """The database and the model disagree."""

    def __init__(self, kind, text):
        super().__init__(text)
        self.kind = kind


@dataclass
class Commit:
    changed: dict               # table: the ids of the changes captured
    stamped: bool               # it has a row in mvbt.commits
    plain: bool = False         # it did nothing but write, all of it captured
    logged: bool = True         # no dump has left that row behind


class World:
    def __init__(self, server, seed, selection):
        self.server, self.seed, self.selection = server, seed, selection
        self.rng = random.Random(f"steps {seed}")
        # So a run takes the same steps, whichever checks it makes.
        self.asking = random.Random(f"checks {seed}")
        self.tables, self.commits, self.script, self.times = [], [], [], {}
        self.owner = "keeper"
        self.doing = "schema"
        self.db = server.connect()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.db.close()

    @property
    def now(self):
        return len(self.commits) - 1

    def begin(self, step):
        self.doing = step.__name__
        self.script.append(f"-- {self.doing}")

    def table(self, condition=lambda table: True):
        """A random table that meets the condition, or None."""
        fitting = [table for table in self.tables if condition(table)]
        return self.rng.choice(fitting) if fitting else None

    def children(self, table):
        return [each for each in self.tables if each.parent is table]

    def covered_around(self, at):
        """Is each table covered just before and after a moment's commit?"""
        return all(table.covered[at - 1:at + 1] == [YES, YES]
                   for table in self.tables)

    def require(self, holds, kind, detail):
        if holds:
            return
        kind = f"{self.doing}: {kind}"
        head = (f"{kind}\nseed {self.seed!r}, only {self.selection.only!r},"
                f" skip {self.selection.skip!r}")
        lines = [head, *self.script, f"-- {kind}", detail]
        raise Fault(kind, "\n".join(lines))

    def move_to(self, database):
        self.db.close()
        self.db = self.server.connect(database)
        self.script.append(f"\\connect {database}")

    def attempt(self, sql, role="postgres", end="ROLLBACK"):
        """Run statements in a transaction; give the last one's Outcome."""
        sql = f"BEGIN; SET LOCAL ROLE {role}; {sql};"
        if end == "COMMIT":
            self.script.append(f"{sql} COMMIT;")
        try:
            cursor = self.db.execute(
                re.sub(r":'(\w+)'", lambda m: f"'{self.times[m[1]]}'", sql))
            while cursor.nextset():
                pass
            # The rows of a SELECT without columns have an empty description.
            found = [] if cursor.description is None else cursor.fetchall()
            self.db.execute(end)
            return Outcome(found, None, None)
        except psycopg.Error as error:
            self.require(not self.db.broken, "crash", f"{sql}\n{error}")
            self.require(error.sqlstate[:2] != "XX", "internal error",
                         f"{sql}\n{error}")
            self.db.rollback()
            return Outcome(None, error.sqlstate, str(error))

    def read(self, sql):
        """The rows of a query that the superuser must be able to ask."""
        outcome = self.attempt(sql)
        self.require(not outcome.state, "refused", f"{sql}\n{outcome}")
        return outcome.rows

    def send(self, sql, role="postgres"):
        """Commit statements that must succeed, and record no moment."""
        outcome = self.attempt(sql, role, "COMMIT")
        self.require(not outcome.state, "refused", str(outcome))

    def commit(self, sql, role=None, may_fail=(), plain=False):
        """Commit as the owner, or as the role, and record the moment.

        may_fail has the beginnings of the SQLSTATEs that are no fault.  After
        one of those there is no new moment.  "plain" says that the statements
        do nothing but write.
        """
        outcome = self.attempt(
            f"SET LOCAL mvbt.context = '{self.now + 1}'; {sql}",
            role or self.owner, "COMMIT")
        if outcome.state:
            self.require(outcome.state.startswith(may_fail), "refused",
                         str(outcome))
        else:
            self.record(plain)
        return outcome

    def record(self, plain=False):
        """Add a moment, with a copy of each table."""
        at = self.now + 1
        self._name_time(f"t{at}", "clock_timestamp()")
        stamped = self._name_time(f"s{at}", "max(stamp)",
                                  f" FROM mvbt.commits WHERE context = '{at}'")
        changed, captured = {}, True
        for table in self.tables:
            copy = {row[0]: dict(zip(table.columns, row)) for row in rows(
                self.db, f"SELECT {', '.join(table.columns)} FROM {table}"
                         " ORDER BY id")}
            if keys := table.add_copy(copy, written=plain):
                changed[table] = keys
            elif at and table.differing(*table.copies[-2:]):
                captured = False
        self.commits.append(
            Commit(changed, stamped, plain and captured and bool(changed)))
        self.require(stamped or not self.commits[-1].plain,
                     "a write is not in mvbt.commits", f"moment {at}")

    def _name_time(self, name, expression, rest=""):
        query = f"SELECT {expression}::text AS {name}{rest}"
        [[self.times[name]]] = rows(self.db, query)
        if self.times[name]:
            self.script.append(f"{query} \\gset")
        return bool(self.times[name])

    def require_trace(self):
        """The last commit changed the past, which the commit log must say."""
        self.require(self.commits[-1].stamped or "trace" not in self.selection,
                     "no row in mvbt.commits", f"moment {self.now}")

    def history_tree(self, table):
        """The history, and after it its partitions."""
        return [table.history] + [name for [name] in self.read(
            "SELECT relid::text FROM"
            f" pg_partition_tree('{table.history}') WHERE isleaf ORDER BY 1")]
