"""kbtree against a B-tree on the same columns, in the same order.

The peer to beat is that of PostgreSQL 18, which has skip scan.
"""

from dataclasses import dataclass, replace
from math import ceil
from statistics import mean

from harness import data
from harness.queries import SCANS, value

from . import Measured, Pages, Query, Size, Statement, Wal, Writers
from .contenders import in_batches
from .race import Probes

METHODS = {"kbtree": "kbtree", "btree": "B-tree"}
SERIAL = {"max_parallel_workers_per_gather": 0}

# 20 tenants with 250 devices each, which report 10 metrics every hour
READINGS = """
    CREATE TABLE readings AS
    SELECT 'tenant-' || md5((d % 20)::text) AS tenant,
           'plant-' || d / 20 % 5 || '/sensor-'
               || lpad((d / 100)::text, 4, '0') AS device,
           'host.telemetry.' || (ARRAY[
               'cpu', 'memory', 'disk', 'fan', 'load', 'power', 'voltage',
               'humidity', 'pressure', 'temperature'])[m] AS metric,
           timestamptz '2025-01-01' + (h + random()) * interval '1 hour'
               AS time
    FROM generate_series(0, {hours} - 1) AS h, generate_series(0, 4999) AS d,
         generate_series(1, 10) AS m"""


@dataclass
class Workload:
    table: str
    columns: list
    size_target: int
    partial_matches: dict  # conditions, and the columns of their probes
    partial_probes: int
    range_under_prefix: tuple
    step: str  # what an update adds to the last column


FLIGHTS = Workload(
    "flights", ["origin", "carrier", "dest", "tailnum", "flight"], 2,
    {"dest = $1 AND flight BETWEEN $2 AND $2 + 98": "dest, flight",
     "tailnum = $1": "tailnum",
     "flight = $1": "flight"}, 100,
    ("origin = $1 AND carrier = $2 AND dest = $3 AND tailnum >= $4",
     "origin, carrier, dest, tailnum"), "1")

SENSORS = Workload(
    "readings", ["tenant", "device", "metric", "time"], 3,
    {"device = $1 AND time BETWEEN $2 AND $2 + interval '1 hour'":
        "device, time",
     "metric = $1 AND time BETWEEN $2 AND $2 + interval '1 hour'":
        "metric, time",
     "time BETWEEN $1 AND $1 + interval '1 minute'": "time"}, 10,
    ("tenant = $1 AND device = $2 AND metric >= $3", "tenant, device, metric"),
    "interval '1 minute'")


def create(table, method, columns):
    return (f"CREATE INDEX {table}_{method} ON {table} USING {method}"
            f" ({', '.join(columns)})")


def race_both(bench, work, target, make, **options):
    ours, peer = (make(method, name) for method, name in METHODS.items())
    return bench.race(work, [ours], [peer], target, **options)


def counts(load):
    """Each query's name, target, text and probes.

    The probes come from random rows, so that each finds something.
    """
    def count(work, target, condition, probed, many):
        return (work, target,
                f"SELECT count(*) FROM {load.table} WHERE {condition}",
                f"SELECT {probed} FROM {load.table} WHERE ROW({probed})"
                f" IS NOT NULL ORDER BY random() LIMIT {many}")

    exact = " AND ".join(f"{column} = ${n}"
                         for n, column in enumerate(load.columns, 1))
    return [*[count(f"partial match on {probed}", 3, condition, probed,
                    load.partial_probes)
              for condition, probed in load.partial_matches.items()],
            count("exact match", 1, exact, ", ".join(load.columns), 5000),
            count("range under a prefix", 1.2, *load.range_under_prefix, 1000)]


def race_queries(bench, load, state="", lower_target=None):
    def race(work, target, text, **options):
        race_both(bench, work + state, lower_target or target,
                  lambda method, name: Query(
                      name, text, f"{load.table}_{method}",
                      settings={**SERIAL, "enable_seqscan": "off"}), **options)

    for work, target, text, probes in counts(load):
        race(work, target, text, probes=probes)
    race("DISTINCT on the two leading columns", 20,
         f"SELECT DISTINCT {', '.join(load.columns[:2])} FROM {load.table}")


def race_cold(bench, load):
    """The least is the leaves that the answer fills, packed as ours can be."""
    db = bench.db
    fullest = value(db, "SELECT max(entries) FROM mvbt.pages(%s)"
                        " WHERE kind = 'leaf'", [f"{load.table}_kbtree"])
    for work, _, text, probes in counts(load):
        probes = f"SELECT * FROM ({probes}) AS many LIMIT 5"
        ours, peer = (Pages(name, text, f"{load.table}_{method}",
                            settings={**SERIAL, **SCANS["Bitmap Index Scan"]})
                      for method, name in METHODS.items())
        least = mean(max(ceil(found / fullest), 1)
                     for [[found]] in ours.answer(db, Probes(db, probes)))
        bench.race(f"cold cache, at most: {work}", [ours],
                   [Measured("the answer alone", lambda: least, "pages"),
                    peer], probes=probes, rounds=1)


def race_with_workers(bench, work, target, make, **options):
    """make(method, name, workers) gives a contender."""
    costs = race_both(bench, f"{work}, one process", target,
                      lambda *names: make(*names, 0), **options)
    together = race_both(bench, f"{work}, with a worker", target,
                         lambda *names: make(*names, 1), **options)
    bench.race(f"{work}, with a worker and without",
               [Measured("two processes", lambda: together["kbtree"])],
               [Measured("one process", lambda: costs["kbtree"])], rounds=1)


def race_builds(bench, load, rounds):
    race_with_workers(
        bench, "build", 1, lambda method, name, workers: Statement(
            name, create(load.table, method, load.columns),
            before=[f"DROP INDEX IF EXISTS {load.table}_{method}",
                    f"SET max_parallel_maintenance_workers = {workers}"]),
        rounds=rounds)


def race_whole_scans(bench, load):
    text = f"SELECT count(*), max({load.columns[-1]}) FROM {load.table}"
    race_with_workers(
        bench, "index-only scan of all rows", None,
        lambda method, name, workers: Query(
            name, text, f"{load.table}_{method}",
            plan="Parallel " * workers + "Index Only Scan",
            settings={**SCANS["Index Only Scan"],
                      "max_parallel_workers_per_gather": workers}), rounds=1)


def race_inserts(bench, load):
    """Add a random tenth of the rows, in random order, to the rest."""
    bench.db.execute(f"""
        CREATE TABLE parted AS SELECT {", ".join(load.columns)},
            random() < 0.1 AS late FROM {load.table};
        CREATE VIEW early AS SELECT * FROM parted WHERE NOT late;
        CREATE TABLE late AS SELECT * FROM parted WHERE late
        ORDER BY random()""")
    [[count]] = bench.db.execute("SELECT count(*) FROM late")
    race_both(
        bench, "random inserts, WAL on", 0.7,
        lambda method, name: Statement(
            name, "INSERT INTO filled SELECT * FROM late", per=count,
            before=["DROP TABLE IF EXISTS filled",
                    "CREATE TABLE filled AS TABLE early",
                    create("filled", method, load.columns)],
            check=f"SELECT count(*) FROM filled WHERE {load.columns[0]} ="
                  f" (SELECT min({load.columns[0]}) FROM late)"),
        rounds=1 if count > 100_000 else 3)
    bench.db.execute("DROP TABLE parted, late, filled CASCADE")


def run_built(bench, load, title, build_rounds):
    bench.table(f"{title} ({', '.join(load.columns)})")
    race_builds(bench, load, build_rounds)
    race_both(bench, "size", load.size_target,
              lambda method, name: Size(name, f"{load.table}_{method}"))
    race_queries(bench, load)
    race_whole_scans(bench, load)
    race_cold(bench, load)
    bench.db.execute(f"DROP INDEX {load.table}_kbtree, {load.table}_btree")
    race_inserts(bench, load)


def line_up(bench, load, count, order):
    """Put the first rows in "arriving", in lots of 50; return the lots."""
    bench.db.execute(f"""
        DROP TABLE IF EXISTS arriving;
        CREATE TABLE arriving AS
        SELECT {", ".join(load.columns)},
               (row_number() OVER ({order}) - 1)::int / 50 AS lot
        FROM (TABLE {load.table} LIMIT {count}) AS first;
        CREATE INDEX ON arriving (lot)""")
    bench.db.execute("VACUUM ANALYZE arriving")
    return range(count // 50)


def inserts(table, lots):
    return in_batches(
        f"INSERT INTO {table} SELECT * FROM arriving WHERE lot = batch", lots)


def adding(kind, load, name, method, text, lots):
    """A contender that adds some last lots to an index of the others."""
    return kind(name, text, per=50 * len(lots), before=[
        "DROP TABLE IF EXISTS written",
        "CREATE TABLE written AS SELECT * FROM arriving"
        f" WHERE lot < {lots[0]}",
        create("written", method, load.columns)],
        check="SELECT count(*) FROM written")


def race_wal(bench, load, order, lots):
    race_both(
        bench, f"WAL for each row, the table's included: {len(lots) * 50:,} "
        f"more, {order}", None, lambda method, name: adding(
            Wal, load, name, method, inserts("written", lots), lots), rounds=1)


def race_writers(bench, load, lots):
    def writers(name, many):
        return adding(Writers, load, name, "kbtree",
                      [inserts("written", lots[first::many])
                       for first in range(many)], lots)

    bench.race("random inserts, 50 rows a commit, for each row",
               [writers("two writers", 2)], [writers("one writer", 1)], 1.7)


def race_grown_size(bench, load, state):
    """The inverses of 2x and 3x are the targets."""
    db, index = bench.db, f"{load.table}_kbtree"
    with db.transaction(force_rollback=True):
        db.execute(f"CREATE INDEX fresh ON {load.table}"
                   f" USING kbtree ({', '.join(load.columns)})")
        fresh = Size("new", "fresh").measure(db, None)
    used = value(db, "SELECT count(*) * current_setting('block_size')::int"
                     " FROM mvbt.pages(%s)"
                     " WHERE kind NOT IN ('free', 'retired')", [index])
    new = [Measured("newly built", lambda: fresh, "B")]
    bench.race(f"pages in use{state}", [Measured("grown", lambda: used, "B")],
               new, 0.5, rounds=1)
    bench.race(f"file{state}", [Size("grown", index)], new, 0.33, rounds=1)
    race_both(bench, f"size{state}", 1, lambda method, name: Size(
        name, f"{load.table}_{method}"), rounds=1)


def race_grown(bench, load, lots):
    """Half of the updates change the key's last column, and half keep it."""
    db, grown = bench.db, replace(load, table="grown")
    db.execute("CREATE TABLE grown (LIKE arriving)")
    for method in METHODS:
        db.execute(create("grown", method, load.columns))
    db.execute(inserts("grown", lots))
    last = load.columns[-1]
    db.execute(in_batches(f"""
        UPDATE grown SET {last} = {last} + batch % 2 * {load.step}, lot = -lot
        WHERE hashtext(ROW({", ".join(load.columns[:-1])}, abs(lot))::text)
              & 15 = batch""", range(8)))
    for upkeep, state in {"ANALYZE": ", no VACUUM",
                          "VACUUM": ", vacuumed"}.items():
        db.execute(f"{upkeep} grown")
        race_queries(bench, grown, state, lower_target=1)
        race_grown_size(bench, grown, state)


def run_grown(bench, load, title, count):
    bench.table(f"{title}: grown by {count // 50 * 50:,} inserts, then by "
                "updates of half the rows")
    lots = line_up(bench, load, count, "")
    last_fifth = lots[len(lots) * 4 // 5:]
    race_grown(bench, load, lots)
    for name, order in {"key": ", ".join(load.columns),
                        "random": "random()"}.items():
        line_up(bench, load, count, f"ORDER BY {order}")
        race_wal(bench, load, f"in {name} order", last_fifth)
    race_writers(bench, load, last_fifth)
    bench.db.execute(f"DROP TABLE {load.table}, arriving, grown, written")


def run(bench):
    if data.available("flights"):
        data.load(bench.db, "flights")
        run_built(bench, FLIGHTS, "Flights", build_rounds=3)
        run_grown(bench, FLIGHTS, "Flights",
                  value(bench.db, "SELECT count(*) FROM flights"))
    else:
        bench.note("The flights data set is missing, and was left out.")

    hours = bench.scaled(100)
    bench.db.execute("SELECT setseed(0.5)")
    bench.db.execute(READINGS.format(hours=hours))
    bench.db.execute("VACUUM ANALYZE readings")
    run_built(bench, SENSORS, f"{hours * 50_000:,} readings", build_rounds=1)
    run_grown(bench, SENSORS, "Readings", hours * 5000)
