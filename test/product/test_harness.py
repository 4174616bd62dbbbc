"""The checks that other tests rely on must be able to fail."""

import pytest

from harness.queries import assert_like_seqscan, value


@pytest.fixture
def table(db):
    db.execute("""
        CREATE TABLE t AS SELECT n FROM generate_series(1, 100) AS n;
        CREATE FUNCTION f(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN n; END';
        CREATE INDEX i ON t (f(n))""")


def test_an_index_that_lies_is_caught(db, table):
    query = "SELECT n FROM t WHERE f(n) = 7"
    assert assert_like_seqscan(db, query, "i") == [(7,)]
    db.execute("""CREATE OR REPLACE FUNCTION f(n int) RETURNS int IMMUTABLE
                  LANGUAGE plpgsql AS 'BEGIN RETURN n + 1; END'""")
    with pytest.raises(AssertionError, match="1 rows missing"):
        assert_like_seqscan(db, query, "i")


def test_an_index_that_is_not_used_is_caught(db, table):
    with pytest.raises(AssertionError, match="no Index Scan of i"):
        assert_like_seqscan(db, "SELECT n FROM t WHERE n = 7", "i")
    assert value(db, "SHOW enable_seqscan") == "on"
