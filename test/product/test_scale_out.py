"""Beyond one table and one server, with PostgreSQL's own means."""

import re

from harness import ROOT
from harness.copies import Standby
from harness.manual import examples, run_statements
from harness.queries import (SCANS, assert_like_seqscan, assert_same_rows,
                             plan, rows, scanning, value, wait_until)
from harness.trees import COLUMNS, KEYS, each_tree, insert

HALVES = [f"FOR VALUES FROM (0) TO ({KEYS // 2})", "DEFAULT"]


@each_tree
def test_partitions(db, rng, tree):
    db.execute(f"CREATE TABLE t ({COLUMNS}) PARTITION BY RANGE (k)")
    for n, bounds in enumerate(HALVES):
        db.execute(f"CREATE TABLE t{n} PARTITION OF t {bounds}")
    db.execute(insert(1, 2000))
    db.execute(tree.create_index())
    db.execute(insert(2001, 2000))
    db.execute(f"UPDATE t SET k = {KEYS} - k WHERE id % 7 = 0")
    db.execute("VACUUM ANALYZE t")
    db.execute("SET enable_partitionwise_aggregate = on")
    parts = tuple(name for [name] in rows(
        db, "SELECT relid::text FROM pg_partition_tree('i') WHERE isleaf"))

    for query in tree.questions(rng):
        assert_like_seqscan(db, query, ("i", *parts), scans=tree.scans)
    with scanning(db, tree.scans[0]):
        nodes = plan(db, tree.query(tree.conditions[0], 3, 500))
    assert [node["Index Name"] for node in nodes
            if "Index Name" in node] == [parts[0]]
    for part in parts:
        db.execute("SELECT mvbt.verify(%s::regclass)", [part])


def index_scans(db):
    return value(db, "SELECT idx_scan FROM pg_stat_user_indexes"
                     " WHERE indexrelname = 'i'")


@each_tree
def test_shards_behind_postgres_fdw(new_server, db, rng, tree):
    """Conditions, and aggregates by the shard key, run on each shard."""
    db.execute(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE TABLE t ({COLUMNS}) PARTITION BY RANGE (k);
        CREATE TABLE whole ({COLUMNS});
        SET enable_partitionwise_aggregate = on""")
    shards = [new_server(**SCANS[tree.scans[0]]) for _ in HALVES]
    for n, (shard, bounds) in enumerate(zip(shards, HALVES)):
        with shard.connect() as remote:
            tree.create(remote)
        db.execute(f"""
            CREATE SERVER s{n} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
                host '{shard.dir}', dbname 'postgres', batch_size '500');
            CREATE USER MAPPING FOR postgres SERVER s{n};
            CREATE FOREIGN TABLE t{n} PARTITION OF t {bounds}
                SERVER s{n} OPTIONS (table_name 't')""")
    db.execute(insert(1, 3000, "whole"))
    listed = "id, k, label, since, until, amount"
    db.execute(f"INSERT INTO t ({listed}) SELECT {listed} FROM whole")
    db.execute("ANALYZE t, t0, t1")

    condition = tree.conditions[1].format(k=3, t=500)
    query = f"SELECT k, count(*) FROM {{}} WHERE {condition} GROUP BY k"
    sent = [node["Remote SQL"] for node in
            plan(db, query.format("t"), options="VERBOSE")
            if "Remote SQL" in node]
    assert len(sent) == len(shards)
    assert all("count(*)" in each and "WHERE" in each for each in sent)
    assert_same_rows(rows(db, query.format("t")),
                     rows(db, query.format("whole")), query)
    db.execute("SELECT postgres_fdw_disconnect_all()")
    for shard in shards:
        with shard.connect() as remote:
            wait_until(lambda: index_scans(remote), "the index counts a scan")


@each_tree
def test_logical_replication(new_server, rng, tree):
    """A subscriber's index follows the first copy and every later change."""
    publisher, subscriber = new_server(wal_level="logical"), new_server()
    source, db = publisher.connect(), subscriber.connect()
    tree.create(source, 1000)
    tree.create(db)
    for side in [source, db]:
        side.execute("ALTER TABLE t ADD PRIMARY KEY (id)")
    source.execute("CREATE PUBLICATION p FOR TABLE t")
    db.execute(f"CREATE SUBSCRIPTION s CONNECTION"
               f" 'host={publisher.dir} user=postgres' PUBLICATION p")
    digest = "SELECT md5(string_agg(t::text, '' ORDER BY id)) FROM t"
    for change in [insert(1001, 2000), "DELETE FROM t WHERE id % 3 = 0",
                   "UPDATE t SET until = since + 5 WHERE until IS NULL"]:
        source.execute(change)
        wait_until(lambda: value(db, digest) == value(source, digest),
                   "the subscriber has caught up")
    db.execute("ALTER TABLE t DROP CONSTRAINT t_pkey")
    tree.verify(db, rng)


def test_the_examples_of_the_manual(new_server):
    """Each block begins by naming its servers, whose sockets stand in."""
    servers = {name: new_server(wal_level="logical")
               for name in ["primary", "shard1", "shard2", "router", "copy"]}
    for block in examples(ROOT / "docs" / "scale-out.md"):
        heading, _, text = block.partition("\n")
        text = re.sub(r"(host[ =]'?)([\w.]+)",
                      lambda host: f"{host[1]}{servers[host[2]].dir}", text)
        for name in heading.removeprefix("-- on ").split(" and "):
            if name == "replica":
                servers[name] = new_server(Standby, servers["primary"])
            if name == "copy":
                with servers[name].connect() as db:
                    wait_until(lambda: value(db, """
                        SELECT count(*) = 0 FROM pg_subscription_rel
                        WHERE srsubstate NOT IN ('s', 'r')"""), "it is copied")
            run_statements(servers[name], "postgres", text)
    for name in ["shard1", "shard2"]:
        with servers[name].connect() as db:
            wait_until(lambda: value(db, """
                SELECT bool_and(idx_scan > 0) FROM pg_stat_user_indexes
                WHERE relname = 'stays'"""), f"{name} has used each index")
