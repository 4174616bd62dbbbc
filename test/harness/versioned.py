"""Small steps that tests of system versioning share."""

import subprocess

import pytest
from psycopg import errors

from .queries import rows, value


def moment(db):
    """A time after all commits so far, and before all that follow."""
    return value(db, "SELECT mvbt.stable_time()")


def last_stamp(db):
    return value(db, "SELECT max(stamp) FROM mvbt.commits")


def as_of(db, at, table="t"):
    return rows(db, f"SELECT * FROM {table}_as_of(%s) ORDER BY 1", [at])


def not_complete():
    """Expect a block to ask about a time that a history does not cover."""
    return pytest.raises(errors.ObjectNotInPrerequisiteState,
                         match="not complete")


def assert_unknown(db, at, table="t"):
    with not_complete(), db.transaction():
        as_of(db, at, table)


def assert_history_is_sound(db, table="t"):
    assert rows(db, "SELECT * FROM mvbt.verify_history(%s)", [table]) == []


def assert_present_is_known(db, table="t"):
    assert as_of(db, moment(db), table) == \
        rows(db, f"SELECT * FROM {table} ORDER BY 1")
    assert_history_is_sound(db, table)


def set_clock_back(db):
    """A mark an hour ahead is what a clock that stepped back leaves."""
    db.execute("SELECT mvbt.stable_time()")
    db.execute("SELECT setval('mvbt.clock_mark', last_value + 3600000000)"
               " FROM mvbt.clock_mark")


def each(db, *statements):
    """Runs each in a transaction of its own."""
    for statement in statements:
        db.execute(statement)


def client(server, *command, **options):
    """Runs a client program, which must not even warn."""
    done = subprocess.run(command, env=server.environment(), text=True,
                          capture_output=True, **options)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def new_roles(db, *names):
    """Roles belong to the server, so theirs are named after the database."""
    roles = [f"{name}_{db.info.dbname}" for name in names]
    for role in roles:
        db.execute(f"CREATE ROLE {role} LOGIN")
    return roles


def replicated_tables(db, slot, publication):
    """The names of the tables whose changes a subscriber would get."""
    changes = rows(db, """
        SELECT data FROM pg_logical_slot_get_binary_changes(%s, NULL, NULL,
            'proto_version', '1', 'publication_names', %s)""",
                   [slot, publication])
    return {value(db, "SELECT relname FROM pg_class WHERE oid = %s",
                  [int.from_bytes(data[1:5], "big")])
            for [data] in changes if data[:1] in b"IUD"}
