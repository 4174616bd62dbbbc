"""The sbtree index and mvbt.tsum against the best that PostgreSQL has."""

import time
from concurrent.futures import ThreadPoolExecutor

from bench import Measured, Query, Size, Statement
from harness.queries import plan

ROWS = 2_000_000
START = "timestamptz '2020-01-01 00:00+00'"
PEERS = {"GiST": "gist", "SP-GiST": "spgist"}
NO_SBTREE = {"mvbt.enable_sbtree": "off"}


def periods(count):
    """One starts each minute, and lasts a twentieth of the time on average."""
    return f"""
        SELECT i, tstzrange(at, at + (1 + random() * {count} * 6)
                                     * interval '1 second'),
               (1 + random() * 999)::int
        FROM (SELECT i, {START} + i * interval '1 minute' AS at
              FROM generate_series(0, {count - 1}) AS i) s"""


def create(db, table, query):
    db.execute("SELECT setseed(0.1)")
    db.execute(f"CREATE TABLE {table} (id int, period tstzrange, amount int)"
               " WITH (autovacuum_enabled = off)")
    db.execute(f"INSERT INTO {table} {query}")
    db.execute(f"VACUUM ANALYZE {table}")


def index(table, method):
    return (f"CREATE INDEX {table}_{method} ON {table} USING {method} (period)"
            " INCLUDE (amount)")


def instants(count, last=0.9):
    return f"""SELECT {START} + (0.1 + random() * {last - 0.1}) * {count}
                      * interval '1 minute' FROM generate_series(1, 200)"""


def peer_queries(table, text):
    return [Query("sequential scan", text, settings={
                **NO_SBTREE, "enable_indexscan": "off",
                "enable_bitmapscan": "off"}),
            *[Query(name, text, f"{table}_{method}",
                    settings={**NO_SBTREE, "enable_seqscan": "off",
                              f"enable_{other}scan": "off"})
              for name, method in PEERS.items()
              for other in ("bitmap", "index")]]


def race_sums(bench, work, table, count, target):
    text = f"SELECT sum(amount), count(*) FROM {table} WHERE period @> $1"
    bench.race(work, [Query("sbtree", text, f"{table}_sbtree")],
               peer_queries(table, text), target, instants(count))


def race_first_sum(bench, work, table, count):
    """A new session has yet to look at the pages that changed."""
    text = f"""SELECT sum(amount) FROM {table}
               WHERE period @> {START} + interval '{count // 2} minutes'"""

    def first_time(enabled):
        with bench.server.connect(bench.db.info.dbname) as session:
            session.execute(f"SET mvbt.enable_sbtree = {enabled}")
            [[[explained]]] = session.execute(
                f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {text}")
        return explained["Execution Time"] / 1000

    bench.race(work, [Measured("sbtree", lambda: first_time("on"))],
               [Measured("planner's choice", lambda: first_time("off"))])


def race_after_updates(bench, order, table, count, target):
    bench.db.execute(
        f"UPDATE {table} SET amount = amount + 1 WHERE random() < 0.01")
    bench.db.execute(f"ANALYZE {table}")
    race_sums(bench, f"sum at a time, 1% updated, no VACUUM, {order}", table,
              count, target)
    race_first_sum(bench, "the same, as a session's first query", table, count)


def running(column, rows):
    """The running total of a column at each bound of some rows' periods."""
    return f"""
        SELECT at, sum(sum(change)) OVER (ORDER BY at) AS level
        FROM {rows}, LATERAL (VALUES (lower(period), {column}),
                                     (upper(period), -{column})) e (at, change)
        GROUP BY at"""


def race_peak(bench, count):
    window = f"tstzrange($1, $1 + interval '{count // 10} minutes')"
    rows = f"""(SELECT period * {window} AS period FROM periods
                WHERE period && {window}) AS within"""
    bench.race("peak count over a tenth of the time",
               [Query("mvbt.summarize", "SELECT max_count FROM mvbt.summarize("
                      f"'periods_sbtree', {window})")],
               peer_queries("periods", "SELECT max(level)::bigint"
                            f" FROM ({running(1, rows)}) AS levels"),
               200, instants(count, last=0.8), rounds=1)


def race_tsum(bench):
    def statement(name, steps, memory):
        return Statement(name, f"""
            CREATE TEMP TABLE digest AS
            SELECT count(*), sum(value) AS total, max(upper(period))
            FROM ({steps}) AS steps""", check="TABLE digest", before=[
                "DROP TABLE IF EXISTS digest", f"SET work_mem = '{memory}'"])

    ours = """SELECT (step).* FROM (SELECT unnest(mvbt.tsum(amount, period))
              AS step FROM periods) AS steps"""
    peer = f"""
        SELECT tstzrange(at, until) AS period, level::numeric AS value
        FROM (SELECT *, lead(at) OVER (ORDER BY at) AS until
              FROM ({running("amount", "periods")}
                    HAVING sum(change) <> 0) AS levels) AS steps
        WHERE level <> 0"""
    memories = ["4MB", "256MB"]
    bench.race("tsum, with every step read",
               [statement("mvbt.tsum", ours, each) for each in memories],
               [statement("window functions", peer, each)
                for each in memories], 3, rounds=1)
    bench.db.execute("RESET work_mem")


def race_inserts(bench, count):
    def write(first):
        with bench.server.connect(bench.db.info.dbname) as session:
            session.execute(f"""DO $$ BEGIN
                FOR batch IN 0 .. {count // 100} LOOP
                    INSERT INTO written SELECT * FROM arriving
                    WHERE id >= batch * 100 AND id < batch * 100 + 100
                        AND id % 2 = {first};
                    COMMIT;
                END LOOP; END $$""")

    def measure(method):
        bench.db.execute("DROP TABLE IF EXISTS written")
        bench.db.execute("CREATE TABLE written (LIKE arriving)")
        bench.db.execute(index("written", method))
        started = time.perf_counter()
        with ThreadPoolExecutor(2) as writers:
            list(writers.map(write, [0, 1]))
        return (time.perf_counter() - started) / count

    create(bench.db, "arriving", periods(count))
    bench.db.execute("CREATE INDEX ON arriving (id)")
    bench.race("inserts with two writers, 50 rows a commit, for each row",
               [Measured("sbtree", lambda: measure("sbtree"))],
               [Measured("GiST", lambda: measure("gist"))], 1, rounds=1)
    bench.db.execute("DROP TABLE written, arriving")


def race_chart(bench, count):
    """The same text on both sides, on a pair of columns with open ends."""
    db = bench.db
    db.execute("""CREATE TABLE pairs AS
        SELECT lower(period) AS vf, amount,
               CASE WHEN id % 1000 > 0 THEN upper(period) END AS vt
        FROM periods""")
    indexes = {"pairs_sbtree": "sbtree (vf, vt)",
               "pairs_start": "btree (vf, vt)", "pairs_end": "btree (vt, vf)"}
    for name, definition in indexes.items():
        db.execute(f"CREATE INDEX {name} ON pairs USING {definition}"
                   " INCLUDE (amount)")
    db.execute("VACUUM ANALYZE pairs")
    text = f"""
        SELECT d, count(vf), sum(amount)
        FROM generate_series({START}, {START} + interval '{count} minutes',
                             interval '{count / 44.5} minutes') AS d
            LEFT JOIN pairs ON vf <= d AND (vt > d OR vt IS NULL)
        GROUP BY d"""
    bench.race("rows and their sum at 45 times, as a LEFT JOIN",
               [Query("sbtree", text, "pairs_sbtree")],
               [Query("B-tree with INCLUDE", text, name, needs_index=False,
                      settings=NO_SBTREE)
                for name in ["pairs_start", "pairs_end"]], 200, rounds=1)
    db.execute("DROP TABLE pairs")


def pages_read(db, table, count):
    [node] = plan(db, f"""SELECT sum(amount) FROM {table} WHERE period @>
                          {START} + interval '{count // 2} minutes'""",
                  options="ANALYZE, BUFFERS")
    return node["Shared Hit Blocks"] + node["Shared Read Blocks"]


def note_growth(bench, count):
    create(bench.db, "tenfold", periods(10 * count))
    bench.db.execute(index("tenfold", "sbtree"))
    small, large = (pages_read(bench.db, *each) for each in
                    [("periods", count), ("tenfold", 10 * count)])
    bench.note(f"A sum at a time reads {small} pages at {count:,} rows and "
               f"{large} at {10 * count:,}, the visibility map included.")
    bench.db.execute("DROP TABLE tenfold")


def race_builds(bench):
    def build(name, method):
        return Statement(name, index("periods", method),
                         before=[f"DROP INDEX IF EXISTS periods_{method}"])

    bench.race("build", [build("sbtree", "sbtree")], [build("GiST", "gist")],
               5, rounds=1)
    bench.db.execute(index("periods", "spgist"))
    bench.race("size", [Size("sbtree", "periods_sbtree")],
               [Size(name, f"periods_{method}")
                for name, method in PEERS.items()])


def run(bench):
    db, count = bench.db, bench.scaled(ROWS)
    create(db, "periods", periods(count))
    bench.table(f"sbtree: {count:,} periods, of which 5% hold at a time")
    race_builds(bench)
    race_sums(bench, "sum at a time, vacuumed", "periods", count, 200)
    race_peak(bench, count)
    race_chart(bench, count)
    race_tsum(bench)
    race_inserts(bench, count // 4)

    create(db, "shuffled", "SELECT * FROM periods ORDER BY random()")
    race_after_updates(bench, "in order of start", "periods", count, 20)
    for method in ["sbtree", *PEERS.values()]:
        db.execute(index("shuffled", method))
    race_after_updates(bench, "in random order", "shuffled", count, 3)
    db.execute("DROP TABLE shuffled")
    db.execute("VACUUM periods")
    note_growth(bench, count)
    db.execute("DROP TABLE periods")
