"""Asking a server: answers, plans, and whether an index tells the truth."""

import time
from collections import Counter
from contextlib import contextmanager


def _only(*kept):
    return {f"enable_{kind}scan": "on" if kind in kept else "off"
            for kind in ["seq", "index", "indexonly", "bitmap"]}


# The settings that leave the planner one way to read a table.
SCANS = {
    "Seq Scan": {**_only("seq"), "mvbt.enable_sbtree": "off"},
    "Custom Scan": {**_only(), "mvbt.enable_sbtree": "on"},
    "Index Scan": _only("index"),
    "Index Only Scan": _only("index", "indexonly"),
    "Bitmap Index Scan": _only("bitmap"),
}
INDEX_SCANS = ("Index Scan", "Index Only Scan", "Bitmap Index Scan")

JOIN_METHODS = ["nestloop", "hashjoin", "mergejoin"]

# With these, a scan of any size is parallel if it can be.
PARALLEL = {"parallel_setup_cost": 0, "parallel_tuple_cost": 0,
            "cpu_tuple_cost": 100, "min_parallel_table_scan_size": 0,
            "min_parallel_index_scan_size": 0}


def rows(db, query, params=None):
    return db.execute(query, params).fetchall()


def value(db, query, params=None):
    """The one value that a query returns."""
    [[result]] = rows(db, query, params)
    return result


@contextmanager
def settings(db, **values):
    """Hold settings for a block, inside a transaction or outside."""
    def put(pairs):
        db.execute("SELECT set_config(name, value, false)"
                   " FROM unnest(%s::text[], %s::text[]) AS s(name, value)",
                   [list(pairs), [each if each is None else str(each)
                                  for each in pairs.values()]])

    # Until the library is loaded, its settings have no value to go back to.
    before = dict(rows(db, "SELECT name, current_setting(name, true)"
                           " FROM unnest(%s::text[]) AS name", [list(values)]))
    put(values)
    try:
        yield
    finally:
        if db.info.transaction_status.name in ("IDLE", "INTRANS"):
            put(before)


def scanning(db, scan):
    """Hold the planner to one kind of scan, for prepared statements too."""
    db.execute("DISCARD PLANS")
    return settings(db, **SCANS[scan])


def joined_by(method):
    """The settings that leave the planner one join method."""
    return {f"enable_{each}": each == method for each in JOIN_METHODS}


@contextmanager
def one_snapshot(db):
    """A transaction whose snapshot is taken as the block begins."""
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT")
        yield


def plan(db, query, params=None, options="COSTS OFF"):
    """The nodes of a query's plan as EXPLAIN gives them, the top one first."""
    def walk(node):
        yield node
        for child in node.get("Plans", []):
            yield from walk(child)

    [explained] = value(db, f"EXPLAIN (FORMAT JSON, {options}) {query}",
                        params)
    return list(walk(explained["Plan"]))


def pages_of(node):
    """The pages that a node of EXPLAIN (ANALYZE, BUFFERS) has read"""
    return node["Shared Hit Blocks"] + node["Shared Read Blocks"]


def assert_uses(db, query, index, params=None, scan=None):
    """Check that the plan reads the index, and return the node that does.

    The index is a name, or a tuple of names of which any will do.
    """
    names = index if isinstance(index, tuple) else (index,)
    nodes = plan(db, query, params)
    for node in nodes:
        if (node.get("Index Name") in names
                and scan in (None, node["Node Type"])):
            return node
    raise AssertionError(f"no {scan or 'scan'} of {index} in the plan of "
                         f"{query}: {nodes[0]}")


def assert_same_rows(found, expected, what):
    """Compare in any order, and by spelling: 1.0 is not 1.00."""
    found, expected = Counter(map(repr, found)), Counter(map(repr, expected))
    missing, extra = expected - found, found - expected
    assert not missing and not extra, (
        f"{what}: {sum(missing.values())} rows missing, such as "
        f"{list(missing)[:3]}; {sum(extra.values())} too many, such as "
        f"{list(extra)[:3]}")


def assert_like_seqscan(db, query, index, params=None,
                        scans=("Index Scan", "Bitmap Index Scan")):
    """Check each kind of scan against a sequential one; return the rows.

    Beside writers, call this inside one_snapshot.
    """
    with scanning(db, "Seq Scan"):
        expected = rows(db, query, params)
    for scan in scans:
        with scanning(db, scan):
            assert_uses(db, query, index, params, scan)
            assert_same_rows(rows(db, query, params), expected,
                             f"{scan} for {query} with {params}")
    return expected


def index_reads(db, query, index, params=None):
    """The index pages that a query reads, and the rows that it finds there."""
    with scanning(db, "Bitmap Index Scan"):
        nodes = plan(db, query, params, "ANALYZE, BUFFERS, TIMING OFF")
    [node] = [node for node in nodes if node.get("Index Name") == index]
    return pages_of(node), node["Actual Rows"]


@contextmanager
def notices(db):
    """Collect the main text of each message that a block sends the client."""
    heard = []

    def hear(notice):
        heard.append(notice.message_primary)

    db.add_notice_handler(hear)
    yield heard
    db.remove_notice_handler(hear)


def wait_until(condition, what, seconds=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)
    return result


def wait_until_blocked(observer, session):
    """Wait until a statement that the session has sent waits for a lock."""
    wait_until(lambda: value(observer, "SELECT pg_blocking_pids(%s)",
                             [session.info.backend_pid]), "a session waits")
