"""Dump and restore, and pg_upgrade, keep every index."""

import os

from harness import Installation
from harness.copies import Upgraded
from harness.queries import rows
from harness.trees import check_all, create_all

DEFINITIONS = """SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'
                 ORDER BY indexname"""


def test_dump_and_restore(new_server, rng):
    server = new_server()
    with server.connect() as db:
        create_all(db)
        db.execute("CREATE DATABASE restored TEMPLATE template0")
        definitions = rows(db, DEFINITIONS)
    server.run("pg_dump", "--format=custom", "--file=dump")
    for way in [["--jobs=2"], ["--clean", "--single-transaction"]]:
        server.run("pg_restore", "--dbname=restored", "--exit-on-error", *way,
                   "dump")
        with server.connect("restored") as db:
            assert rows(db, DEFINITIONS) == definitions
            check_all(db, rng)


def test_pg_upgrade(installation, new_server, rng):
    """From the server that OLD_PG_CONFIG names, or else from this one."""
    old_config = os.environ.get("OLD_PG_CONFIG", installation.pg_config)
    with Installation(old_config) as old_installation:
        old = new_server(source=old_installation)
        with old.connect() as db:
            create_all(db)
            definitions = rows(db, DEFINITIONS)
        new = new_server(Upgraded, old=old)
    with new.connect() as db:
        assert rows(db, DEFINITIONS) == definitions
        check_all(db, rng)
