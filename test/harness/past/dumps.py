"""Steps that dump the database.  The run goes on in the restored one."""

import shlex

from .parts import step
from .schema import BASIC_GRANTS
from .table import MAYBE, NO, YES


def client(world, *command):
    world.script.append(f"\\! {shlex.join(command)}")
    try:
        world.server.run(*command)
    except RuntimeError as error:
        world.require(False, f"{command[0]} fails", str(error))


def carry(world, *passes, whole=True):
    """Dump and restore into a new database, once for each list of flags."""
    rng, source = world.rng, world.db.info.dbname
    target = f"copy{world.now}"
    form = rng.choice("pctd")
    shared = [flag for flag in ["--no-owner", "--no-acl"]
              if rng.random() < 0.3]
    jobs = ["-j2"] if form in "cd" and rng.random() < 0.5 else []
    if "--no-owner" not in shared and any(table.partitions and table.parent
                                          for table in world.tables):
        # With jobs, stock pg_restore may add a foreign key before a
        # partition's rows, and check those as an owner who has no USAGE yet.
        jobs = []
    client(world, "createdb", target)
    if "-n" in passes[0]:
        client(world, "psql", "-Xd", target, "-c", "CREATE EXTENSION mvbt")
    if "--no-acl" in shared:
        client(world, "psql", "-Xd", target, "-c",
               "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO ada")
    for number, flags in enumerate(passes):
        file = f"{target}_{number}"
        client(world, "pg_dump", f"-F{form}", "--no-sync", "-f", file, *flags,
               *shared, *(jobs if form == "d" else []), source)
        if form == "p":
            client(world, "psql", "-Xd", target, "-vON_ERROR_STOP=1",
                   "-f", file)
        else:
            client(world, "pg_restore", "-ed", target, *shared, *jobs,
                   *{"--disable-triggers"}.intersection(flags), file)
    world.move_to(target)
    if source != "postgres":
        client(world, "dropdb", "--force", source)
    if "--no-owner" in shared:
        world.owner = "postgres"
    for commit in world.commits:
        commit.logged &= whole
    for table in world.tables:
        if table.covering == NO and not table.awaits_write:
            # The rules don't say whether a restore may end a lapse.
            table.cover(MAYBE)
    world.commit(BASIC_GRANTS, "postgres")


def await_write(table):
    """The restored table and its history will differ, if it has rows."""
    if table.covering == YES:
        table.cover(NO if table.copies[-1] else MAYBE, until_write=True)


def lose_past(table):
    # Where there were no rows, nothing may be missing from the dump.
    table.covered = [NO if copy or covered == NO else MAYBE
                     for copy, covered in zip(table.copies, table.covered)]
    await_write(table)


def without_data(*names):
    return [f"--exclude-table-data={name}" for name in names]


@step("dumps", weight=0.5)
def dump_whole(world):
    carry(world, [])


@step("dumps", weight=0.3)
def dump_schemas(world):
    carry(world, ["-n", "app", "-n", "audit"], whole=False)


@step("dumps", weight=0.3)
def dump_in_two(world):
    carry(world, ["--schema-only"],
          ["--data-only", "--disable-triggers",
           "--exclude-table=mvbt.dumped_commits"], whole=False)
    for table in world.tables:
        table.uncompared = True


@step("dumps", weight=0.1)
def dump_without_data(world):
    for table in world.tables:
        lose_past(table)
    carry(world, ["--schema-only"], whole=False)


@step("dumps", weight=0.3)
def dump_without_history(world):
    table = world.table()
    tree = world.history_tree(table)
    filled = [[name] for name in tree[1:]
              if world.read(f"SELECT FROM {name} LIMIT 1")]
    lose_past(table)
    carry(world, without_data(*world.rng.choice([tree, *filled])))


@step("dumps", "1.1", weight=0.2)
def dump_without_coverage(world):
    table = world.table()
    lose_past(table)
    carry(world, without_data(f"{table.history}_coverage"))


@step("dumps", weight=0.2)
def dump_without_rows(world):
    table = world.table(lambda table: not world.children(table))
    table.doubt_since_last_change()
    await_write(table)
    carry(world, without_data(table, f"{table}_p?"))
