"""The mvbt index against GiST, SP-GiST and a B-tree, on tables of versions.

A table holds each period both as a range and as a pair of columns, so all
indexes lead to the same heap.  Every index is tried with an index scan and
with a bitmap scan, and the better one counts.
"""

from collections import namedtuple

from harness import data, histories
from harness.queries import SCANS, value

from . import Query, Size, Statement

LEDGER_KEYS = 20_000
LEDGER_VERSIONS = 100
INSERTED_ROWS = 200_000

Index = namedtuple("Index", "name relation definition form")
OURS = [
    Index("mvbt, range", "mvbt_range", "mvbt (key, period)", "range"),
    Index("mvbt, pair", "mvbt_pair", "mvbt (key, valid_from, valid_to)",
          "pair"),
]
GIST = [
    Index("GiST, key first", "gist_key", "gist (key, period)", "range"),
    Index("GiST, time first", "gist_time", "gist (period, key)", "range"),
]
BTREE = Index("B-tree", "btree", "btree (key, valid_to, valid_from)", "pair")
PEERS = [*GIST, Index("SP-GiST", "spgist", "spgist (period)", "range"), BTREE]

# The probes are $1 and $2, the first key and the last, and $3 and $4, the
# start and end of a stretch of time.
ONE_KEY = "key = $1"
SOME_KEYS = "key BETWEEN $1 AND $2"
ALL_KEYS = "true"
AT_A_TIME = {"range": "period @> $3",
             "pair": "valid_from <= $3 AND valid_to > $3"}
OVER_TIME = {"range": "period && tstzrange($3, $4)",
             "pair": "valid_from < $4 AND valid_to > $3"}

Work = namedtuple("Work", "name keys time index_only probes target")
WORKS = [
    Work("a key at a time", ONE_KEY, AT_A_TIME, False, 5000, 1.5),
    Work("1% of keys at a time", SOME_KEYS, AT_A_TIME, False, 200, 3),
    Work("1% of keys, index-only", SOME_KEYS, AT_A_TIME, True, 200, 10),
    Work("1% of keys over 1% of time", SOME_KEYS, OVER_TIME, False, 200, 2.5),
    Work("all keys at a time", ALL_KEYS, AT_A_TIME, False, 20, 1.3),
    Work("all keys, index-only", ALL_KEYS, AT_A_TIME, True, 20, 2),
]


def run(bench):
    bench.db.execute("CREATE EXTENSION btree_gist")
    ledger = histories.ledger(bench.scaled(LEDGER_KEYS), LEDGER_VERSIONS)
    race_on(bench, "Ledger", ledger, with_targets=True)
    if bench.scale > 1:
        return  # real data does not grow
    for title, name, history in [("Flights", "flights", histories.FLIGHTS),
                                 ("curl", "curl_changes", histories.CURL)]:
        if data.available(name):
            data.load(bench.db, name)
            kept = bench.scaled(value(
                bench.db, f"SELECT count(*) FROM ({history}) AS history"))
            race_on(bench, title, f"{history} LIMIT {kept}",
                    with_targets=False)
        else:
            bench.note(f"{title} is left out: there is no {data.path(name)}.")


def race_on(bench, title, history, with_targets):
    def race(work, contender, peers=PEERS, target=None, **options):
        if bench.scale > 1:  # it would take half an hour to build
            peers = [each for each in peers if each.relation != "spgist"]
        bench.race(work, [each for index in OURS for each in contender(index)],
                   [each for index in peers for each in contender(index)],
                   target if with_targets else None, **options)

    count, keys = fill(bench.db, history)
    bench.table(f"{title}: {count:,} versions of {keys:,} keys")
    race("build, against GiST", builds, GIST, 5, rounds=1)
    race("build, against the others", builds, PEERS[len(GIST):], rounds=1)
    race("size", lambda index: [Size(index.name, index.relation)], target=1)
    for work in WORKS:
        race(work.name, lambda index: queries(index, work),
             target=work.target, probes=probes(work))
    if with_targets:
        race("a key at a time, the B-tree stopping at the first row",
             first_rows, [BTREE], probes=probes(WORKS[0]))

    inserted = min(count // 4, bench.scaled(INSERTED_ROWS), INSERTED_ROWS)
    race("inserts, a row, against GiST",
         lambda index: inserts(index, inserted), GIST, 1.5, rounds=2)
    race("inserts, a row, against the B-tree",
         lambda index: inserts(index, inserted), [BTREE], rounds=2)
    bench.db.execute("DROP TABLE versions, keys, grown")


def fill(db, history):
    """An open end is infinity in the pair, which suits the B-tree best."""
    db.execute(f"""
        SELECT setseed(0.25);
        CREATE TABLE versions AS
        SELECT key, tstzrange(valid_from, valid_to) AS period, valid_from,
               coalesce(valid_to, 'infinity') AS valid_to, amount
        FROM ({history}) AS history;
        CREATE TABLE keys AS
        SELECT key, row_number() OVER (ORDER BY key) AS rank
        FROM versions WHERE key IS NOT NULL GROUP BY key""")
    db.execute("VACUUM (FREEZE, ANALYZE) versions, keys")
    db.execute("CHECKPOINT")
    return (value(db, "SELECT count(*) FROM versions"),
            value(db, "SELECT count(*) FROM keys"))


def probes(work):
    """Keys and times that are spread evenly over those of the table."""
    return f"""
        WITH extent AS (
            SELECT min(valid_from) AS origin,
                   max(valid_from) - min(valid_from) AS span,
                   (SELECT count(*) FROM keys) AS keys
            FROM versions),
        picked AS (
            SELECT n, 1 + floor(random() * keys * 0.99) AS rank,
                   greatest(keys / 100 - 1, 0) AS further, span,
                   origin + random() * 0.99 * span AS since
            FROM extent, generate_series(1, {work.probes}) AS n)
        SELECT low.key AS low, high.key AS high, since, since + span / 100
        FROM picked
        JOIN keys AS low ON low.rank = picked.rank
        JOIN keys AS high ON high.rank = picked.rank + further
        ORDER BY n"""


def builds(index):
    return [Statement(
        index.name,
        f"CREATE INDEX {index.relation} ON versions USING {index.definition}",
        before=[f"DROP INDEX IF EXISTS {index.relation}"])]


def queries(index, work):
    result = "count(*)" if work.index_only else "count(*), sum(amount)"
    text = (f"SELECT {result} FROM versions"
            f" WHERE {work.keys} AND {work.time[index.form]}")
    scans = ["Index Only Scan" if work.index_only else "Index Scan",
             "Bitmap Index Scan"]
    # SP-GiST holds no key, so it may have to visit the heap after all.
    return [Query(index.name, text, index.relation,
                  plan="" if index.relation == "spgist" else scan,
                  settings={**SCANS[scan],
                            "max_parallel_workers_per_gather": 0})
            for scan in scans]


def first_rows(index):
    """Where one key's periods never overlap, a B-tree can stop early."""
    order = "ORDER BY valid_to" if index is BTREE else ""
    return [Query(index.name,
                  f"SELECT amount FROM versions WHERE {ONE_KEY}"
                  f" AND {AT_A_TIME[index.form]} {order} LIMIT 1",
                  index.relation, settings=SCANS["Index Scan"])]


def inserts(index, count):
    """The first rows, in the table's order, into an empty logged table."""
    return [Statement(
        index.name, f"INSERT INTO grown TABLE versions LIMIT {count}",
        before=["DROP TABLE IF EXISTS grown",
                "CREATE TABLE grown (LIKE versions)",
                f"CREATE INDEX ON grown USING {index.definition}",
                "SET synchronize_seqscans = off"],
        per=count,
        check="""SELECT count(*), sum(amount) FROM grown
                 WHERE key = (SELECT min(key) FROM keys)""")]
