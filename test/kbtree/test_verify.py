"""mvbt.verify names the rule that a fault planted in a kbtree breaks."""

import struct

import pytest
from psycopg import errors

from harness.damage import PAGE, rewrite_pages

ROOT = 3
UPPER_AT, LEFT_AT, KILLS_AT, TIERS_AT, LEVEL_AT = 14, 24, 94, 96, PAGE - 3
BASE, CODES = ("<q", 0), ("<H", 10)


def tier(page, column, field, new=None):
    form, offset = field
    at = TIERS_AT + 16 * column + offset
    if new is not None:
        struct.pack_into(form, page, at, new)
    return struct.unpack_from(form, page, at)[0]


def leaves(pages):
    """After a build they lie in the file in order."""
    return [page for page in pages[ROOT:] if page[LEVEL_AT] == 0]


def repeat_a_prefix(pages):
    page = leaves(pages)[0]
    page[tier(page, 0, CODES) + 1] = page[tier(page, 0, CODES)]


def span_pages_without_a_lift(pages):
    page = leaves(pages)[1]
    tier(page, 0, BASE, tier(page, 0, BASE) - 1)


def swap_two_rows(pages):
    page = leaves(pages)[0]
    at = tier(page, 1, CODES)
    page[at], page[at + 1] = page[at + 1], page[at]


def misdirect_a_left_link(pages):
    leaves(pages)[2][LEFT_AT] += 1


def shift_the_separators(pages):
    tier(pages[ROOT], 0, BASE, tier(pages[ROOT], 0, BASE) - 1)


def shift_the_values(pages):
    page = leaves(pages)[-1]
    tier(page, 1, BASE, tier(page, 1, BASE) + 1)


def kill_a_live_row(pages):
    page, at = leaves(pages)[0], PAGE - 32
    for field in [UPPER_AT, KILLS_AT]:
        struct.pack_into("<H", page, field, at)
    page[at] = 1


def stack_roots(pages):
    """The root has one child; put nine more such pages above it."""
    for _ in range(9):
        pages.append(bytearray(pages[ROOT]))
        pages[ROOT][LEVEL_AT] += 1
        tier(pages[ROOT], 3, BASE, len(pages) - 1)


FAULTS = {
    repeat_a_prefix: "no page may store a prefix twice",
    span_pages_without_a_lift: "must be lifted above them",
    swap_two_rows: "rows must rise to its high key",
    misdirect_a_left_link: "siblings must name each other",
    shift_the_separators: "high key must be the next separator",
    shift_the_values: "must hold its row's values",
    kill_a_live_row: "must not be killed",
    stack_roots: r"at most log N \+ k",
}


def test_planted_faults(new_server):
    server = new_server(autovacuum="off")
    with server.connect() as db:
        for fault in FAULTS:
            name = fault.__name__
            # Four leaves, each with two values of a
            db.execute(f"""
                CREATE TABLE t_{name} AS SELECT n / 2 AS a, n AS b
                FROM generate_series(0, 15) AS n;
                CREATE INDEX {name} ON t_{name} USING kbtree (a, b)
                    WITH (page_rows = 4)""")
            if fault is stack_roots:
                db.execute(f"DELETE FROM t_{name} WHERE b < 15")
                db.execute(f"VACUUM t_{name}")
            db.execute(f"SELECT mvbt.verify('{name}')")
    rewrite_pages(server, {fault.__name__: fault for fault in FAULTS})
    with server.connect() as db:
        for fault, rule in FAULTS.items():
            with pytest.raises(errors.IndexCorrupted, match=rule):
                db.execute(f"SELECT mvbt.verify('{fault.__name__}')")
