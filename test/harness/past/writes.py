"""Steps that write.  The model copies their effect, and does not work it out.
"""

from .parts import step
from .table import IDS

# The errors that a table without versioning would give too
VIOLATIONS = ("23", "27")


def free_id(world, table):
    """An id that has no row, if there is one.  Erased ids stay unused."""
    taken = {*table.erased, *(table.copies[-1] if table.copies else [])}
    return world.rng.choice([key for key in IDS if key not in taken] or [-1])


def used_id(world, table):
    return world.rng.choice([*table.copies[-1]] or IDS)


def random_value(world, table, name):
    """A value for a column, in SQL."""
    rng = world.rng
    if name == "tenant":
        return rng.choice(["'ada'", "'bo'"])
    if rng.random() < 0.15:
        return "NULL"
    if name == "parent" and table.parent:
        # Often the newest row, so that one commit builds on another
        key = rng.choice(IDS)
        order = "age(xmin)" if key % 2 else f"id < {key}"
        return (f"(SELECT {table.target} FROM {table.parent}"
                f" ORDER BY {order}, id LIMIT 1)")
    number = rng.randrange(40 if name == "slot" else 20)
    return {"numeric": f"{number}.{rng.choice([25, 75])}",
            "text": f"'{number}{rng.choice(['', 'x'])}'"
            }.get(table.columns[name].type, str(number))


def settable(table):
    return [name for name in table.columns if name not in ("id", "tally")]


def insert(world, table):
    names = settable(table)
    values = ", ".join(random_value(world, table, name) for name in names)
    return (f"INSERT INTO {table} (id, {', '.join(names)})"
            f" VALUES ({free_id(world, table)}, {values})"
            " ON CONFLICT (id) DO UPDATE SET amount = excluded.amount")


def some_rows(world, table):
    key = used_id(world, table)
    return world.rng.choice([f"id = {key}"] * 3 + [f"id % 3 = {key % 3}"])


def update(world, table):
    name = world.rng.choice([*settable(table), "tenant", "amount"])
    return (f"UPDATE {table} SET {name} = {random_value(world, table, name)}"
            f" WHERE {some_rows(world, table)}")


def update_ignored(world, table):
    return f"UPDATE {table} SET seen = {world.now}"


def change_key(world, table):
    return (f"UPDATE {table} SET id = {free_id(world, table)}"
            f" WHERE id = {used_id(world, table)}")


def delete(world, table):
    return f"DELETE FROM {table} WHERE {some_rows(world, table)}"


def swap(world, table):
    """Two rows trade values that a constraint may keep apart."""
    name = world.rng.choice(["code", "slot"])
    one, other = used_id(world, table), used_id(world, table)
    values = [table.copies[-1].get(key, {}).get(name) for key in [one, other]]
    return "; ".join(
        f"UPDATE {table} SET {name} = {'NULL' if new is None else new}"
        f" WHERE id = {key}"
        for key, new in [(one, None), (other, values[0]), (one, values[1])])


def replace(world, table):
    """A row with another id takes the place of one that goes."""
    names = ", ".join(settable(table))
    return (f"WITH gone AS (DELETE FROM {table} WHERE id ="
            f" {used_id(world, table)} RETURNING *) INSERT INTO {table}"
            f" (id, {names}) SELECT {free_id(world, table)}, {names} FROM gone"
            " ON CONFLICT (id) DO NOTHING")


def rolled_back(world, table):
    return f"SAVEPOINT s; {delete(world, table)}; ROLLBACK TO s"


STATEMENTS = [insert] * 5 + [update] * 4 + [delete, swap] * 2 + [
    update_ignored, change_key, replace, rolled_back]


@step("writes", weight=None)
def write(world, table=None):
    """A transaction of a few statements, under the name of any role."""
    rng = world.rng
    statements = [rng.choice(STATEMENTS)(world, table or world.table())
                  for _ in range(rng.randint(1, 3))]
    statements.append(f"SET LOCAL ROLE {rng.choice([world.owner, 'ada'])}")
    world.commit(";\n  ".join(statements), may_fail=VIOLATIONS, plain=True)


@step("writes", weight=0.2)
def truncate(world):
    world.commit(f"TRUNCATE {world.table()} CASCADE", plain=True)
