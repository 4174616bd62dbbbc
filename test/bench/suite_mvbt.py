"""The mvbt index against GiST, SP-GiST and a B-tree, on tables of versions."""

import math

from harness import data, histories
from harness.queries import PARALLEL, SCANS, value

from . import Measured, Query, Statement, writing
from .race import Probes
from .versions import (A_KEY, AT_A_TIME, BTREE, GIST_KEY, GIST_TIME, ONE_KEY,
                       OURS, SPGIST, WORKS, Versions, serial)

LEDGER_KEYS = 20_000
LEDGER_VERSIONS = 100
REAL_DATA = [("Flights", "flights", histories.FLIGHTS),
             ("curl", "curl_changes", histories.CURL)]
PEERS = [GIST_KEY, GIST_TIME, SPGIST, BTREE]


def run(bench):
    db = bench.db
    db.execute("CREATE EXTENSION btree_gist")
    # On a larger ledger, SP-GiST would take half an hour to build.
    ledger = Versions("ledger", [peer for peer in PEERS
                                 if bench.scale <= 1 or peer is not SPGIST])
    ledger.fill(db, histories.ledger(bench.scaled(LEDGER_KEYS),
                                     LEDGER_VERSIONS))
    real = fill_real_data(bench) if bench.scale <= 1 else {}

    # These go untimed.  On the ledger they take two and five times as long to
    # build as GiST with the key first.
    bench.prepare(
        [ledger.create(SPGIST)] if SPGIST in ledger.peers else [],
        [ledger.create(GIST_TIME),
         *(table.create(index) for table in real.values()
           for index in [GIST_TIME, SPGIST])])
    db.execute("CHECKPOINT")

    race_ledger(bench, ledger)
    writing.race_all(bench, ledger)
    for title, table in real.items():
        bench.table(table.survey(db, title))
        race_builds(bench, table)
        for work in WORKS:
            table.race_work(bench, work, target=None, rounds=1)


def fill_real_data(bench):
    tables = {}
    for title, name, history in REAL_DATA:
        if not data.available(name):
            bench.note(f"{title} is left out: there is no {data.path(name)}.")
            continue
        data.load(bench.db, name)
        kept = bench.scaled(value(
            bench.db, f"SELECT count(*) FROM ({history}) AS history"))
        tables[title] = Versions(f"{name}_versions", PEERS)
        tables[title].fill(bench.db, f"{history} LIMIT {kept}")
    return tables


def race_ledger(bench, ledger):
    bench.table(ledger.survey(bench.db, "Ledger"))
    race_builds(bench, ledger, target=4, size_target=1)
    for work in WORKS:
        ledger.race_work(bench, work, work.target)
    ledger.race(bench, "a key at a time, the B-tree stopping at the first row",
                lambda index: first_rows(ledger, index), [BTREE], target=1,
                probes=ledger.probes(A_KEY))
    race_floor(bench, ledger)
    race_parallel_scan(bench, ledger)

    bench.table("Ledger: index pages that a query reads from a cold cache")
    for work in WORKS:
        if not work.index_only:
            race_pages(bench, ledger, work)


def race_builds(bench, table, target=None, size_target=None):
    def builds(index):
        return [Statement(index.name, table.create(index), before=[
            "SET max_parallel_maintenance_workers = 0"])]

    costs = table.race(bench, "build, against GiST", builds, [GIST_KEY],
                       target=target, rounds=1)
    bench.race("build, against the B-tree",
               [Measured(index.name, lambda index=index: costs[index.name])
                for index in OURS], builds(BTREE), rounds=1)
    table.race(bench, "size", table.size, target=size_target, rounds=1)


def first_rows(table, index):
    """Where one key's periods never overlap, a B-tree can stop early."""
    order = "ORDER BY valid_to" if index is BTREE else ""
    return [Query(index.name,
                  f"SELECT amount FROM {table.name} WHERE {ONE_KEY}"
                  f" AND {AT_A_TIME[index.form]} {order} LIMIT 1",
                  table.relation(index), settings=SCANS["Index Scan"])]


def race_floor(bench, table):
    """The probes carry each answer's TID, so the peer is the server alone."""
    index = OURS[0]
    probes = f"""
        SELECT probe.*, version.ctid AS place
        FROM ({table.probes(A_KEY)}) AS probe (low, high, since, until)
        JOIN {table.name} AS version ON key = low AND period @> since"""
    by_tid = Query("by TID", f"SELECT count(*), sum(amount) FROM {table.name}"
                             " WHERE ctid = $5", plan="Tid Scan")
    bench.race("a key at a time, against fetching the row with no search",
               table.queries(index, A_KEY), [by_tid], probes=probes)


def race_parallel_scan(bench, table):
    """Long enough that the start of a worker counts for little."""
    index = OURS[0]
    text = f"""SELECT count(*), sum(key) FROM {table.name}
               WHERE period && tstzrange($3, $3 + 80 * ($4 - $3))"""
    alone = serial("Index Only Scan")
    # If tuples were dear, the worker would send them rather than their sum.
    together = {**alone, **PARALLEL, "cpu_tuple_cost": 0.01,
                "max_parallel_workers_per_gather": 1}
    bench.race("all keys over 80% of time, index-only, in two processes",
               [Query(index.name, text, table.relation(index),
                      "Partial Aggregate", together)],
               [Query("one process", text, table.relation(index),
                      settings=alone)],
               probes=table.probes(A_KEY._replace(probes=3,
                                                  since="random() * 0.2")))


def race_pages(bench, table, work):
    """The least is the pages that the answer fills, packed as ours can be."""
    db, index = bench.db, OURS[0]
    probes = table.probes(work._replace(probes=5))
    costs = table.race(bench, work.name, lambda each: table.pages(each, work),
                       probes=probes, rounds=1)
    fullest = value(db, "SELECT max(entries) FROM mvbt.pages(%s)"
                        " WHERE level = 0", [table.relation(index)])
    [counting, _] = table.queries(index, work)
    answers = counting.answer(db, Probes(db, probes))
    least = [max(math.ceil(found / fullest), 1) for [[found, _]] in answers]
    bench.race(f"{work.name}, against the least possible",
               [Measured(index.name, lambda: costs[index.name], "pages")],
               [Measured("the answer alone", lambda: sum(least) / len(least),
                         "pages")], rounds=1)
