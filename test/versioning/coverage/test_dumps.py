"""Completeness survives a dump that has the history, and no other."""

import re

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.versioned import (as_of, assert_present_is_known, assert_unknown,
                               client, each, moment, new_roles, not_complete)


class Original:
    """A table with a past, and a database to restore it to."""

    def __init__(self, server, db, interval=None):
        self.server, self.db = server, db
        self.copy = f"{db.info.dbname}_copy"
        db.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
                   "INSERT INTO t VALUES (1, 0), (2, 0)")
        db.execute("SELECT mvbt.enable_versioning('t', partition_interval"
                   " => %s)", [interval])
        self.early = moment(db)
        db.execute("UPDATE t SET v = 1 WHERE id = 1")
        self.late = moment(db)
        db.execute(f"CREATE DATABASE {self.copy}")

    def restore(self, *flags):
        dump = client(self.server, "pg_dump", self.db.info.dbname, *flags)
        client(self.server, "psql", "-Xq", self.copy,
               input=dump.replace("CREATE SCHEMA public;", "")
               .replace("CREATE SCHEMA mvbt;", ""))

    def connect(self):
        return self.server.connect(self.copy)

    def assert_whole(self, copy):
        assert as_of(copy, self.early) == [(1, 0), (2, 0)]
        assert as_of(copy, self.late) == [(1, 1), (2, 0)]
        assert_unknown(copy, "2000-01-01")
        assert_present_is_known(copy)


@pytest.fixture
def original(server, db):
    made = []

    def make(**options):
        made.append(Original(server, db, **options))
        return made[0]

    yield make
    db.execute(f"DROP DATABASE {made[0].copy} (FORCE)")


ROWS_ALONE = ["--data-only", "--disable-triggers"]


@pytest.mark.parametrize("interval", [None, "1 month"])
@pytest.mark.parametrize("dumps", [
    [["-n", "public"]], [["--inserts", "--no-owner", "--no-acl"]],
    [["--schema-only"], ROWS_ALONE]], ids=["schema", "inserts", "apart"])
def test_it_survives(original, dumps, interval):
    source = original(interval=interval)
    for flags in dumps:
        source.restore(*flags)
    with source.connect() as copy:
        source.assert_whole(copy)
        restored = moment(copy)
        copy.execute("UPDATE t SET v = 2")
        source.assert_whole(copy)
        assert as_of(copy, restored) == [(1, 1), (2, 0)]


def test_rows_alone_replace_what_a_migration_knew(original):
    source = original()
    with source.connect() as copy:
        copy.execute("CREATE TABLE t (id int PRIMARY KEY, v int);"
                     "SELECT mvbt.enable_versioning('t')")
        source.restore(*ROWS_ALONE)
        source.assert_whole(copy)
        copy.execute("DELETE FROM t")
        source.assert_whole(copy)
        assert rows(copy, "TABLE mvbt.dumped_commits") == []


@pytest.mark.parametrize("interval, left_out", [
    (None, "t_history"), (None, "t_history_coverage"), (None, "t|t_history"),
    ("1 month", "t_history_2*"), ("1 month", "t_history_open")])
def test_without_all_its_rows_nothing_is_known(original, interval, left_out):
    source = original(interval=interval)
    source.restore(f"--exclude-table-data=({left_out})")
    with source.connect() as copy:
        for _ in range(2):
            assert_unknown(copy, source.early)
            assert_unknown(copy, source.late)
            with not_complete():
                copy.execute("SELECT mvbt.restore('t', %s)", [source.early])
            copy.execute("INSERT INTO t SELECT count(*) + 5, 0 FROM t")
        assert_present_is_known(copy)


@pytest.mark.parametrize("way", ["left out", "changed on the way"])
def test_without_the_tables_rows_the_present_is_unknown(original, way):
    source = original()
    with source.connect() as copy:
        if way == "left out":
            source.restore("--exclude-table-data=t")
        else:
            source.restore("--section=pre-data", "--section=data")
            copy.execute("UPDATE t SET v = 7 WHERE id = 2")
            source.restore("--section=post-data")
        restored = moment(copy)
        for _ in range(2):
            assert as_of(copy, source.early) == [(1, 0), (2, 0)]
            assert_unknown(copy, restored)
            copy.execute("INSERT INTO t VALUES (2, 8) ON CONFLICT (id)"
                         " DO UPDATE SET v = t.v + 1")
        assert_present_is_known(copy)


@pytest.mark.parametrize("dumps", [[[]], [["--schema-only"], ROWS_ALONE]])
def test_a_lapse_right_after_a_restore_is_a_gap(original, dumps):
    source = original()
    for flags in dumps:
        source.restore(*flags)
    with source.connect() as copy:
        each(copy, "ALTER TABLE t DISABLE TRIGGER ALL",
             "UPDATE t SET v = v + 1")
        during = moment(copy)
        each(copy, "UPDATE t SET v = v - 1",
             "ALTER TABLE t ENABLE TRIGGER ALL",
             "SELECT mvbt.sync_history('t')")
        assert_unknown(copy, during)
        source.assert_whole(copy)


def test_a_gap_and_a_backfill_come_along(original, db):
    source = original()
    db.execute("ALTER TABLE t DISABLE TRIGGER ALL")
    during = moment(db)
    each(db, "SELECT mvbt.sync_history('t')",
         "CREATE TABLE big AS SELECT generate_series(1, 9) AS id;"
         "ALTER TABLE big ADD PRIMARY KEY (id);"
         "SELECT mvbt.enable_versioning('big', backfill => false)")
    began = moment(db)
    db.execute("UPDATE big SET id = 0 WHERE id = 9")
    source.restore()
    with source.connect() as copy:
        assert_unknown(copy, during)
        source.assert_whole(copy)
        assert_unknown(copy, began, "big")
        copy.execute("CALL mvbt.backfill_history('big')")
        assert as_of(copy, began, "big") == [(i,) for i in range(1, 10)]


def test_an_owner_needs_no_usage_on_the_schema(original, db):
    source = original()
    [owner] = new_roles(db, "owner")
    db.execute(f"ALTER TABLE t OWNER TO {owner};"
               "REVOKE ALL ON SCHEMA public FROM PUBLIC")
    source.restore("--schema-only")
    source.restore(*ROWS_ALONE)
    with source.connect() as copy:
        copy.execute("UPDATE t SET v = 2")
        assert as_of(copy, source.late) == [(1, 1), (2, 0)]
        assert as_of(copy, moment(copy)) == [(1, 2), (2, 2)]


def test_partitions_may_be_loaded_after_their_parents_triggers(
        original, server, db, tmp_path):
    """A parallel restore orders only each relation's own rows and triggers."""
    source = original(interval="1 month")
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id);
        CREATE TABLE p_all PARTITION OF p DEFAULT; INSERT INTO p VALUES (1);
        SELECT mvbt.enable_versioning('p')""")
    before = moment(db)
    dump, order = tmp_path / "dump", tmp_path / "order"
    client(server, "pg_dump", "-Fc", "-f", dump, db.info.dbname)
    order.write_text("\n".join(sorted(
        client(server, "pg_restore", "-l", dump).splitlines(),
        key=lambda line: bool(re.search(
            "(TABLE DATA|TRIGGER) public (p_all|t_history_[^c])", line)))))
    client(server, "pg_restore", "-L", order, "--if-exists", "--clean",
           "-d", source.copy, dump)
    with source.connect() as copy:
        source.assert_whole(copy)
        assert as_of(copy, before, "p") == [(1,)]
        assert_present_is_known(copy, "p")


def test_a_restore_by_an_ordinary_role_gives_whole_readers(original, server,
                                                           db):
    source = original()
    [owner] = new_roles(db, "owner")
    db.execute(f"ALTER DATABASE {source.copy} OWNER TO {owner}")
    dump = client(server, "pg_dump", "-n", "public", "-Ox", db.info.dbname)
    client(server, "psql", "-Xq", "-U", owner, source.copy,
           input=dump.replace("CREATE SCHEMA public;", ""))
    with source.connect() as copy:
        source.assert_whole(copy)
        assert value(copy, "SELECT prosupport <> 0 FROM pg_proc"
                           " WHERE proname = 't_as_of'")
        copy.execute("ALTER EVENT TRIGGER mvbt_command_start DISABLE")
        with pytest.raises(errors.FeatureNotSupported):
            copy.execute("ALTER TABLE t ALTER v TYPE int USING 0")


def test_commits_come_along_without_one_of_their_tables(original, db):
    source = original()
    db.execute("CREATE SCHEMA s; CREATE TABLE s.u (id int PRIMARY KEY);"
               "SELECT mvbt.enable_versioning('s.u'); UPDATE t SET v = v + 1")
    source.restore("-N", "s")
    stamps = "SELECT stamp FROM mvbt.commits ORDER BY 1"
    with source.connect() as copy:
        assert rows(copy, stamps) == rows(db, stamps)


def test_a_role_that_may_read_all_tables_may_dump_them(original, server, db):
    source = original()
    [backup] = new_roles(db, "backup")
    db.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {backup}")
    source.restore("-U", backup)
    with source.connect() as copy:
        source.assert_whole(copy)
        assert value(copy, "SELECT count(*) FROM mvbt.commits") == 2
