"""A stamp that runs ahead of the system clock is not silent."""

from harness.copies import Standby
from harness.queries import notices, value
from harness.versioned import set_clock_back

AHEAD = "the stamps of commits are ahead of the system clock"
TABLE = """CREATE TABLE t (id int PRIMARY KEY, v int);
           INSERT INTO t VALUES (1, 0); SELECT mvbt.enable_versioning('t')"""


def heard(db, statement):
    with notices(db) as messages:
        db.execute(statement)
    return messages


def test_a_burst_of_commits_is_quiet(db):
    db.execute(TABLE)
    assert not heard(db, """DO $$ BEGIN FOR n IN 1..500 LOOP
        UPDATE t SET v = n; COMMIT; PERFORM FROM t_as_of(now());
        END LOOP; END $$""")


def test_commits_and_questions_warn(new_server):
    server = new_server()
    db = server.connect()
    db.execute(TABLE)
    set_clock_back(db)
    db = server.connect()
    assert not heard(db, "SELECT FROM t_as_of(now())")
    assert heard(db, "UPDATE t SET v = 1") == [AHEAD]

    for each in [server, new_server(Standby, server)]:
        db = each.connect()
        for _ in range(2):
            assert heard(db, "SELECT FROM t_as_of(now()),"
                             " t_as_of(now()) b") == [AHEAD]
        stable = "SELECT v FROM t_as_of(mvbt.stable_time())"
        assert not heard(db, stable) and value(db, stable) == 1
