"""kbtree against a B-tree on the same columns, in the same order.

The peer to beat is that of PostgreSQL 18, which has skip scan.
"""

from dataclasses import dataclass

from harness import data

from . import Query, Size, Statement

METHODS = {"kbtree": "kbtree", "btree": "B-tree"}
NO_SEQSCAN = {"enable_seqscan": "off"}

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
    range_under_prefix: tuple


FLIGHTS = Workload(
    "flights", ["origin", "carrier", "dest", "tailnum", "flight"], 2,
    {"dest = $1 AND flight BETWEEN $2 AND $2 + 98": "dest, flight",
     "tailnum = $1": "tailnum",
     "flight = $1": "flight"},
    ("origin = $1 AND carrier = $2 AND dest = $3 AND tailnum >= $4",
     "origin, carrier, dest, tailnum"))

SENSORS = Workload(
    "readings", ["tenant", "device", "metric", "time"], 3,
    {"device = $1 AND time BETWEEN $2 AND $2 + interval '1 hour'":
        "device, time",
     "metric = $1 AND time BETWEEN $2 AND $2 + interval '1 hour'":
        "metric, time",
     "time BETWEEN $1 AND $1 + interval '1 minute'": "time"},
    ("tenant = $1 AND device = $2 AND metric >= $3", "tenant, device, metric"))


def create(table, method, columns):
    return (f"CREATE INDEX {table}_{method} ON {table} USING {method}"
            f" ({', '.join(columns)})")


def race_both(bench, work, target, make, **options):
    ours, peer = (make(method, name) for method, name in METHODS.items())
    bench.race(work, ours=[ours], peers=[peer], target=target, **options)


def race_count(bench, load, work, target, condition, probed, count):
    """The probes come from random rows, so that each finds something."""
    race_both(
        bench, work, target,
        lambda method, name: Query(
            name, f"SELECT count(*) FROM {load.table} WHERE {condition}",
            index=f"{load.table}_{method}", settings=NO_SEQSCAN),
        probes=f"SELECT {probed} FROM {load.table} WHERE ROW({probed})"
               f" IS NOT NULL ORDER BY random() LIMIT {count}")


def race_queries(bench, load):
    for condition, probed in load.partial_matches.items():
        race_count(bench, load, f"partial match on {probed}", 3, condition,
                   probed, 100)
    exact = " AND ".join(f"{column} = ${n}"
                         for n, column in enumerate(load.columns, 1))
    race_count(bench, load, "exact match", 1, exact, ", ".join(load.columns),
               5000)
    race_count(bench, load, "range under a prefix", 1,
               *load.range_under_prefix, 1000)

    query = f"SELECT DISTINCT {', '.join(load.columns[:2])} FROM {load.table}"
    bench.race("DISTINCT on the two leading columns", target=20,
               ours=[Query("kbtree", query, index=f"{load.table}_kbtree")],
               peers=[Query("B-tree", query, index=f"{load.table}_btree",
                            settings=NO_SEQSCAN)])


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
            name, "INSERT INTO grown SELECT * FROM late", per=count,
            before=["DROP TABLE IF EXISTS grown",
                    "CREATE TABLE grown AS TABLE early",
                    create("grown", method, load.columns)],
            check=f"SELECT count(*) FROM grown WHERE {load.columns[0]} ="
                  f" (SELECT min({load.columns[0]}) FROM late)"),
        rounds=1 if count > 100_000 else 3)
    bench.db.execute("DROP TABLE parted, late, grown CASCADE")


def race_all(bench, load, title, build_rounds):
    table = load.table
    bench.table(f"{title} ({', '.join(load.columns)})")
    race_both(bench, "build", 1, lambda method, name: Statement(
        name, create(table, method, load.columns),
        before=[f"DROP INDEX IF EXISTS {table}_{method}"]),
        rounds=build_rounds)
    race_both(bench, "size", load.size_target,
              lambda method, name: Size(name, f"{table}_{method}"))
    race_queries(bench, load)
    race_inserts(bench, load)
    bench.db.execute(f"DROP TABLE {table}")


def run(bench):
    if data.available("flights"):
        data.load(bench.db, "flights")
        race_all(bench, FLIGHTS, "Flights", build_rounds=3)
    else:
        bench.note("The flights data set is missing, and was left out.")

    hours = bench.scaled(100)
    bench.db.execute("SELECT setseed(0.5)")
    bench.db.execute(READINGS.format(hours=hours))
    bench.db.execute("VACUUM ANALYZE readings")
    race_all(bench, SENSORS, f"{hours * 50_000:,} readings", build_rounds=1)
