"""The sbtree index and mvbt.tsum against the best that PostgreSQL has."""

from bench import Measured, Pages, Query, Size, Statement, Wal, Writers
from bench.contenders import in_batches
from harness.queries import plan, rows, value

ROWS = 2_000_000
START = "timestamptz '2020-01-01 00:00+00'"
PEERS = {"GiST": "gist", "SP-GiST": "spgist"}
NO_SBTREE = {"mvbt.enable_sbtree": "off"}
SUM = "SELECT sum(amount), count(*) FROM {} WHERE period @> $1"


def periods(count):
    """One starts each minute, and lasts a twentieth of the time on average."""
    return f"""
        SELECT i, tstzrange(at, at + (1 + random() * {count} * 6)
                                     * interval '1 second'),
               (1 + random() * 999)::int
        FROM (SELECT i, {START} + i * interval '1 minute' AS at
              FROM generate_series(0, {count - 1}) AS i) s"""


def creation(table, query):
    return ["SELECT setseed(0.1)",
            f"CREATE TABLE {table} (id int, period tstzrange, amount int)",
            f"INSERT INTO {table} {query}"]


def vacuum(bench, *tables):
    """Beside other work, a VACUUM might leave pages not all-visible."""
    bench.prepare(*[[f"VACUUM ANALYZE {table}"] for table in tables])


def index(table, method):
    columns = "lower(period), upper(period)" if method == "btree" else "period"
    return (f"CREATE INDEX {table}_{method} ON {table}"
            f" USING {method} ({columns}) INCLUDE (amount)")


def instants(count, last=0.9, many=200):
    return f"""SELECT {START} + (0.1 + random() * {last - 0.1}) * {count}
                      * interval '1 minute' FROM generate_series(1, {many})"""


def peer(name, table, text, scan, kind=Query):
    """A stock index that is read by an "index" or a "bitmap" scan."""
    other = "bitmap" if scan == "index" else "index"
    return kind(name, text, f"{table}_{PEERS[name]}", settings={
        **NO_SBTREE, "enable_seqscan": "off", f"enable_{other}scan": "off"})


def race_sums(bench, work, table, count, target, scans=("index", "bitmap")):
    text = SUM.format(table)
    bench.race(work, [Query("sbtree", text, f"{table}_sbtree")],
               [peer(name, table, text, scan)
                for name in PEERS for scan in scans],
               target, instants(count), rounds=1)


def race_cold(bench, count):
    text = SUM.format("periods")
    bench.race("the same on a cold cache; one page could hold the answer",
               [Pages("sbtree", text, "periods_sbtree")],
               [peer(name, "periods", text, "index", Pages) for name in PEERS],
               probes=instants(count, many=5), rounds=1)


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


def running(column, source):
    """The running total of a column at each bound of some rows' periods."""
    return f"""
        SELECT at, sum(sum(change)) OVER (ORDER BY at) AS level
        FROM {source}, LATERAL (VALUES (lower(period), {column}),
            (upper(period), -{column})) AS events (at, change)
        GROUP BY at"""


def race_peak(bench, work, own_table, peer_table, count, target):
    """The peer's time is in its sort, whichever index finds the rows."""
    window = f"tstzrange($1, $1 + interval '{count // 10} minutes')"
    within = f"""(SELECT period * {window} AS period FROM {peer_table}
                  WHERE period && {window}) AS within"""
    text = f"SELECT max(level)::bigint FROM ({running(1, within)}) AS levels"
    bench.race(work, [Query("mvbt.summarize", "SELECT max_count FROM"
                            f" mvbt.summarize('{own_table}', {window})")],
               [peer("GiST", peer_table, text, "index")],
               target, instants(count, last=0.8, many=3), rounds=1)


def race_tsum(bench):
    def statement(name, steps):
        return Statement(name, f"""
            CREATE TEMP TABLE digest AS
            SELECT count(*), sum(value) AS total, max(upper(period))
            FROM ({steps}) AS steps""", check="TABLE digest",
                         before=["DROP TABLE IF EXISTS digest"])

    ours = """SELECT (step).* FROM (SELECT unnest(mvbt.tsum(amount, period))
              AS step FROM periods) AS steps"""
    plain = f"""
        SELECT tstzrange(at, until) AS period, level::numeric AS value
        FROM (SELECT *, lead(at) OVER (ORDER BY at) AS until
              FROM ({running("amount", "periods")}
                    HAVING sum(change) <> 0) AS levels) AS steps
        WHERE level <> 0"""
    bench.race("tsum, with every step read", [statement("mvbt.tsum", ours)],
               [statement("window functions", plain)], 4, rounds=1)


def pairs_creation():
    return ["""CREATE TABLE pairs AS
               SELECT lower(period) AS vf, amount,
                      CASE WHEN id % 1000 > 0 THEN upper(period) END AS vt
               FROM periods""",
            *[f"CREATE INDEX pairs_{method} ON pairs"
              f" USING {method} (vf, vt) INCLUDE (amount)"
              for method in ["sbtree", "btree"]]]


def race_chart(bench, count):
    """The same text on both sides, on a pair of columns with open ends."""
    text = f"""
        SELECT d, count(vf), sum(amount)
        FROM generate_series({START}, {START} + interval '{count} minutes',
                             interval '{count / 44.5} minutes') AS d
            LEFT JOIN pairs ON vf <= d AND (vt > d OR vt IS NULL)
        GROUP BY d"""
    bench.race("rows and their sum at 45 times, as a LEFT JOIN",
               [Query("sbtree", text, "pairs_sbtree")],
               [Query("B-tree with INCLUDE", text, "pairs_btree",
                      needs_index=False, settings=NO_SBTREE)], 200, rounds=1)


def pages_read(db, table, count):
    query = f"""SELECT sum(amount) FROM {table}
                WHERE period @> {START} + interval '{count // 2} minutes'"""
    db.execute(query)  # the first reads the catalog too
    [node] = plan(db, query, options="ANALYZE, BUFFERS")
    return node["Shared Hit Blocks"] + node["Shared Read Blocks"]


def race_builds(bench):
    def build(name, method):
        return Statement(name, index("periods", method))

    bench.race("build", [build("sbtree", "sbtree")], [build("GiST", "gist")],
               2.5, rounds=1)
    bench.race("size", [Size("sbtree", "periods_sbtree")],
               [Size(name, f"periods_{method}")
                for name, method in PEERS.items()])


def run_built(bench, count):
    bench.prepare(creation("periods", periods(count)))
    # On rows in order, SP-GiST's build takes longer than all the rest.
    bench.prepare(
        [index("periods", "spgist")],
        [*creation("tenth", periods(count // 10)), index("tenth", "sbtree"),
         *creation("shuffled", "SELECT * FROM periods ORDER BY random()"),
         *[index("shuffled", each) for each in ["sbtree", *PEERS.values()]],
         *pairs_creation()])
    vacuum(bench, "tenth", "periods", "shuffled", "pairs")
    bench.table(f"sbtree: {count:,} periods, of which 5% hold at a time")
    race_builds(bench)
    race_sums(bench, "sum at a time, vacuumed", "periods", count, 200,
              ["index"])
    race_cold(bench, count)
    small, large = (pages_read(bench.db, *each) for each in
                    [("tenth", count // 10), ("periods", count)])
    race_peak(bench, "peak count over a tenth of the time", "periods",
              "periods", count, 200)
    race_chart(bench, count)
    race_tsum(bench)
    race_after_updates(bench, "in order of start", "periods", count, 20)
    race_after_updates(bench, "in random order", "shuffled", count, 3)
    bench.db.execute("DROP TABLE tenth, periods, shuffled, pairs")
    bench.note(f"A sum at a time reads {small} pages at {count // 10:,} rows "
               f"and {large} at {count:,}, the visibility map included.")


def race_inserts(bench, count):
    """Leaves a table for each method, named after it."""
    def writers(name, method, many):
        table = f"by_{method}"
        indexing = [index(table, method)] if method != "none" else []
        insert = f"""INSERT INTO {table} SELECT * FROM arriving
                     WHERE id >= batch * 50 AND id < batch * 50 + 50"""
        return Writers(
            name, [in_batches(insert, range(first, count // 50 + 2, many))
                   for first in range(many)], per=count,
            before=[f"DROP TABLE IF EXISTS {table}",
                    f"CREATE TABLE {table} (LIKE arriving)", *indexing],
            check=f"SELECT count(*), sum(amount) FROM {table}")

    bench.race("inserts by two writers, 50 rows a commit, for each row",
               [writers("sbtree", "sbtree", 2)],
               [writers(name, method, 2) for name, method in PEERS.items()],
               1, rounds=1)
    bench.race("the same against one writer",
               [writers("two writers", "sbtree", 2)],
               [writers("one writer", "sbtree", 1)], 1.7)
    bench.race("the same on a table without an index",
               [writers("two writers", "none", 2)],
               [writers("one writer", "none", 1)])


def race_grown_queries(bench, state, count, scans):
    week = "tstzrange($1, $1 + interval '1 week')"
    for work, text in [
            ("sum at a time", SUM),
            ("mean over a week",
             "SELECT avg(amount) FROM {} WHERE period && " + week),
            ("greatest value at a time",
             "SELECT max(amount) FROM {} WHERE period @> $1")]:
        bench.race(
            f"{work}, {state}",
            [Query("sbtree", text.format("by_sbtree"), "by_sbtree_sbtree",
                   settings={"enable_seqscan": "off"})],
            [peer(name, f"by_{method}", text.format(f"by_{method}"), scan)
             for name, method in PEERS.items() for scan in scans],
            1, instants(count), rounds=1)
    race_peak(bench, f"peak count, {state}", "by_sbtree", "by_gist", count, 1)


def size_against_new(db):
    with db.transaction(force_rollback=True):
        db.execute("CREATE INDEX fresh ON by_sbtree"
                   " USING sbtree (period) INCLUDE (amount)")
        used, file = rows(db, """
            SELECT count(*) FILTER (WHERE kind NOT IN ('free', 'retired')),
                   count(*) FROM mvbt.pages('by_sbtree_sbtree')""")[0]
        fresh = value(db, "SELECT pages FROM mvbt.stats('fresh')")
    used, file = [
        f"{pages / fresh:.2f}x (target {target}x, "
        f"{'met' if pages <= target * fresh else '**missed**'})"
        for pages, target in [(used, 2), (file, 3)]]
    return f"has pages in use of {used} and a file of {file}"


def race_wal(bench, count):
    def wal(name, method, source):
        insert = f"""
            INSERT INTO by_{method} SELECT id, period, amount FROM {source}
            WHERE id >= batch * 50 AND id < batch * 50 + 50"""
        return Wal(name, in_batches(insert, range(batches)), per=batches * 50)

    batches = max(count // 250, 1)
    later = f"interval '{count} minutes'"
    bench.db.execute(f"""
        CREATE VIEW in_order AS SELECT id, amount, tstzrange(
            lower(period) + {later}, upper(period) + {later}) AS period
        FROM arriving;
        CREATE TABLE scattered AS SELECT period, amount,
            row_number() OVER (ORDER BY hashint4(id))::int - 1 AS id
        FROM arriving;
        CREATE INDEX ON scattered (id);
        ANALYZE scattered""")
    for source in ["in_order", "scattered"]:
        bench.race(f"WAL for each row, the table's included: {batches * 50:,} "
                   f"more, {source.replace('_', ' ')}",
                   [wal("sbtree", "sbtree", source)],
                   [wal("GiST", "gist", source),
                    wal("B-tree", "btree", source)], rounds=1)


def run_grown(bench, count):
    def updates(table):
        update = f"""UPDATE {table} SET amount = amount + 1
                     WHERE hashint4(id) & 15 = batch"""
        return [in_batches(update, range(8)), f"ANALYZE {table}"]

    tables = [f"by_{each}" for each in ["sbtree", "btree", *PEERS.values()]]
    bench.prepare([*creation("arriving", periods(count)),
                   "CREATE INDEX ON arriving (id)",
                   "CREATE TABLE by_btree (LIKE arriving)",
                   index("by_btree", "btree"),
                   "INSERT INTO by_btree TABLE arriving"])
    vacuum(bench, "arriving")
    bench.table(f"sbtree: grown by {count:,} inserts, then by updates of half "
                "the rows")
    race_inserts(bench, count)
    bench.prepare(updates(tables[0]))
    bench.prepare(*map(updates, tables[1:]))
    race_grown_queries(bench, "no VACUUM", count, ["index", "bitmap"])
    before = size_against_new(bench.db)
    vacuum(bench, *tables)
    race_grown_queries(bench, "vacuumed", count, ["index"])
    after = size_against_new(bench.db)
    race_wal(bench, count)
    bench.note(f"Against a new index, the grown one {before} before VACUUM, "
               f"and {after} after it.")


def run(bench):
    run_built(bench, bench.scaled(ROWS))
    run_grown(bench, bench.scaled(ROWS // 4))
