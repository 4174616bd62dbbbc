"""Damaged pages of every kind go through all that reads them, under ASan.

The tables are temporary, since their buffers can be fenced and changed in
place.  test_damage.py damages files.
"""

import re
import struct
from collections import Counter, defaultdict
from dataclasses import replace

import psycopg
import pytest

from harness.damage import HEADER, PAGE, TAG, attempt, garble
from harness.queries import SCANS, rows, value
from harness.sanitized import Sanitized
from harness.trees import COLUMNS, TREES, insert

pytestmark = pytest.mark.soak

[RANGE, PAIR, SBTREE, KBTREE] = TREES
# An index, and the type of the amounts under it
SHAPES = {
    "mvbt-range": (RANGE, "int"),
    "mvbt-pair": (PAIR, "int"),
    "mvbt-text": (replace(PAIR, definition="mvbt (label, k, since, until)",
                          small_pages="page_capacity = 10, head_pages = 8",
                          result="label"), "int"),
    "sbtree": (SBTREE, "int"),
    "sbtree-numeric": (replace(SBTREE, definition=(
        "sbtree (k, label, period) INCLUDE (amount)")), "numeric(9, 2)"),
    "sbtree-float": (replace(SBTREE, small_pages="pending_limit = 8"),
                     "float8"),
    "kbtree": (KBTREE, "int"),
    "kbtree-full": (replace(KBTREE, small_pages="page_rows = 300"), "int"),
}
INSPECTIONS = ["stats", "pages", "draw"]
READS_A_TABLE = 5


@pytest.fixture(scope="module")
def sanitized():
    with Sanitized() as made:
        if "--enable-cassert" in made.config("configure"):
            pytest.skip("with assertions, the server writes over the fences")
        yield made


def open_fenced(server):
    db = server.connect()
    db.execute("""
        CREATE OR REPLACE FUNCTION fence_pages() RETURNS int
            AS 'fences' LANGUAGE c;
        CREATE OR REPLACE FUNCTION swap_page(regclass, int, bytea)
            RETURNS bytea AS 'fences' LANGUAGE c;
        CREATE TEMP TABLE first AS SELECT 1""")
    assert value(db, "SELECT fence_pages()") > 0
    return db


def grow(db, rng, tree, amounts):
    """Make an index with pages of all kinds, and list its blocks by kind."""
    db.execute(f"""
        SELECT setseed({rng.random()}); DROP TABLE IF EXISTS t;
        CREATE TEMP TABLE t ({COLUMNS.replace("amount int",
                                              f"amount {amounts}")});
        {insert(1, 400)}; {tree.create_index()};
        DELETE FROM t WHERE id % 30 = 0""")
    db.execute("VACUUM (INDEX_CLEANUP ON) t")
    db.execute(f"{insert(401, 60)}; DELETE FROM t WHERE id % 150 = 1")
    blocks = defaultdict(list)
    for block, kind in rows(db, """
            SELECT block, concat(kind, ' ', least(level, 2))
            FROM mvbt.pages('i') WHERE kind <> 'gate'"""):
        blocks[kind].append(block)
    return blocks


def swap(db, block, page=None):
    return bytearray(value(db, "SELECT swap_page('i', %s::int, %s)",
                           [block, page]))


def harm(db, rng, block, others):
    """Damage a page, and return what it was."""
    page, chance = swap(db, block), rng.random()
    if chance < 0.75 and any(page):
        garble(page, rng)
    elif chance < 0.8:
        # pd_lower or pd_upper
        struct.pack_into("H", page, rng.choice([12, 14]), rng.randrange(PAGE))
    elif chance < 0.85:
        # The chain or the right link
        struct.pack_into("I", page, PAGE - TAG + rng.choice([4, 8]),
                         rng.choice([block, rng.choice(others)]))
    elif chance < 0.92:
        page = swap(db, rng.choice(others))
    else:
        at = rng.randrange(HEADER, 200)
        length = rng.choice([4, 8, 64, PAGE - TAG - at])
        page[at:at + length] = rng.choice([rng.randbytes(length),
                                           bytes(length), b"\xff" * length])
    return swap(db, block, page)


def reads(rng, tree):
    """The values stay in the server: damaged text may not be UTF-8."""
    def whole(query):
        return f"SELECT max(octet_length(q::text)) FROM ({query}) AS q"

    yield "SELECT mvbt.verify('i')"
    yield whole(f"SELECT mvbt.{rng.choice(INSPECTIONS)}('i')")
    for query in [*tree.questions(rng), *rng.sample(tree.specialties, 2)]:
        scan = SCANS[rng.choice(tree.scans)]
        yield "".join(f"SET LOCAL {name} = {setting}; "
                      for name, setting in scan.items()) + whole(query)


def writes(rng, tree):
    chores = [insert(1000, 150), "VACUUM (INDEX_CLEANUP ON) t",
              "UPDATE t SET id = -id WHERE id % 9 = 0",
              "DELETE FROM t WHERE id % 2 = 0 OR k < 20",
              "VACUUM (INDEX_CLEANUP ON) t"]
    chores += ["SELECT mvbt.compact('i')"] * tree.compacts
    return rng.sample(chores, len(chores))


def fuzz_a_table(db, rng, tree, amounts, tried, noticed):
    """Several pages in turn are read damaged, and the last is written too."""
    blocks = grow(db, rng, tree, amounts)
    for left in reversed(range(READS_A_TABLE)):
        kind = min(sorted(blocks), key=tried.__getitem__)
        block = rng.choice(blocks[kind])
        tried[kind] += 1
        sound = harm(db, rng, block, blocks[rng.choice([kind, *blocks])])
        noticed[kind] += any([attempt(db, each) for each in reads(rng, tree)])
        if left:
            swap(db, block, sound)
    for statement in writes(rng, tree):
        attempt(db, statement)


def recover(server, offset):
    """Wait out a crash, and say where it was."""
    server.wait_for_restart(offset)
    return " < ".join(re.findall(r"#\d .* in (\S+ \S+)",
                                 server.log_since(offset))[:5])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("tables", [10, 200], ids=["brief", "long"])
def test_fuzzed_pages(sanitized, new_server, rng, shape, tables):
    server = new_server(source=sanitized, autovacuum="off",
                        statement_timeout="30s")
    db = open_fenced(server)
    tried, noticed, faults = Counter(), Counter(), Counter()
    for _ in range(tables):
        offset = server.log.stat().st_size
        try:
            fuzz_a_table(db, rng, *SHAPES[shape], tried, noticed)
        except psycopg.Error as error:
            faults[recover(server, offset) if db.closed else
                   f"{error} at {error.diag.source_function}"] += 1
            db = open_fenced(server) if db.closed else db
    print(f"damaged {dict(tried)}, reported {dict(noticed)}")
    assert not faults, "\n".join(faults)
    assert noticed.total() >= tried.total() / 4
