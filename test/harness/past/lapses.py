"""Steps that stop the capture, and the one that starts it again."""

from . import schema
from .ddl import partition_change
from .parts import step
from .table import MAYBE, NO, YES
from .writes import write


@step("lapses", weight=0.8)
def disable_triggers(world):
    """As a loader does: switch off, write, and switch on again."""
    rng, table = world.rng, world.table()
    target = rng.choice([table, *map(table.partition, table.partitions or [])])
    which = rng.choice(["USER", "ALL"])
    statements = [f"ALTER TABLE {target} DISABLE TRIGGER {which}",
                  f"UPDATE {target} SET amount = {rng.randrange(20)}",
                  f"ALTER TABLE {target} ENABLE TRIGGER {which}"]
    if rng.random() < 0.3:
        statements = ["; SET CONSTRAINTS ALL IMMEDIATE; ".join(statements)]
    table.cover(NO)
    for statement in statements[:-1]:
        world.commit(statement, "postgres")
    # With the triggers back, a write may end the gap before sync_history does.
    table.cover(MAYBE)
    world.commit(statements[-1], "postgres")


@step("lapses", weight=0.4)
def drop_trigger(world):
    if table := world.table(lambda table: table.covering == YES):
        table.cover(NO)
        world.commit(f"DROP TRIGGER mvbt_update ON {table}")
        write(world, table)


@step("lapses", weight=0.8)
def without_event_triggers(world):
    table = world.table(lambda table: table.partitions is not None)
    if table and world.server.installation.major >= 17:
        table.doubt_since_last_change()
        table.cover(MAYBE)
        partition_change(world, table, "SET LOCAL event_triggers = off;"
                         f" SET LOCAL ROLE {world.owner}; ", "postgres")


@step("lapses", weight=0.6)
def enable_again(world):
    table = world.table()
    table.cover(NO)
    world.commit(f"SELECT mvbt.disable_versioning('{table}')")
    write(world, table)
    table.cover(YES)
    world.commit(schema.enable(table, omit=False))


@step("lapses", weight=4)
def sync_history(world):
    table = world.table(lambda table: table.covering != YES) or world.table()
    table.cover(YES)
    world.commit(f"SELECT mvbt.sync_history('{table}')")
