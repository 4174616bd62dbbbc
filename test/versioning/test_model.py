"""Versioning against a model that keeps a copy of each table at each commit.

MODEL_ONLY and MODEL_SKIP narrow the runs to some steps, checks and features
of the schema, so that one fault does not hide another.  For example:

    MODEL_ONLY=writes,undo,as_of MODEL_SKIP=1.1,counter_triggers

A failure prints its kind, its seed and a script for psql.  The seed "7/2" is
run 2 under --seed 7.  An unknown name gives a list of the known ones.
"""

import os

import pytest

from harness import past

QUICK, LONG = 4, 60


@pytest.mark.parametrize("number, length", [
    *[(number, 50) for number in range(QUICK)],
    *[pytest.param(number, 150, marks=pytest.mark.soak)
      for number in range(QUICK, QUICK + LONG)]])
def test_the_past_is_what_the_tables_were(new_server, request, number, length):
    selection = past.Selection(os.environ.get("MODEL_ONLY", ""),
                               os.environ.get("MODEL_SKIP", ""))
    seed = f"{request.config.getoption('seed')}/{number}"
    past.run(new_server(autovacuum="off"), seed, length, selection)
