"""A warehouse's queries, with our indexes and without.

Both lie beside the public data: a script whose indexes named our_* are ours,
and queries that were written without regard to the manual.  Times are
libpq's, so they include planning.  Settings are the server's defaults.
"""

import os
import re
import subprocess
import time
from collections import Counter
from dataclasses import dataclass
from statistics import geometric_mean, median

import psycopg

from harness import data
from harness.queries import rows

from . import Measured

SETTINGS = {"random_page_cost": 4, "work_mem": "4MB", "TimeZone": "UTC",
            "mvbt.enable_join": "on"}
DIRECTORY = data.DIRECTORY.parent / "warehouse"
LAP_SECONDS = 0.1

UNRELATED = """SELECT country, count(*) FROM customers JOIN stg_customer
               USING (customer_id) WHERE segment = 'gov' GROUP BY 1"""


@dataclass
class Asked:
    """A query in a session of its own database"""

    name: str
    session: psycopg.Connection
    text: str
    unit = "s"

    def measure(self, *_):
        taken = []
        while sum(taken) < LAP_SECONDS:
            started = time.perf_counter()
            self.session.pgconn.exec_(self.text.encode())
            taken.append(time.perf_counter() - started)
        return median(taken)

    def answer(self, *_):
        return Counter(map(repr, self.session.execute(self.text)))


def load(server):
    """Make both databases, and return a session in each."""
    with server.connect() as admin:
        admin.execute("CREATE DATABASE ours")
        subprocess.run(
            [server.installation.client_dir / "psql", "-Xq", "-o", os.devnull,
             "-v", "ON_ERROR_STOP=1", "-f", DIRECTORY / "setup.sql", "ours"],
            cwd=data.DIRECTORY, check=True,
            env={**server.environment(),
                 "PGOPTIONS": "-c client_min_messages=warning"})
        admin.execute("CREATE DATABASE stock TEMPLATE ours")
    with server.connect("stock") as stock:
        stock.execute("DROP EXTENSION mvbt CASCADE")
    sessions = [server.connect(name) for name in ["ours", "stock"]]
    for session in sessions:
        session.execute("".join(re.findall(
            "^PREPARE .*", (DIRECTORY / "setup.sql").read_text(), re.M)))
    return sessions


def race_all(bench, sessions, title):
    """Return the ratios, in rising order."""
    bench.table(title)
    ratios = []
    for name, text in re.findall("^-- name: (.*)\n(.*)",
                                 (DIRECTORY / "queries.sql").read_text(),
                                 re.M):
        ours, stock = (Asked(label, session, text) for label, session
                       in zip(["mvbt", "without us"], sessions))
        costs = bench.race(name, [ours], [stock], target=0.8)
        ratios.append(costs[stock.name] / costs[ours.name])
    return sorted(ratios)


def verdict(figure, target):
    return f"{figure:.2f} (target {target:.2f}, " \
        f"{'met' if figure >= target else '**missed**'})"


def update_some_rows(session):
    for table, column in rows(session, """
            SELECT oid::regclass::text, quote_ident(attname)
            FROM pg_class JOIN pg_attribute ON attrelid = oid AND attnum = 1
            WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace"""):
        session.execute(f"UPDATE {table} SET {column} = {column}"
                        " WHERE hashtid(ctid) % 33 = 0")


def race_planning(bench, sessions):
    def planning(session):
        return median(
            session.execute(f"EXPLAIN (SUMMARY, FORMAT JSON) {UNRELATED}")
            .fetchone()[0][0]["Planning Time"] for _ in range(300)) / 1000

    bench.table("Planning a query that has nothing to do with time")
    ours, stock = sessions
    bench.race("a join and a GROUP BY",
               [Measured("mvbt", lambda: planning(ours))],
               [Measured("without us", lambda: planning(stock))],
               target=0.98, rounds=15)


def run(bench):
    if not DIRECTORY.exists():
        bench.note(f"The warehouse is not in {DIRECTORY}.")
        return
    sessions = load(bench.server)
    ratios = race_all(bench, sessions, "Vacuumed")
    share = sum(ratio >= 3 for ratio in ratios) / len(ratios)
    bench.note(f"The share of queries at 3x or more is {verdict(share, 2 / 3)}"
               f", and the geometric mean is"
               f" {verdict(geometric_mean(ratios), 15)}.")
    race_planning(bench, sessions)
    for session in sessions:
        update_some_rows(session)
    ratios = race_all(bench, sessions, "With 3% of each table updated")
    bench.note(f"The geometric mean is {geometric_mean(ratios):.2f}.")
