"""Making a session fail after a chosen step: src/core/storage/fault.h."""

from contextlib import contextmanager

import psycopg
import pytest
from psycopg import errors

from .queries import settings

NEVER = 2 ** 31 - 1


@contextmanager
def tracing(db, topic):
    """Collect the session's steps, or its reshapings, during a block."""
    names = []

    def note(message):
        heading, _, name = message.message_primary.partition(": ")
        if heading == topic:
            names.append(name)

    db.execute("LOAD 'mvbt'")
    db.add_notice_handler(note)
    with settings(db, client_min_messages="debug1",
                  **{"mvbt.fail_at_step": NEVER}):
        yield names
    db.remove_notice_handler(note)


def steps_of(db, work):
    """Do the work, and return the names of the steps that it took."""
    with tracing(db, "step") as names:
        work()
    return names


def without_repeats(names):
    """The steps' numbers, less those between two steps just like them."""
    padded = [None, *names, None]
    return [number for number in range(1, len(names) + 1)
            if len(set(padded[number - 1:number + 2])) > 1]


def one_of_each(names):
    """The number of the first step of each name, after each other name."""
    firsts = {}
    for number, pair in enumerate(zip([None, *names], names), 1):
        firsts.setdefault(pair, number)
    return list(firsts.values())


def fail_at(db, step, work):
    """Have the work end in an error after the step of that number."""
    db.execute(f"LOAD 'mvbt'; SET mvbt.fail_at_step = {step}")
    with pytest.raises(errors.SystemError, match="failed on purpose"):
        work()
    if db.info.transaction_status.name != "IDLE":
        db.execute("ROLLBACK")
    db.execute("RESET mvbt.fail_at_step")


def crash_at(server, db, step, work):
    """Have the server crash after that step, and wait for its recovery."""
    offset = server.log.stat().st_size
    db.execute(f"LOAD 'mvbt'; SET mvbt.fail_at_step = {step};"
               " SET mvbt.fail_by_crash = on")
    with pytest.raises(psycopg.OperationalError):
        work()
    assert db.closed
    server.wait_for_restart(offset)
