"""Grants, policies and owners: steps, and what they let a role see."""

from itertools import product

from .ddl import kept_columns
from .parts import check, step
from .table import MAYBE, YES

ROLES = ["keeper", "heir", "ada", "bo"]
DENIED = "42501"
OWN = "tenant = current_user"


def asked_table(world, table):
    """The table that this one's policy has a subquery on, or None."""
    return {"parent": table.parent, "present": world.tables[0]
            }.get(table.policy)


def visible(world, table, role, at):
    """The rows of a moment that today's policies show to a role."""
    copy = table.copies[at]
    if role == world.owner or not table.policy:
        return copy
    asked, column, allowed = asked_table(world, table), "tenant", {role}
    if table.policy == "parent":
        column = "parent"
        allowed = {row[table.target] for row in
                   visible(world, asked, role, at).values()} - {None}
    elif table.policy == "present":
        allowed = {row["tenant"] for key, row in
                   visible(world, asked, role, world.now).items() if key < 3}
    return {key: row for key, row in copy.items() if row[column] in allowed}


def asks_parent(world, table, role):
    return table.policy == "parent" and role != world.owner


def coverage(world, table, role, at):
    """Is a moment covered, in the table and in those that its policy asks?"""
    if (table.covered[at] == YES and asks_parent(world, table, role)
            and coverage(world, table.parent, role, at) != YES):
        return MAYBE
    return table.covered[at]


def may_read(world, table, role, columns):
    """The present table is the judge of that."""
    outcome = world.attempt(f"SELECT {', '.join(columns)} FROM {table}", role)
    world.require(outcome.state in (None, DENIED), "other error",
                  f"as {role}: {outcome}")
    return not outcome.state


@step("grants", weight=4)
def grant(world):
    rng, table = world.rng, world.table()
    role = rng.choice(["ada", "ada", "bo", "bo", "PUBLIC"])
    everything = ", ".join(map(str, world.tables))
    world.commit(rng.choice([
        f"GRANT SELECT ON {everything} TO {role}",
        f"GRANT SELECT ON {table} TO {role}",
        f"GRANT SELECT (id, amount) ON {table} TO {role}",
        f"REVOKE SELECT ON {table} FROM {role}"]))


@step("grants", weight=0.5)
def schema_usage(world):
    world.commit(world.rng.choice(["GRANT USAGE ON SCHEMA app TO bo",
                                   "REVOKE USAGE ON SCHEMA app FROM bo"]),
                 "postgres")


@step("grants", weight=0.5)
def change_owner(world):
    world.owner = "heir" if world.owner == "keeper" else "keeper"
    world.commit("; ".join(
        f"ALTER TABLE {name} OWNER TO {world.owner}" for table in world.tables
        for name in [table, *map(table.partition, table.partitions or [])]),
        "postgres")


def set_policy(world, table, policy, condition):
    table.policy = policy
    world.commit(f"DROP POLICY IF EXISTS shown ON {table};"
                 f" CREATE POLICY shown ON {table} USING ({condition});"
                 f" ALTER TABLE {table} {'ENABLE' if policy else 'DISABLE'}"
                 " ROW LEVEL SECURITY")


@step("policies", weight=1.5)
def own_policy(world):
    table = world.table(lambda table: table.policy in ("own", None))
    set_policy(world, table, world.rng.choice(["own", "own", None]), OWN)


@step("policies")
def parent_policy(world):
    if table := world.table(lambda table: table.parent):
        if not table.parent.policy:
            set_policy(world, table.parent, "own", OWN)
        world.commit(f"GRANT SELECT ON {table}, {table.parent} TO ada")
        set_policy(world, table, "parent",
                   f"EXISTS (SELECT FROM {table.parent} p"
                   f" WHERE p.{table.target} = {table.name}.parent)")


@step("policies", weight=0.5)
def present_policy(world):
    """A subquery on a versioned table that follows no foreign key."""
    first = world.tables[0]
    set_policy(world, world.table(lambda table: table is not first), "present",
               f"tenant IN (SELECT tenant FROM {first} WHERE id < 3)")


@check("rights")
def history_parts(world):
    """No part of a history shows a role a row that never was its own."""
    table = world.asking.choice(world.tables)
    part = world.asking.choice(world.history_tree(table))
    columns = ["id", "tenant"]
    for role in ROLES:
        query = f"SELECT {', '.join(columns)} FROM {part}"
        found = world.attempt(query, role).rows or []
        own = {table.values(row, columns) for at in range(world.now + 1)
               for row in visible(world, table, role, at).values()}
        # An erasure in the parent may have taken the proof away.
        unknown = asks_parent(world, table, role) and any(
            each.erased for each in world.tables)
        world.require(
            not found or may_read(world, table, role, columns)
            and (unknown or {*found} <= own), "leak",
            f"as {role}: {query}\ngives {found}")


@check("rights")
def kept_for_owner(world):
    for table in [table for table in world.tables if table.kept]:
        part = world.asking.choice(world.history_tree(table))
        for column, role in product(kept_columns(world, table)[-2:], ROLES):
            outcome = world.attempt(f"SELECT {column} FROM {part}", role)
            world.require(
                outcome.state == (None if role == world.owner else DENIED),
                "leak" if role != world.owner else "denied",
                f"as {role}: SELECT {column} FROM {part}\ngives {outcome}")


@check("rights")
def contexts(world):
    """A commit's context shows only to who may read all that it changed."""
    role = world.asking.choice([each for each in ROLES if each != world.owner])
    hidden = [table for table in world.tables if table.policy
              or not may_read(world, table, role, ["*"])]
    query = "SELECT context FROM mvbt.commits WHERE context IS NOT NULL"
    outcome = world.attempt(query, role)
    world.require(not outcome.state, "refused", f"as {role}: {outcome}")
    for [at] in outcome.rows:
        leaked = [str(table) for table in hidden
                  if table in world.commits[at].changed]
        world.require(not leaked, "leak",
                      f"as {role}: {query}\ngives {at}, a change of {leaked}")
    if world.commits[-1].plain and not hidden:
        world.require((world.now,) in outcome.rows, "denied",
                      f"as {role}: {query}\nlacks {world.now}")
