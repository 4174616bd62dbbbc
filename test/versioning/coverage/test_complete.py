"""A time for which a history is not complete is an error, in any plan."""

import pytest

from harness.copies import Standby
from harness.queries import SCANS, rows, scanning
from harness.versioned import moment, not_complete

PRUNE = "SELECT mvbt.prune_history('t', mvbt.stable_time())"
ASK = "SELECT v FROM t_as_of(%s) WHERE id = 7"


def with_a_past(db):
    """Returns a time at which v was 0."""
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t SELECT generate_series(1, 500), 0;
        SELECT mvbt.enable_versioning('t')""")
    early = moment(db)
    db.execute("UPDATE t SET v = 1")
    db.execute("VACUUM ANALYZE")
    return early


def assert_answers(db, time):
    for _ in range(2):  # the second time, from what the session remembers
        assert rows(db, ASK, [time]) == [(0,)]


def assert_refuses(db, time, query=ASK):
    with not_complete(), db.transaction():
        db.execute(query, [time])


@pytest.mark.parametrize("scan", [each for each in SCANS
                                  if each != "Custom Scan"])
def test_every_plan_refuses(db, scan):
    early = with_a_past(db)
    db.execute(PRUNE)
    db.execute("SET plan_cache_mode = force_generic_plan")
    with scanning(db, scan):
        for query in [
                "SELECT * FROM t_as_of($1) WHERE id = 7",
                "SELECT * FROM t_as_of($1) WHERE id = -1",
                "SELECT id FROM t_as_of($1) WHERE id IN (1, 2) ORDER BY id",
                "SELECT max(id) FROM t_as_of($1)",
                "SELECT count(*) FROM t_as_of($1)",
                "SELECT * FROM t JOIN t_as_of($1) USING (id) WHERE t.id < 3",
                "SELECT * FROM t_during(tstzrange($1, NULL)) WHERE id = 7",
                "SELECT * FROM t_changes($1) WHERE id = 7",
                "SELECT * FROM t_diff($1, now()) WHERE id = 7",
                "SELECT * FROM unnest(ARRAY[now(), $1]) at,"
                " t_as_of(at) WHERE id = 7"]:
            db.execute(f"PREPARE q (timestamptz) AS {query}")
            db.execute("EXECUTE q (now())")
            with not_complete():
                db.execute(f"EXECUTE q ('{early}')")
            db.execute("DEALLOCATE q")
            assert_refuses(db, early, query.replace("$1", "%s"))


def test_a_session_learns_of_a_pruning_at_once(db, connect):
    early = with_a_past(db)
    pruner, old = connect(), connect()
    assert_answers(db, early)
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert_answers(old, early)

    for ending in ["ROLLBACK", "COMMIT"]:
        assert_answers(pruner, early)
        pruner.execute(f"BEGIN; {PRUNE}")
        assert_refuses(pruner, early)
        assert_answers(db, early)
        pruner.execute(ending)
    assert_refuses(db, early)
    assert_refuses(old, early)


def test_an_old_snapshot_does_not_gain_an_import(db, connect):
    with_a_past(db)
    db.execute("CREATE TABLE old AS SELECT 7 AS id, 0 AS v,"
               " tstzrange('2000-01-01', NULL) AS at")
    old = connect()
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    db.execute("SELECT mvbt.import_history('t', 'old', 'at')")
    assert_answers(db, "2001-01-01")
    for _ in range(2):
        assert_refuses(old, "2001-01-01")
    old.execute("COMMIT")
    assert_answers(old, "2001-01-01")


def test_a_standby_learns_of_a_pruning_at_once(new_server):
    primary = new_server()
    db = primary.connect()
    early = with_a_past(db)
    standby = new_server(Standby, primary)
    replica = standby.connect()
    assert_answers(replica, early)
    db.execute(PRUNE)
    standby.catch_up()
    assert_refuses(replica, early)


def test_a_snapshot_from_before_a_rewrite_is_refused(db, connect):
    early = with_a_past(db)
    old = connect()
    for change, is_rewrite in [("ADD w int", False),
                               ("ALTER v TYPE bigint", True)]:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        db.execute(f"ALTER TABLE t {change}")
        (assert_refuses if is_rewrite else assert_answers)(old, early)
        old.execute("COMMIT")
    assert_answers(old, early)
