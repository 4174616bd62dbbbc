"""Versioning for a whole application: its past by any column, and its undo."""

from harness.queries import value

from . import Measured, Query, Statement

ROWS = 200_000
VERSIONS = 5
PERIODS = 5  # of each item
TENANTS = 20

# On a copy of the history, which also has the system time as a range
PEER_INDEXES = {
    "gist_by_item": "gist (item, valid, known)",
    "gist_by_time": "gist (known, valid)",
    "btree_by_end": "btree (item, sys_to)",
}


def run(bench):
    count = bench.scaled(ROWS)
    create(bench, count)
    bench.table(f"Versioning: {count:,} prices, {VERSIONS} versions of each")
    race_columns(bench, count)
    race_two_times(bench, count // PERIODS)
    bench.db.execute("DROP TABLE prices, prices_history, copied CASCADE")
    race_undo(bench, count * VERSIONS)


def create(bench, count):
    db = bench.db
    db.execute(f"""
        CREATE EXTENSION IF NOT EXISTS btree_gist;
        CREATE TABLE prices (id int PRIMARY KEY, item int, valid daterange,
                             seller int, amount int);
        INSERT INTO prices
        SELECT id, id / {PERIODS}, daterange(day, day + 70),
               abs(hashint4(id)) % {count // 10}, id
        FROM generate_series(0, {count - 1}) AS id, LATERAL (
            SELECT date '2026-01-01' + id % {PERIODS} * 70
                   + id / {PERIODS} % 20
        ) AS start (day);
        CREATE INDEX by_seller ON prices (seller);
        CREATE INDEX by_item ON prices USING mvbt (item, valid);
        CREATE TABLE rounds (n serial, at timestamptz);
        SELECT mvbt.enable_versioning('prices')""")
    for _ in range(VERSIONS - 1):
        db.execute("INSERT INTO rounds (at) VALUES (now())")
        db.execute("UPDATE prices SET amount = amount + 1")
        db.execute("VACUUM prices, prices_history")
    db.execute("CREATE TABLE copied AS SELECT *, tstzrange(sys_from, sys_to)"
               " AS known FROM prices_history")
    bench.prepare(*([f"CREATE INDEX {name} ON copied USING {definition}"]
                    for name, definition in PEER_INDEXES.items()))
    db.execute("VACUUM ANALYZE")


def drawn(columns):
    return f"""SELECT {columns}, (SELECT array_agg(at) FROM rounds)
                   [1 + floor(random() * {VERSIONS - 1})::int]
               FROM generate_series(1, 5000)"""


def race_columns(bench, count):
    text = "SELECT id, item FROM {} WHERE seller = $1"
    bench.race("rows by an indexed column, as of a time",
               [Query("the past", text.format("prices_as_of($2)"),
                      "sys_past_by_seller")],
               [Query("the table", text.format("prices"), "by_seller")],
               target=0.4,
               probes=drawn(f"floor(random() * {count // 10})::int AS seller"))


def race_two_times(bench, items):
    probes = drawn(f"floor(random() * {items * 0.99})::int AS item,"
                   " date '2026-01-21' + floor(random() * 320)::int AS day")
    for work, target, condition in [
            ("an item, at a valid and a system time", 1.5, "item = $1"),
            ("1% of items, the same", 2,
             f"item BETWEEN $1 AND $1 + {items // 100 - 1}"),
            ("all items, the same", 1.5, "$1 >= 0")]:
        text = f"SELECT id, amount FROM {{}} {condition} AND valid @> $2"
        bench.race(
            work,
            [Query("mvbt", text.format("prices_as_of($3) WHERE"),
                   "sys_past_by_item")],
            [Query(name, text.format(
                "copied WHERE known @> $3 AND" if name.startswith("gist") else
                "copied WHERE sys_from <= $3 AND sys_to > $3 AND"),
                   name, needs_index=False) for name in PEER_INDEXES],
            target=target, probes=probes)


def race_undo(bench, count):
    """Each undo takes back the write that it races.  Commits count too."""
    db = bench.db
    db.execute(f"""
        CREATE TABLE ledger (id int PRIMARY KEY, tenant int, amount int);
        INSERT INTO ledger SELECT id, id % {TENANTS}, 0
        FROM generate_series(1, {count}) AS id;
        CREATE INDEX ON ledger (tenant);
        SELECT mvbt.enable_versioning('ledger')""")
    bench.table(f"Versioning: undo in {count:,} rows")
    for work, condition, call in [
            ("restoring one tenant of twenty", "tenant = 3",
             "restore_tables('{ledger}', (SELECT max(stamp) - interval '1 us'"
             """ FROM mvbt.commits), '{"tenant": 3}')"""),
            ("reverting all rows", "true",
             "revert_commits(ARRAY(SELECT max(stamp) FROM mvbt.commits))")]:
        def seconds(statement):
            return Statement("", statement, ["VACUUM ANALYZE"]).measure(db,
                                                                        None)

        write = seconds(f"UPDATE ledger SET amount = 1 WHERE {condition}")
        undo = seconds(f"SELECT count(*) FROM mvbt.{call}")
        assert value(db, "SELECT sum(amount) FROM ledger") == 0
        bench.race(work, [Measured("undo", lambda: undo)],
                   [Measured("the writes", lambda: write)],
                   target=0.34, rounds=1)
    db.execute("DROP TABLE ledger, ledger_history CASCADE")
