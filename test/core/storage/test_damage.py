"""A damaged page gives index_corrupted, never a crash or an endless loop."""

import struct
from functools import partial

import pytest
from psycopg import errors

from harness.damage import HEADER, PAGE, TAG, attempt, garble, rewrite_pages
from harness.marks import quick_and_long
from harness.queries import scanning
from harness.trees import TREES, each_tree, insert

FIRST_TREE_BLOCK = 3
VERSION_AT = HEADER + 4


def scribble(pages, rng):
    garble(rng.choice([pages[0], *rng.choices(pages[FIRST_TREE_BLOCK:], k=5)]),
           rng)


def scribble_everywhere(pages, rng):
    for _ in range(len(pages) // 4):
        scribble([pages[-1], *pages[1:]], rng)


def fill_with_noise(pages, rng):
    page = rng.choice(pages[FIRST_TREE_BLOCK:])
    page[HEADER:-TAG] = rng.randbytes(PAGE - HEADER - TAG)


def misplace(pages, rng):
    """One page's bytes in another's place, which may close a cycle."""
    source, target = rng.sample(pages[FIRST_TREE_BLOCK:], 2)
    target[:] = source


def zero(pages, rng):
    rng.choice(pages[FIRST_TREE_BLOCK:])[:] = bytes(PAGE)


def truncate(pages, rng):
    del pages[rng.randrange(1, len(pages)):]


def damage(server, harms, rng):
    """Apply a harm to the file of each index, while the server is down."""
    rewrite_pages(server, {index: partial(harm, rng=rng)
                           for index, harm in harms.items()})


@each_tree
@quick_and_long("copies", 24, 300)
def test_random_damage(new_server, rng, tree, copies):
    server = new_server(autovacuum="off", statement_timeout="20s")
    with server.connect() as db:
        db.execute("SELECT setseed(%s)", [rng.random()])
        for n in range(copies):
            tree.create(db, 500, table=f"t{n}", index=f"i{n}")
            db.execute(insert(501, 300, f"t{n}"))
    kinds = [scribble, scribble_everywhere, scribble, scribble_everywhere,
             fill_with_noise, misplace, zero, truncate]
    harms = {f"i{n}": kinds[n % len(kinds)] for n in range(copies)}
    damage(server, harms, rng)

    noticed = 0
    with server.connect() as db:
        for n in range(copies):
            print(f"i{n}: {harms[f'i{n}'].__name__}")
            noticed += attempt(db, f"SELECT mvbt.verify('i{n}')")
            for scan in tree.scans:
                with scanning(db, scan):
                    for query in tree.questions(rng, f"t{n}"):
                        attempt(db, query)
            attempt(db, insert(1000, 400, f"t{n}"))
            attempt(db, f"DELETE FROM t{n} WHERE id % 2 = 0")
            attempt(db, f"VACUUM t{n}")
            if tree.compacts:
                attempt(db, f"SELECT mvbt.compact('i{n}')")
            db.execute(f"REINDEX INDEX i{n}")
            db.execute(f"SELECT mvbt.verify('i{n}')")
    assert noticed >= copies / 3


def open_damaged(new_server, harm, rng):
    """A session on a server with such tables t0, t1, ... and indexes"""
    server = new_server(autovacuum="off")
    with server.connect() as db:
        for n, tree in enumerate(TREES):
            tree.create(db, 100, table=f"t{n}", index=f"i{n}")
    damage(server, {f"i{n}": harm for n in range(len(TREES))}, rng)
    return server.connect()


def test_a_file_with_only_its_metapage(new_server, rng):
    def cut(pages, rng):
        del pages[1:]

    with open_damaged(new_server, cut, rng) as db:
        for n, tree in enumerate(TREES):
            for scan in tree.scans:
                with scanning(db, scan):
                    assert attempt(
                        db, tree.query(tree.conditions[2], 0, 0, f"t{n}"))


def test_an_unknown_format_is_refused(new_server, rng):
    def from_the_future(pages, rng):
        struct.pack_into("I", pages[0], VERSION_AT, 9999)

    with open_damaged(new_server, from_the_future, rng) as db:
        for n, tree in enumerate(TREES):
            with pytest.raises(errors.Error, match="version 9999") as refusal:
                db.execute(insert(1000, 1, f"t{n}"))
            assert "REINDEX" in refusal.value.diag.message_hint
            db.execute(f"REINDEX INDEX i{n}")
            tree.check(db, rng, f"t{n}", f"i{n}")
