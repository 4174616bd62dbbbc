"""A random workload brings about every kind of split and merge."""

from collections import Counter

from harness.faults import tracing
from harness.marks import quick_and_long
from harness.trees import KEYS, each_method, insert

VACUUM = "VACUUM (INDEX_CLEANUP ON) t"


def on_both_levels(*names):
    return {f"{name} {where}"
            for name in names for where in ["below", "above"]}


# "Below" is among leaves, and "above" in the directory.
KINDS = {
    "mvbt": on_both_levels("version split", "key split", "merge",
                           "head split", "head's root split")
    | {"head becomes a run below", "minor merge below", "major merge below"},
    "sbtree": on_both_levels("split", "merge")
    | {"new run below", "fold below", "runs merge below"},
    "kbtree": on_both_levels("split", "split at the end", "merge",
                             "root grows") | {"root shrinks above"},
}
OPTIONS = {
    "mvbt": ["page_capacity = 10, head_pages = 4", "head_pages = 300"],
    "sbtree": ["page_rows = 16, pending_limit = 8", "page_rows = 6"],
    "kbtree": ["page_rows = 8", "page_rows = 4"],
}


def grow(db, rng, first):
    """Rows arrive at random or in order, and some are taken back."""
    with db.transaction():
        db.execute(insert(first, 800))
        with db.transaction(force_rollback=True):
            db.execute(insert(first + 800, 100))
        db.execute(f"""
            INSERT INTO t (id, k, label, since, until, amount)
            SELECT {first} + 1000 + n, {KEYS + first}, '', n, n + 9, 1
            FROM generate_series(1, 300) AS n""")
        db.execute(f"UPDATE t SET k = {rng.randrange(KEYS)}"
                   " WHERE random() < 0.05")
    for start in range(first + 1400, first + 2000, 200):
        db.execute(insert(start, 200))


def changes(db, rng, tree, first):
    """Each change in turn: the table grows, gets holes, and all but empties"""
    for offset in [0, 2000]:
        yield grow(db, rng, first + offset)
        db.execute(VACUUM)
    yield rng.choice([lambda: tree.compact(db),
                      lambda: db.execute("REINDEX INDEX i")])()
    # An sbtree merges nodes only while so few rows go that it isn't rebuilt.
    for size in [4, 20, 10, 20]:
        db.execute(f"""DELETE FROM t WHERE ctid IN (
                           SELECT ctid FROM t ORDER BY ctid LIMIT {size})""")
        db.execute(VACUUM)
    yield
    for key in rng.sample(range(KEYS), 4):
        db.execute(f"DELETE FROM t WHERE k = {key}")
        db.execute(VACUUM)
    yield
    db.execute("DELETE FROM t WHERE random() < 0.995")
    yield db.execute(VACUUM)


@each_method
@quick_and_long("rounds", 2, 40)
def test_every_kind_occurs_and_answers_stay_right(db, rng, tree, rounds):
    db.execute("SELECT setseed(%s)", [rng.random()])
    tree.create(db)
    with tracing(db, "reshaping") as names:
        for turn in range(rounds):
            options = OPTIONS[tree.method][turn % 2]
            db.execute(f"ALTER INDEX i SET ({options})")
            for _ in changes(db, rng, tree, turn * 4000):
                tree.verify(db, rng)
    counts = Counter(
        f"{name} {'below' if level == '0' else 'above'}"
        for name, level in (each.split(", level ") for each in names))
    print(dict(sorted(counts.items())))
    assert set(counts) == KINDS[tree.method]
