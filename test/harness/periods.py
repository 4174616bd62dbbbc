"""Tables of periods, and a model that keeps a value for each key and day."""

import json
import threading

from .queries import rows, value, wait_until_blocked

DAYS = 24
SHAPES = ["range", "pair", "partitioned"]


class Table:
    """Its columns are k, the period, a and b.  An open end is day DAYS."""

    def __init__(self, db, shape, name="t"):
        self.name, self.is_pair = name, shape == "pair"
        self.columns = "vf, vt" if self.is_pair else "p"
        self.period = f"'{{{self.columns}}}'"
        self.range = "int4range(vf, vt)" if self.is_pair else "p"
        definition = "vf int, vt int" if self.is_pair else "p int4range"
        db.execute(f"CREATE TABLE {name} (k int, {definition}, a int,"
                   " b int DEFAULT 0)"
                   + " PARTITION BY RANGE (p)" * (shape == "partitioned"))
        if shape == "partitioned":
            db.execute(f"""
                CREATE TABLE {name}_1 PARTITION OF {name}
                FOR VALUES FROM (MINVALUE) TO ('[9,10)');
                CREATE TABLE {name}_2 (b int, a int, p int4range, k int);
                ALTER TABLE {name} ATTACH PARTITION {name}_2 DEFAULT""")

    def values(self, start, end):
        bounds = f"{start}, {'NULL::int' if end == DAYS else end}"
        return bounds if self.is_pair else f"int4range({bounds})"

    def insert(self, key, start, end, a=0):
        return (f"INSERT INTO {self.name} (k, {self.columns}, a)"
                f" VALUES ({key}, {self.values(start, end)}, {a})")

    def rows(self, db):
        return rows(db, f"""
            SELECT k, lower({self.range}),
                   coalesce(upper({self.range}), {DAYS}), a, b
            FROM {self.name} ORDER BY 1, 2, 3""")

    def days(self, db):
        found = [((key, day), (a, b)) for key, start, end, a,
                 b in self.rows(db)
                 for day in range(start, end)]
        assert len(dict(found)) == len(found), "rows overlap"
        return dict(found)


def declared(db, shape="range", name="t"):
    table = Table(db, shape, name)
    db.execute(f"SELECT mvbt.add_period('{name}', '{{k}}', {table.period})")
    return table


def span(start, end):
    return f"int4range({start}, {'NULL' if end == DAYS else end})"


def update(key, start, end, table="t", **values):
    return (f"SELECT mvbt.update_portion('{table}', '{json.dumps(key)}',"
            f" {span(start, end)}, '{json.dumps(values)}')")


def delete(key, start, end, table="t"):
    return (f"SELECT mvbt.delete_portion('{table}', '{json.dumps(key)}',"
            f" {span(start, end)})")


def random_span(rng):
    return sorted(rng.sample(range(DAYS + 1), 2))


def random_call(rng, table, keys, may_be_partial=True):
    """SQL for one call, and a function that does so to a dict of days."""
    key, (start, end) = rng.choice(keys), random_span(rng)
    chosen = {} if may_be_partial and rng.random() < 0.2 else {"k": key}
    column, number = rng.choice("ab"), rng.randrange(3)
    kind = rng.choice(["update", "delete", "merge", "merge"])

    def portion(days):
        for (k, day), (a, b) in list(days.items()):
            if start <= day < end and chosen.get("k", k) == k:
                days[k, day] = (number, b) if column == "a" else (a, number)
                if kind == "delete":
                    del days[k, day]

    if kind != "merge":
        return (delete(chosen, start, end) if kind == "delete" else
                update(chosen, start, end, **{column: number})), portion

    source = []
    for key in rng.sample(keys, rng.randint(1, len(keys))):
        cuts = sorted(rng.sample(range(DAYS + 1), rng.randint(2, 5)))
        source += [(key, *ends, rng.randrange(3))
                   for ends in zip(cuts, cuts[1:])
                   if ends[0] == cuts[0] or rng.random() < 0.7]
    closing = start if may_be_partial and rng.random() < 0.3 else None

    def merge(days):
        for k, first, last, a in source:
            for day in range(first, last):
                days[k, day] = (a, days.get((k, day), (0, 0))[1])
        for k, day in list(days):
            if closing is not None and day >= closing and all(
                    row[0] != k for row in source):
                del days[k, day]

    listed = ", ".join(f"({k}, {table.values(first, last)}, {a})"
                       for k, first, last, a in source)
    return (f"CREATE OR REPLACE TEMP VIEW source (k, {table.columns}, a)"
            f" AS VALUES {listed}; SELECT mvbt.merge_periods('t', 'source'"
            + f", {closing}" * (closing is not None) + ")"), merge


def behind(observer, first, second, statement, end="COMMIT"):
    """Run a statement that must wait for an open transaction, and end that.

    Returns the statement's SQLSTATE, or None.
    """
    outcome = []

    def run():
        try:
            second.execute(statement)
            outcome.append(None)
        except Exception as error:
            outcome.append(error.sqlstate)

    assert value(second, "SELECT true")
    thread = threading.Thread(target=run)
    thread.start()
    try:
        wait_until_blocked(observer, second)
    finally:
        first.execute(end)
        thread.join()
    return outcome[0]
