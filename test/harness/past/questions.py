"""Checks that ask about the past, as each role and under each join method."""

from collections import Counter

from ..queries import JOIN_METHODS, PARALLEL, SCANS, joined_by
from .parts import check
from .rights import DENIED, ROLES, asks_parent, coverage, may_read, visible
from .table import IDS, MAYBE, NO, YES, all_of
from .upkeep import versions_at

NOT_COVERED = "55000"


def set_local(values):
    return "".join(f"SET LOCAL {name} = {value}; "
                   for name, value in values.items())


def plan_settings(rng, method):
    values = joined_by(method)
    values |= rng.choice([{}, {}, *SCANS.values()])
    return set_local(values | (PARALLEL if rng.random() < 0.02 else {}))


def judge(world, role, sql, allowed, covered, expected, tidy=list):
    """Ask, and allow the expected rows or an error that the model explains."""
    outcome = world.attempt(sql, role)
    detail = (f"SET ROLE {role}; BEGIN; {sql};\ncovered: {covered},"
              f" may read: {allowed}, {outcome.message or ''}")
    if outcome.state == NOT_COVERED:
        world.require(covered != YES, "error for a covered time", detail)
    elif outcome.state == DENIED:
        world.require(not allowed, "denied", detail)
    else:
        world.require(not outcome.state, "other error", detail)
        world.require(allowed, "leak", detail)
        world.require(covered != NO, "answer for a gap", detail)
        found, expected = Counter(tidy(outcome.rows)), Counter(expected)
        world.require(found == expected, "wrong answer",
                      f"{detail}missing: {[*expected - found]},"
                      f" too many: {[*found - expected]}")


def moment(world):
    """Any moment, but more often a recent one."""
    return max(0, world.now - int(world.asking.choice([3, world.now + 1])
                                  * world.asking.random()))


def subject(world, whole_rows=False):
    """A table, some of its columns, and each role with its right to those."""
    table = world.asking.choice(world.tables)
    columns = world.asking.choice([table.stored, [*table.columns],
                                   ["id", "amount"]])
    if whole_rows:
        columns = [*table.columns]
    roles = [(role, may_read(world, table, role, columns))
             for role in dict.fromkeys([world.owner, *ROLES])]
    return table, columns, roles


def listed(columns, prefix="p."):
    return ", ".join(prefix + name for name in columns)


def ask_rows(world, table, columns, roles, at, sql):
    """Ask a question whose answer is the rows of one moment."""
    for role, allowed in roles:
        method = world.asking.choice(JOIN_METHODS)
        judge(world, role, plan_settings(world.asking, method) + sql, allowed,
              coverage(world, table, role, at),
              [table.values(row, columns)
               for row in visible(world, table, role, at).values()])


@check("readers")
def as_of(world):
    table, columns, roles = subject(world)
    at = moment(world)
    times = [(at, f":'t{at}'")]
    if world.commits[at].plain and world.covered_around(at):
        times += [(at, f":'s{at}'"),
                  (at - 1, f":'s{at}'::timestamptz - interval '1 us'")]
    at, time = world.asking.choice(times)
    ask_rows(world, table, columns, roles, at,
             f"SELECT {listed(columns)} FROM {table}_as_of({time}) p")


@check("readers")
def aggregate(world):
    """An sbtree on the history can answer this one."""
    table, at = world.asking.choice(world.tables), moment(world)
    copy = table.copies[at]
    judge(world, world.owner, set_local(SCANS["Custom Scan"])
          + f"SELECT count(*), sum(id) FROM {table}_as_of(:'t{at}')", True,
          table.covered[at], [(len(copy), sum(copy) if copy else None)])


@check("readers")
def travel(world):
    table, columns, roles = subject(world)
    at = moment(world)
    ask_rows(world, table, columns, roles, at,
             f"SELECT mvbt.travel_to(:'t{at}');"
             f" SELECT {listed(columns)} FROM {table} p")


def one_time_roles(world, table, roles):
    """Leave out those for whom a policy needs the one time that is asked."""
    return [(role, allowed) for role, allowed in roles
            if not asks_parent(world, table, role)]


@check("readers")
def history(world):
    table, columns, roles = subject(world)
    at = moment(world)
    if table.covered[at] == YES and not {*columns} & {*table.omitted}:
        ask_rows(world, table, columns, one_time_roles(world, table, roles),
                 at, f"SELECT {listed(columns)} FROM {table.history} p"
                     f" WHERE {versions_at(at)}")


def net_changes(table, old, new):
    return [("INSERT" if key not in old else
             "DELETE" if key not in new else "UPDATE",
             *table.values(old.get(key)), *table.values(new.get(key)))
            for key in table.differing(old, new)]


@check("readers")
def periods(world):
    """The readers that take two times: _during, _changes and _diff."""
    table, columns, roles = subject(world, whole_rows=True)
    first, last = sorted([moment(world), moment(world)])
    times = f":'t{first}', :'t{last}'"
    throughout = all_of(table.covered[first:last + 1])
    at_ends = all_of([table.covered[first], table.covered[last],
                      YES if throughout == YES else MAYBE])
    change = (f"SELECT op, {listed(columns, '(old_row).')},"
              f" {listed(columns, '(new_row).')} FROM {table}")

    def real_changes(found):
        # Two versions may differ in the ignored column alone, or in values
        # that the table has lost.  Only the latter can follow each other.
        return [row for row in found
                if row[1:len(columns) + 1] != row[len(columns) + 1:]]

    for role, allowed in one_time_roles(world, table, roles):
        copies = [visible(world, table, role, at)
                  for at in range(first, last + 1)]
        sql, covered, expected, tidy = world.asking.choice([
            (f"SELECT {listed(table.stored)} FROM"
             f" {table}_during(tstzrange({times}, '[]')) p", throughout,
             {table.values(row, table.stored)
              for copy in copies for row in copy.values()}, set),
            (f"{change}_changes({times})", throughout,
             [each for old, new in zip(copies, copies[1:])
              for each in net_changes(table, old, new)],
             real_changes if table.reshaped else list),
            (f"{change}_diff({times})", at_ends,
             net_changes(table, copies[0], copies[-1]), real_changes)])
        method = world.asking.choice(JOIN_METHODS)
        if first < last:
            judge(world, role, plan_settings(world.asking, method) + sql,
                  allowed, covered, expected, tidy)


@check("readers", "1.1")
def audit_trail(world):
    """One commit's changes in all tables, found by time or by context."""
    at = moment(world)
    if not (world.commits[at].plain and world.commits[at].logged
            and world.covered_around(at)):
        return
    expected = [(str(table), key) for table, keys
                in world.commits[at].changed.items() for key in keys]
    times = f":'t{at - 1}', :'t{at}'"
    sql = world.asking.choice([
        f"SELECT tbl::text, (key ->> 'id')::int FROM mvbt.changes({times})",
        " UNION ALL ".join(
            f"SELECT '{table}', id FROM {table}_changes({times})"
            f" WHERE context = '{at}'" for table in world.tables)])
    if not any(table.erased for table in world.tables):
        judge(world, "postgres", sql, True, YES, expected)


# Ways to look up a.id in {past}: the query, and whether it returns the rows
# of "a" that have a match, and those that have none.
LOOKUPS = [
    ("p.amount FROM {asks} JOIN {past} p ON p.id = a.id WHERE {kept}",
     True, False),
    ("p.amount FROM {asks} LEFT JOIN {past} p ON p.id = a.id WHERE {kept}",
     True, True),
    ("(SELECT amount FROM {past} p WHERE p.id = a.id) FROM {asks}"
     " WHERE {kept}", True, True),
    ("NULL FROM {asks} WHERE {kept} AND EXISTS"
     " (SELECT amount FROM {past} p WHERE p.id = a.id)", True, False),
    ("NULL FROM {asks} WHERE {kept} AND NOT EXISTS"
     " (SELECT amount FROM {past} p WHERE p.id = a.id)", False, True),
]
# Ways to keep only some rows of "a" from the lookup
FILTERS = [("asks a", "a.kept"), ("asks a", "a.kept::int + a.n > a.n"),
           ("asks a JOIN chosen c ON c.n = a.n", "true")]


def ask_join(world, constant):
    rng, table = world.asking, world.asking.choice(world.tables)
    asks = [(n, rng.choice(IDS), moment(world), n == 0 or rng.random() < 0.5)
            for n in range(rng.randint(1, 5))]
    if constant:
        asks = [(n, key, asks[0][2], kept) for n, key, _, kept in asks]
    lookup, matched, unmatched = rng.choice(LOOKUPS)
    shows_amount = not lookup.startswith("NULL")
    source, condition = rng.choice(FILTERS)
    time = f":'t{asks[0][2]}'" if constant else "a.at"
    query = "SELECT a.n, " + lookup.format(
        asks=source, kept=condition, past=f"{table}_as_of({time})")
    world.send(
        "DROP TABLE IF EXISTS asks, chosen;"
        " CREATE TABLE asks (n, id, at, kept) AS VALUES "
        + ", ".join(f"({n}, {key}, :'t{at}'::timestamptz, {kept})"
                    for n, key, at, kept in asks)
        + "; CREATE TABLE chosen AS SELECT n FROM asks WHERE kept;"
        " GRANT SELECT ON asks, chosen TO PUBLIC"
        + rng.choice(["", "; ANALYZE asks, chosen"]))
    asks = [ask[:3] for ask in asks if ask[3]]
    for role in dict.fromkeys([world.owner, *ROLES]):
        allowed = may_read(world, table, role, ["id", "amount"])
        found = [(n, visible(world, table, role, at).get(key))
                 for n, key, at in asks]
        expected = [(n, row["amount"] if row and shows_amount else None)
                    for n, row in found if (matched if row else unmatched)]
        covered = all_of(coverage(world, table, role, at) for *_, at in asks)
        for method in JOIN_METHODS if allowed else JOIN_METHODS[:1]:
            judge(world, role, plan_settings(rng, method) + query, allowed,
                  covered, expected)
    # The script needs those two tables only if the question fails.
    world.script.pop()


@check("joins")
def join_at_one_time(world):
    ask_join(world, constant=True)


@check("joins")
def join_at_row_times(world):
    ask_join(world, constant=False)
