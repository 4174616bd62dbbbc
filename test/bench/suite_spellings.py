"""Unchanged queries on a pair of columns, against the best stock plan.

Both sides run the same text.
"""

from harness import histories
from harness.queries import SCANS

from . import Query

KEYS = 20_000
VERSIONS = 100
FACTS = 1_000_000

OURS = {"mvbt": "mvbt (key, valid_from, valid_to) INCLUDE (amount)"}
PEERS = {
    "B-tree, start first":
        "btree (key, valid_from, valid_to) INCLUDE (amount)",
    "B-tree, end first": "btree (key, valid_to, valid_from) INCLUDE (amount)",
}
# Other joins pair each fact with all its key's versions, in 4 times the time.
NESTED_LOOP = {"enable_hashjoin": "off", "enable_mergejoin": "off"}

HOLDS = "{} BETWEEN valid_from AND COALESCE(valid_to, '9999-12-31')"
AS_OF_JOIN = f"""
    SELECT count(*), sum(amount) FROM facts
    JOIN ledger ON ledger.key = facts.key AND {HOLDS.format("facts.at")}"""
SOME_KEYS = f"""
    SELECT count(*), sum(amount) FROM ledger
    WHERE key BETWEEN $1 AND $2 AND {HOLDS.format("$3")}"""
AN_INSTANT = f"""timestamptz '2020-01-01 00:00+00'
                 + random() * {VERSIONS} * interval '24 hours'"""


def run(bench):
    keys = bench.scaled(KEYS)
    names = fill(bench.db, keys, bench.scaled(FACTS))
    bench.table(f"As of a time: {keys * VERSIONS:,} versions of {keys:,} keys")

    def contenders(indexes, text, variants):
        return [Query(name, text, names[name], needs_index=indexes is OURS,
                      settings=variant)
                for name in indexes for variant in variants]

    # Ours gets no hint; a peer gets the best of all.
    bench.race("as-of join", contenders(OURS, AS_OF_JOIN, [{}]),
               contenders(PEERS, AS_OF_JOIN, [NESTED_LOOP]),
               target=3, rounds=1)
    bench.race("1% of keys at a time", contenders(OURS, SOME_KEYS, [{}]),
               contenders(PEERS, SOME_KEYS, [{}, SCANS["Index Only Scan"]]),
               target=5, probes=f"""
        SELECT low, low + {max(keys // 100 - 1, 0)} AS high, at
        FROM (SELECT 1 + (random() * {keys} * 0.99)::int AS low,
                     {AN_INSTANT} AS at
              FROM generate_series(1, 200)) AS picked""")


def fill(db, keys, facts):
    db.execute(f"""
        SELECT setseed(0.25);
        CREATE TABLE ledger AS {histories.ledger(keys, VERSIONS)};
        CREATE TABLE facts AS
        SELECT 1 + floor(random() * {keys})::int AS key, {AN_INSTANT} AS at
        FROM generate_series(1, {facts})""")
    names = {}
    for name, definition in {**OURS, **PEERS}.items():
        names[name] = f"contender_{len(names)}"
        db.execute(f"CREATE INDEX {names[name]} ON ledger USING {definition}")
    db.execute("VACUUM (FREEZE, ANALYZE) ledger, facts")
    return names
