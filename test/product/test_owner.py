"""A database's owner needs a superuser only to install, and for key types."""

import re

import pytest
from psycopg import errors

from harness import ROOT
from harness.manual import run_examples
from harness.queries import rows, value

# What a superuser has to do, where a page does it
FOR_SUPERUSERS = re.compile(
    r"CREATE EXTENSION mvbt;\n|SELECT mvbt\.add_key_type.*\n"
    r"|SET mvbt\.testing.*\n|VACUUM FULL pg_statistic;\nCHECKPOINT;\n")
PAGES = ["README.md", *(f"docs/{name}.md" for name in [
    "getting-started", "choosing", "mvbt", "sbtree", "aggregates", "kbtree",
    "inspect", "operations", "from-gist", "versioning", "versioning-recipes"])]


@pytest.fixture
def owner(server, db):
    """The name of an ordinary role that owns this test's database."""
    name = f"owner_of_{db.info.dbname}"
    db.execute(f"CREATE ROLE {name} LOGIN;"
               f"ALTER ROLE {name} SET mvbt.testing = on;"
               f"ALTER DATABASE {db.info.dbname} OWNER TO {name}")
    return name


@pytest.mark.parametrize("page", PAGES)
def test_the_manual_works_for_the_owner(server, db, owner, page):
    run_examples(server, db.info.dbname, ROOT / page, owner, FOR_SUPERUSERS)
    assert rows(db, "SELECT DISTINCT tableowner FROM pg_tables"
                    " WHERE schemaname = 'public'") == [(owner,)]


def test_what_the_examples_leave_out(server, connect, owner):
    db = connect(owner)
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, p int4range, v int);
        CREATE INDEX m ON t USING mvbt (id, p);
        CREATE INDEX s ON t USING sbtree (p) INCLUDE (v);
        CREATE INDEX k ON t USING kbtree (v, id);
        INSERT INTO t VALUES (1, '[1,5)', 10);
        SELECT mvbt.enable_versioning('t')""")
    db.execute("REINDEX TABLE CONCURRENTLY t")
    db.execute("ALTER TABLE t ADD note text, ALTER v TYPE bigint")
    db.execute("VACUUM t, t_history")
    for index in "msk":
        assert value(db, f"""
            SELECT rows FROM mvbt.stats('{index}'), mvbt.verify('{index}')
            WHERE mvbt.draw('{index}') LIKE '<svg%'
              AND EXISTS (SELECT FROM mvbt.pages('{index}'))""") == 1
    db.execute("SELECT mvbt.compact('s')")
    assert value(db, "SELECT rows FROM mvbt.structure('m')") == 1

    db.execute("""CREATE TABLE old AS SELECT 1 AS id, 5::bigint AS v,
                  now() - interval '2 days' AS since, now() AS until""")
    assert value(
        db, "SELECT mvbt.import_history('t', 'old', 'since', 'until')") == 1
    assert value(db, "SELECT v FROM t_as_of(now() - interval '1 day')") == 5
    assert value(db, "SELECT count(*) FROM mvbt.commits") > 0
    assert "t_history" in server.run("pg_dump", "-U", owner, db.info.dbname)
    db.execute("SELECT mvbt.disable_versioning('t'); DROP TABLE t, t_history")


def test_a_key_type_takes_a_superuser(connect, db, owner):
    own = connect(owner)
    own.execute("CREATE EXTENSION citext;"
                "CREATE TABLE t (k citext, p int4range)")
    with pytest.raises(errors.InsufficientPrivilege):
        own.execute("SELECT mvbt.add_key_type('citext')")
    db.execute("SELECT mvbt.add_key_type('citext')")
    own.execute("CREATE INDEX ON t USING mvbt (k, p)")
