"""A random table under an sbtree, with changes and queries for it."""

from ..queries import assert_same_rows, rows, settings
from .aggregates import ONLY_SBTREE, assert_like_plain_sql

SPAN = 120

# For each type: its range, the n'th time, and the times at its limits.
TIMES = {
    "int": ("int4range", "{}", ["-2147483648", "2147483646"]),
    "bigint": ("int8range", "{}000000000::bigint",
               ["-9223372036854775808", "9223372036854775806"]),
    "date": ("daterange", "date '2026-02-01' + {}", ["-infinity", "infinity"]),
    "timestamp": ("tsrange", "timestamp '2026-03-01' + interval '{} hours'",
                  ["-infinity", "infinity"]),
    "timestamptz": ("tstzrange",
                    "timestamptz '2026-03-01' + interval '{} hours'",
                    ["-infinity", "infinity"]),
}
EXACT = ["count({})", "sum({})", "avg({})", "var_pop({})", "variance({})",
         "stddev_pop({})", "stddev({})"]


class Table:
    """Table t, with groups g and h, a period, and values a, b and n."""

    def __init__(self, db, rng, type, is_pair, odd=0.15):
        self.db, self.rng, self.type, self.is_pair = db, rng, type, is_pair
        self.odd = odd
        self.range, self.nth, self.limits = TIMES[type]
        time = f"vf {type}, vt {type}" if is_pair else f"p {self.range}"
        db.execute(f"""CREATE TABLE t (id serial, g text, h smallint, {time},
                       a int, b bigint, n numeric, note int)
                       WITH (fillfactor = 70)""")

    def create_index(self, groups="g, h, "):
        self.db.execute(f"""
            CREATE INDEX i ON t USING sbtree
            ({groups}{"vf, vt" if self.is_pair else "p"}) INCLUDE (a, b, n)
            WITH (page_rows = {self.rng.choice([4, 7, 30])},
                  pending_limit = {self.rng.choice([8, 64, 512])})""")

    def sometimes(self, *odd):
        return self.rng.choice(odd) if self.rng.random() < self.odd else None

    def time(self, n=None):
        n = self.rng.randrange(-5, SPAN + 5) if n is None else n
        return f"({self.nth.format(n)})"

    def bounds(self):
        start = self.rng.randrange(SPAN)
        end = start + self.rng.choice([1, 2, 5, 20, 90])
        low, high = (f"'{each}'::{self.type}" for each in self.limits)
        early = [self.time(start), self.time(start - 3)][:1 + self.is_pair]
        return (self.sometimes("NULL", low) or self.time(start),
                self.sometimes("NULL", high, *early) or self.time(end))

    def a_range(self):
        brackets = self.rng.choice(["[)", "[)", "[]", "()", "(]"])
        was_pair, self.is_pair = self.is_pair, False
        start, end = self.bounds()
        self.is_pair = was_pair
        return f"{self.range}({start}, {end}, '{brackets}')"

    def period(self):
        if self.is_pair:
            return ", ".join(self.bounds())
        return self.sometimes("NULL", "'empty'") or self.a_range()

    def number(self):
        rng = self.rng
        if rng.random() < self.odd / 20:
            return rng.choice(["'NaN'", "'Infinity'", "'-Infinity'"])
        return self.sometimes("NULL", "0.000", f"{rng.random():.20f}",
                              f"{rng.getrandbits(200)}.5") or \
            f"{rng.uniform(-50, 900):.{rng.choice([0, 2, 2, 3])}f}"

    def row(self):
        rng = self.rng
        return f"""({self.sometimes("NULL") or repr(rng.choice("abcde"))},
            {self.sometimes("NULL") or rng.randrange(3)}, {self.period()},
            {self.sometimes("NULL", "2147483647") or rng.randrange(-9, 99)},
            {self.sometimes("NULL") or rng.randrange(-2**63, 2**63)},
            {self.number()})"""

    def insert(self, count):
        self.db.execute(f"""
            INSERT INTO t (g, h, {"vf, vt" if self.is_pair else "p"}, a, b, n)
            VALUES {", ".join(self.row() for _ in range(count))}""")

    def change(self):
        rng = self.rng
        some = f"id % {rng.choice([7, 50, 150])} = {rng.randrange(7)}"
        first = rng.randrange(600)
        statement = rng.choice([
            None, None, f"DELETE FROM t WHERE {some}",
            f"DELETE FROM t WHERE id BETWEEN {first} AND {first + 15}",
            f"UPDATE t SET a = a / 2 + 1, g = 'b' WHERE {some}",
            f"UPDATE t SET note = {rng.randrange(9)} WHERE {some}",
            f"SELECT FROM t WHERE {some} FOR SHARE"])
        if statement:
            self.db.execute(statement)
        else:
            self.insert(rng.choice([1, 10, 60]))

    def upkeep(self):
        self.db.execute(self.rng.choice(
            ["VACUUM t"] * 5 + ["VACUUM (INDEX_CLEANUP off) t",
                                "SELECT mvbt.compact('i')", "SELECT"]))
        self.db.execute("SELECT mvbt.verify('i')")

    def time_condition(self):
        rng, t = self.rng, self.time()
        limit = f"'{rng.choice(self.limits)}'::{self.type}"
        t = self.sometimes(limit, f"NULL::{self.type}") or t
        if self.is_pair:
            def compare(column):
                operator = rng.choice(["<", "<=", "=", ">=", ">"])
                other = self.sometimes(limit) or self.time()
                return rng.choice(
                    [f"{column} {operator} {other}"] * 3
                    + [f"{column} IS NULL", f"{column} IS NOT NULL",
                       f"{column} IN ({t}, {self.time()})"])

            return rng.choice([
                f"vf <= {t} AND vt > {t}", f"{t} BETWEEN vf AND vt",
                f"vf < {self.time(70)} AND vt > {self.time(60)}",
                compare("vf"), compare("vt"), "true",
                f"{compare('vf')} AND {compare('vt')}"])
        other = self.sometimes(f"'empty'::{self.range}") or self.a_range()
        operator = rng.choice(["<<", ">>", "&<", "&>", "-|-", "@>", "<@", "="])
        many = self.range.replace("range", "multirange")
        return rng.choice([
            f"p @> {t}", f"{t} <@ p", f"p && {other}", f"p && {other}",
            f"p {operator} {other}", f"{other} @> p", "true",
            f"p && {other} AND p && {self.a_range()}",
            f"p && {many}({other}, {self.a_range()})",
            f"p @> ANY (ARRAY[{t}, {self.time()}])",
            "p IS NULL", "p IS NOT NULL"])

    def spelled_condition(self):
        """A condition on time in one of the other ways that people write."""
        rng, t, u = self.rng, self.time(), self.time()
        end = rng.choice([u, f"'{self.limits[1]}'"])
        vf, vt = ("vf", "vt") if self.is_pair else ("lower(p)", "upper(p)")
        forms = [f"{vf} <= {t} AND ({vt} > {t} OR {vt} IS NULL)",
                 f"({vf} IS NULL OR {vf} <= {t}) AND {vt} >= {t}",
                 f"{t} BETWEEN {vf} AND COALESCE({vt}, {end})",
                 f"{t} < COALESCE({vt}, {end})", f"{vf} = {t}",
                 f"{vt} IS NULL AND {vf} < {t}", f"{vt} > {t}"]
        if not self.is_pair:
            return rng.choice(forms + [
                "upper_inf(p)", f"(upper_inf(p) OR upper(p) > {t})"])
        if self.type.startswith("timestamp"):
            forms += [f"(vf, vt) OVERLAPS ({t}, {u})"] * 2
        if self.type == "date":
            forms += [f"vf <= {t} + time '10:00' AND vt > {t}::timestamptz"]
        return rng.choice(forms)

    def query(self):
        rng = self.rng
        column = rng.choice("abn")
        results = ["count(*)"] + [each.format(column)
                                  for each in rng.sample(EXACT, 3)]
        if rng.random() < 0.5:
            extreme = f"{rng.choice(['min', 'max'])}({column})"
            results.append(f"trim_scale({extreme}::numeric)")
        if rng.random() < 0.2:
            results += ["sum(a) FILTER (WHERE g = 'b')", "count(h)"]
        where = rng.choice(["true"] * 4 + [
            "g = 'b'", "g IN ('a', 'd', 'z')", "h = 1::bigint", "g IS NULL",
            "g > 'b' AND h IN (0, 2)", "g = 'c' AND h = 2", "g <> 'a'"])
        groups = rng.choice([[], [], ["g"], ["h"], ["h", "g"], ["h % 2"]])
        time = rng.choice([self.time_condition, self.time_condition,
                           self.spelled_condition])()
        return (f"SELECT {', '.join(groups + results)} FROM t"
                f" WHERE {time} AND {where}"
                + (f" GROUP BY {', '.join(groups)}" if groups else ""))


def assert_right_in_any_memory(db, query, index):
    """A plan that was made for much memory has to spill in little."""
    expected = assert_like_plain_sql(db, query, index)
    with settings(db, **ONLY_SBTREE):
        db.execute(f"PREPARE roomy AS {query}; EXPLAIN EXECUTE roomy")
        with settings(db, work_mem="64kB", hash_mem_multiplier=1):
            assert_same_rows(rows(db, "EXECUTE roomy"), expected, query)
    db.execute("DEALLOCATE roomy")


def run_workload(table, connect, check, rounds):
    """Check amid own changes, after rollbacks, and under an old snapshot."""
    db, old = table.db, connect()
    for turn in range(rounds):
        if turn % 4 == 1:
            old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
            old.execute("SELECT FROM t LIMIT 1")
        with db.transaction(force_rollback=table.rng.random() < 0.3):
            table.change()
            with db.transaction(force_rollback=table.rng.random() < 0.5):
                table.change()
            check(db)
        check(db)
        table.upkeep()
        check(db)
        if turn % 4 == 2:
            check(old)
            old.execute("COMMIT")
