"""What undo takes for a large commit: rows read, and memory."""

import pytest

from harness.queries import value
from harness.undoing import restore, revert, trigger, version
from harness.versioned import last_stamp


def test_work_grows_no_faster_than_a_commit_that_statistics_miss(db):
    count = 1500
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v int, code int UNIQUE);
        INSERT INTO t SELECT i, 0, i FROM generate_series(1, {count}) i""")
    version(db, "t")
    db.execute("CREATE INDEX ON t_history (sys_from);"
               "CREATE INDEX ON t_history (sys_to); UPDATE t SET v = 1")
    db.execute("ANALYZE")
    db.execute("UPDATE t SET v = 2, id = id * (id % 2 * 2 - 1)")
    db.execute(trigger("own", "AFTER UPDATE ON t",
                       "UPDATE t SET v = v WHERE id = 1",
                       "FOR EACH STATEMENT WHEN (pg_trigger_depth() = 0)"))
    reads = ("SELECT seq_tup_read + idx_tup_fetch"
             " FROM pg_stat_xact_user_tables WHERE relname = 't_history'")
    with db.transaction(force_rollback=True):
        before = value(db, reads)
        revert(db, last_stamp(db))
        assert count <= value(db, reads) - before < 50 * count


@pytest.mark.soak
def test_memory_is_bounded_with_constraints_and_triggers(db, server):
    count = 60_000
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v int UNIQUE, up int REFERENCES t,
                        body text);
        INSERT INTO t SELECT i, i, i, repeat('a', 400)
        FROM generate_series(1, {count}) i;
        SET work_mem = '1MB'; SET maintenance_work_mem = '2MB';"""
               + trigger("touch", "BEFORE UPDATE ON t", "NEW.up := 1"))
    version(db, "t")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = -v; UPDATE t SET v = 1 - v")
    db.execute(trigger("own", "AFTER UPDATE ON t",
                       "UPDATE t SET v = v WHERE id = 1",
                       "FOR EACH STATEMENT WHEN (pg_trigger_depth() = 0)"))
    server.limit_growth(db, 16_000 * 1024)
    assert restore(db, ["t"], good) == count
    assert value(db, "SELECT bool_and(id = v AND id = up) FROM t")
