"""Steps that undo.  The model works out the state that they must reach."""

from .parts import step
from .table import NO, YES, all_of
from .writes import used_id

ANY_ERROR = ("",)


def without_past(table, at):
    return [name for name, column in table.columns.items()
            if column.since > at or name in table.omitted]


def put_back(table, at, keys):
    """The present rows, with those of the keys as they were at a moment."""
    state = dict(table.copies[-1])
    for key in keys:
        if table.erased.get(key, 0) > at:
            continue
        present, past = state.pop(key, None), table.copies[at].get(key)
        if past:
            state[key] = past | {
                name: present[name] if present else table.columns[name].default
                for name in without_past(table, at)}
    return state


def wrong_keys(table, at, before, wanted):
    """The ids whose present rows are not the wanted ones."""
    def accepted(key):
        yield wanted.get(key)
        # A row that gets its old id back keeps the values that have no past.
        if key in wanted and key not in before:
            for gone in before.keys() - wanted.keys():
                yield wanted[key] | {name: before[gone][name]
                                     for name in without_past(table, at)}

    reached = table.copies[-1]
    return [key for key in sorted({*wanted, *reached})
            if reached.get(key) not in accepted(key)]


def column_values(state, name):
    return sorted(row[name] for row in state.values() if row[name] is not None)


def is_valid(table, wanted):
    """Would the table's constraints accept this state of all tables?"""
    def apart(name, distance):
        values = column_values(wanted[table], name)
        return all(b - a >= distance for a, b in zip(values, values[1:]))

    return (all(map(table.has_room_for, wanted[table]))
            and (not table.unique or apart("code", 1))
            and (not table.exclusion or apart("slot", 2))
            and (not table.parent
                 or {*column_values(wanted[table], "parent")}
                 <= {*column_values(wanted[table.parent], table.target)}))


def is_in_the_way(table, wanted):
    """Would undo reach, by this table's foreign key or trigger, other rows?"""
    if not table.parent:
        return False
    present, parents = table.copies[-1], table.parent.copies[-1]
    moved = {row[table.target] for key, row in parents.items()
             if wanted[table.parent].get(key, {}).get(table.target)
             != row[table.target]} - {None}
    return (table.counted and present != wanted[table]
            or any(row["parent"] in moved and wanted[table].get(key) == row
                   for key, row in present.items()))


def may_write_a_loss(table, wanted):
    """Would undo write a NULL that may stand for a value that was lost?"""
    return any(column.has_losses and row[name] is None
               and table.copies[-1].get(key, {}).get(name, 0) is not None
               for name, column in table.columns.items()
               for key, row in wanted[table].items())


def undo(world, call, at, states, possible, why_not=None):
    """Make the call, which must reach the states of a moment or fail.

    It must succeed if it is `possible` and the states can be reached, and it
    must fail if there is a reason why_not.  Returns the rows that it changed.
    """
    before = {table: table.copies[-1] for table in world.tables}
    wanted = before | states
    possible = possible and all(
        table.covering == YES and is_valid(table, wanted)
        and not is_in_the_way(table, wanted)
        and not may_write_a_loss(table, wanted) for table in world.tables)
    outcome = world.commit(f"SELECT * FROM mvbt.{call}", may_fail=ANY_ERROR,
                           plain=True)
    if outcome.state:
        world.require(why_not or not possible
                      or "undo_succeeds" not in world.selection,
                      "a valid state is refused", str(outcome))
        return set()
    world.require(not why_not, f"not refused, though {why_not}", call)
    for table, state in wanted.items():
        for key in wrong_keys(table, at, before[table], state):
            planned = state.get(key) != before[table].get(key)
            world.require(
                False, "wrong state" if planned else "another row is changed",
                f"{table} has {table.copies[-1].get(key)}\n"
                f"  expected {state.get(key)}")
    return {(str(table), key) for table in world.tables
            for key in table.differing(before[table], table.copies[-1])}


def recent(world):
    return max(0, world.now - world.rng.choice([1, 2, 3, 5, 8, 20]))


def undo_to(world, call, tables, at, key=None, possible=True):
    covered = all_of(table.covered[at] for table in tables)
    undo(world, call, at, {
        table: put_back(table, at, {*table.copies[at], *table.copies[-1]}
                        if key is None else [key]) for table in tables},
         possible and covered == YES, covered == NO and "the time is in a gap")


@step("undo", weight=2)
def restore(world):
    table, at = world.table(), recent(world)
    undo_to(world, f"restore('{table}', :'t{at}')", [table], at)


@step("undo")
def restore_row(world):
    table, at = world.table(), recent(world)
    key = world.rng.choice(table.differing(table.copies[at], table.copies[-1])
                           or [used_id(world, table)])
    undo_to(world, f"restore('{table}', :'t{at}', '{{\"id\": {key}}}')",
            [table], at, key, possible=table.erased.get(key, 0) <= at)


@step("undo", weight=0.2)
def restore_null_key(world):
    at = recent(world)
    undo(world, f"restore('{world.table()}', :'t{at}', NULL)", at, {}, False,
         "the key is NULL")


@step("undo", weight=0.5)
def restore_under_policy(world):
    """The owner too may be kept from seeing rows."""
    if table := world.table(lambda table: table.policy):
        at = recent(world)
        world.commit(f"ALTER TABLE {table} FORCE ROW LEVEL SECURITY")
        undo_to(world, f"restore('{table}', :'t{at}')", [table], at,
                possible=False)
        world.commit(f"ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY")


@step("undo", "1.1", weight=2)
def restore_tables(world):
    count = len(world.tables)
    tables = world.rng.sample(world.tables, world.rng.choice([2, count]))
    at = recent(world)
    undo_to(world, f"restore_tables('{{{','.join(map(str, tables))}}}',"
                   f" :'t{at}')", tables, at)


@step("undo", weight=4)
def revert(world):
    candidates = [at for at, each in enumerate(world.commits) if each.plain]
    if not candidates:
        return
    at = world.rng.choice(candidates[-world.rng.choice([1, 3, 10]):])
    commit, states, why_not = world.commits[at], {}, None
    possible = commit.logged and world.covered_around(at)
    for table, keys in commit.changed.items():
        old, new, present = (table.copies[each] for each in [at - 1, at, -1])
        columns = [name for name, column in table.columns.items()
                   if column.since < at]
        if {*table.differing(old, new)} & {*table.differing(new, present,
                                                            columns)}:
            why_not = "a row has changed since"
        if any(table.erased.get(key, 0) > at for key in keys):
            why_not = "a version is erased"
        states[table] = put_back(table, at - 1, table.differing(old, new))
        # A change that the readers no longer show may count, or not.
        possible &= (all_of(table.covered[at - 1:]) == YES
                     and not {*keys} & {*table.differing(new, present)}
                     and keys == table.differing(old, new))
    dry_run = world.attempt(
        f"SELECT tbl::text, (key ->> 'id')::int"
        f" FROM mvbt.revert(:'s{at}', dry_run => true)", world.owner)
    changed = undo(world, f"revert(:'s{at}')", at - 1, states, possible,
                   why_not)
    world.require(changed <= {*(dry_run.rows or [])},
                  "a row is not in the dry run", f"{changed}\n{dry_run}")


@step("undo", "1.1")
def restore_tenant(world):
    at, tenant = recent(world), world.rng.choice(["ada", "bo"])
    covered = all_of(table.covered[at] for table in world.tables)
    undo(world, f"restore_tables('{{{','.join(map(str, world.tables))}}}',"
                f" :'t{at}', '{{\"tenant\": \"{tenant}\"}}')", at,
         {table: put_back(table, at, {
             key for copy in [table.copies[at], table.copies[-1]]
             for key, row in copy.items() if row["tenant"] == tenant})
          for table in world.tables},
         covered == YES, covered == NO and "the time is in a gap")


def take_back(table, row, old, new, merges):
    """A row without one commit's change to it; False for a conflict."""
    if not row or not new:
        return False if row or new else old and old | {
            name: table.columns[name].default for name in table.omitted}
    changed = [name for name in table.stored
               if not old or old[name] != new[name]]
    if any(row[name] != new[name]
           for name in (changed if merges else table.stored)):
        return False
    return old and row | {name: old[name] for name in changed}


@step("undo", "1.1", weight=3)
def revert_commits(world):
    newest = max(column.since for table in world.tables
                 for column in table.columns.values())
    candidates = [at for at, each in enumerate(world.commits)
                  if each.plain and each.logged and at > newest
                  and all(all_of(table.covered[at - 1:]) == YES
                          and max(table.erased.values(), default=0) < at
                          for table in world.tables)][-5:]
    if not candidates:
        return
    chosen = sorted(world.rng.sample(
        candidates, world.rng.randint(1, len(candidates))), reverse=True)
    merges, why_not = world.rng.random() < 0.5, None
    states = {table: dict(table.copies[-1]) for table in world.tables}
    for at in chosen:
        for table, keys in world.commits[at].changed.items():
            for key in keys:
                row = take_back(table, states[table].pop(key, None),
                                table.copies[at - 1].get(key),
                                table.copies[at].get(key), merges)
                if row:
                    states[table][key] = row
                elif row is False:
                    why_not = "a row has changed since"
    for table, state in states.items():
        for key in state.keys() & table.copies[-1].keys():
            state[key] = state[key] | {name: table.copies[-1][key][name]
                                       for name in table.omitted}
    stamps = ", ".join(f":'s{at}'" for at in chosen)
    undo(world, f"revert_commits(ARRAY[{stamps}]::timestamptz[],"
                f" merge => {merges})", chosen[-1] - 1, states, True, why_not)
