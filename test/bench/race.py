"""Running contenders against each other, and the table of results."""

from statistics import median

from harness.queries import rows, value

from .contenders import run_together

COMPARED_PROBES = 20
# A peer that costs so many times as much as another gets no further round.
HOPELESS = 3
UNITS = {
    "s": [(1, "s"), (1e-3, "ms"), (1e-6, "µs")],
    "B": [(1 << 20, "MB"), (1 << 10, "kB"), (1, "B")],
}


def figure(amount, unit):
    steps = UNITS.get(unit, [(1, unit)])
    size, name = next((step for step in steps if amount >= step[0]), steps[-1])
    return f"{float(f'{amount / size:.3g}'):g} {name}"


class Probes:
    """The parameters of a race: one execution for each row of a query."""

    def __init__(self, db, query):
        db.execute("DROP TABLE IF EXISTS pg_temp.probes")
        db.execute("SELECT setseed(0.5)")
        db.execute(f"CREATE TEMP TABLE probes AS {query or 'SELECT 0'}")
        self.count = value(db, "SELECT count(*) FROM probes")
        self.types, self.sample = [], [()]
        if query:
            names, self.types = zip(*rows(db, """
                SELECT quote_ident(attname), atttypid::regtype::text
                FROM pg_attribute
                WHERE attrelid = 'pg_temp.probes'::regclass AND attnum > 0
                ORDER BY attnum"""))
            as_text = ", ".join(f"{name}::text" for name in names)
            self.sample = rows(
                db, f"SELECT {as_text} FROM probes LIMIT {COMPARED_PROBES}")


class Bench:
    """What a suite gets: a server, a session in it, and the scale."""

    def __init__(self, server, db, scale):
        self.server = server
        self.db = db
        self.scale = scale

    def scaled(self, count):
        return max(1, round(count * self.scale))

    def prepare(self, *jobs):
        """Do untimed work on all cores: each job is a list of statements."""
        run_together(self.db, jobs)

    def note(self, text):
        print(f"\n{text}", flush=True)

    def table(self, title):
        """Start a table, to which each race adds rows."""
        self.note(f"### {title}\n\n"
                  "| work | ours | best peer | ratio | target | other peers |"
                  "\n|---|---|---|---:|---|---|")

    def race(self, work, ours, peers, target=None, probes=None, rounds=3,
             compare=True):
        """Set each of ours against the best peer; return all costs by name.

        The contenders take turns, and each one's median round counts.  Those
        that share a name are ways to do one thing, of which the best counts.
        """
        contenders = [*ours, *peers]
        probes = Probes(self.db, probes)
        measured = [[each.measure(self.db, probes)] for each in contenders]
        best = min(first for [first] in measured[len(ours):])
        for _ in range(rounds - 1):
            for n, (each, taken) in enumerate(zip(contenders, measured)):
                if n < len(ours) or taken[0] <= HOPELESS * best:
                    taken.append(each.measure(self.db, probes))
        if compare:
            self._compare_answers(work, contenders, probes)

        costs = {}
        for each, taken in zip(contenders, measured):
            costs[each.name] = min(median(taken),
                                   costs.get(each.name, float("inf")))
        ranked = sorted({peer.name for peer in peers}, key=costs.get)
        for name in dict.fromkeys(each.name for each in ours):
            self._report(work, [name, *ranked], costs, ours[0].unit, target)
        return costs

    def _compare_answers(self, work, contenders, probes):
        answers = [(each.name, answer) for each in contenders
                   if (answer := each.answer(self.db, probes)) is not None]
        for name, answer in answers[1:]:
            assert answer == answers[0][1], (
                f"{work}: {name} answers {answer!s:.300}, "
                f"but {answers[0][0]} answers {answers[0][1]!s:.300}")

    @staticmethod
    def _report(work, names, costs, unit, target):
        own, best, *others = [f"{name}: {figure(costs[name], unit)}"
                              for name in names]
        ratio = costs[names[1]] / costs[names[0]]
        verdict = "" if target is None else \
            f"{target:g}x, {'met' if ratio >= target else '**missed**'}"
        print(f"| {work} | {own} | {best} | {ratio:.2f}x | {verdict} | "
              f"{'; '.join(others)} |", flush=True)
