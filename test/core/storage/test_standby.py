"""A streaming standby answers rightly while its primary reshapes an index."""

import re

import pytest
from psycopg import errors

from harness.copies import Standby
from harness.load import Load, janitor, reader, slow_reader, writer
from harness.marks import quick_and_long
from harness.queries import assert_same_rows, rows, scanning
from harness.trees import each_tree, insert


@each_tree
@pytest.mark.parametrize("feedback", ["on", "off"])
@quick_and_long("seconds", 1.5, 30)
def test_queries_during_replay(new_server, rng, tree, feedback, seconds):
    """With feedback nothing fails; without, only recovery conflicts."""
    primary = new_server(wal_consistency_checking="generic",
                         wal_keep_size="4GB", autovacuum="off")
    db = primary.connect()
    tree.create(db, 1000)
    standby = new_server(
        Standby, primary, hot_standby_feedback=feedback,
        wal_receiver_status_interval=1, log_recovery_conflict_waits="on",
        deadlock_timeout="1ms",
        max_standby_streaming_delay="10min" if feedback == "on" else "50ms")
    readers = [reader(tree), slow_reader(tree)]
    if feedback == "on":
        standby.wait_for_feedback()
    else:
        readers = [reconnecting(standby, each) for each in readers]

    with Load(rng) as load:
        load.add(primary.connect, writer(), count=3)
        load.add(primary.connect, janitor(tree, rebuilds=False))
        # One that reconnects makes its own sessions.  The one that it is given
        # must not meet a conflict.
        for each in readers:
            load.add((standby if feedback == "on" else primary).connect, each)
        load.run(seconds, rounds=2)
    standby.catch_up()
    # A conflict that replay waited for would have cancelled a longer query.
    if feedback == "on":
        assert "recovery conflict on snapshot" not in standby.log_since(0)

    with standby.connect() as replica:
        tree.verify(replica, rng)
        standby.promote()
        replica.execute(insert(5000, 2000))
        replica.execute("VACUUM t")
        tree.verify(replica, rng)


@each_tree
@pytest.mark.parametrize("feedback", ["on", "off"])
def test_a_cursor_meets_reused_pages(new_server, tree, feedback):
    """The table raises no conflict here, so the index must raise its own.

    With feedback it must leave the pages alone instead.
    """
    primary = new_server(autovacuum="off")
    db = primary.connect()
    tree.create(db, 3000)
    db.execute("VACUUM (FREEZE) t")
    db.execute("DELETE FROM t WHERE k BETWEEN 2 AND 35")
    # Pruning the table later would conflict with the cursor's pin.
    db.execute("VACUUM (INDEX_CLEANUP OFF) t")
    standby = new_server(Standby, primary, max_standby_streaming_delay=0,
                         hot_standby_feedback=feedback,
                         wal_receiver_status_interval=1)
    standby.catch_up()
    if feedback == "on":
        standby.wait_for_feedback()
    replica = standby.connect()
    pid = replica.info.backend_pid
    query = tree.query(tree.conditions[2], 0, 0)
    expected = tree.ask(replica, query)
    with scanning(replica, tree.scans[0]):
        replica.execute(f"BEGIN; DECLARE c NO SCROLL CURSOR FOR {query}")
    found = rows(replica, "FETCH 1 FROM c")

    for _ in range(3):
        db.execute("VACUUM (TRUNCATE OFF) t")
        db.execute("SELECT pg_current_xact_id()")
        tree.compact(db)
    db.execute(insert(5000, 3000))
    standby.catch_up()
    if feedback == "on":
        assert_same_rows(found + rows(replica, "FETCH ALL FROM c"), expected,
                         query)
    else:
        with pytest.raises(errors.OperationalError):
            replica.execute("FETCH ALL FROM c")
        assert "conflict with recovery" in first_error(standby, pid)


def first_error(server, pid):
    """From the log: the client may only learn that its connection is gone."""
    return re.search(rf"\[{pid}\] (ERROR|FATAL):.*", server.log_since(0))[0]


def reconnecting(standby, client):
    """A recovery conflict may end the session, and not just the statement."""
    def reconnect(_, rng):
        while True:
            db = None
            try:
                db = standby.connect()
                pid = db.info.backend_pid
                yield from client(db, rng)
            except errors.OperationalError as error:
                assert "conflict with recovery" in (
                    str(error) if db is None else first_error(standby, pid))
            finally:
                if db is not None:
                    db.close()
            yield

    return reconnect
