"""System versioning as Django and PgBouncer use it."""

import importlib.util
import shutil
import subprocess
import sys

import psycopg
import pytest

from harness import ROOT
from harness.queries import rows, value, wait_until


@pytest.fixture
def manage(db, server):
    if not all(map(importlib.util.find_spec, ["django", "psycopg2"])):
        pytest.skip("Django and psycopg2 are not installed")

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, "-B", "-m", "django", *arguments,
             "--settings=settings"],
            cwd=ROOT / "test" / "django_shop", text=True, capture_output=True,
            env={**server.environment(), "PGDATABASE": db.info.dbname})
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stderr

    return run


def test_django_migrates_forwards_and_back(db, manage):
    def history():
        return [each for [each] in rows(db, """
            SELECT to_jsonb(h) - 'id' - 'sys_from' - 'sys_to'
            FROM shop_product_history h ORDER BY sys_from""")]

    manage("migrate", "shop", "0001")
    db.execute("INSERT INTO shop_product (name, colour) VALUES ('a', 'red')")
    manage("migrate")
    db.execute("UPDATE shop_product SET title = 'b', price = 6")
    assert history() == [
        {"title": "a", "price": 5, "sys_kept_1_colour": "red"},
        {"title": "b", "price": 6, "sys_kept_1_colour": None}]
    assert rows(db, "SELECT tbl::text FROM mvbt.versioned_tables ORDER BY 1"
                ) == [("shop_product",), ("shop_product_tags",), ("shop_tag",)]
    manage("migrate", "shop", "0001")
    assert history() == [
        {"name": "a", "colour": None,
         "sys_kept_1_colour": "red", "sys_kept_1_price": 5},
        {"name": "b", "colour": None,
         "sys_kept_1_colour": None, "sys_kept_1_price": 6}]
    manage("migrate", "shop", "zero")
    assert len(history()) == 2
    manage("migrate")
    assert history() == []
    assert value(db, "SELECT count(*) FROM shop_product_history_old") == 2


def test_django_runs_its_tests(manage):
    assert "Ran 3 tests" in manage("test", "--noinput")


@pytest.fixture
def pooled(db, server):
    """pooled() connects through PgBouncer, which has one server connection."""
    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
    if program is None:
        pytest.skip("PgBouncer is not installed")
    settings = server.dir / "pgbouncer.ini"
    settings.write_text(f"""
[databases]
pool = host={server.dir} port=5432 dbname={db.info.dbname} user=postgres
[pgbouncer]
unix_socket_dir = {server.dir}
listen_port = 6432
auth_type = any
pool_mode = transaction
default_pool_size = 1
""")
    as_user = ["--user", server.user.pw_name] if server.user else []
    with subprocess.Popen([program, "-q", *as_user, settings]) as pooler:
        try:
            wait_until((server.dir / ".s.PGSQL.6432").exists, "it listens")
            yield lambda: psycopg.connect(
                host=str(server.dir), port=6432, dbname="pool",
                user="postgres", autocommit=True, prepare_threshold=None)
        finally:
            pooler.terminate()


def test_no_other_client_of_a_pool_sees_the_past(db, pooled):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v text);
        INSERT INTO t VALUES (1, 'then');
        CREATE FUNCTION cached() RETURNS text LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT v FROM t); END';
        SELECT mvbt.enable_versioning('t')""")
    then = value(db, "SELECT now()")
    db.execute("UPDATE t SET v = 'now'")

    look = "SELECT v, cached(), pg_backend_pid() FROM t"
    with pooled() as traveller, pooled() as other:
        backend = value(other, "SELECT pg_backend_pid()")
        for ending in ["COMMIT", "ROLLBACK", "SELECT 1 / 0"]:
            traveller.execute("BEGIN")
            traveller.execute("SELECT mvbt.travel_to(%s)", [then])
            assert rows(traveller, look) == [("then", "then", backend)]
            try:
                traveller.execute(ending)
            except psycopg.errors.DivisionByZero:
                traveller.execute("ROLLBACK")
            assert rows(other, look) == [("now", "now", backend)]
