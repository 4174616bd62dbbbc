"""Joins over time, against DuckDB and against the server without our nodes.

DuckDB gets each spelling that may suit it, and the best counts.  The server
gets the same text as we do, and the stock index that suits it.
"""

from harness import data, histories

from . import Query
from .duckdb import DuckDB, DuckQuery

# The inner side of a join of ten million rows fits.
SETTINGS = {"work_mem": "1GB", "TimeZone": "UTC", "mvbt.enable_join": "on"}

ROWS = 1_000_000
VERSIONS = 100
EPOCH = "timestamptz '2020-01-01 00:00+00'"
OFF = {"mvbt.enable_join": "off"}
NESTED_LOOP = {"enable_hashjoin": "off", "enable_mergejoin": "off"}

AS_OF = """SELECT count(*), sum(d.amount) FROM {facts} AS f JOIN {} AS d
           ON d.key = f.key AND d.valid_from <= f.ts AND f.ts < d.valid_to"""
LATEST = """SELECT count(*), sum(d.amount) FROM {facts} AS f, LATERAL (
                SELECT amount FROM {} AS t
                WHERE t.key = f.key AND t.valid_from <= f.ts
                ORDER BY t.valid_from DESC LIMIT 1) AS d"""
SCALAR = """SELECT count(*), sum((
                SELECT amount FROM {} AS t
                WHERE t.key = f.key AND t.valid_from <= f.ts
                ORDER BY t.valid_from DESC LIMIT 1)) FROM {facts} AS f"""
DUCK_LATEST = """SELECT count(*), sum(d.amount) FROM {facts} AS f
                 ASOF {join} JOIN {} AS d
                 ON d.key = f.key AND d.valid_from <= f.ts"""
OVERLAP = """SELECT count(*), sum(a.amount + b.amount) FROM {} AS a
             JOIN {} AS b ON {} a.valid_from < b.valid_to
                            AND b.valid_from < a.valid_to"""
# A B-tree can't search for an overlap, and GiST needs this spelling.
RANGE_OVERLAP = """SELECT count(*), sum(a.amount + b.amount) FROM {} AS a
                   JOIN {} AS b ON tstzrange(a.valid_from, a.valid_to)
                                && tstzrange(b.valid_from, b.valid_to)"""
SAME_KEY = "a.key = b.key AND"


class Races:
    def __init__(self, bench, duck):
        self.bench, self.db, self.duck, self.cores = bench, bench.db, duck, 1

    def make(self, name, query, stock_index=None):
        self.db.execute(f"CREATE TABLE {name} AS {query}")
        if stock_index:
            self.db.execute(f"CREATE INDEX ON {name} USING {stock_index}")
        self.db.execute(f"VACUUM (FREEZE, ANALYZE) {name}")
        self.duck.copy(self.db, name)

    def query(self, name, text, plan="", **settings):
        return Query(name, text, plan=plan, settings={
            "max_parallel_workers_per_gather": self.cores - 1, **settings})

    def race(self, work, text, for_duck, target=None, for_stock=None,
             hints=NESTED_LOOP):
        self.bench.race(
            work, [self.query("mvbt", text, "Temporal")],
            [*(DuckQuery(self.duck, each, self.cores) for each in for_duck),
             self.query("without us", for_stock or text, **OFF, **hints)],
            target=target if self.cores == 1 else None)

    def as_of(self, work, facts, versions, target=None):
        text = AS_OF.format(versions, facts=facts)
        self.race(work, text, [text, DUCK_LATEST.format(
            versions, facts=facts, join="") + " WHERE f.ts < d.valid_to"],
            target, hints={})

    def latest(self, work, form, facts, versions, target=None):
        self.race(work, form.format(versions, facts=facts), [
            DUCK_LATEST.format(versions, facts=facts,
                               join="LEFT" if form is SCALAR else "")], target)

    def overlap(self, work, tables, key, target=None):
        """With a key, a hash or merge join is the server's best."""
        text = OVERLAP.format(*tables, key)
        self.race(work, text, [text], target,
                  text if key else RANGE_OVERLAP.format(*tables), hints={})


def closed(query):
    return f"""SELECT key, valid_from, coalesce(valid_to, '9999-12-31')
                   AS valid_to, amount FROM ({query}) AS versions"""


def facts(keys, count):
    return f"""SELECT 1 + floor(random() * {keys})::int AS key,
                      {EPOCH} + random() * {VERSIONS} * interval '24 hours'
                          AS ts
               FROM generate_series(1, {count})"""


def short_periods(count):
    """Each meets about two of another such table."""
    return f"""
        SELECT valid_from, (random() * 1000)::int AS amount,
               valid_from + (1 + random() * 18) * interval '1 s' AS valid_to
        FROM (SELECT {EPOCH} + random() * {count} * interval '10 s'
              FROM generate_series(1, {count})) AS starts (valid_from)"""


def generated(races, count):
    keys = max(count // VERSIONS, 1)
    races.make("facts", facts(keys, count))
    for name in ["prices", "stocks"]:
        races.make(name, closed(histories.ledger(keys, VERSIONS)),
                   "btree (key, valid_from)")
    races.make("calls", short_periods(count))
    races.make("alarms", short_periods(count),
               "spgist (tstzrange(valid_from, valid_to))")
    for races.cores in [1, 2]:
        races.bench.table(f"{count:,} rows a side, {keys:,} keys, "
                          f"{races.cores} of the cores")
        races.as_of("as of", "facts", "prices", 1.2)
        races.latest("latest before", LATEST, "facts", "prices", 1.2)
        races.latest("latest before, as a scalar subquery", SCALAR, "facts",
                     "prices")
        races.overlap("overlap, no key", ["calls", "alarms"], "", 3)
        races.overlap("two histories", ["prices", "stocks"], SAME_KEY, 3)


def growth(races, count):
    """In memory, and with the server's default of work_mem"""
    db, large = races.db, 10 * count
    keys = max(large // VERSIONS, 1)
    races.bench.prepare(
        [f"CREATE UNLOGGED TABLE many_facts AS {facts(keys, large)}"],
        ["CREATE UNLOGGED TABLE many_prices AS"
         f" {closed(histories.ledger(keys, VERSIONS))}"])
    db.execute("VACUUM (FREEZE, ANALYZE) many_facts, many_prices")
    races.cores = 1
    races.bench.table("Ten times the rows, in at most 13 times as long")
    for memory in ["1GB", "4MB"]:
        many, few = (
            races.query(f"{rows:,} rows", AS_OF.format(
                f"{name}prices", facts=f"{name}facts"),
                "Temporal", work_mem=memory)
            for name, rows in [("many_", large), ("", count)])
        races.bench.race(f"as of, in {memory}", [many], [few],
                         target=round(1 / 13, 3), compare=False)
    db.execute("DROP TABLE many_facts, many_prices")


def real(races):
    for name in ["flights", "curl_changes"]:
        data.load(races.db, name)
    races.make("trips", histories.FLIGHTS, "btree (key, valid_from)")
    races.make("files", f"""
        SELECT DISTINCT ON (key, valid_from) * FROM ({closed(histories.CURL)})
            AS versions WHERE valid_from < valid_to
        ORDER BY key, valid_from, amount DESC""", "btree (key, valid_from)")
    races.make("changes", "SELECT path AS key, committed_at"
                          " - interval '30 days' AS ts FROM curl_changes")
    for races.cores in [1, 2]:
        races.bench.table(f"Real data, {races.cores} of the cores")
        races.overlap("flights of one aircraft that overlap",
                      ["trips", "trips"], SAME_KEY)
        races.latest("each changed file of curl, a month earlier", LATEST,
                     "changes", "files")


def few_facts(races, keys):
    """Ours must not get in the way of an index."""
    races.db.execute("CREATE INDEX ON prices"
                     " USING mvbt (key, valid_from, valid_to)")
    races.cores = 1
    races.bench.table("Few facts, beside an mvbt index and a B-tree")
    for count in [10, 1000]:
        races.make(f"facts_{count}", facts(keys, count))
        for work, form in [("as of", AS_OF), ("latest before", LATEST),
                           ("as a scalar subquery", SCALAR)]:
            text = form.format("prices", facts=f"facts_{count}")
            races.bench.race(
                f"{work}, {count:,} facts", [races.query("mvbt", text)],
                [races.query("without our nodes", text,
                             **{"mvbt.enable_join": "off"})],
                target=0.95, rounds=7)


def run(bench):
    count = bench.scaled(ROWS)
    bench.db.execute("LOAD 'mvbt'; SELECT setseed(0.25)")
    with DuckDB() as duck:
        races = Races(bench, duck)
        bench.note(f"DuckDB {duck.run('SELECT version()')[0][0]}")
        generated(races, count)
        growth(races, count)
        few_facts(races, max(count // VERSIONS, 1))
        if data.available("flights", "curl_changes"):
            real(races)
