"""A transaction or a chore of any size takes bounded memory."""

from harness.marks import quick_and_long
from harness.queries import rows, value
from harness.versioned import last_stamp


@quick_and_long("count", 100_000, 10_000_000)
def test_a_large_transaction_stays_within_bounded_memory(db, server, count):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v text);
        SELECT mvbt.enable_versioning('t');
        SET work_mem = '1MB'; SET maintenance_work_mem = '2MB';
        SET statement_timeout = 0""")
    server.limit_growth(db, 16_000 * 1024)
    db.execute("INSERT INTO t SELECT generate_series(1, %s), repeat('a', 300)",
               [count])
    db.execute("UPDATE t SET v = repeat('b', 300)")
    assert rows(db, "SELECT count(*), count(sys_to) FROM t_history") == \
        [(2 * count, count)]


def test_upkeep_stays_within_bounded_memory(db, server):
    count = 60_000
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v text);
        INSERT INTO t SELECT generate_series(1, {count}), repeat('a', 400);
        CREATE TABLE old AS SELECT *, tstzrange('2000-01-01', NULL) at FROM t;
        SELECT mvbt.enable_versioning('t');
        SET work_mem = '1MB'; SET maintenance_work_mem = '2MB'""")
    began = last_stamp(db)
    db.execute("UPDATE t SET v = repeat('b', 400)")
    server.limit_growth(db, 16_000 * 1024)
    for work, touched in [
            (f"mvbt.restore('t', '{began}')", count),
            ("count(*) FROM mvbt.revert((SELECT max(stamp)"
             " FROM mvbt.commits))", count),
            ("mvbt.import_history('t', 'old', 'at')", count),
            ("count(*) FROM mvbt.verify_history('t')", 0),
            ("mvbt.prune_history('t', mvbt.stable_time())", 3 * count),
            ("mvbt.reset_history('t')", count)]:
        assert value(db, f"SELECT {work}") == touched, work
