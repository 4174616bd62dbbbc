"""Random joins over time equal those that the server makes without us."""

import pytest

from harness.queries import PARALLEL, plan, rows, settings, value

FORCED = {"enable_nestloop": "off", "enable_hashjoin": "off",
          "enable_mergejoin": "off"}
SMALL = {"work_mem": "64kB", "hash_mem_multiplier": 1}
IN_MEMORY = {"in memory"}
SPILLED = {"hash partitions", "sorted rounds"}
SIZES = [12, pytest.param(400, marks=pytest.mark.soak)]

# The clocks change on the second day, at 2:00.
TIMES = {
    "int2": "({})::int2",
    "int4": "({})::int4",
    "int8": "({})::int8",
    "date": "date '2024-03-30' + ({})::int / 4",
    "timestamp": "timestamp '2024-03-31' + ({}) * interval '30 min'",
    "timestamptz": "timestamptz '2024-03-31' + ({}) * interval '30 min'",
}
EXTREMES = {"int2": [-32767, 32766], "int4": [-2**31 + 1, 2**31 - 2],
            "int8": [-2**63, 2**63 - 2],
            "date": ["-infinity", "infinity", "300000-01-01"],
            "timestamp": ["-infinity", "infinity"],
            "timestamptz": ["-infinity", "infinity"]}
RANGES = {"int4": "int4range", "int8": "int8range", "date": "daterange",
          "timestamp": "tsrange", "timestamptz": "tstzrange"}
KEYS = ["{a}.k = {b}.k", "{a}.k = {b}.big", "{a}.word = {b}.word",
        "{a}.number = {b}.number", "{a}.k IS NOT DISTINCT FROM {b}.k",
        "{a}.word IS NOT DISTINCT FROM {b}.word", "{a}.k % 2 = {b}.k % 2",
        "{a}.word = {b}.word COLLATE loose", "{a}.tags = {b}.tags"]
OTHERS = ["{a}.id % 3 <> {b}.id % 2", "{a}.note < {b}.note", "{a}.id % 5 > 0",
          "{a}.id + {b}.id > (SELECT 100)"]


class Tables:
    """Two tables with keys, a pair, a range and long texts."""

    def __init__(self, db, rng, counts):
        self.db, self.rng = db, rng
        family = rng.choice([list(TIMES)[:3], list(TIMES)[3:]])
        self.types = {name: rng.choice(family) for name in "ab"}
        if rng.random() < 0.6:
            self.types["b"] = self.types["a"]
        self.keys = rng.choice([1, 3, 40])
        db.execute(f"SELECT setseed({rng.random()});"
                   "DROP TABLE IF EXISTS a, b")
        for name in "ab":
            self.fill(name, rng.choice(counts))

    def time(self, kind, number):
        extremes = ", ".join(f"'{each}'" for each in EXTREMES[kind])
        return f"""CASE WHEN random() < 0.04 THEN NULL
            WHEN random() < 0.01 THEN (ARRAY[{extremes}]::{kind}[])
                                      [1 + (random() * 2.4)::int]
            ELSE {TIMES[kind].format(number)} END"""

    def fill(self, name, count):
        kind, span = self.types[name], self.rng.choice([30, 300, 3000])
        start, length = self.rng.choice([
            (f"random() * {span}", "random() * 6 - 1"),
            (f"random() * {span}", f"{span} * random() ^ 30"),
            ("id", "1"), ("id", f"2 * ({count} - id)" if count < 200 else 9)])
        period = "NULL::int4range" if kind not in RANGES else f"""
            CASE WHEN s > e THEN NULL ELSE {RANGES[kind]}(s, e,
                (ARRAY['[)', '[]', '(]', '()'])[1 + id % 4]) END"""
        self.db.execute(f"""
            CREATE TABLE {name} AS
            SELECT id, k, k::int8 AS big, s, e, {period} AS p,
                   ARRAY[k] AS tags,
                   (ARRAY['k', 'K'])[1 + id % 2] || k AS word,
                   round(k, id % 3) AS number,
                   repeat(md5(id::text), 1 + id % 7) AS note
            FROM (SELECT id, nullif((random() * {self.keys})::int, 1) AS k,
                         {self.time(kind, "n")} AS s,
                         {self.time(kind, "n + length")} AS e
                  FROM (SELECT id, ({start})::int AS n,
                               ({length})::int AS length
                        FROM generate_series(1, {count}) AS id) AS _) AS _;
            ANALYZE {name}""")

    def less(self, left, right):
        operator = self.rng.choice(["<", "<="])
        return self.rng.choice([
            f"{left} {operator} {right}",
            f"{right} {operator.replace('<', '>')} {left}"])

    def maybe_open(self, left, right):
        tests = [f"{each} IS NULL" for each in [left, right]
                 if self.rng.random() < 0.25]
        arms = [self.less(left, right), *tests]
        self.rng.shuffle(arms)
        return f"({' OR '.join(arms)})"

    def on_time(self):
        a, b = self.rng.sample("ab", 2)
        kind = self.types[a]
        made = RANGES.get(kind)
        spellings = [
            f"{self.maybe_open(f'{a}.s', f'{b}.s')}"
            f" AND {self.maybe_open(f'{b}.s', f'{a}.e')}",
            f"{self.maybe_open(f'{a}.s', f'{b}.e')}"
            f" AND {self.maybe_open(f'{b}.s', f'{a}.e')}",
            f"{b}.s BETWEEN {a}.s AND COALESCE({a}.e, '{EXTREMES[kind][1]}')",
            f"{a}.id > {b}.id - 3 AND {a}.id <= {b}.id"]
        if made and kind == self.types[b]:
            bounds = self.rng.choice(["", ", '[]'", ", '()'"])
            pair = f"{made}(least({a}.s, {a}.e), greatest({a}.s, {a}.e)" \
                   f"{bounds})"
            spellings += [
                self.less(f"greatest({a}.s, {b}.s)", "least(a.e, b.e)"),
                f"{a}.s <= {b}.s AND {b}.s <= COALESCE({a}.e, {b}.s)",
                f"{a}.p @> {b}.s", f"{b}.s <@ {a}.p", f"{a}.p && {b}.p",
                f"{pair} @> {b}.s", f"{b}.p && {pair}",
                f"(lower({a}.p) <= {b}.s OR lower_inf({a}.p)) AND"
                f" (upper({a}.p) > {b}.s OR upper_inf({a}.p))"]
        if {kind, self.types[b]} <= {"timestamp", "timestamptz"}:
            spellings.append(f"({a}.s, {a}.e) OVERLAPS ({b}.s, {b}.e)")
        return self.rng.choice(spellings)

    def some(self, clauses, *counts):
        return [each.format(**dict(zip("ab", self.rng.sample("ab", 2))))
                for each in self.rng.sample(clauses, self.rng.choice(counts))]

    def join(self):
        """A query, and the same in a way that the server can plan"""
        on = " AND ".join([self.on_time(), *self.some(KEYS, 0, 1, 1, 2),
                           *self.some(OTHERS, 0, 0, 1)])
        kind = self.rng.choice(["", "LEFT", "RIGHT", "FULL", "EXISTS",
                                "NOT EXISTS"])
        if "EXISTS" in kind:
            query = f"SELECT * FROM a WHERE {kind} (SELECT FROM b WHERE {on})"
            return query, query
        select = self.rng.choice([
            "SELECT a.id, b.id", "SELECT a.id, a.s, a.e, b.id, b.s, b.e",
            "SELECT a.id, b.id, a.note, b.word, b.p"])
        where = self.rng.choice(
            ["true", "(a.id + b.id) % 2 IS DISTINCT FROM 0"])
        query = f"{select} FROM a {{}} JOIN b ON {on} WHERE {where}"
        if kind != "FULL":
            return query.format(kind), query.format(kind)
        return query.format(kind), (
            f"{query.format('LEFT')} UNION ALL "
            f"{query.format('RIGHT')} AND a.id IS NULL")

    def nearest(self):
        """A subquery's FROM to LIMIT, whose ties differ in no time"""
        near, far, order = self.rng.choice([
            (self.less("b.s", "a.s"), self.less("a.e", "b.s"), "DESC"),
            (self.less("b.s", "a.e"), self.less("a.s", "b.s"), "DESC"),
            (self.less("a.s", "b.s"), self.less("b.s", "a.e"), "ASC")])
        where = " AND ".join([near, *self.some([far], 0, 1),
                              *self.some(KEYS[:-2], 0, 1, 1, 2),
                              *self.some([*OTHERS[:-1], "b.id % 3 = 0"],
                                         0, 1)])
        return f"FROM b WHERE {where} ORDER BY b.s {order}"


@pytest.fixture
def tables(db, rng):
    has_icu = value(db, "SELECT count(*) FROM pg_collation"
                        " WHERE collname = 'und-x-icu'")
    db.execute("LOAD 'mvbt'; SET TimeZone = 'Europe/Berlin'; SET jit = off;"
               "CREATE COLLATION loose " + (
                   "(provider = icu, locale = 'und-u-ks-level2',"
                   " deterministic = false)" if has_icu else 'FROM "C"'))
    return lambda *counts: Tables(db, rng, counts)


def ours(nodes):
    return [node for node in nodes
            if node.get("Custom Plan Provider", "").startswith("Temporal")]


def compare(db, query, reference=None):
    """Return the methods that our nodes used."""
    digest = """SELECT count(*), sum(hashtextextended(q::text, 0))
                FROM ({} OFFSET 0) AS q"""
    found = rows(db, digest.format(query))
    with settings(db, **{"mvbt.enable_join": "off", "work_mem": "64MB",
                         **dict.fromkeys(FORCED, "on")}):
        assert not ours(plan(db, reference or query))
        assert found == rows(db, digest.format(reference or query)), query
    return {node.get("Method") for node in ours(plan(
        db, digest.format(query), options="ANALYZE, TIMING OFF"))}


@pytest.mark.parametrize("rounds", SIZES)
@pytest.mark.parametrize("wanted, count, chosen", [
    (IN_MEMORY, 250, {}), (SPILLED, 700, SMALL),
    (IN_MEMORY, 250, {**PARALLEL, "cpu_tuple_cost": 1})],
    ids=["memory", "spill", "parallel"])
def test_joins(db, tables, rounds, wanted, count, chosen):
    methods = []
    for _ in range(rounds):
        made = tables(count, count, count // 10)
        for _ in range(5):
            with settings(db, **FORCED, **chosen):
                methods += compare(db, *made.join())
    assert len(methods) > rounds * 4 and wanted <= set(methods)


@pytest.mark.parametrize("rounds", SIZES)
@pytest.mark.parametrize("wanted, chosen", [(IN_MEMORY, {}), (SPILLED, SMALL)],
                         ids=["memory", "spill"])
def test_lateral_lookups(db, rng, tables, rounds, wanted, chosen):
    methods = []
    for _ in range(rounds):
        made = tables(700)
        for _ in range(3):
            kind, where = rng.choice(["", "LEFT"]), rng.choice(
                ["true", "(q.s = a.s) IS NOT TRUE"])
            with settings(db, **FORCED, **chosen):
                methods += compare(db, f"""
                    SELECT a.id, a.note, q.s FROM a {kind} JOIN LATERAL
                        (SELECT b.s {made.nearest()} LIMIT 1) AS q ON true
                    WHERE {where}""")
    assert len(methods) > rounds and wanted & set(methods)


@pytest.mark.parametrize("rounds", [
    6, pytest.param(200, marks=pytest.mark.soak)])
def test_lookups_in_subqueries(db, rng, tables, rounds):
    methods = []
    for _ in range(rounds):
        made = tables(1100)
        db.execute("DELETE FROM a WHERE id > 300")
        db.execute(rng.choice(["SELECT", "CREATE INDEX ON b (k, s)",
                               "CREATE INDEX ON b (s)",
                               "CREATE INDEX ON b USING kbtree (k, s)"]))
        for _ in range(3):
            methods += compare(db, "SELECT a.id, " + rng.choice([
                "(SELECT b.s {} LIMIT 1)", "(SELECT b.s {} OFFSET 2 LIMIT 1)",
                "ARRAY(SELECT b.id || b.note {}, b.id LIMIT 3)"]).format(
                    made.nearest()) + " FROM a")
    assert methods.count("first scan, then in memory") > rounds / 2


@pytest.mark.parametrize("rounds", [
    4, pytest.param(200, marks=pytest.mark.soak)])
@pytest.mark.parametrize("chosen", [{}, SMALL], ids=["memory", "spill"])
def test_rescans(db, rng, tables, rounds, chosen):
    """A parameter changes one input, the other, a bound, or nothing."""
    methods = []
    for _ in range(rounds):
        made = tables(500)
        for a, b, shift in [("n", 0, 0), (0, "n", 0), (0, 0, "n"), (0, 0, 0)]:
            kind = rng.choice(["", "LEFT", "RIGHT", "FULL"])
            on = f"a.id + {shift} > b.id AND a.id < b.id + 4 + {shift}" \
                if shift else made.on_time()
            with settings(db, **FORCED, **chosen):
                methods += compare(db, f"""
                    SELECT n, (SELECT sum(coalesce(a.id, 7) * n
                                          + coalesce(b.id, 11))
                        FROM (SELECT * FROM a WHERE id % 4 >= {a}) AS a {kind}
                        JOIN (SELECT * FROM b WHERE id % 4 >= {b}) AS b
                        ON a.k = b.k AND {on})
                    FROM unnest(ARRAY[1, 4, 2, 0]) AS n""")
    assert len(methods) > rounds * 3
