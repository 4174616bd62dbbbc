"""What release 1.0 wrote, today's code opens: same answers, and writes go on.

The release is built from git's history.  It fills one cluster, and dumps it.
"""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg
import pytest

from harness import Server
from harness.installation import Release
from harness.queries import (assert_like_seqscan, assert_same_rows, rows,
                             settings, value)
from harness.trees import check_all, create_all
from harness.versioned import (assert_history_is_sound, moment,
                               replicated_tables)

RELEASE = "86562d7974f04cf2444398e7557d8f547d73e7de"
NOT_READY = "55000"

ROLES = """CREATE ROLE keeper LOGIN; CREATE ROLE clerk; CREATE ROLE auditor;
           CREATE ROLE stranger; GRANT clerk, auditor, stranger TO keeper"""
EXTENSIONS = """CREATE EXTENSION IF NOT EXISTS mvbt; CREATE EXTENSION citext;
                SELECT mvbt.add_key_type('citext')"""
# Each has the columns id and v, and what enable_versioning is told.
TABLES = {
    "app.plain": "",
    "app.split": "",
    "app.elsewhere": ", history_schema => 'past', history_name => 'kept',"
                     " partition_interval => '1 month'",
    "app.partly": ", omit => '{secret}', ignore => '{seen}'",
    "app.private": "",
    "app.widened": "",
    "app.paused": "",
    "app.ended": "",
    "app.pruned": "",
    "app.imported": "",
    "app.filling": ", backfill => false",
    "app.empty": "",
    "app.lapsed": "",
    "app.named": "",
    "feed.published": "",
}
CAPTURING = [name for name in TABLES
             if name not in ["app.ended", "app.lapsed"]]
SHAPES = """
    CREATE TABLE app.split (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
    CREATE TABLE app.split_1 PARTITION OF app.split FOR VALUES FROM (0) TO (5);
    CREATE TABLE app.split_2 PARTITION OF app.split DEFAULT;
    CREATE TABLE app.partly (id int PRIMARY KEY, v int,
                             secret text DEFAULT 'x', seen int DEFAULT 0);
    CREATE TABLE app.named (id citext PRIMARY KEY, v int);
    CREATE TABLE app.unversioned (id int PRIMARY KEY, v int)"""
RIGHTS = """
    GRANT USAGE ON SCHEMA app, past, feed TO PUBLIC;
    GRANT SELECT, INSERT, UPDATE, DELETE
        ON app.plain, app.split, app.elsewhere, app.private TO clerk;
    GRANT SELECT (id) ON app.plain, app.partly, app.elsewhere TO auditor;
    ALTER TABLE app.private ENABLE ROW LEVEL SECURITY;
    CREATE POLICY even ON app.private USING (id % 2 = 0);
    CREATE VIEW app.latest AS SELECT * FROM app.plain_as_of(now());
    CREATE VIEW app.journal AS SELECT stamp, op, id FROM app.plain_changes();
    CREATE VIEW app.periods AS SELECT * FROM app.plain_during('(,)');
    GRANT SELECT ON app.latest, app.journal, app.periods TO clerk"""
# Each follows a round of writes.
EVENTS = [
    """ALTER TABLE app.widened ADD note text DEFAULT 'old';
       SELECT mvbt.disable_versioning('app.paused');
       CREATE TEMP TABLE log AS SELECT id, -1 AS v,
           tstzrange('2001-01-01', NULL) AS period FROM app.imported;
       SELECT mvbt.import_history('app.imported', 'log', 'period')""",
    """SELECT mvbt.enable_versioning('app.paused');
       SELECT mvbt.disable_versioning('app.ended');
       SELECT mvbt.prune_history('app.pruned', now());
       ALTER TABLE app.lapsed DISABLE TRIGGER USER""",
    "SELECT mvbt.set_context('{\"why\": 1}'); UPDATE app.plain SET v = -v",
]
OBJECTS = """
    SELECT pg_describe_object(classid, objid, 0),
        obj_description(objid, classid::regclass::text),
        CASE WHEN prokind <> 'a' THEN pg_get_functiondef(p.oid) END,
        ARRAY(SELECT unnest(coalesce(proacl, relacl))::text ORDER BY 1),
        pg_get_viewdef(c.oid), reloptions, relrowsecurity,
        extcondition[array_position(extconfig, c.oid)],
        ARRAY(SELECT (attname, atttypid::regtype, attnotnull, attacl)::text
              FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped
              ORDER BY attnum),
        ARRAY(SELECT pg_get_triggerdef(oid) || tgenabled::text FROM pg_trigger
              WHERE tgrelid = c.oid ORDER BY 1),
        ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index
              WHERE indrelid = c.oid ORDER BY 1),
        (SELECT (evtevent, evtfoid::regproc, evtenabled)::text
         FROM pg_event_trigger WHERE oid = objid)
    FROM pg_extension e JOIN pg_depend ON refobjid = e.oid AND deptype = 'e'
        LEFT JOIN pg_proc p ON p.oid = objid
        LEFT JOIN pg_class c ON c.oid = objid
    WHERE extname = 'mvbt' ORDER BY 1"""
PUBLISHED = "SELECT tablename FROM pg_publication_tables"
DUMPS = {"plain": ["--format=plain"],
         "parallel": ["--format=directory", "--jobs=2"]}
SCHEMAS = ["-n", "app", "-n", "past", "-n", "feed"]


@dataclass
class Filled:
    server: Server
    answers: dict
    times: list
    published: list


def write(db, table, n):
    db.execute(f"""INSERT INTO {table} (id, v) VALUES ('{100 + n}', 0);
                   UPDATE {table} SET v = v + 1 WHERE id::text < '4';
                   DELETE FROM {table} WHERE id = '{9 - n}'""")


def fill(db):
    """As an ordinary owner.  Returns times before and between the changes."""
    db.execute("CREATE SCHEMA app; CREATE SCHEMA past; CREATE SCHEMA feed")
    db.execute(SHAPES)
    times = [moment(db)]
    for table, options in TABLES.items():
        db.execute(f"CREATE TABLE IF NOT EXISTS {table}"
                   " (id int PRIMARY KEY, v int)")
        if table != "app.empty":
            db.execute(f"INSERT INTO {table} (id, v)"
                       " SELECT n, n FROM generate_series(1, 9) n")
        db.execute(f"SELECT mvbt.enable_versioning('{table}'{options})")
    db.execute(RIGHTS)
    for n, event in enumerate(EVENTS):
        times.append(moment(db))
        for table in TABLES:
            if table != "app.empty":
                write(db, table, n)
        db.execute(event)
    return times + [moment(db)]


def answer(db, role, query):
    """The rows, or the SQLSTATE of the refusal."""
    try:
        with db.transaction():
            db.execute(f"SET LOCAL ROLE {role}")
            return sorted(rows(db, query), key=repr)
    except psycopg.Error as error:
        return error.sqlstate


def questions(times):
    first, last = times[1], times[-1]
    for table in TABLES:
        history = "past.kept" if "elsewhere" in table else f"{table}_history"
        sources = [table, history, f"{table}_as_of('2002-01-01')",
                   *[f"{table}_as_of('{at}')" for at in times],
                   f"{table}_during('[{first},{last}]')",
                   f"{table}_diff('{first}', '{last}')"]
        for source in sources:
            yield "keeper", f"SELECT * FROM {source}"
        yield "keeper", f"SELECT * FROM {table}_changes(until => '{last}')"
        if table[4:] in ["plain", "split", "elsewhere", "partly", "private"]:
            for role in ["clerk", "auditor", "stranger"]:
                for source in [history, f"{table}_as_of('{first}')"]:
                    yield role, f"SELECT * FROM {source}"
                    yield role, f"SELECT id FROM {source}"
    for view in ["latest", "journal", "periods"]:
        yield "clerk", f"TABLE app.{view}"
    yield "keeper", """SELECT tbl::text, history::text, key, ignore, omit,
                       partition_interval FROM mvbt.versioned_tables"""


@pytest.fixture(scope="module")
def filled():
    if not Release.is_at_hand(RELEASE):
        pytest.skip("git's history is not here")
    with Release(RELEASE) as release, Server(release) as server:
        with server.connect() as admin:
            admin.execute(ROLES)
            admin.execute("CREATE DATABASE books OWNER keeper")
        with (server.connect("books") as admin,
              server.connect("books", "keeper") as db):
            admin.execute(EXTENSIONS)
            assert version(db) == "1.0"
            create_all(db)
            times = fill(db)
            admin.execute("CREATE PUBLICATION p FOR TABLES IN SCHEMA feed")
            answers = {each: answer(db, *each) for each in questions(times)}
            published = [name for [name] in rows(db, PUBLISHED)]
        kinds = {each if isinstance(each, str) else bool(each)
                 for each in answers.values()}
        assert kinds == {True, False, NOT_READY, "42501", "42883"}
        for name, options in DUMPS.items():
            server.run("pg_dump", *options, "-f", name, "books")
            server.run("pg_dump", *options, *SCHEMAS, "-f", f"{name}-n",
                       "books")
        server.stop()
        yield Filled(server, answers, times, published)


class Reopened(Server):
    """A copy of a stopped server's data, under another installation."""

    def __init__(self, installation, old, **settings):
        super().__init__(installation, **settings)
        self.old = old

    def create(self):
        self.run(shutil.which("cp"), "-a", self.old.data, self.data)
        self.configure(**self.settings)
        self.start()


def version(db):
    return value(db, "SELECT extversion FROM pg_extension"
                     " WHERE extname = 'mvbt'")


def check_answers(db, filled, may_refuse=False):
    """Release 1.0 did not notice a lapse, so that table may be refused."""
    wrong = {}
    for (role, query), expected in filled.answers.items():
        found = answer(db, role, query)
        if found == NOT_READY and (may_refuse or "lapsed" in query):
            continue
        if found != expected:
            wrong[role, query] = (expected, found)
    assert not wrong, "\n".join(map(str, wrong.items()))


def assert_in_step(db, table):
    assert_history_is_sound(db, table)
    assert_same_rows(rows(db, f"SELECT id, v FROM {table}_as_of(now())"),
                     rows(db, f"SELECT id, v FROM {table}"), table)


def assert_true_or_refused(db, table):
    assert answer(db, "keeper", f"SELECT * FROM {table}_as_of(now())") in [
        NOT_READY, answer(db, "keeper", f"TABLE {table}")]


@contextmanager
def undone(db, table):
    """Check that what the block does to the table can be taken back."""
    content = f"SELECT id, v FROM {table} ORDER BY id"
    at, before = moment(db), rows(db, content)
    yield
    assert rows(db, content) != before
    db.execute(f"SELECT mvbt.restore('{table}', %s)", [at])
    assert rows(db, content) == before


def check_life_goes_on(db):
    # 1.0 would have shown the table as it was when the capture stopped.
    assert_true_or_refused(db, "app.lapsed")
    db.execute("ALTER TABLE app.lapsed ENABLE TRIGGER USER")
    db.execute("SELECT mvbt.sync_history('app.lapsed')")
    # Release 1.0 left no record of whose history a disabled one was.
    db.execute("SELECT mvbt.enable_versioning('app.ended',"
               " history_name => 'ended_history')")
    db.execute("CALL mvbt.backfill_history('app.filling')")

    for table in TABLES:
        write(db, table, 4)
        assert_in_step(db, table)
        with undone(db, table):
            write(db, table, 5)
        db.execute(f"ALTER TABLE {table} ADD extra int DEFAULT 1")
        db.execute(f"ALTER TABLE {table} RENAME extra TO more")
        db.execute(f"ALTER TABLE {table} ALTER more TYPE int8")
        write(db, table, 6)
        db.execute(f"ALTER TABLE {table} DROP more")
        assert_in_step(db, table)

    with settings(db, role="clerk"):
        write(db, "app.plain", 7)
    db.execute("SELECT mvbt.revert((SELECT max(stamp) FROM app.journal))")
    assert value(db, "SELECT count(*) FROM app.latest WHERE id = 107") == 0
    db.execute("REVOKE ALL ON app.plain FROM clerk")
    assert answer(db, "clerk", "SELECT id FROM app.plain_history") == "42501"
    db.execute("SELECT mvbt.prune_history('app.elsewhere', now())")
    db.execute("DROP TABLE app.split CASCADE")
    assert_like_seqscan(db, "SELECT v FROM app.named_history WHERE id = '2'",
                        value(db, """SELECT indexname FROM pg_indexes
                                     WHERE tablename = 'named_history'"""))


def restore(server, path, whole=True):
    with server.connect() as admin:
        admin.execute("CREATE DATABASE restored OWNER keeper")
    if not whole:
        with server.connect("restored") as admin:
            admin.execute(EXTENSIONS)
    if path.is_dir():
        server.run("pg_restore", "--jobs=2", "--exit-on-error",
                   "--dbname=restored", path)
    else:
        server.run("psql", "-X", "-vON_ERROR_STOP=1", "-f", path, "restored")
    return server.connect("restored", "keeper")


def attempt(server, statement):
    """It goes through, or is refused with a hint."""
    try:
        with server.connect("books") as session:
            session.execute(statement)
    except psycopg.Error as error:
        assert error.sqlstate == NOT_READY, statement
        assert error.diag.message_hint, statement


def test_new_files_before_the_update(filled, new_server, rng):
    server = new_server(Reopened, old=filled.server)
    db = server.connect("books", "keeper")
    check_answers(db, filled, may_refuse=True)
    server.run("pg_dump", "-f", "between", "books")
    with restore(server, server.dir / "between") as restored:
        check_answers(restored, filled)

    check_all(db, rng)
    write(db, "app.unversioned", 0)
    write(db, "app.ended", 3)
    db.execute("CREATE TABLE app.later (id int); GRANT ALL ON app.later TO"
               " clerk; ALTER TABLE app.later ADD v int; DROP TABLE app.later")
    for table in CAPTURING:
        for statement in [f"INSERT INTO {table} (id, v) VALUES ('50', 0)",
                          f"UPDATE {table} SET v = 77",
                          f"DELETE FROM {table} WHERE id = '1'",
                          f"TRUNCATE {table}"]:
            attempt(server, statement)
    for statement in [
            "INSERT INTO app.split_1 VALUES (0, 0)", "TRUNCATE app.split_1",
            "ALTER TABLE app.split DETACH PARTITION app.split_2",
            "DROP TABLE app.split_1",
            "COPY app.empty (id) FROM PROGRAM 'echo 1'",
            "SET session_replication_role = replica; DELETE FROM app.partly",
            "ALTER TABLE app.widened ALTER v TYPE int USING v + 1",
            "ALTER TABLE app.pruned ADD n serial",
            """ALTER TABLE app.paused DISABLE TRIGGER USER;
               INSERT INTO app.paused VALUES (51, 0);
               ALTER TABLE app.paused ENABLE TRIGGER USER"""]:
        attempt(server, statement)

    server.connect("books").execute("ALTER EXTENSION mvbt UPDATE")
    db.execute("CALL mvbt.backfill_history('app.filling')")
    assert_true_or_refused(db, "app.paused")
    db.execute("SELECT mvbt.sync_history('app.paused')")
    for table in CAPTURING:
        assert_in_step(db, table)


def test_the_cluster_after_the_update(filled, new_server, rng):
    server = new_server(Reopened, old=filled.server)
    admin, db = server.connect("books"), server.connect("books", "keeper")
    answer(db, "keeper", "TABLE app.latest")
    admin.execute("ALTER EXTENSION mvbt UPDATE")
    assert version(db) == "1.1"
    check_answers(db, filled)

    admin.execute("CREATE DATABASE fresh")
    with server.connect("fresh") as fresh:
        fresh.execute(EXTENSIONS)
        assert rows(admin, OBJECTS) == rows(fresh, OBJECTS)

    server.run("pg_dump", "-f", "after", "books")
    with restore(server, server.dir / "after") as restored:
        check_answers(restored, filled)
    check_all(db, rng)
    check_life_goes_on(db)
    check_the_earlier_versioning_is_taken_up(db, filled)


def test_a_subscriber_gets_no_change_to_a_new_table(filled, new_server):
    """It would stop at the first change to a table that it lacks."""
    admin = new_server(Reopened, old=filled.server,
                       wal_level="logical").connect("books")
    admin.execute("SELECT pg_create_logical_replication_slot('s', 'pgoutput')")
    admin.execute("ALTER EXTENSION mvbt UPDATE")
    write(admin, "feed.published", 4)
    admin.execute("SELECT mvbt.prune_history('feed.published', now())")
    assert "published" in filled.published
    assert replicated_tables(admin, "s", "p") == set(filled.published)


def check_the_earlier_versioning_is_taken_up(db, filled):
    """Until it ended, that table had the same writes as any other."""
    query = f"SELECT * FROM app.{{}}_as_of('{filled.times[1]}')"
    assert (answer(db, "keeper", query.format("ended"))
            == filled.answers["keeper", query.format("plain")])
    assert answer(db, "keeper", "SELECT * FROM"
                  f" app.ended_as_of('{filled.times[-1]}')") == NOT_READY


@pytest.mark.parametrize("dump", DUMPS)
def test_a_whole_dump(filled, new_server, rng, dump):
    server = new_server()
    server.connect().execute(ROLES)
    db = restore(server, filled.server.dir / dump)
    assert version(db) == "1.1"
    check_answers(db, filled)
    check_all(db, rng)
    check_life_goes_on(db)
    check_the_earlier_versioning_is_taken_up(db, filled)


@pytest.mark.parametrize("dump", DUMPS)
def test_a_dump_of_some_schemas(filled, new_server, dump):
    """It lacks the times for which each history is complete."""
    server = new_server()
    server.connect().execute(ROLES)
    db = restore(server, filled.server.dir / f"{dump}-n", whole=False)
    for (role, query), expected in filled.answers.items():
        found = answer(db, role, query)
        if "_as_of" in query and expected != "42883":
            assert found in [NOT_READY, "42501"], query
        elif not any(word in query for word in [
                "_during", "_diff", "_changes", "latest", "journal",
                "periods"]):
            assert found == expected, query
    check_life_goes_on(db)
