"""The manual's examples of versioning run, and its recipes work."""

import re

import pytest

from harness import ROOT
from harness.manual import examples
from harness.queries import rows, value


def recipes(page, start=""):
    return [block for block in examples(ROOT / "docs" / page)
            if block.startswith(start)]


def run_recipe(db, block):
    for statement in re.split(r";[^\n]*\n", block)[:-1]:
        db.execute(statement)


@pytest.mark.parametrize("page, start", [
    ("versioning.md", ""), ("versioning-recipes.md", ""),
    ("versioning-application.md", ""),
    ("versioning-peers.md", "-- from a ")])
def test_the_examples_of_the_manual_run(db, page, start):
    blocks = recipes(page, start)
    assert blocks
    for block in blocks:
        run_recipe(db, block)
    assert rows(db, "SELECT problem FROM mvbt.versioned_tables,"
                    " mvbt.verify_history(tbl)") == []
    assert value(db, "SELECT count(*) FROM mvbt.versioned_tables") > 0


def test_a_history_from_periods_answers_as_periods_did(db, rng):
    if not value(db, "SELECT count(*) FROM pg_available_extensions"
                     " WHERE name = 'periods'"):
        pytest.skip("the periods extension is not installed")
    db.execute("""
        CREATE EXTENSION periods CASCADE;
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t VALUES (0, 0);
        SELECT periods.add_system_time_period('t');
        SELECT periods.add_system_versioning('t')""")
    for _ in range(60):
        db.execute(rng.choice([
            "INSERT INTO t VALUES (%s, 0) ON CONFLICT DO NOTHING",
            "UPDATE t SET v = v + 1 WHERE id <= %s",
            "DELETE FROM t WHERE id = %s"]), [rng.randrange(6)])
    times = rows(db, """
        SELECT DISTINCT at + shift * interval '1 microsecond'
        FROM t_with_history, generate_series(-1, 0) shift,
             unnest(ARRAY[system_time_start, system_time_end]) at
        WHERE isfinite(at)""")
    answers = [rows(db, "SELECT id, v FROM t__as_of(%s) ORDER BY id", at)
               for at in times]

    [recipe] = recipes("versioning-peers.md", "-- from periods")
    run_recipe(db, recipe.replace("accounts", "t"))
    assert len(times) > 20
    assert answers == [rows(db, "SELECT * FROM t_as_of(%s) ORDER BY id", at)
                       for at in times]
