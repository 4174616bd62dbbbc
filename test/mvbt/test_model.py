"""Random histories of every type: the mvbt index against a sequential scan."""

from collections import Counter

import pytest

from harness.models.mvbt import Model
from harness.models.values import KEYS, TIMES
from harness.queries import value

EVENTS = """
    SELECT json_build_object(
        'version splits', coalesce(sum(version_splits), 0),
        'key splits', coalesce(sum(key_splits), 0),
        'merges', coalesce(sum(merges), 0),
        'deep', count(*) FILTER (WHERE height >= 2))
    FROM mvbt.structure('i')"""


def live_through(model, steps, batch, questions):
    """Change the table at random, with questions after each change.

    Returns the kinds of restructuring that were seen.
    """
    db, rng = model.db, model.rng

    def in_savepoints():
        with db.transaction():
            model.insert(batch // 2)
            with db.transaction(force_rollback=True):
                model.insert(batch // 2)
                model.delete()
                model.check(1)
            model.update()
            model.check(1)

    def run(statement):
        return lambda: db.execute(statement)

    changes = [in_savepoints, model.update, model.delete, model.delete,
               run("VACUUM t"), run("VACUUM (INDEX_CLEANUP ON, ANALYZE) t"),
               run("SELECT mvbt.compact('i')"), run("REINDEX INDEX i")]
    model.insert(rng.choice([0, 3 * batch]))
    model.create_index()
    found, events = 0, Counter()
    for _ in range(steps):
        model.insert(batch)
        rng.choice(changes)()
        model.insert(batch // 5)
        found += model.check(questions)
        db.execute("SELECT mvbt.verify('i')")
        events |= Counter(value(db, EVENTS))
    assert found >= steps * questions / 10, "too few questions found a row"
    return events


def require_type(db, type):
    if "icu" in type and not value(
            db, "SELECT count(*) FROM pg_collation"
                " WHERE collname = 'en-x-icu'"):
        pytest.skip("the server has no ICU")


@pytest.mark.parametrize("pair", [False, True], ids=["range", "pair"])
@pytest.mark.parametrize("time", TIMES)
def test_each_time_type(db, rng, time, pair):
    keys = rng.choice([[], ["int4"], ["int4"], ["int8", "text"]])
    model = Model(db, rng, keys, time, pair, rows=2000, capacity=10)
    events = live_through(model, steps=8, batch=100, questions=10)
    assert set(events) == {"version splits", "key splits", "merges", "deep"}


@pytest.mark.parametrize("key", KEYS)
def test_each_key_type(db, rng, key):
    require_type(db, key)
    model = Model(db, rng, [key], rng.choice(list(TIMES)), rng.random() < 0.5,
                  rows=600, capacity=12)
    live_through(model, steps=2, batch=80, questions=10)


@pytest.mark.soak
@pytest.mark.parametrize("number", range(60))
def test_random_schema(db, rng, number):
    keys = rng.sample(list(KEYS), rng.choice([0, 1, 1, 2, 3]))
    for key in keys:
        require_type(db, key)
    model = Model(db, rng, keys, rng.choice(list(TIMES)), rng.random() < 0.5,
                  rows=20_000, capacity=rng.choice([10, 11, 16, 40, 300]))
    live_through(model, steps=30, batch=400, questions=12)
