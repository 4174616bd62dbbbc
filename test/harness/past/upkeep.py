"""Steps that are made for changing the past."""

import json

from .parts import step
from .table import NO, YES
from .writes import VIOLATIONS


def versions_at(at):
    """The condition for the rows of a history that held at a moment."""
    return f"sys_from <= :'t{at}' AND (sys_to > :'t{at}' OR sys_to IS NULL)"


@step("upkeep", weight=0.6)
def prune_history(world):
    if world.now < 2:
        return
    table, at = world.table(), world.rng.randint(2, world.now // 2 + 1)
    table.covered[:at] = [NO] * at
    if world.commit(f"SELECT mvbt.prune_history('{table}', :'t{at}')"
                    ).rows[0][0]:
        world.require_trace()


@step("upkeep")
def erase_history(world):
    table = world.table(lambda table: table.covering == YES)
    if not table or not table.all_rows():
        return
    key = world.rng.choice(table.all_rows())["id"]
    # A row that stayed as it is would keep its version.
    first = world.rng.choice([
        f"DELETE FROM {table}",
        f"UPDATE {table} SET amount = coalesce(amount, 0) + 1"])
    outcome = world.commit(
        f"{first} WHERE id = {key};"
        f" SELECT mvbt.erase_history('{table}', '{{\"id\": {key}}}')",
        may_fail=VIOLATIONS)
    if outcome.state:
        return
    table.erased[key] = world.now
    for copy in table.copies[:-1]:
        copy.pop(key, None)
    if outcome.rows[0][0]:
        world.require_trace()


@step("upkeep")
def import_history(world):
    """Bring in moment 0, which came before versioning."""
    table = world.table(
        lambda table: table.covered[0] == NO and {*table.covered[1:]} == {YES}
        and table.copies[0] and not table.reshaped and not table.erased)
    if not table:
        return
    older = json.dumps([*table.copies[0].values()], default=float)
    world.commit(
        f"CREATE TEMP TABLE older ON COMMIT DROP AS SELECT *,"
        " :'t0'::timestamptz AS since, NULL::timestamptz AS until"
        f" FROM jsonb_populate_recordset(NULL::{table}, '{older}');"
        f" SELECT mvbt.import_history('{table}', 'older', 'since', 'until')")
    table.covered[0] = YES
    world.require_trace()


@step("upkeep", "1.1")
def declare_complete(world):
    """Vouch for a gap.  What the history holds for it is then the truth."""
    table = world.table()
    ends = [at for at, covered in enumerate(table.covered)
            if covered == YES or at == 0]
    gaps = [(first, last) for first, last in zip(ends, ends[1:])
            if {*table.covered[first:last]} != {YES}]
    if not gaps:
        return
    first, last = world.rng.choice(gaps)
    for at in range(first, last):
        if table.covered[at] != YES:
            table.covered[at] = YES
            table.copies[at] = {
                row[0]: dict.fromkeys(table.omitted)
                | dict(zip(table.stored, row)) for row in world.read(
                    f"SELECT {', '.join(table.stored)} FROM {table.history}"
                    f" WHERE {versions_at(at)} ORDER BY id")}
    for commit in world.commits[first:last + 1]:
        commit.plain = False
    world.commit(f"SELECT mvbt.declare_complete('{table}',"
                 f" tstzrange(:'t{first}', :'t{last}', '[]'))")
    world.require_trace()


@step("upkeep", "1.1")
def redact_history(world):
    table = world.table(lambda table: table.covering == YES)
    if not table or not table.all_rows():
        return
    key = world.rng.choice(table.all_rows())["id"]
    for copy in table.copies:
        if key in copy:
            copy[key] = copy[key] | {"amount": 0}
    table.reshaped = True
    world.commit(f"SELECT mvbt.redact_history('{table}',"
                 f" '{{\"id\": {key}}}', '{{\"amount\": 0}}')")
    world.require_trace()


@step("upkeep", "1.1", weight=0.5)
def alter_versioning(world):
    """The key goes and comes back, which must not show in the past."""
    table = world.table(lambda table: table.covering == YES
                        and not table.erased and table.partitions is None)
    if table:
        world.commit(
            f"SELECT mvbt.alter_versioning('{table}', key => '{{}}');"
            f" SELECT mvbt.alter_versioning('{table}', key => '{{id}}',"
            f" mirror_indexes => {world.rng.random() < 0.7})")
        world.require_trace()
