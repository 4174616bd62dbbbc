"""Indexes that grew with their table, as versions were closed and added."""

from harness import histories
from harness.queries import rows, value

from . import Measured
from .versions import (ALL_KEYS, AT_A_TIME, BTREE, GIST_KEY, GIST_TIME, NOW,
                       ONE_KEY, OURS, SOME_KEYS, WORKS, Versions, Work)

KEYS = 5_000
VERSIONS = 100
CHANGES_A_COMMIT = 100

# SP-GiST would take several minutes to grow.
GROWN = Versions("grown", [GIST_KEY, GIST_TIME, BTREE])
CURRENT_WORKS = [
    Work("a key now", ONE_KEY, AT_A_TIME, False, 5000, since=NOW),
    Work("1% of keys now", SOME_KEYS, AT_A_TIME, False, 200, since=NOW),
    Work("all keys now", ALL_KEYS, AT_A_TIME, False, 3, since=NOW),
]


def growth(keys, indexes):
    """The statements that replay a ledger, with no VACUUM."""
    return [f"""
        SELECT setseed(0.25);
        CREATE TEMP TABLE changes AS
        SELECT *, lag(id) OVER (PARTITION BY key ORDER BY id) AS replaced
        FROM (SELECT *, row_number() OVER (ORDER BY valid_from)::int AS id
              FROM ({histories.ledger(keys, VERSIONS)}) AS history) AS numbered
        ORDER BY id;
        CREATE INDEX ON changes (id);
        CREATE TABLE grown (key int, period tstzrange, valid_from timestamptz,
                            valid_to timestamptz, amount int, id int UNIQUE);
        SET enable_seqscan = off""",
            *map(GROWN.create, indexes), f"""
        DO $$ DECLARE ids int[]; ends timestamptz[]; BEGIN
            FOR low IN 1..{keys * VERSIONS} BY {CHANGES_A_COMMIT} LOOP
                WITH batch AS (
                    SELECT * FROM changes
                    WHERE id >= low AND id < low + {CHANGES_A_COMMIT}),
                added AS (
                    INSERT INTO grown
                    SELECT key, tstzrange(valid_from, NULL), valid_from,
                           'infinity', amount, id FROM batch)
                SELECT array_agg(replaced), array_agg(valid_from)
                INTO ids, ends FROM batch;
                UPDATE grown
                SET valid_to = ends[array_position(ids, id)],
                    period = tstzrange(valid_from,
                                       ends[array_position(ids, id)])
                WHERE id = ANY (ids);
                COMMIT;
            END LOOP;
        END $$"""]


def run(bench):
    """Before VACUUM no page is all-visible, so no scan is index-only."""
    db = bench.db
    db.execute("CREATE EXTENSION btree_gist")
    bench.prepare(growth(bench.scaled(KEYS), [*OURS, *GROWN.peers]))
    heading = GROWN.survey(db, "Ledger grown by updates")
    db.execute("ANALYZE grown")
    for state, works in [
            ("before", [work for work in WORKS if not work.index_only]),
            ("after", WORKS)]:
        if state == "after":
            db.execute("VACUUM grown")
        bench.table(f"{heading}, {state} VACUUM")
        for work in [*works, *CURRENT_WORKS]:
            GROWN.race_work(bench, work, rounds=2,
                            target=1.2 if work.keys == ONE_KEY else 1)
        GROWN.race(bench, "size", GROWN.size, target=1, rounds=1)
        race_bulk_size(bench)


def race_bulk_size(bench):
    """Pages in use may be twice those of a fresh build, and the file three."""
    db, index = bench.db, OURS[0]
    with db.transaction(force_rollback=True):
        db.execute(f"CREATE INDEX bulk ON grown USING {index.definition}")
        bulk = value(db, "SELECT pg_relation_size('bulk')")
    [sizes] = rows(db, """
        SELECT count(*) FILTER (WHERE kind NOT IN ('free', 'retired')),
               count(*) FROM mvbt.pages(%s)""", [GROWN.relation(index)])
    for work, pages, most in zip(["pages in use", "file"], sizes, [2, 3]):
        bench.race(f"{work}, against a fresh build",
                   [Measured(index.name, lambda: pages * 8192, "B")],
                   [Measured("fresh build", lambda: bulk, "B")],
                   target=round(1 / most, 2))
