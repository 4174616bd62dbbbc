"""A small table t of any kind of key k and a period, with any tree as i."""

import pytest

from .queries import INDEX_SCANS, assert_like_seqscan

METHODS = ["mvbt", "sbtree", "kbtree"]
each_method = pytest.mark.parametrize("method", METHODS)
# Small pages, so that a few rows make a tree of several levels
OPTIONS = {"mvbt": "page_capacity = 12, head_pages = 4",
           "sbtree": "page_rows = 8, pending_limit = 8",
           "kbtree": "page_rows = 8"}


def create_index(db, method, key, table="t"):
    db.execute(f"CREATE INDEX i ON {table} USING {method} ({key}, period)"
               f" WITH ({OPTIONS[method]})")


def fill(db, key, first=1):
    db.execute(f"""INSERT INTO t SELECT {key}, int4range(n % 70, n % 70 + 9)
                   FROM generate_series({first}, {first + 299}) AS n""")


def build_and_change(db, method, column, key, indexed="k"):
    """Rows go through a build, inserts, and VACUUM's rewriting."""
    db.execute(f"CREATE TABLE t (k {column}, period int4range)")
    fill(db, key)
    create_index(db, method, indexed)
    fill(db, key, 301)
    db.execute("DELETE FROM t WHERE lower(period) % 5 = 0")
    db.execute("VACUUM ANALYZE t")
    fill(db, key, 601)
    db.execute("SELECT mvbt.verify('i')")


def assert_finds(db, method, condition):
    if method == "sbtree":
        query = f"SELECT count(*) FROM t WHERE {condition} AND period @> 30"
        assert assert_like_seqscan(db, query, "i", None,
                                   ["Custom Scan"]) != [(0,)]
    else:
        assert assert_like_seqscan(
            db, f"SELECT k::text, period FROM t WHERE {condition}", "i", None,
            INDEX_SCANS)
