"""A streaming standby answers rightly while its primary reshapes an index."""

import re

import pytest
from psycopg import errors

from harness.copies import Standby
from harness.load import Load, janitor, reader, slow_reader, writer
from harness.queries import value, wait_until
from harness.trees import each_tree, insert, quick_and_long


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
        wal_receiver_status_interval=1,
        max_standby_streaming_delay="10min" if feedback == "on" else "50ms")
    readers = [reader(tree), slow_reader(tree)]
    if feedback == "on":
        wait_until(lambda: value(db, "SELECT count(backend_xmin)"
                                     " FROM pg_stat_replication"),
                   "feedback arrives")
    else:
        readers = [reconnecting(standby, each) for each in readers]

    with Load(rng) as load:
        load.add(primary.connect, writer(), count=3)
        load.add(primary.connect, janitor(tree, rebuilds=False))
        for each in readers:
            load.add(standby.connect, each)
        load.run(seconds, rounds=2)
    standby.catch_up()

    with standby.connect() as replica:
        tree.verify(replica, rng)
        standby.promote()
        replica.execute(insert(5000, 2000))
        replica.execute("VACUUM t")
        tree.verify(replica, rng)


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
                # The client may only learn that the connection is gone.
                reason = str(error) if db is None else re.search(
                    rf"\[{pid}\] (ERROR|FATAL):.*", standby.log_since(0))[0]
                assert "conflict with recovery" in reason
            finally:
                if db is not None:
                    db.close()
            yield

    return reconnect
