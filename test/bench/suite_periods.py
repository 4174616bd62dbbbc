"""Merges and capacities, against hand-written SQL on a GiST constraint."""

from . import Statement
from .contenders import in_batches

KEYS = 200_000
PERIODS = 5
BOOKINGS = 20_000

# The usual type-2 load: close what differs, and add what is new
BY_HAND = """
    UPDATE theirs t SET valid = daterange(lower(valid), '{day}')
        FROM snapshot s
    WHERE s.id = t.id AND upper_inf(t.valid)
        AND (t.city, t.score) IS DISTINCT FROM (s.city, s.score);
    INSERT INTO theirs SELECT id, daterange('{day}', NULL), city, score
    FROM snapshot s WHERE NOT EXISTS (
        SELECT FROM theirs t WHERE t.id = s.id AND upper_inf(t.valid))"""


def run(bench):
    keys = bench.scaled(KEYS)
    bench.db.execute("CREATE EXTENSION btree_gist")
    create(bench, keys)
    bench.table(f"Periods: {keys:,} keys with {PERIODS} periods each")
    race_merge(bench, "merging a snapshot of all keys, 2% changed", "true",
               "id % 50 = 0", "2026-01-01")
    race_merge(bench, "merging 1,000 rows that all differ",
               f"id % {max(1, keys // 1000)} = 1", "true", "2026-02-01")
    race_bookings(bench)


def create(bench, keys):
    def table(name):
        return f"""
            CREATE TABLE {name} AS
            SELECT id, daterange(day, nullif(day + 30, date '2025-01-01'
                                                  + 30 * {PERIODS})) AS valid,
                   'city ' || (id + n) % 1000 AS city, n AS score
            FROM generate_series(0, {PERIODS - 1}) AS n,
                 generate_series(1, {keys}) AS id,
                 LATERAL (SELECT date '2025-01-01' + 30 * n) AS start (day)"""

    bench.prepare(
        [table("ours"), "SELECT mvbt.add_period('ours', '{id}', '{valid}')"],
        [table("theirs"),
         "ALTER TABLE theirs ADD EXCLUDE"
         " USING gist (id WITH =, valid WITH &&)"])


def race_merge(bench, work, chosen, changed, day):
    """Each round is rolled back, so that the next finds the same rows."""
    db = bench.db
    db.execute(f"""
        DROP TABLE IF EXISTS snapshot CASCADE;
        CREATE TABLE snapshot AS SELECT id, city, score + ({changed})::int
            AS score
        FROM ours WHERE upper_inf(valid) AND {chosen};
        CREATE VIEW source AS SELECT *, daterange('{day}', NULL) AS valid
        FROM snapshot""")

    def contender(name, text, table):
        return RolledBack(name, text, check=f"""
            SELECT count(*), sum(hashtext(t::text)) FROM {table} t""")

    bench.race(work,
               [contender("mvbt", "SELECT mvbt.merge_periods('ours',"
                          " 'source')", "ours")],
               [contender("by hand", BY_HAND.format(day=day), "theirs")],
               target=1)


class RolledBack(Statement):
    def measure(self, db, probes):
        db.execute("VACUUM ANALYZE")
        with db.transaction(force_rollback=True):
            return super().measure(db, probes)


def race_bookings(bench):
    """No two bookings overlap, so that both constraints accept all."""
    count = bench.scaled(BOOKINGS)
    bench.db.execute("""
        CREATE TABLE counted (room int, stay int4range, guests int);
        CREATE TABLE excluded (LIKE counted,
                               EXCLUDE USING gist (room WITH =, stay WITH &&));
        SELECT mvbt.add_capacity('counted', '{room}', '{stay}', 4,
            'guests')""")

    def contender(name, table):
        booking = (f"INSERT INTO {table} VALUES (batch % 500,"
                   " int4range(batch / 500 * 3, batch / 500 * 3 + 3), 2)")
        return Statement(name, in_batches(booking, range(count)),
                         [f"TRUNCATE {table}"], per=count,
                         check=f"SELECT count(*) FROM {table}")

    bench.race("a booking, in a transaction of its own",
               [contender("a capacity", "counted")],
               [contender("a GiST constraint", "excluded")], target=0.67)
