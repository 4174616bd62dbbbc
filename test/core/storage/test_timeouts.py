"""Every long operation notices statement_timeout, wherever it has got to."""

import pytest
from psycopg import errors

from harness.meters import deafness
from harness.queries import SCANS, settings
from harness.trees import each_method, insert

ROWS = 3_000_000
LONGEST = 0.5  # seconds of work between two chances to be cancelled


def operations(tree):
    """Statements, each with its settings, in an order that gives them work."""
    def counted(query):
        return f"SELECT count(q) FROM ({query}) AS q"

    vacuum = "VACUUM (INDEX_CLEANUP ON) t"
    yield tree.create_index(small=False), {}
    yield insert(ROWS, ROWS // 3), {}
    yield "SELECT mvbt.verify('i')", {}
    for function in ["stats", "pages", "draw"]:
        yield counted(f"SELECT mvbt.{function}('i')"), {}
    for scan in tree.scans:
        for condition in tree.conditions:
            yield counted(tree.query(condition, 30, 500)), SCANS[scan]
    for query in tree.specialties:
        yield counted(query), SCANS[tree.scans[0]]
    if tree.method == "sbtree":
        yield counted("SELECT mvbt.tsum(amount, period),"
                      " mvbt.tmax(amount, period) FROM t"), {}
    yield "DELETE FROM t WHERE id % 3 = 0 OR k < 5", {}
    yield vacuum, {}
    if tree.compacts:
        yield insert(2 * ROWS, 1000), {}
        yield "SELECT mvbt.compact('i')", {}
    yield "REINDEX INDEX i", {"maintenance_work_mem": "1MB"}


@pytest.mark.soak
@each_method
def test_long_operations_take_interrupts(new_server, rng, tree):
    # The more fits in memory, the longer the loops that read no page.
    server = new_server(autovacuum="off", maintenance_work_mem="1GB",
                        work_mem="1GB", max_parallel_maintenance_workers=0,
                        max_parallel_workers_per_gather=0)
    db = server.connect()
    tree.create(db, kind="UNLOGGED")
    db.execute(f"DROP INDEX i; {insert(1, ROWS)}")
    found = {}
    for statement, values in operations(tree):
        with settings(db, **values), deafness(server, db, rng) as longest:
            db.execute(statement)
        found[statement] = max(longest.seconds, found.get(statement, 0))
    print({" ".join(statement.split())[:70]: round(seconds, 2)
           for statement, seconds in found.items() if seconds > 0.05})
    assert max(found.values()) < LONGEST

    db.execute("SET statement_timeout = '100ms'")
    for statement in ["REINDEX INDEX i", "SELECT mvbt.verify('i')"]:
        with pytest.raises(errors.QueryCanceled):
            db.execute(statement)
