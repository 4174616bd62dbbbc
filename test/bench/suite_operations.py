"""SERIALIZABLE, and size: under an old snapshot, and for any order of keys."""

import random
from concurrent.futures import ThreadPoolExecutor

from psycopg import errors

from harness.queries import value

from . import Measured

KEYS = 20_000
WRITERS = 8
ORDERS = {"rising": "n", "falling": "-n",
          "rising roughly": "n + (random() * 50)::int",
          "ten rising series": "n % 10 * 10000000 + n",
          "ten falling series": "n % 10 * 10000000 - n",
          "5,000 in turn": "n % 5000", "random": "(random() * 1e9)::int",
          "random bigint": "(random() * 1e18)::bigint",
          "random uuid": "gen_random_uuid()",
          "random text of 32 bytes": "md5(n::text)"}
ALIVE = [1, 100, 300, 500, 800, 1500, 5000, 30_000, 100_000, 200_000]
DURATIONS = {"alike": "1", "random": "2 * random()"}

READ = "SELECT sum(amount) FROM t WHERE k = {k} AND period @> 5"
WRITE = "INSERT INTO t VALUES ({k}, int4range({n}, {n} + 1), 1)"
INDEXES = {"mvbt": "mvbt (k, period)", "kbtree": "kbtree (k, period)",
           "sbtree": "sbtree (k, period) INCLUDE (amount)"}
BTREE = "CREATE INDEX ON t (k)"
# Each has its set-up, and the statements of a transaction.
WORKLOADS = {
    **{name: (f"CREATE INDEX ON t USING {index}", [READ, WRITE])
       for name, index in INDEXES.items()},
    "a period's key": ("SELECT mvbt.add_period('t', '{k}', '{period}')",
                       [READ, WRITE]),
    "a capacity": (f"{BTREE}; SELECT mvbt.add_capacity('t', '{{k}}',"
                   " '{period}', at_most => 5)", [READ, WRITE])}
ONE_A_KEY = ("DELETE FROM t WHERE NOT period @> 5;"
             "ALTER TABLE t ADD PRIMARY KEY (k)")
UPDATE = "UPDATE t SET amount = amount + 1 WHERE k = {k}"


def size(db, index):
    return value(db, "SELECT pg_relation_size(%s)", [index])


def size_ratio(db, key, alive, duration, count):
    db.execute(f"""
        CREATE UNLOGGED TABLE sized AS
        SELECT {key} AS k, since,
               since + {alive} * {duration} * interval '1 s' AS until
        FROM (SELECT n, now() + (n + random()) * interval '1 s' AS since
              FROM generate_series(1, {count}) AS n) AS starts;
        CREATE INDEX ours ON sized USING mvbt (k, since, until);
        CREATE INDEX theirs ON sized (k, since, until)""")
    ratio = size(db, "theirs") / size(db, "ours")
    db.execute("DROP TABLE sized")
    return ratio


def sweep_sizes(bench):
    count = bench.scaled(200_000)
    bench.note(f"### A B-tree's size over an mvbt's, on {count:,} rows"
               " (target 1x)\n\n| keys | durations | "
               + " | ".join(f"{alive:,} alive" for alive in ALIVE)
               + " |\n|---|---|" + "---:|" * len(ALIVE))
    for order, key in ORDERS.items():
        for name, duration in DURATIONS.items():
            ratios = (size_ratio(bench.db, key, alive, duration, count)
                      for alive in ALIVE)
            print(f"| {order} | {name} |",
                  *(f"{ratio:.2f}x |" for ratio in ratios), flush=True)


def race_old_snapshot(bench, name, index, batch):
    db, count = bench.db, bench.scaled(1_000_000)
    db.execute("CREATE TABLE t (k int, period int4range, amount int);"
               f"CREATE INDEX i ON t USING {index}")
    with bench.server.connect(db.info.dbname) as dump:
        dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        for _ in range(0, count, batch):
            db.execute(f"""
                INSERT INTO t SELECT random() * 10000, int4range(s, s + 500), 1
                FROM (SELECT (random() * 1e6)::int AS s
                      FROM generate_series(1, {batch})) AS starts""")
            db.execute("VACUUM t")
    grown = size(db, "i")
    db.execute("REINDEX INDEX i")
    bench.race(f"{name}, {batch:,} rows between VACUUMs",
               [Measured("grown", lambda: grown, "B")],
               [Measured("new", lambda: size(db, "i"), "B")],
               target=round(1 / 3, 2), rounds=1)
    db.execute("DROP TABLE t")


def share_aborted(bench, set_up, statements):
    db, count = bench.db, bench.scaled(500)

    def write(number):
        rng, aborted = random.Random(number), 0
        with bench.server.connect(db.info.dbname) as session:
            for n in range(10 + number, 10 + WRITERS * count, WRITERS):
                key = rng.randrange(KEYS)
                try:
                    session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
                    for statement in [*statements, "COMMIT"]:
                        session.execute(statement.format(k=key, n=n))
                except errors.SerializationFailure:
                    session.execute("ROLLBACK")
                    aborted += 1
        return aborted

    db.execute(f"""
        CREATE TABLE t AS SELECT k, int4range(s, s + 1) AS period, 1 AS amount
        FROM generate_series(0, {KEYS - 1}) AS k, generate_series(1, 5) AS s;
        {set_up}""")
    db.execute("VACUUM ANALYZE")
    with ThreadPoolExecutor(WRITERS) as pool:
        aborted = sum(pool.map(write, range(WRITERS)))
    db.execute("DROP TABLE t CASCADE")
    return 100 * aborted / (WRITERS * count)


def race_aborts(bench):
    bench.note(f"### Aborts of {WRITERS} serializable writers, on {KEYS:,}"
               " keys\n\n| with | ours | a B-tree | at most 2 points more |\n"
               "|---|---:|---:|---|")
    stock = share_aborted(bench, BTREE, [READ, WRITE])
    races = {name: (share_aborted(bench, *workload), stock)
             for name, workload in WORKLOADS.items()}
    races["a history"] = (
        share_aborted(
            bench, f"{ONE_A_KEY}; SELECT mvbt.enable_versioning('t')",
            ["SELECT * FROM t_history WHERE k = {k}", UPDATE]),
        share_aborted(bench, ONE_A_KEY, [READ, UPDATE]))
    for name, (ours, theirs) in races.items():
        print(f"| {name} | {ours:.1f}% | {theirs:.1f}% |",
              "met |" if ours <= theirs + 2 else "**missed** |", flush=True)


def run(bench):
    race_aborts(bench)
    bench.table("Rows added under one snapshot, against a new index")
    for name, index in INDEXES.items():
        for batch in [5000, 100_000]:
            race_old_snapshot(bench, name, index, batch)
    sweep_sizes(bench)
