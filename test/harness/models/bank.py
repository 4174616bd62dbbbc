"""A bank whose books must balance at every stamp, with clients for a Load."""

import itertools
import time

from ..queries import rows, value
from ..versioned import assert_history_is_sound

TOTAL = 2000

BOOKS = """
    SELECT sum(balance), md5(string_agg(id || ':' || balance, ',' ORDER BY id))
    FROM (SELECT * FROM checking_as_of({0})
          UNION ALL SELECT * FROM savings_as_of({0})) AS accounts"""


class Bank:
    def __init__(self, db):
        self.numbers = itertools.count()
        self.receipts = []  # of the transfers that were acknowledged
        self.audits = []  # a stable time, and the books as they were read then
        db.execute("""
            CREATE TABLE checking (id int PRIMARY KEY, balance int);
            CREATE TABLE savings (LIKE checking INCLUDING ALL);
            INSERT INTO checking SELECT i, 100 FROM generate_series(0, 9) i;
            INSERT INTO savings SELECT i, 100 FROM generate_series(10, 19) i;
            SELECT mvbt.enable_versioning('checking'),
                   mvbt.enable_versioning('savings')""")

    def teller(self, db, rng):
        """Rows are locked in one order, so there are no deadlocks."""
        move = "UPDATE {} SET balance = balance + %s WHERE id = %s"
        while True:
            number, amount = next(self.numbers), rng.randrange(1, 50)
            db.execute(f"BEGIN; SELECT mvbt.set_context('{number}')")
            db.execute(move.format("checking"), [-amount, rng.randrange(10)])
            time.sleep(rng.choice([0, 0, 0, 0.01]))
            db.execute("SAVEPOINT doubt")
            account = 10 + rng.randrange(10)
            db.execute(move.format("savings"), [1000, account])
            if rng.random() < 0.5:
                db.execute("ROLLBACK TO doubt")
            else:
                amount -= 1000
            db.execute(move.format("savings"), [amount, account])
            ending = rng.choice(["COMMIT"] * 6 + ["ROLLBACK", "PREPARE"])
            if ending == "PREPARE":
                db.execute(f"PREPARE TRANSACTION '{number}'")
                time.sleep(0.005)
                ending = f"COMMIT PREPARED '{number}'"
            db.execute(ending)
            if ending != "ROLLBACK":
                self.receipts.append(number)
            yield

    def auditor(self, db, _):
        while True:
            [(stable, *books)] = rows(
                db, "SELECT mvbt.stable_time(), * FROM"
                f" ({BOOKS.format('mvbt.stable_time()')}) AS books")
            self.audits.append((stable, tuple(books)))
            yield time.sleep(0.002)

    def states_audited(self):
        return len({books for _, books in self.audits[:]})

    def janitor(self, db, rng):
        while True:
            table = rng.choice(["checking", "savings"])
            db.execute(rng.choice([
                f"VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) {table}_history",
                f"SELECT mvbt.compact('{table}_history_idx')",
                "VACUUM (TRUNCATE OFF) mvbt.commit_log"]))
            yield time.sleep(rng.random() / 20)

    @staticmethod
    def settle(db, rng):
        """End the transfers that a failure left prepared, either way."""
        for [name] in rows(db, "SELECT gid FROM pg_prepared_xacts"):
            ending = rng.choice(["COMMIT", "ROLLBACK"])
            db.execute(f"{ending} PREPARED '{name}'")

    def check(self, db, since="-infinity"):
        """No receipt is lost, no audit changed, and every stamp is whole."""
        logged = rows(db, "SELECT context FROM mvbt.commits")
        assert set(self.receipts) <= {number for [number] in logged}
        for stable, books in self.audits:
            assert rows(db, BOOKS.format("%(t)s"), {"t": stable}) == [books]
        assert rows(db, f"""
            SELECT DISTINCT sum FROM mvbt.commits,
            LATERAL ({BOOKS.format("stamp")}) AS books
            WHERE stamp >= %s""", [since]) == [(TOTAL,)]
        for table in ["checking", "savings"]:
            assert_history_is_sound(db, table)
            db.execute(f"SELECT mvbt.verify('{table}_history_idx')")
            assert value(db, f"SELECT count(*) FROM {table}_history") == \
                9 + len(logged)
