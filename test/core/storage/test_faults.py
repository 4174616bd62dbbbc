"""An error, and a crash, after each step of each change that takes several.

Every trial begins with the same table, so the steps come in the same order.
"""

from harness.faults import (crash_at, fail_at, one_of_each, steps_of,
                            without_repeats)
from harness.marks import quick_and_long
from harness.queries import rows
from harness.trees import each_tree, insert

TRIALS_A_CRASH = 10
VACUUM = "VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) {t}"
NEW_XID = "SELECT pg_current_xact_id()"
THIN_OUT = "DELETE FROM {t} WHERE k BETWEEN 5 AND 30 OR id % 3 = 0"

# What comes first, and the work that is to fail
SCENES = {
    # Splits, a new head, a run, a merge of runs, a fold
    "insert": ([], [insert(101, 500, "{t}")]),
    # Dead versions that leaves shed
    "update": ([f"UPDATE {{t}} SET amount = {n}, id = -id WHERE k < 9"
                for n in range(3)],
               ["UPDATE {t} SET amount = 9, id = -id WHERE k < 9"] * 3),
    # Removal, merging and deletion of pages, and their retirement
    "vacuum": ([insert(101, 150, "{t}"), THIN_OUT], [VACUUM]),
    "vacuum a few": (["DELETE FROM {t} WHERE id % 40 = 0"], [VACUUM]),
    "compact": ([insert(101, 150, "{t}"), THIN_OUT],
                ["SELECT mvbt.compact('{t}_i')"]),
    # Retired pages become free, and are taken again.
    "reuse": ([THIN_OUT, VACUUM, NEW_XID],
              [VACUUM, NEW_XID, VACUUM, insert(1001, 100, "{t}")]),
    "rebuild": ([], ["REINDEX INDEX {t}_i"]),
}


class Trial:
    """One table, brought to where a scene's work begins."""

    def __init__(self, db, tree, scene, table):
        self.tree, self.table, self.index = tree, table, f"{table}_i"
        before, self.statements = SCENES[scene]
        db.execute("SELECT setseed(0)")
        tree.create(db, 100, table=table, index=self.index)
        self.run(db, *before)

    def run(self, db, *statements):
        for statement in statements:
            db.execute(statement.format(t=self.table))

    def work(self, db):
        return lambda: self.run(db, *self.statements)

    def check(self, db, rng):
        self.tree.check(db, rng, self.table, self.index)
        db.execute(f"SELECT mvbt.verify('{self.index}')")

    def finish(self, db):
        """Count the pages that outlast all rows; the rest are in the map."""
        self.run(db, "DELETE FROM {t}", *[NEW_XID, VACUUM] * 3)
        pages = rows(db, f"""
            SELECT kind, pg_freespace('{self.index}', block) > 0
            FROM mvbt.pages('{self.index}')""")
        assert ("free", False) not in pages
        self.run(db, "DROP TABLE {t}")
        return sum(kind != "free" for kind, _ in pages)

    def go_on(self, db, other, rng, least_pages):
        """The index is right, takes more work, and has lost no page."""
        self.check(other, rng)
        # Whoever comes next must cope with what is left: each has its turn.
        chores = [(db, insert(2001, 100, "{t}")), (other, VACUUM),
                  (other, insert(3001, 100, "{t}"))]
        for session, statement in rng.sample(chores, len(chores)):
            self.run(session, statement)
        db.execute(f"SELECT mvbt.verify('{self.index}')")
        assert self.finish(db) <= least_pages


def scenes(tree):
    return [name for name in SCENES if name != "compact" or tree.compacts]


def rehearse(db, tree, scene, rng, most):
    """The steps to fail at, and the pages that an unharmed index keeps."""
    db.execute("CREATE EXTENSION IF NOT EXISTS pg_freespacemap")
    trial = Trial(db, tree, scene, "unharmed")
    names = steps_of(db, trial.work(db))
    assert len(names) >= 3
    chosen = without_repeats(names)
    if most:
        chosen = one_of_each(names)
        chosen = rng.sample(chosen, min(most, len(chosen)))
    print(f"{scene}: {len(chosen)} of {len(names)} steps")
    return chosen, trial.finish(db)


@each_tree
@quick_and_long("most", 2, None)
def test_an_error_after_each_step(connect, db, rng, tree, most):
    other = connect()
    for scene in scenes(tree):
        steps, least_pages = rehearse(db, tree, scene, rng, most)
        for step in steps:
            print(step, end=" ")
            trial = Trial(db, tree, scene, "t")
            fail_at(db, step, trial.work(db))
            trial.go_on(db, other, rng, least_pages)


@each_tree
@quick_and_long("most", 1, None)
def test_a_crash_after_each_step(new_server, rng, tree, most):
    """One crash serves several trials.

    An error writes nothing more to an index, so the WAL of those that ended in
    one stops at their step too, and recovery has nothing else to go by.
    """
    server = new_server(autovacuum="off", checkpoint_timeout="1d")
    with server.connect() as db:
        cases = [(scene, step, least_pages) for scene in scenes(tree)
                 for steps, least_pages in [
                     rehearse(db, tree, scene, rng, most)] for step in steps]
    for first in range(0, len(cases), TRIALS_A_CRASH):
        batch = cases[first:first + TRIALS_A_CRASH]
        db, trials = server.connect(), []
        for n, (scene, step, _) in enumerate(batch, 1):
            trials.append(Trial(db, tree, scene, f"t{n}"))
            if n < len(batch):
                fail_at(db, step, trials[-1].work(db))
            else:
                crash_at(server, db, step, trials[-1].work(db))
        with server.connect() as db, server.connect() as other:
            for trial, (scene, step, least_pages) in zip(trials, batch):
                print(scene, step, end=", ")
                trial.go_on(db, other, rng, least_pages)
