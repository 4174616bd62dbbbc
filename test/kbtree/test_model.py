"""Random kbtree indexes and workloads, against sequential scans."""

import itertools
from collections import Counter
from dataclasses import dataclass

import pytest

from harness.queries import (INDEX_SCANS, PARALLEL, SCANS, assert_same_rows,
                             plan, rows, settings, value)


def literals(type, values):
    return [f"'{each}'::{type}" for each in values]


# For each type, the values that are stored, and others that are asked for.
TYPES = {
    "int2": (literals("int2", [-32768, 32767, *range(-3, 40)]),
             ["100000", "-100000", "7::int8"]),
    "int4": (literals("int4", range(0, 3000, 7)), ["8", "5000000000", "14"]),
    "int8": (literals("int8", [-2**63, 2**63 - 1, 2**40, *range(12)]),
             ["3", "5::int2"]),
    "bool": (["true", "false"], []),
    "date": (literals("date", ["infinity", "-infinity",
                               *(f"2020-01-{day}" for day in range(1, 20))]),
             ["'2020-01-05'::timestamp", "'2020-01-06 12:00'::timestamptz"]),
    "timestamptz": (literals("timestamptz", [
        "infinity", "-infinity", *(f"{year}-01-01" for year in range(
            1990, 2020))]), ["'2000-01-01'::date"]),
    "float8": (literals("float8", ["0", "-0", "NaN", "-Infinity", 1.5, -2, 7]),
               ["1.5::float4", "3"]),
    "float4": (literals("float4", ["0", "-0", "NaN", -1, 2.5]),
               ["2.5::float8"]),
    "numeric": (literals("numeric", ["1", "1.0", "1.00", "2", "2.0", "-3.5",
                                     "NaN", *range(3, 9)]), ["1.000", "2.5"]),
    "interval": (literals("interval", ["1 day", "24 hours", "1 mon",
                                       "30 days", "1 hour"]), []),
    "text": (literals("text", ["", "é", "B", *(f"k{n}" for n in range(300))]),
             ["'k1x'", "'k2'::name"]),
    'text COLLATE "C"': (literals("text", ["a", "ab", "abc", "b", "B"]), []),
    'varchar COLLATE "und-x-icu"': (
        literals("varchar", ["a", "A", "b", "B", "ä", "z"]), ["'c'"]),
    "char(3)": (literals("char(3)", ["a", "ab", "abc", ""]), []),
    "name": (literals("name", ["x", "y", "zz"]), ["'y'::text"]),
    "uuid": ([f"md5('{n}')::uuid" for n in range(50)], []),
    "macaddr": (literals("macaddr", [f"00:00:00:00:00:0{n}" for n in "1357"]),
                []),
    "oid": (literals("oid", [1, 2, 4000000000]), []),
    "inet": (literals("inet", ["10.0.0.1", "10.0.0.0/8", "::1"]), []),
    "int4range": (literals("int4range", ["empty", "[1,2)", "[1,9)", "(,3)"]),
                  []),
    "mood": (literals("mood", ["sad", "ok", "glad"]), []),
    "bytea": ([f"repeat('{n}', {size})::bytea" for n in range(4)
               for size in (1, 130, 5000)], []),
}


@dataclass
class Column:
    name: str
    type: str
    stored: list
    descending: bool
    nulls_first: bool

    def order(self, backward=False):
        return (f"{self.name} {['ASC', 'DESC'][self.descending != backward]}"
                f" NULLS {['LAST', 'FIRST'][self.nulls_first != backward]}")


class Model:
    """A table t with random columns, and an index i on the first of them."""

    def __init__(self, db, rng, nkeys, page_rows):
        self.db, self.rng = db, rng
        self.used = Counter()
        usable = [type for type in TYPES if "icu" not in type or value(
            db, "SELECT to_regcollation('\"und-x-icu\"') IS NOT NULL")]
        self.columns = [self._column(f"c{n}", rng.choice(usable))
                        for n in range(nkeys + rng.choice([0, 0, 1, 2]))]
        self.keys = self.columns[:nkeys]
        self.names = ", ".join(column.name for column in self.columns)
        included = ", ".join(column.name for column in self.columns[nkeys:])
        self.definition = (
            "CREATE INDEX i ON t USING kbtree"
            f" ({', '.join(key.order() for key in self.keys)})"
            + (f" INCLUDE ({included})" if included else "")
            + (f" WITH (page_rows = {page_rows})" if page_rows else ""))
        declared = ", ".join(f"{column.name} {column.type}"
                             for column in self.columns)
        db.execute("CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad')")
        db.execute(f"CREATE TABLE t (id serial, {declared})")
        # With this no update is HOT, so a row's ctid is that of its entry.
        db.execute("CREATE INDEX ON t (id) WHERE id < 0")
        # The planner skips for DISTINCT only where it expects few values.
        for key in self.keys:
            db.execute(f"ALTER TABLE t ALTER {key.name} SET (n_distinct = 1)")
        db.execute("SELECT setseed(%s)", [rng.random()])
        print(declared, self.definition, sep="\n")

    def _column(self, name, type):
        rng, pool = self.rng, TYPES[type][0]
        stored = rng.sample(pool, min(len(pool), rng.choice([2, 5, 30, 500])))
        return Column(name, type, stored + ["NULL"] * (rng.random() < 0.6),
                      rng.random() < 0.3, rng.random() < 0.3)

    def insert(self, count):
        rng = self.rng
        picks = ", ".join(
            f"(ARRAY[{', '.join(column.stored)}])[1 + floor(random() ^"
            f" {rng.choice([1, 1, 4])} * {len(column.stored)})] AS"
            f" {column.name}" for column in self.columns)
        order = rng.choice(["", self.order(), self.order(backward=True)])
        self.db.execute(
            f"INSERT INTO t ({self.names}) SELECT * FROM (SELECT {picks}"
            f" FROM generate_series(1, {count})) AS fresh {order}")

    def order(self, backward=False):
        keys = ", ".join(key.order(backward) for key in self.keys)
        return f"ORDER BY {keys}"

    def argument(self, column):
        pool, others = TYPES[column.type]
        if self.rng.random() < 0.7:
            return self.rng.choice([each for each in column.stored
                                    if each != "NULL"])
        return self.rng.choice(pool + others * 5)

    def condition(self, column):
        rng = self.rng
        kind = rng.choice(["=", "=", "<", "between", "in", "any", "null"])
        operator = rng.choice(["<", "<=", ">=", ">"])
        first, second = self.argument(column), self.argument(column)
        listed = ", ".join(rng.choices(column.stored, k=rng.choice([2, 9])))
        return column.name + {
            "=": f" = {first}",
            "<": f" {operator} {first}",
            "between": f" >= {first} AND {column.name} <= {second}",
            "in": f" = ANY (ARRAY[{listed}, {rng.choice(column.stored[:2])}])",
            "any": f" {operator} ANY (ARRAY[{listed}, {column.stored[0]}])",
            "null": rng.choice([" IS NULL", " IS NOT NULL"]),
        }[kind]

    def where(self, keys=None):
        rng = self.rng
        if keys is None:
            keys = rng.choices(self.keys, k=rng.choice([1, 1, 2, 3]))
        return " AND ".join(map(self.condition, keys)) or "true"

    def keyset(self):
        rng = self.rng
        start = rng.randrange(len(self.keys) - 1)
        members = self.keys[start:rng.randint(start + 2, len(self.keys))]
        sides = [", ".join(key.name for key in members),
                 ", ".join(self.argument(key) if rng.random() > 0.05
                           else "NULL" for key in members)]
        rng.shuffle(sides)
        return " AND ".join(
            [f"{key.name} = {self.argument(key)}" for key in self.keys[:start]]
            + [f"({sides[0]}) {rng.choice(['<', '<=', '>=', '>'])}"
               f" ({sides[1]})"])

    def change(self, count):
        rng, db = self.rng, self.db
        self.insert(rng.randint(count // 4, count))
        column = rng.choice(self.columns)
        db.execute(f"UPDATE t SET {column.name} = {rng.choice(column.stored)}"
                   ", id = DEFAULT WHERE random() < 0.05")
        db.execute("DELETE FROM t WHERE " + rng.choice(
            [self.where(self.keys[:1]), "random() < 0.3", "random() < 0.9"]))
        if rng.random() < 0.7:
            db.execute("VACUUM t")
        self.insert(rng.randint(1, count // 2))

    def compare(self, query, scans=INDEX_SCANS):
        """Compare with a sequential scan, if the planner keeps any scan."""
        with settings(self.db, **SCANS["Seq Scan"]):
            expected = rows(self.db, query)
        for scan in scans:
            with settings(self.db, **SCANS[scan]):
                assert_same_rows(rows(self.db, query), expected,
                                 f"{scan} for {query}")
                self.used[scan] += any(node["Node Type"] == scan
                                       for node in plan(self.db, query))

    def check_order(self, where):
        """Move a cursor to and fro.  Equal keys come in the order of TIDs."""
        rng, db = self.rng, self.db
        backward = rng.random() < 0.5
        query = f"SELECT id FROM t WHERE {where} {self.order(backward)}"
        with settings(db, **SCANS["Seq Scan"]):
            expected = rows(db, f"{query}, ctid {'DESC' * backward}")
        with db.transaction(), settings(db, **SCANS["Index Scan"],
                                        enable_sort="off",
                                        enable_incremental_sort="off"):
            if any("Sort" in node["Node Type"] for node in plan(db, query)):
                return
            db.execute(f"DECLARE c SCROLL CURSOR FOR {query}")
            found = rows(db, "FETCH ALL c")
            if plan(db, query)[0].get("Scan Direction") == "Forward":
                # With every key fixed, either direction is in order.
                if backward and found == expected[::-1]:
                    expected = found
            assert found == expected, query
            at = len(found) + 1
            for _ in range(6):
                step = rng.choice([1, 3, 50, 2000]) * rng.choice([-1, 1])
                wanted = (found[at:at + step] if step > 0 else
                          found[max(at - 1 + step, 0):max(at - 1, 0)][::-1])
                assert rows(db, f"FETCH {step} c") == wanted, query
                at = min(max(at + step, 0), len(found) + 1)
            self.used["cursor"] += 1

    def check_parallel(self, where):
        """Equal keys may be spelled differently, so ranks stand for them."""
        rng, db = self.rng, self.db
        query = (f"SELECT ROW({self.names})::text FROM t WHERE {where}"
                 f" {self.order(rng.random() < 0.5)}")
        scan = rng.choice(["Index Scan", "Index Only Scan"])
        with settings(db, **SCANS["Seq Scan"]):
            ranked = rows(db, query.replace(
                " FROM t", f", rank() OVER ({query[query.index('ORDER BY'):]})"
                " FROM t"))
        with settings(db, **SCANS[scan], **PARALLEL, enable_sort="off"):
            self.used["parallel"] += any(node["Parallel Aware"]
                                         for node in plan(db, query))
            found = [row for [row] in rows(db, query)]
        assert_same_rows(found, [row for row, _ in ranked], query)
        ranks = list(map(dict(ranked).get, found))
        assert ranks == sorted(ranks), query

    def check_distinct(self, where):
        keys = self.keys[:self.rng.randint(1, len(self.keys))]
        names = ", ".join(key.name for key in keys)
        order = self.order(self.rng.random() < 0.5)
        query = (f"SELECT DISTINCT ON ({names}) {self.names} FROM t"
                 f" WHERE {where} AND id % 3 > 0 {order}")
        # Equal keys may be spelled differently, so let the server compare.
        with settings(self.db, **SCANS["Seq Scan"]):
            self.db.execute(f"CREATE TEMP TABLE expected AS {query}")
        with settings(self.db, **SCANS["Index Scan"], random_page_cost=0):
            self.used["skip"] += any(node["Node Type"] == "Custom Scan"
                                     for node in plan(self.db, query))
            self.db.execute(f"CREATE TEMP TABLE found AS {query}")
        both = [f"SELECT {self.key_names()} FROM {table}"
                for table in ["expected", "found"]]
        for a, b in [both, both[::-1]]:
            assert rows(self.db, f"{a} EXCEPT ALL {b}") == [], query
        self.db.execute("DROP TABLE expected, found")

    def key_names(self):
        return ", ".join(key.name for key in self.keys)

    def check(self):
        rng = self.rng
        self.db.execute("SELECT mvbt.verify('i')")
        self.db.execute("ANALYZE t")
        subsets = [subset for size in range(len(self.keys) + 1) for subset
                   in itertools.combinations(self.keys, size)]
        wheres = [*map(self.where, subsets), self.where(), self.where()]
        if len(self.keys) > 1:
            wheres += [self.keyset(), f"{self.keyset()} AND {self.keyset()}"]
        for where in wheres:
            self.compare(
                f"SELECT ROW({self.names})::text FROM t WHERE {where}")
        for where in rng.sample(wheres, 3) + wheres[-2:-1]:
            self.check_order(where)
            self.check_distinct(where)
        for where in [*rng.sample(wheres, 3), wheres[0]]:
            self.check_parallel(where)


def run(db, rng, nkeys, page_rows, count, rounds):
    model = Model(db, rng, nkeys, page_rows)
    model.insert(rng.choice([0, count]))
    db.execute(model.definition)
    for _ in range(rounds):
        model.change(count)
        model.check()
    db.execute("REINDEX INDEX i")
    model.check()
    assert all(model.used[way] > 0
               for way in [*INDEX_SCANS, "cursor", "skip", "parallel"])


@pytest.mark.parametrize("page_rows", [4, 7, 40, None])
@pytest.mark.parametrize("nkeys", [1, 2, 3, 4])
def test_random_workload(db, rng, nkeys, page_rows):
    run(db, rng, nkeys, page_rows, 600 if page_rows else 5000, rounds=2)


@pytest.mark.soak
@pytest.mark.parametrize("trial", range(200))
def test_many_random_workloads(db, rng, trial):
    page_rows = rng.choice([4, 5, 9, 70, None])
    run(db, rng, rng.randint(1, 5), page_rows, 800 if page_rows else 6000,
        rounds=5)
