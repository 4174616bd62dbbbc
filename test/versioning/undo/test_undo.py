"""Undo reaches exactly the state asked for, or changes nothing."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from harness.queries import rows, value, wait_until_blocked
from harness.versioned import assert_history_is_sound, last_stamp, moment

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]


def trigger(name, when, body, each="FOR EACH ROW"):
    """SQL for a trigger and its function."""
    kind = "CONSTRAINT TRIGGER" if "DEFERRED" in each else "TRIGGER"
    return f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;
        CREATE {kind} {name} {when} {each} EXECUTE FUNCTION {name}();"""


def version(db, *tables, options=""):
    for table in tables:
        db.execute(f"SELECT mvbt.enable_versioning('{table}'{options})")


def contents(db, *tables):
    return [sorted(rows(db, f"SELECT r::text FROM {table} r"))
            for table in tables]


def revert(db, stamp, dry_run=False):
    return sorted(rows(db, "SELECT tbl::text, key::text, action"
                           " FROM mvbt.revert(%s, %s)", [stamp, dry_run]))


def restore(db, tables, time):
    return value(db, "SELECT mvbt.restore_tables(%s::text[]::regclass[], %s)",
                 [list(tables), time])


def both_ways(db, tables, mistake):
    """Makes the mistake; yields a function for each way to take it back."""
    good = moment(db)
    db.execute(mistake)
    bad = last_stamp(db)
    for undo in [lambda: revert(db, bad), lambda: restore(db, tables, good)]:
        with db.transaction(force_rollback=True):
            yield undo


TWO = "INSERT INTO t VALUES (1, 1), (2, 2);"
SWAP = ("UPDATE t SET v = 9 WHERE id = 1; UPDATE t SET v = 1 WHERE id = 2;"
        "UPDATE t SET v = 2 WHERE id = 1")
PLAIN = "CREATE TABLE t (id int PRIMARY KEY, v int);" + TWO
EVERY_WRITE = ("UPDATE t SET v = 5 WHERE id = 1; DELETE FROM t WHERE id = 2;"
               "INSERT INTO t VALUES (3, 3)")
BOOKINGS = """
    CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v BETWEEN 0 AND 10));
    CREATE TABLE u (id int PRIMARY KEY, t int REFERENCES t ON DELETE CASCADE,
                    seats int);
    INSERT INTO t VALUES (1, 0), (2, 8); INSERT INTO u VALUES (1, 2, 8);"""
COUNT = ("UPDATE t SET v = v - OLD.seats WHERE id = OLD.t;"
         "UPDATE t SET v = v + NEW.seats WHERE id = NEW.t")
ON_U = "INSERT OR UPDATE OR DELETE ON u"
DEFERRED = "DEFERRABLE INITIALLY DEFERRED FOR EACH ROW"
PARTS = """
    CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (gone int, v int, id int NOT NULL);
    ALTER TABLE high DROP gone;
    ALTER TABLE t ATTACH PARTITION high DEFAULT;"""


def child(actions, column="id"):
    return f"""
        CREATE TABLE u (id int PRIMARY KEY,
                        t int REFERENCES t ({column}) {actions});
        INSERT INTO u VALUES (1, 1), (2, 2);"""


# The tables t and perhaps u, and one transaction to take back
SCENES = {
    "swap of NOT NULL values": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL UNIQUE);" + TWO,
        SWAP),
    "swap under kbtree": (
        PLAIN + "CREATE UNIQUE INDEX ON t USING kbtree (v)", SWAP),
    "swap under a partial index on an expression": (
        PLAIN + "CREATE UNIQUE INDEX ON t ((v * 2)) WHERE v < 5", SWAP),
    "swap under a deferred constraint": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v) DEFERRABLE INITIALLY DEFERRED",
        SWAP),
    "swap under an exclusion constraint": (
        PLAIN + "ALTER TABLE t ADD EXCLUDE USING gist"
                " (int4range(v, v + 1) WITH &&)", SWAP),
    "long cycle": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL UNIQUE);"
        "INSERT INTO t SELECT i, i FROM generate_series(0, 499) i",
        "UPDATE t SET v = -1 - v; UPDATE t SET v = -v % 500"),
    "swap that children followed": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
        + child("ON UPDATE CASCADE", "v"), SWAP),
    "swap under RESTRICT": (
        PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
        + child("ON UPDATE RESTRICT ON DELETE RESTRICT", "v"),
        f"DELETE FROM u; {SWAP}; INSERT INTO u VALUES (1, 1), (2, 2)"),
    "key that children followed": (
        PLAIN + child("ON UPDATE CASCADE ON DELETE CASCADE"),
        "UPDATE t SET id = id + 10"),
    "children set to NULL": (
        PLAIN + child("ON DELETE SET NULL"), "DELETE FROM t"),
    "rows that refer to each other": (
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL REFERENCES t"
        " ON DELETE CASCADE); INSERT INTO t VALUES (1, 2), (2, 1)",
        "DELETE FROM t; INSERT INTO t VALUES (3, 4), (4, 3)"),
    "tables that refer to each other": (
        PLAIN + child("NOT NULL")
        + "ALTER TABLE t ADD FOREIGN KEY (v) REFERENCES u ON DELETE CASCADE",
        "TRUNCATE t, u; WITH p AS (INSERT INTO t VALUES (5, 6))"
        " INSERT INTO u VALUES (6, 5)"),
    "partitions": (
        PARTS + TWO + "INSERT INTO t VALUES (20, 3), (21, 4);"
        + child("ON UPDATE CASCADE"),
        "UPDATE t SET id = 11 WHERE id = 1; UPDATE t SET v = 7 WHERE id = 20;"
        "DELETE FROM t WHERE id = 21"),
    "identity and generated columns": (
        """CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
             v int, n int GENERATED ALWAYS AS IDENTITY,
             twice int GENERATED ALWAYS AS (v * 2) STORED UNIQUE);
           INSERT INTO t (v) VALUES (1), (2), (3), (4)""",
        f"{SWAP}; UPDATE t SET id = DEFAULT WHERE id = 3;"
        "DELETE FROM t WHERE id = 4; UPDATE t SET n = DEFAULT WHERE id = 1"),
    "long values": (
        """CREATE TABLE t (id int PRIMARY KEY, v text);
           ALTER TABLE t ALTER v SET STORAGE EXTERNAL;
           INSERT INTO t VALUES (1, repeat('a', 9000)), (2, repeat('b', 9000))
        """, EVERY_WRITE),
    "trigger that sets a value": (
        PLAIN + "CREATE SEQUENCE s START 50;"
        + trigger("number", "BEFORE INSERT OR UPDATE ON t",
                  "NEW.v := nextval('s')"), EVERY_WRITE),
    "trigger that sets the partition key": (
        PARTS + TWO + trigger("number", "BEFORE INSERT ON t", "NEW.id := 99"),
        "DELETE FROM t"),
    "trigger that skips the write": (
        PLAIN + trigger(
            "skip", "BEFORE INSERT OR UPDATE OR DELETE ON t",
            "IF current_setting('app.open', true) IS DISTINCT FROM 'yes'"
            " THEN RETURN NULL; END IF"),
        "SET LOCAL app.open = yes;" + EVERY_WRITE),
    "trigger that deletes softly": (
        PLAIN + trigger("soft", "BEFORE DELETE ON t",
                        "UPDATE t SET v = -1 WHERE id = OLD.id; RETURN NULL"),
        "INSERT INTO t VALUES (3, 3)"),
    "trigger that always changes its row again": (
        PLAIN + trigger("again", "AFTER INSERT OR UPDATE ON t",
                        "UPDATE t SET v = v + 1 WHERE id = NEW.id",
                        "FOR EACH ROW WHEN (pg_trigger_depth() = 0)"),
        EVERY_WRITE),
    "trigger that adds a row": (
        PLAIN + "CREATE TABLE u (id serial PRIMARY KEY, t int REFERENCES t"
        " ON DELETE CASCADE); INSERT INTO u (t) VALUES (1);"
        + trigger("add", "AFTER INSERT ON t",
                  "INSERT INTO u (t) VALUES (NEW.id)"), "DELETE FROM t"),
    "trigger that adds a row which comes back": (
        PLAIN + child("ON DELETE CASCADE")
        + trigger("add", "AFTER INSERT ON t",
                  "INSERT INTO u VALUES (NEW.id, NEW.id)"), "DELETE FROM t"),
    "counter that must not go below zero": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT),
        "INSERT INTO u VALUES (2, 1, 4)"),
    "counter that must not go above ten": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT), "DELETE FROM t"),
    "counter kept before the write": (
        BOOKINGS + trigger("tally", f"BEFORE {ON_U}", COUNT),
        "UPDATE u SET seats = 7"),
    "counter kept at commit": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED),
        "UPDATE u SET seats = 7"),
    "counter kept at commit that must not go below zero": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED),
        "INSERT INTO u VALUES (2, 1, 4)"),
    "counter that is checked at commit": (
        BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT)
        + trigger("adds_up", f"AFTER {ON_U}",
                  "ASSERT (SELECT sum(v) FROM t) = (SELECT sum(seats) FROM u)",
                  DEFERRED),
        "UPDATE u SET seats = 7"),
    "counter kept for each statement": (
        BOOKINGS + trigger(
            "tally", "AFTER DELETE ON u",
            "UPDATE t SET v = v - seats FROM gone WHERE t.id = gone.t",
            "REFERENCING OLD TABLE AS gone FOR EACH STATEMENT"),
        "INSERT INTO u VALUES (2, 2, 1); UPDATE t SET v = 9 WHERE id = 2"),
    "plan on disk that fails in its first order": (
        """SET work_mem = '64kB';
           CREATE TABLE t (id int PRIMARY KEY, v text);
           CREATE TABLE u (id int PRIMARY KEY);
           INSERT INTO t SELECT i, repeat('a', 500)
           FROM generate_series(1, 300) i; INSERT INTO u VALUES (1);"""
        + trigger("needs_u", "BEFORE INSERT ON t",
                  "IF NOT EXISTS (TABLE u) THEN RAISE 'no u'; END IF"),
        "TRUNCATE t, u"),
    "rules": (
        PLAIN + "CREATE RULE keep AS ON DELETE TO t DO INSTEAD NOTHING;"
        "CREATE RULE also AS ON UPDATE TO t DO ALSO"
        " INSERT INTO t VALUES (NEW.v + 100, 0)",
        "UPDATE t SET v = 5 WHERE id = 1"),
}


@pytest.mark.parametrize("group", range(3))
def test_the_saved_state_comes_back(db, group):
    for scene, (schema, mistake) in list(SCENES.items())[group::3]:
        print(scene)
        db.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        db.execute(schema)
        tables = ["t", "u"] if "TABLE u" in schema else ["t"]
        version(db, *tables)
        saved = contents(db, *tables)
        for undo in both_ways(db, tables, mistake):
            assert contents(db, *tables) != saved
            assert undo()
            db.execute("SET CONSTRAINTS ALL IMMEDIATE")
            assert contents(db, *tables) == saved
        revert(db, last_stamp(db))
        assert contents(db, *tables) == saved
        for table in tables:
            assert_history_is_sound(db, table)
        db.execute("SET enable_seqscan = off")
        assert value(db, "SELECT count(*) FROM t WHERE id >= 0") == \
            len(saved[0])
        db.execute("RESET enable_seqscan")


@pytest.mark.parametrize("rule, error", [
    ("UNIQUE (v)", errors.UniqueViolation),
    ("EXCLUDE (v WITH =)", errors.ExclusionViolation),
    ("CHECK (v > 1)", errors.CheckViolation),
    ("FOREIGN KEY (v) REFERENCES t", errors.ForeignKeyViolation)])
def test_no_constraint_is_left_violated(db, rule, error):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
               "INSERT INTO t VALUES (2, 1), (3, 2)")
    version(db, "t")
    db.execute("UPDATE t SET v = 3 WHERE id = 2")
    bad = last_stamp(db)
    if "CHECK" not in rule and "FOREIGN" not in rule:
        db.execute("UPDATE t SET v = 1 WHERE id = 3")
    db.execute(f"ALTER TABLE t ADD {rule}")
    with pytest.raises(error):
        revert(db, bad)


@pytest.mark.parametrize("versioned", [False, True])
def test_other_rows_are_obstacles_to_cascades(db, versioned):
    for action in ["CASCADE", "SET NULL", "SET DEFAULT", "RESTRICT"]:
        db.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public;"
                   "CREATE TABLE t (id int PRIMARY KEY, v int)")
        version(db, "t")
        good = last_stamp(db)
        db.execute(TWO)
        bad = last_stamp(db)
        db.execute(child(f"ON DELETE {action}") + "DELETE FROM u WHERE id = 2")
        if versioned:
            version(db, "u")
        assert revert(db, bad, dry_run=True) == [
            ("t", '{"id": 1}', "delete"), ("t", '{"id": 2}', "delete"),
            ("u", '{"id": 1}', "in the way")]
        with pytest.raises(errors.ForeignKeyViolation):
            revert(db, bad)
        with pytest.raises(errors.ForeignKeyViolation):
            restore(db, ["t"], good)


def test_children_do_not_change_parents_unnoticed(db):
    db.execute(PLAIN + "ALTER TABLE t ADD UNIQUE (v);"
               + child("ON UPDATE CASCADE", "v"))
    version(db, "t")
    for undo in both_ways(db, ["t"], SWAP):
        with pytest.raises(errors.ForeignKeyViolation, match="cascade"):
            undo()


def test_children_that_the_caller_cannot_see_survive(db):
    db.execute(PLAIN + child("ON DELETE CASCADE") + """
        ALTER TABLE t OWNER TO pg_monitor;
        GRANT ALL ON SCHEMA public TO pg_monitor; SET ROLE pg_monitor""")
    version(db, "t")
    db.execute("INSERT INTO t VALUES (3, 3)")
    bad = last_stamp(db)
    db.execute("RESET ROLE; INSERT INTO u VALUES (3, 3); SET ROLE pg_monitor")
    assert revert(db, bad, dry_run=True) == [("t", '{"id": 3}', "delete")]
    with pytest.raises(errors.ForeignKeyViolation):
        revert(db, bad)


@pytest.mark.parametrize("change", ["id = 11", "id = 11, w = 7"])
def test_a_changed_key_is_an_update(db, change):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int UNIQUE, w int, secret text,
                        seen int);
        INSERT INTO t VALUES (1, 1, 0, 'one', 0), (2, 2, 0, 'two', 0);"""
               + child("ON DELETE CASCADE", "v")
               + trigger("never", "BEFORE DELETE ON t", "RAISE 'deleted'"))
    version(db, "t", options=", omit => '{secret}', ignore => '{seen}'")
    for undo in both_ways(db, ["t"], f"UPDATE t SET {change} WHERE id = 1"):
        db.execute("UPDATE t SET seen = 5")
        undo()
        assert contents(db, "t", "u") == [
            [("(1,1,0,one,5)",), ("(2,2,0,two,5)",)], [("(1,1)",), ("(2,2)",)]]


def test_a_row_that_came_later_is_not_the_same_row(db):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int, secret text DEFAULT 'none');
        INSERT INTO t VALUES (1, 1, 'one')""")
    version(db, "t", options=", omit => '{secret}'")
    good = last_stamp(db)
    db.execute("DELETE FROM t")
    db.execute("INSERT INTO t VALUES (2, 1, 'two')")
    assert restore(db, ["t"], good) == 2
    assert rows(db, "TABLE t") == [(1, 1, "none")]


@pytest.mark.parametrize("versioned", [False, True])
def test_a_trigger_may_not_change_other_rows(db, versioned):
    db.execute(PLAIN + "CREATE TABLE other (LIKE t INCLUDING ALL);"
               "INSERT INTO other TABLE t; SET track_counts = off")
    version(db, "t", *["other"] * versioned)
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    bad = last_stamp(db)
    for each, body, harms in [
            ("FOR EACH ROW", "UPDATE other SET v = v + 1", True),
            (DEFERRED, "DELETE FROM other WHERE id = 1", True),
            ("FOR EACH STATEMENT", "TRUNCATE other", True),
            ("FOR EACH ROW", "DELETE FROM t WHERE id = 2", True),
            ("FOR EACH ROW", "UPDATE other SET v = v + 1;"
                             "UPDATE other SET v = v - 1", False),
            ("FOR EACH ROW", "INSERT INTO other VALUES (3, 0);"
                             "UPDATE other SET v = 3 WHERE id = 3", False)]:
        with db.transaction(force_rollback=True):
            db.execute(trigger("side", "AFTER UPDATE ON t", body, each))
            if harms:
                with pytest.raises(errors.TriggeredDataChangeViolation):
                    revert(db, bad)
            else:
                revert(db, bad)
                assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]


def test_a_trigger_may_not_delete_what_cannot_come_back_whole(db):
    db.execute(PLAIN + "ALTER TABLE t ADD secret text")
    version(db, "t", options=", omit => '{secret}'")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    db.execute(trigger("side", "AFTER UPDATE ON t",
                       "DELETE FROM t WHERE id = 2"))
    with pytest.raises(errors.TriggeredDataChangeViolation):
        restore(db, ["t"], good)


def test_triggers_fire_once_and_set_ignored_columns(db):
    db.execute(PARTS + """
        ALTER TABLE t ADD seen int DEFAULT 0, ADD w int;
        INSERT INTO t VALUES (11, 1), (12, 2);
        CREATE TABLE log (entry text)""")
    version(db, "t", options=", ignore => '{seen}'")
    db.execute("UPDATE t SET v = 5 WHERE id = 11; DELETE FROM t WHERE id = 12;"
               "INSERT INTO t VALUES (3, 3)")
    bad = last_stamp(db)
    db.execute(
        trigger("see", "BEFORE INSERT OR UPDATE ON t", "NEW.seen := 7")
        + trigger("audit", "AFTER INSERT OR DELETE OR UPDATE OF v ON t",
                  "INSERT INTO log VALUES (TG_OP || coalesce(NEW.id, OLD.id))")
        + trigger("not_w", "BEFORE UPDATE OF w ON t", "RAISE 'w is set'")
        + trigger("whole", "AFTER UPDATE ON t",
                  "INSERT INTO log SELECT n::text FROM n",
                  "REFERENCING NEW TABLE AS n FOR EACH STATEMENT"))
    revert(db, bad)
    assert contents(db, "t", "log") == [
        [("(11,1,7,)",), ("(12,2,7,)",)],
        [('("(11,1,7,)")',), ("(DELETE3)",), ("(INSERT12)",), ("(UPDATE11)",)]]


def test_deferred_constraints_stay_deferred(db):
    db.execute(PLAIN + child("DEFERRABLE INITIALLY DEFERRED")
               + "CREATE TABLE log (id int);"
               + trigger("late", f"AFTER {ON_U}", "INSERT INTO log VALUES (1)",
                         DEFERRED))
    version(db, "t", "u")
    good = last_stamp(db)
    db.execute("INSERT INTO t VALUES (3, 3); UPDATE u SET t = 3;"
               "DELETE FROM t WHERE id < 3")
    for order in ["tu", "ut"]:
        with db.transaction(force_rollback=True):
            assert sum(restore(db, [table], good) for table in order) == 5
            logged = value(db, "SELECT count(*) FROM log")
            db.execute("DELETE FROM u WHERE id = 1")
            assert value(db, "SELECT count(*) FROM log") == logged
            db.execute("SET CONSTRAINTS ALL IMMEDIATE")
            assert value(db, "SELECT count(*) FROM log") == logged + 1
    with pytest.raises(errors.ForeignKeyViolation):
        restore(db, ["t"], good)


def test_own_changes_and_several_calls_in_one_transaction(db):
    db.execute(BOOKINGS + trigger("tally", f"AFTER {ON_U}", COUNT, DEFERRED))
    version(db, "t", "u")
    good, saved = last_stamp(db), contents(db, "t", "u")
    stamps = []
    for seats in [7, 6]:
        db.execute("UPDATE u SET seats = %s", [seats])
        stamps.append(last_stamp(db))
    with db.transaction():
        revert(db, stamps[1])
        revert(db, stamps[0])
        assert contents(db, "t", "u") == saved
        db.execute("INSERT INTO u VALUES (2, 1, 3)")
        assert restore(db, "tu", good) == 2
    assert contents(db, "t", "u") == saved


def test_arguments(db):
    db.execute(PLAIN + "CREATE TABLE u ()")
    version(db, "t")
    good = f"'{last_stamp(db)}'"
    db.execute("UPDATE t SET v = 0")
    for call, result in [
            (f"restore('t', {good})", 2),
            (f"restore(as_of => {good}, tbl => 't')", 2),
            (f"""restore('t', {good}, key => '{{"id": 1}}')""", 1),
            (f"restore_tables('{{t, t}}', as_of => {good})", 2),
            (f"restore_tables('{{}}', {good})", 0),
            (f"restore('t', {good}, NULL)", errors.NullValueNotAllowed),
            (f"restore_tables(NULL, {good})", errors.NullValueNotAllowed),
            (f"restore_tables('{{t, NULL}}', {good})",
             errors.NullValueNotAllowed),
            (f"restore_tables('{{t, u}}', {good})",
             errors.ObjectNotInPrerequisiteState)]:
        with db.transaction(force_rollback=True):
            if isinstance(result, int):
                assert value(db, f"SELECT mvbt.{call}") == result
            else:
                with pytest.raises(result):
                    db.execute(f"SELECT mvbt.{call}")


def test_rights(db):
    db.execute(PLAIN + f"""
        REVOKE TEMP ON DATABASE {db.info.dbname} FROM PUBLIC;
        ALTER TABLE t OWNER TO pg_monitor, ENABLE ROW LEVEL SECURITY;
        GRANT ALL ON SCHEMA public TO pg_monitor; SET ROLE pg_monitor""")
    version(db, "t")
    good = last_stamp(db)
    db.execute(EVERY_WRITE)
    for change, error in [
            ("ALTER TABLE t FORCE ROW LEVEL SECURITY", "row security"),
            ("REVOKE DELETE ON t FROM pg_monitor", "permission denied"),
            ("SET ROLE pg_write_all_data", "must be owner"),
            ("SET TRANSACTION READ ONLY", "read-only")]:
        with db.transaction(force_rollback=True):
            db.execute(change)
            with pytest.raises(errors.DatabaseError, match=error):
                restore(db, ["t"], good)
    db.execute("SET search_path = ''")
    assert restore(db, ["public.t"], good) == 3


def test_a_column_added_since_is_left_alone(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute(EVERY_WRITE)
    bad = last_stamp(db)
    db.execute("ALTER TABLE t ADD w int; UPDATE t SET w = 8;"
               "ALTER TABLE t ALTER w SET DEFAULT 4, ALTER w SET NOT NULL")
    db.execute(trigger("early", "BEFORE INSERT OR UPDATE ON t", "NEW.w := 0")
               + trigger("late", "AFTER UPDATE OF v ON t",
                         "UPDATE t SET w = 1 WHERE id = NEW.id",
                         "FOR EACH ROW WHEN (NEW.v <> OLD.v)"))
    for undo in [lambda: revert(db, bad), lambda: restore(db, ["t"], good)]:
        with db.transaction(force_rollback=True):
            undo()
            assert rows(db, "TABLE t ORDER BY id") == [(1, 1, 8), (2, 2, 4)]


def test_an_erased_row_is_left_alone(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = 0")
    bad = last_stamp(db)
    db.execute("""SELECT mvbt.erase_history('t', '{"id": 1}')""")
    assert revert(db, last_stamp(db)) == []
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="erased"):
        revert(db, bad)
    assert restore(db, ["t"], good) == 1
    assert rows(db, "TABLE t ORDER BY id") == [(1, 0), (2, 2)]


def test_a_lost_value_is_not_written_back_as_null(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, v text);"
               "INSERT INTO t VALUES (1, 'many')")
    version(db, "t")
    good = last_stamp(db)
    db.execute("UPDATE t SET v = '3'")
    db.execute("ALTER TABLE t ALTER v TYPE int USING v::int")
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="put back"):
        restore(db, ["t"], good)


def test_changes_that_were_not_captured_are_taken_back(db):
    db.execute(PLAIN)
    version(db, "t")
    good = last_stamp(db)
    db.execute("ALTER TABLE t DISABLE TRIGGER ALL")
    db.execute(EVERY_WRITE)
    assert restore(db, ["t"], good) == 3
    assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]


def beside(connect, write, undo, level):
    """Undoes while the write is open, and commits that once undo waits."""
    db, writer, observer = connect(), connect(), connect()
    db.execute(f"SET default_transaction_isolation = '{level}'")
    with ThreadPoolExecutor() as pool:
        with writer.transaction():
            writer.execute(write)
            result = pool.submit(undo, db)
            wait_until_blocked(observer, db)
        return result.result()


@pytest.mark.parametrize("level", LEVELS)
def test_undo_beside_writers(db, connect, level):
    db.execute(PLAIN + child("ON DELETE CASCADE")
               + "ALTER TABLE t ADD UNIQUE (v)")
    version(db, "t")
    good = last_stamp(db)
    sees_commits = level == "READ COMMITTED"

    def restore_t(session):
        return restore(session, ["t"], good)

    # All of the other transaction is taken back, or none of it.
    db.execute("UPDATE t SET v = 5 WHERE id = 1")
    add = "UPDATE t SET v = v + 10"
    if sees_commits:
        assert beside(connect, add, restore_t, level) == 2
    else:
        with pytest.raises(errors.SerializationFailure):
            beside(connect, add, restore_t, level)
        restore_t(db)
    assert rows(db, "TABLE t ORDER BY id") == [(1, 1), (2, 2)]

    for mistake, write, error in [
            ("UPDATE t SET v = 5 WHERE id = 1", "UPDATE t SET v = -v",
             errors.ObjectNotInPrerequisiteState if sees_commits
             else errors.SerializationFailure),
            ("UPDATE t SET v = 5 WHERE id = 1", "INSERT INTO t VALUES (3, 1)",
             errors.UniqueViolation),
            ("INSERT INTO t VALUES (3, 3)", "INSERT INTO u VALUES (3, 3)",
             errors.ForeignKeyViolation)]:
        restore_t(db)
        db.execute(mistake)
        bad = last_stamp(db)
        with pytest.raises(error):
            beside(connect, write, lambda session: revert(session, bad), level)


@pytest.mark.parametrize("level", LEVELS[1:])
def test_an_old_snapshot_does_not_hide_a_difference(db, connect, level):
    db.execute(PLAIN)
    version(db, "t")
    good, other = last_stamp(db), connect()
    for undo in [lambda: restore(db, ["t"], good),
                 lambda: revert(db, last_stamp(other))]:
        with db.transaction(force_rollback=True):
            db.execute(f"SET TRANSACTION ISOLATION LEVEL {level}; TABLE t")
            other.execute("UPDATE t SET v = v + 1 WHERE id = 2")
            with pytest.raises(errors.SerializationFailure):
                undo()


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
        assert value(db, reads) - before < 50 * count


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
