"""A table of versions, its indexes and the questions that the mvbt races ask.

The table holds each period both as a range and as a pair of columns, so all
indexes lead to the same heap.  An open end is infinity in the pair, which
suits the B-tree best.
"""

from collections import namedtuple
from dataclasses import dataclass

from harness.queries import SCANS, value

from . import Pages, Query, Size

Index = namedtuple("Index", "name suffix definition form")
OURS = [
    Index("mvbt, range", "range", "mvbt (key, period)", "range"),
    Index("mvbt, pair", "pair", "mvbt (key, valid_from, valid_to)", "pair"),
]
GIST_KEY = Index("GiST, key first", "key", "gist (key, period)", "range")
GIST_TIME = Index("GiST, time first", "time", "gist (period, key)", "range")
SPGIST = Index("SP-GiST", "spgist", "spgist (period)", "range")
BTREE = Index("B-tree", "btree", "btree (key, valid_to, valid_from)", "pair")

# The probes are $1 and $2, the first key and the last, and $3 and $4, the
# start and end of a stretch of time.
ONE_KEY = "key = $1"
SOME_KEYS = "key BETWEEN $1 AND $2"
ALL_KEYS = "true"
AT_A_TIME = {"range": "period @> $3",
             "pair": "valid_from <= $3 AND valid_to > $3"}
OVER_TIME = {"range": "period && tstzrange($3, $4)",
             "pair": "valid_from < $4 AND valid_to > $3"}

# The share of the table's time at which a probe begins
ANY_TIME = "random() * 0.99"
NOW = "1"

Work = namedtuple("Work", "name keys time index_only probes target since",
                  defaults=[None, ANY_TIME])
A_KEY = Work("a key at a time", ONE_KEY, AT_A_TIME, False, 5000, 1.5)
WORKS = [
    A_KEY,
    Work("1% of keys at a time", SOME_KEYS, AT_A_TIME, False, 200, 3),
    Work("1% of keys, index-only", SOME_KEYS, AT_A_TIME, True, 200, 10),
    Work("1% of keys over 1% of time", SOME_KEYS, OVER_TIME, False, 200, 2.5),
    Work("all keys at a time", ALL_KEYS, AT_A_TIME, False, 10, 1.3),
    Work("all keys, index-only", ALL_KEYS, AT_A_TIME, True, 10, 2),
]


@dataclass
class Versions:
    """A table, and the peers that have an index on it."""

    name: str
    peers: list

    def fill(self, db, history):
        db.execute(f"""
            SELECT setseed(0.25);
            CREATE TABLE {self.name} AS
            SELECT key, tstzrange(valid_from, valid_to) AS period, valid_from,
                   coalesce(valid_to, 'infinity') AS valid_to, amount
            FROM ({history}) AS history""")
        db.execute(f"VACUUM (FREEZE, ANALYZE) {self.name}")

    def survey(self, db, title):
        """Note the keys and times for the probes; returns a heading."""
        db.execute(f"""
            CREATE TABLE {self.name}_keys AS
            SELECT key, row_number() OVER (ORDER BY key) AS rank,
                   min(valid_from) AS first, max(valid_from) AS last
            FROM {self.name} WHERE key IS NOT NULL GROUP BY key;
            ANALYZE {self.name}_keys""")
        count = value(db, f"SELECT count(*) FROM {self.name}")
        keys = value(db, f"SELECT count(*) FROM {self.name}_keys")
        return f"{title}: {count:,} versions of {keys:,} keys"

    def relation(self, index):
        return f"{self.name}_{index.suffix}"

    def create(self, index):
        return (f"CREATE INDEX {self.relation(index)} ON {self.name}"
                f" USING {index.definition}")

    def race(self, bench, work, contenders, peers=None, **options):
        """The function gives the contenders that stand for an index."""
        return bench.race(
            work, [each for index in OURS for each in contenders(index)],
            [each for index in peers or self.peers
             for each in contenders(index)], **options)

    def race_work(self, bench, work, target, **options):
        self.race(bench, work.name, lambda index: self.queries(index, work),
                  target=target, probes=self.probes(work), **options)

    def probes(self, work):
        """Keys and times that are spread evenly over those of the table."""
        return f"""
            WITH extent AS (
                SELECT min(first) AS origin, max(last) - min(first) AS span,
                       count(*) AS keys
                FROM {self.name}_keys),
            picked AS (
                SELECT n, 1 + floor(random() * keys * 0.99) AS rank,
                       greatest(keys / 100 - 1, 0) AS further, span,
                       origin + {work.since} * span AS since
                FROM extent, generate_series(1, {work.probes}) AS n)
            SELECT low.key AS low, high.key AS high, since, since + span / 100
            FROM picked
            JOIN {self.name}_keys AS low ON low.rank = picked.rank
            JOIN {self.name}_keys AS high ON high.rank = picked.rank + further
            ORDER BY n"""

    def text(self, index, work):
        result = "count(*)" if work.index_only else "count(*), sum(amount)"
        return (f"SELECT {result} FROM {self.name}"
                f" WHERE {work.keys} AND {work.time[index.form]}")

    def queries(self, index, work):
        """An index scan and a bitmap scan, of which the better counts."""
        scans = ["Index Only Scan" if work.index_only else "Index Scan",
                 "Bitmap Index Scan"]
        # SP-GiST holds no key, so it may have to visit the heap after all.
        return [Query(index.name, self.text(index, work), self.relation(index),
                      plan="" if index is SPGIST else scan,
                      settings=serial(scan))
                for scan in scans]

    def pages(self, index, work):
        return [Pages(index.name, self.text(index, work), self.relation(index),
                      settings=serial("Bitmap Index Scan"))]

    def size(self, index):
        return [Size(index.name, self.relation(index))]


def serial(scan):
    return {**SCANS[scan], "max_parallel_workers_per_gather": 0}
