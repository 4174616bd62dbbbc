"""A random history under an mvbt index, and random questions about it.

The right answer to each is that of a sequential scan.
"""

from collections import namedtuple

from psycopg import sql

from ..queries import (INDEX_SCANS, assert_like_seqscan, plan, scanning,
                       settings)
from .values import KEYS, OWN_TYPES, RELATIVES, TIMES

ORDERS = ["in time order", "reversed", "at random", "as they end"]
COMPARISONS = ["=", "<", "<=", ">", ">="]
COMMUTING = ["&&", "@>", "<@", "<<", ">>", "-|-"]
ONE_SIDED = ["&<", "&>"]
HORIZON = 120  # periods start at a tick from -HORIZON to HORIZON

# "text" has a {} for each of "arguments", which are (type, function that
# draws a value).  "indexed" says that the index must take all of it.
Condition = namedtuple("Condition", "text arguments indexed")


class Model:
    def __init__(self, db, rng, keys, time, pair, rows, capacity):
        self.db, self.rng, self.capacity = db, rng, capacity
        self.keys = {f"k{n}": type for n, type in enumerate(keys)}
        self.range, self.time, self.pair = time, TIMES[time], pair
        times = ({"since": self.time.element, "until": self.time.element}
                 if pair else {"period": time})
        self.columns = {**self.keys, **times}
        self.waiting = self._arrivals(rows)
        listed = "".join(f"{name} {type}, "
                         for name, type in self.columns.items())
        db.execute(f"{OWN_TYPES}; CREATE TABLE t ({listed} id serial, n int)")

    def create_index(self):
        self.db.execute(f"""
            CREATE INDEX i ON t USING mvbt ({", ".join(self.columns)})
            INCLUDE (id) WITH (
                page_capacity = {self.capacity},
                head_pages = {self.rng.choice([2, 5, 30])})""")

    # Values

    def _arrivals(self, count):
        spans = [self._span() for _ in range(count)]
        order = self.rng.choice(ORDERS)
        if order != "at random":
            spans.sort(key=lambda span: span[order == "as they end"],
                       reverse=order == "reversed")
        return spans

    def _span(self):
        start = self.rng.randint(-HORIZON, HORIZON)
        longest = self.rng.choice([1, 3, 10, 10, 30, 2 * HORIZON])
        return start, start + self.rng.randint(0, longest)

    def _ends(self, span):
        """The two ends of a span as values; now and then, far ones."""
        choice, chance = self.rng.choice, self.rng.random
        start, end = map(self.time.at, span)
        if chance() < 0.05:
            start = choice([None, *self.time.lowest])
        if chance() < 0.1:
            end = choice([None, *self.time.highest])
            if end and chance() < 0.1:
                start = end
        return start, end

    def key(self, type):
        return KEYS[type](int(self.rng.triangular(-16, 16)))

    def instant(self):
        if self.rng.random() < 0.1:
            return self.rng.choice(self.time.lowest + self.time.highest)
        return self.time.at(self.rng.randint(-HORIZON - 5, HORIZON + 20))

    def period(self, span=None):
        start, end = self._ends(span or self._span())
        opening, closing = self.rng.choice(["[)", "[)", "[]", "(]", "()"])
        if end == self.time.highest[-1] and end != "infinity":
            opening, closing = "[)"  # there is no next integer
        return f"{opening}{start or ''},{end or ''}{closing}"

    def periods(self):
        count = self.rng.choice([0, 1, 2, 2, 3])
        return f"{{{','.join(self.period() for _ in range(count))}}}"

    def _row(self, span):
        def or_null(value):
            return None if self.rng.random() < 0.04 else value

        keys = [or_null(self.key(type)) for type in self.keys.values()]
        if not self.pair:
            return [*keys, or_null(self.period(span))]
        return [*keys, *self._ends(span)[::-1 if self.rng.random() < 0.05
                                         else 1]]

    def _literal(self, value, type):
        type = type.partition(" COLLATE")[0]
        return f"{sql.Literal(value).as_string(self.db)}::{type}"

    # Changes

    def insert(self, count):
        spans, self.waiting = self.waiting[:count], self.waiting[count:]
        with self.db.cursor().copy(
                f"COPY t ({', '.join(self.columns)}) FROM STDIN") as copy:
            for span in spans:
                copy.write_row(self._row(span))

    def _some_rows(self):
        if self.rng.random() < 0.3:
            return self._spelled_out(self._time_condition())
        every = self.rng.choice([2, 5, 20])
        return f"id % {every} = {self.rng.randrange(every)}"

    def update(self):
        name, value = self.rng.choice(
            [*zip(self.columns, self._row(self._span())), ("n", "1")])
        new = self._literal(value, self.columns.get(name, "int"))
        self.db.execute(f"UPDATE t SET {name} = {new}"
                        f" WHERE id % 3 = 0 AND {self._some_rows()}")

    def delete(self):
        self.db.execute(f"DELETE FROM t WHERE {self._some_rows()}")

    # Conditions

    def _compare(self, column, operator, type, draw, commutes=True):
        text = (f"{{}} {operator} {column}"
                if commutes and self.rng.random() < 0.3
                else f"{column} {operator} {{}}")
        return Condition(text, [(type, draw)], True)

    def _null_test(self, column):
        negation = self.rng.choice(["", "NOT "])
        return Condition(f"{column} IS {negation}NULL", [], True)

    def _takes_lists(self, column):
        """Before 17, the planner may filter a later column by a list."""
        return (column == next(iter(self.columns))
                or self.db.info.server_version >= 170000)

    def _key_condition(self, column):
        own = self.keys[column]
        type = self.rng.choice([own, own, *RELATIVES.get(own, [])])
        argument = (type, lambda: self.key(type))
        kind = self.rng.random()
        if kind < 0.1:
            condition = self._null_test(column)
        elif kind < 0.3:
            condition = Condition(f"{column} IN ({{}}, {{}}, {{}})",
                                  [argument] * 3,
                                  type == own and self._takes_lists(column))
        else:
            condition = self._compare(
                column, self.rng.choice(["=", *COMPARISONS]), *argument)
        # The planner rewrites conditions on these before any index sees them.
        if own in ("bool", "couple", "int4[]"):
            return condition._replace(indexed=False)
        return condition

    def _time_condition(self):
        choice, kind = self.rng.choice, self.rng.random()
        column = choice(["since", "until"]) if self.pair else "period"
        instant = (self.time.element, self.instant)
        if kind < 0.07:
            return self._null_test(column)
        if kind < 0.15:
            operator = "=" if self.pair else "@>"
            return Condition(f"{column} {operator} ANY (ARRAY[{{}}, {{}}])",
                             [instant] * 2, self._takes_lists(column))
        if self.pair:
            return self._compare(column, choice(COMPARISONS), *instant)
        if kind < 0.35:
            text = choice(["period @> {}", "{} <@ period"])
            return Condition(text, [instant], True)
        if kind < 0.75:
            operator = choice([*COMMUTING, *ONE_SIDED, "&&", "="])
            other = (self.range, self.period)
        else:
            operator = choice(COMMUTING + ONE_SIDED)
            other = (self.range.replace("range", "multirange"), self.periods)
        return self._compare(column, operator, *other,
                             commutes=operator not in ONE_SIDED)

    def condition(self):
        choice = self.rng.choice
        parts = [self._key_condition(column) for column in self.keys
                 for _ in range(choice([0, 1, 1, 1, 2]))]
        parts += [self._time_condition() for _ in range(choice([0, 1, 1, 2]))]
        return Condition(" AND ".join(part.text for part in parts) or "true",
                         [each for part in parts for each in part.arguments],
                         all(part.indexed for part in parts))

    def _drawn(self, condition, nulls=0):
        return [self._literal(None if self.rng.random() < nulls else draw(),
                              type) for type, draw in condition.arguments]

    def _spelled_out(self, condition):
        return condition.text.format(*self._drawn(condition))

    # Checks

    def check(self, count):
        """Ask random questions; return how many found a row."""
        ways = [self._ask_plainly] * 2 + [self._ask_generic, self._ask_joined]
        found = 0
        for _ in range(count):
            condition = self.condition()
            ask = self.rng.choice(ways if condition.arguments else ways[:1])
            found += bool(ask(condition))
        return found

    def _select(self, where):
        return (f"SELECT ROW({', '.join(self.columns)}, id)::text"
                f" FROM t WHERE {where}")

    def _ask(self, query, condition):
        with scanning(self.db, "Index Scan"):
            nodes = plan(self.db, query)
        if not any(node.get("Relation Name") for node in nodes):
            return []  # the planner saw that the conditions contradict
        [scan] = [node for node in nodes if node.get("Relation Name")]
        assert not (condition.indexed and "Filter" in scan), (
            f"the index does not take {scan['Filter']}")
        scans = INDEX_SCANS if "Index Cond" in scan else ["Index Only Scan"]
        return assert_like_seqscan(self.db, query, "i", scans=scans)

    def _ask_plainly(self, condition):
        return self._ask(self._select(self._spelled_out(condition)), condition)

    def _ask_generic(self, condition):
        holes = [f"${n + 1}::{type.partition(' COLLATE')[0]}"
                 for n, (type, _) in enumerate(condition.arguments)]
        query = self._select(condition.text.format(*holes))
        call = f"EXECUTE q ({', '.join(self._drawn(condition, nulls=0.05))})"
        self.db.execute(f"PREPARE q AS {query}")
        with settings(self.db, plan_cache_mode="force_generic_plan"):
            try:
                return self._ask(call, condition)
            except AssertionError as error:
                raise AssertionError(f"{error}; q is {query}") from None
            finally:
                if self.db.info.transaction_status.name != "INERROR":
                    self.db.execute("DEALLOCATE q")

    def _ask_joined(self, condition):
        """One scan, restarted with the values of each outer row."""
        holes = [f"column{n + 1}" for n in range(len(condition.arguments))]
        outer = ", ".join(f"({', '.join(self._drawn(condition, nulls=0.05))})"
                          for _ in range(3))
        inner = self._select(condition.text.format(*holes))
        return self._ask(f"SELECT found.* FROM (VALUES {outer}) AS probes,"
                         f" LATERAL ({inner} OFFSET 0) AS found", condition)
