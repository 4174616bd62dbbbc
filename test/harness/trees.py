"""The indexes that the tests of concurrency, recovery and upgrades go through.

All stand on one shape of table, under the name "i", with pages so small that a
few thousand rows make them split and merge.
"""

from dataclasses import dataclass

import pytest

from .queries import (INDEX_SCANS, assert_like_seqscan, assert_uses,
                      one_snapshot, rows, scanning)

KEYS = 40
TICKS = 1000
COLUMNS = """id bigint, k int, label text, since int, until int,
             period int4range GENERATED ALWAYS AS (int4range(since, until))
                 STORED,
             amount int"""
# While it is rebuilt concurrently, the index goes by three names.
NAMES = ("i", "i_ccnew", "i_ccold")
# What only one access method answers
SPECIALTIES = {
    "mvbt": ["SELECT * FROM mvbt.structure('i')",
             "SELECT k FROM t WHERE period @> 500 ORDER BY k",
             "SELECT k FROM t WHERE k = 3 ORDER BY since DESC"],
    "sbtree": ["SELECT avg(amount), stddev(amount) FROM t WHERE period @> 400",
               "SELECT count(*) FROM t WHERE period <@ '[100,600)'",
               "SELECT * FROM mvbt.timeline('i', '[400,450)'::int4range)",
               "SELECT * FROM mvbt.summarize('i', '[100,900)'::int4range)",
               "SELECT * FROM mvbt.series('i', '[0,900)'::int4range, 450,"
               """ groups => '{"k": [1, 2, 7919]}')"""],
    "kbtree": ["SELECT * FROM mvbt.kbtree_levels('i')",
               "SELECT DISTINCT k FROM t",
               "SELECT k, label FROM t ORDER BY k DESC, label"],
}


def insert(first, count, table="t"):
    """A statement that adds random rows with the ids from "first" on."""
    return f"""
        INSERT INTO {table} (id, k, label, since, until, amount)
        SELECT id, nullif(k, 7), 'label ' || id % 5, since,
               CASE WHEN id % 23 > 0 THEN since + (200 * random() ^ 3)::int
               END, id % 100
        FROM (SELECT id, floor(random() * {KEYS})::int AS k,
                     floor(random() * {TICKS})::int AS since
              FROM generate_series({first}::int8, {first + count - 1}) AS id)
             AS new"""


@dataclass
class Tree:
    name: str
    definition: str
    small_pages: str
    # Conditions that the index answers, on a key {k} and a time {t}.  The
    # first holds for a row of that key that began then, the third for most.
    conditions: list
    result: str = "id"
    scans: tuple = INDEX_SCANS
    compacts: bool = True
    quick: bool = True  # or else only the soak goes through it

    @property
    def method(self):
        return self.definition.split()[0]

    @property
    def specialties(self):
        return SPECIALTIES[self.method]

    def create(self, db, first_rows=0, kind="", table="t", index="i"):
        db.execute(f"CREATE {kind} TABLE {table} ({COLUMNS})")
        db.execute(insert(1, first_rows, table))
        db.execute(self.create_index(table, index))

    def create_index(self, table="t", index="i", small=True):
        options = f"WITH ({self.small_pages})" if small else ""
        return (f"CREATE INDEX {index} ON {table}"
                f" USING {self.definition} {options}")

    def query(self, condition, k, t, table="t"):
        return (f"SELECT {self.result} FROM {table}"
                f" WHERE {condition.format(k=k, t=t)}")

    def questions(self, rng, table="t"):
        return [self.query(condition, rng.randrange(KEYS),
                           rng.randrange(TICKS), table)
                for condition in self.conditions]

    def ask(self, db, query, index=NAMES):
        """The index's answer, by the first of its kinds of scan."""
        with scanning(db, self.scans[0]):
            assert_uses(db, query, index)
            return rows(db, query)

    def check(self, db, rng, table="t", index=NAMES):
        """Compare random answers with a sequential scan's, in one snapshot."""
        with one_snapshot(db):
            for query in self.questions(rng, table):
                assert_like_seqscan(db, query, index, scans=self.scans)

    def verify(self, db, rng):
        self.check(db, rng)
        db.execute("SELECT mvbt.verify('i')")

    def compact(self, db):
        if self.compacts:
            db.execute("SELECT mvbt.compact('i')")


def create_all(db, kind=""):
    """A table t0, t1, ... under each tree, part built and part inserted."""
    for n, tree in enumerate(TREES):
        tree.create(db, 1000, kind, f"t{n}", f"i{n}")
        db.execute(insert(1001, 1000, f"t{n}"))


def check_all(db, rng):
    """Those tables' indexes are right, and stay so as rows come and go."""
    for n, tree in enumerate(TREES):
        for change in ["SELECT", insert(5001, 1000, f"t{n}"),
                       f"DELETE FROM t{n} WHERE id % 3 = 0", f"VACUUM t{n}"]:
            db.execute(change)
            tree.check(db, rng, f"t{n}", f"i{n}")
        db.execute(f"SELECT mvbt.verify('i{n}')")


TREES = [
    Tree("mvbt-range", "mvbt (k, period) INCLUDE (id)",
         "page_capacity = 16, head_pages = 8",
         ["k = {k} AND period @> {t}", "period @> {t}", "k >= 0",
          "k < {k} AND period && int4range({t}, {t} + 100)"]),
    Tree("mvbt-pair", "mvbt (k, label, since, until) INCLUDE (id)",
         "head_pages = 3",
         ["k = {k} AND since <= {t}", "since <= {t} AND until > {t}",
          "since >= 0", "k IS NULL AND until IS NULL"], quick=False),
    Tree("sbtree", "sbtree (k, period) INCLUDE (amount)",
         "page_rows = 16, pending_limit = 16",
         ["k = {k} AND period @> {t}", "period @> {t}",
          "period && int4range(0, NULL)",
          "period && int4range({t}, {t} + 100) GROUP BY k"],
         result="count(*), sum(amount), min(amount), max(amount)",
         scans=("Custom Scan",)),
    Tree("kbtree", "kbtree (k, label DESC, since) INCLUDE (id)",
         "page_rows = 8",
         ["k = {k} AND since = {t}", "since BETWEEN {t} AND {t} + 50",
          "since >= 0", "k IN (3, {k}) AND since < {t}"], compacts=False),
]

each_tree = pytest.mark.parametrize("tree", [
    pytest.param(tree, id=tree.name,
                 marks=[] if tree.quick else pytest.mark.soak)
    for tree in TREES])
# For tests so large that one index must stand for its access method
each_method = pytest.mark.parametrize(
    "tree", [tree for tree in TREES if tree.quick], ids=lambda tree: tree.name)
