"""System versioning against the periods extension.

Three tables get the same writes: one plain, one kept by periods, and ours.
"""

import re
import subprocess

from harness.queries import value

from . import Measured, Query, Statement, application

PACKAGES = ["postgresql-15-periods"]

KEYS = 100_000
VERSIONS = 10
TRANSACTIONS = 10_000
TABLES = {"mvbt": "ours", "periods": "theirs", "unversioned": "plain"}

# While it is written, the history of periods has only the first of these.
PEER_INDEXES = {
    "by_end": "(id, system_time_end)",
    "by_start": "(id, system_time_start)",
    "covering": "(id, system_time_end, system_time_start) INCLUDE (balance)",
}


def run(bench):
    db = bench.db
    application.run(bench)
    if not value(db, "SELECT count(*) FROM pg_available_extensions"
                     " WHERE name = 'periods'"):
        bench.note("Versioning: this server lacks the periods extension.")
        return
    keys = bench.scaled(KEYS)
    create(db, keys)
    bench.table(f"Versioning: {keys:,} rows, {VERSIONS} versions of each")
    costs = {"a row of a large update": race_large_update(bench, keys)}
    race_reads(bench, keys)
    sizes = {table: value(db, "SELECT pg_size_pretty(sum("
                              "pg_total_relation_size(oid))) FROM pg_class"
                              " WHERE relname IN (%s, %s)",
                          [table, f"{table}_history"])
             for table in TABLES.values()}
    costs["a transaction"] = race_transactions(bench, keys)

    bench.note("Without versioning, " + " and ".join(
        f"{work} takes {cost * 1e6:.1f} µs" for work, cost in costs.items())
        + ". With indexes and history, the table takes "
        + ", ".join(f"{sizes[table]} ({name})"
                    for name, table in TABLES.items()) + ".")
    race_indexed_writes(bench)


def create(db, keys):
    db.execute("CREATE EXTENSION IF NOT EXISTS periods CASCADE")
    for table in TABLES.values():
        db.execute(f"""
            CREATE TABLE {table} (id int PRIMARY KEY, balance bigint,
                                  owner text);
            INSERT INTO {table}
            SELECT id, id, md5(id::text) FROM generate_series(1, {keys}) id""")
    db.execute("SELECT mvbt.enable_versioning('ours')")
    db.execute(f"""
        SELECT periods.add_system_time_period('theirs');
        SELECT periods.add_system_versioning('theirs');
        CREATE INDEX by_end ON theirs_history {PEER_INDEXES["by_end"]};
        CREATE TABLE moments (n serial, tbl text, at timestamptz)""")


def race_large_update(bench, keys, rounds=VERSIONS - 1):
    """Its rounds make the history that the reads then ask about."""
    def seconds(table):
        bench.db.execute(f"VACUUM {table}" + f", {table}_history"
                         * (table != "plain"))
        bench.db.execute(f"INSERT INTO moments (tbl, at) VALUES ('{table}',"
                         " now())")
        # After a large update by periods, a session stays slow.
        with bench.server.connect(bench.db.info.dbname) as session:
            update = f"UPDATE {table} SET balance = balance + 1"
            return Statement(table, update, per=keys).measure(session, None)

    bench.race("a large update, for each row",
               [Measured("mvbt", lambda: seconds("ours"))],
               [Measured("periods", lambda: seconds("theirs"))],
               target=4, rounds=rounds)
    return min(seconds("plain") for _ in range(rounds))


def race_reads(bench, keys):
    db = bench.db
    extra = list(PEER_INDEXES)[1:]
    for name in extra:
        db.execute(f"CREATE INDEX {name} ON theirs_history"
                   f" {PEER_INDEXES[name]}")
    db.execute("VACUUM ANALYZE")

    # Each table has its own time for the same state.
    probes = f"""
        SELECT key, key + {keys // 100 - 1}, ours[round], theirs[round]
        FROM (SELECT 1 + floor(random() * {keys - keys // 100})::int AS key,
                     1 + floor(random() * {VERSIONS - 1})::int AS round
              FROM generate_series(1, 5000)) AS drawn,
             (SELECT array_agg(at ORDER BY n) FILTER (WHERE tbl = 'ours'),
                     array_agg(at ORDER BY n) FILTER (WHERE tbl = 'theirs')
              FROM moments) AS times (ours, theirs)"""
    for work, target, text in [
            ("a key as of a time", 2,
             "SELECT balance, owner FROM {} WHERE id = $1"),
            ("1% of keys as of a time", 3,
             "SELECT id, balance, owner FROM {} WHERE id BETWEEN $1 AND $2")]:
        bench.race(
            work,
            [Query("mvbt", text.format("ours_as_of($3)"), "ours_history_idx")],
            [Query("periods", text.format("theirs__as_of($4)"), index,
                   needs_index=False) for index in PEER_INDEXES],
            target=target, probes=probes)
    db.execute(f"DROP INDEX {', '.join(extra)}")


def race_transactions(bench, keys):
    def seconds(table):
        script = (f"\\set id random(1, {keys})\n"
                  f"UPDATE {table} SET balance = balance + 1"
                  " WHERE id = :id;\n")
        report = subprocess.run(
            ["pgbench", "--no-vacuum", "--protocol=prepared", "--file=-",
             "--random-seed=1", f"--transactions={TRANSACTIONS}",
             bench.db.info.dbname],
            input=script, env=bench.server.environment(), text=True,
            capture_output=True)
        assert report.returncode == 0, report.stderr
        return 1 / float(re.search(r"tps = ([\d.]+)", report.stdout)[1])

    bench.race("single-row update transactions",
               [Measured("mvbt", lambda: seconds("ours"))],
               [Measured("periods", lambda: seconds("theirs"))],
               target=1.8, rounds=5)
    assert value(bench.db, "SELECT count(*) FROM ours_history") == value(
        bench.db, "SELECT count(*) FROM theirs_with_history")
    return min(seconds("plain") for _ in range(3))


def race_indexed_writes(bench):
    """The tables have three indexes each, and so have the histories."""
    db, keys = bench.db, bench.scaled(application.ROWS)
    db.execute(
        "SELECT periods.drop_system_versioning('theirs', purge => true)")
    db.execute("DROP TABLE ours, ours_history, theirs, plain, moments CASCADE")
    create(db, keys)
    for table in [*TABLES.values(), "theirs_history"]:
        period = ", system_time_end" * table.endswith("history")
        db.execute(f"CREATE INDEX ON {table} (balance{period});"
                   f"CREATE INDEX ON {table} (owner{period})")
    bench.table(f"Versioning: {keys:,} rows with three indexes")
    race_large_update(bench, keys, rounds=application.VERSIONS - 1)
    race_transactions(bench, keys)
