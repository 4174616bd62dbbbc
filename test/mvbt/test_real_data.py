"""The mvbt index on public data, against answers that come from elsewhere."""

import pytest

from harness.queries import assert_like_seqscan, assert_uses, rows, scanning

# The columns of each form, and how it says that a version holds at "at".
FORMS = {
    "range": ("tstzrange(valid_from, valid_to)",
              "tstzrange(valid_from, valid_to) @> {at}"),
    "pair": ("valid_from, valid_to",
             "valid_from <= {at} AND valid_to > {at}"),
}
FILES = """
    CREATE TABLE files (path text COLLATE "C", blob text,
                        valid_from timestamptz, valid_to timestamptz)"""
IN_BULK = """
    INSERT INTO files
    SELECT path, blob, committed_at, coalesce(next, 'infinity')
    FROM (SELECT *, lead(committed_at) OVER (PARTITION BY path ORDER BY seq)
                        AS next
          FROM curl_changes) AS changes
    WHERE op <> 'D'"""
# Each change finds the version that it ends through the index.
REPLAY = """
    DO $$
    DECLARE
        change curl_changes;
    BEGIN
        FOR change IN SELECT * FROM curl_changes ORDER BY seq LOOP
            UPDATE files SET valid_to = change.committed_at
            WHERE path = change.path AND {holds};
            ASSERT FOUND = (change.op <> 'A'), change::text;
            IF change.op <> 'D' THEN
                INSERT INTO files VALUES (change.path, change.blob,
                                          change.committed_at, 'infinity');
            END IF;
            IF change.seq % 20 = 0 THEN
                COMMIT;
            END IF;
        END LOOP;
    END $$"""


def assert_listings(db, holds):
    query = f"""
        SELECT count(*),
               md5(string_agg(path || ' ' || blob, E'\\n' ORDER BY path))
        FROM files WHERE path >= %(prefix)s AND path < %(prefix)s || chr(127)
                     AND {holds.format(at="%(at)s")}"""
    answers = rows(db, "SELECT committed_at, prefix, files, md5"
                       " FROM curl_answers")
    assert len(answers) == 48
    for scan in ["Index Scan", "Bitmap Index Scan"]:
        with scanning(db, scan):
            for at, prefix, *listing in answers:
                params = {"at": at, "prefix": prefix}
                assert_uses(db, query, "i", params, scan)
                assert rows(db, query, params) == [tuple(listing)], params
    db.execute("SELECT mvbt.verify('i')")


@pytest.mark.parametrize("form", FORMS)
def test_curl_listings_after_a_build(db, load, form):
    columns, holds = FORMS[form]
    load("curl_changes", "curl_answers")
    db.execute(f"{FILES}; {IN_BULK};"
               f" CREATE INDEX i ON files USING mvbt (path, {columns})")
    assert_listings(db, holds)


@pytest.mark.parametrize(
    "form", ["range", pytest.param("pair", marks=pytest.mark.soak)])
def test_curl_listings_after_a_replay(db, load, form):
    columns, holds = FORMS[form]
    load("curl_changes", "curl_answers")
    db.execute(f"{FILES};"
               f" CREATE INDEX i ON files USING mvbt (path, {columns})")
    with scanning(db, "Index Scan"):
        db.execute(REPLAY.format(holds=holds.format(at="change.committed_at")))
    assert_listings(db, holds)
    db.execute("VACUUM files")
    assert_listings(db, holds)


# A flight with no departure and no landing makes an unbounded range.
FLIGHT_INDEXES = {
    "no key, partial": (
        "(tstzrange(departed, landed)) WHERE landed IS NOT NULL",
        ["landed IS NOT NULL AND tstzrange(departed, landed) @> %(at)s",
         "landed IS NOT NULL AND tstzrange(departed, landed)"
         " <@ tstzrange(%(at)s, %(at)s + '3 hours')"]),
    "range": (
        "(tailnum, tstzrange(departed, landed))",
        ["tailnum = %(plane)s AND tstzrange(departed, landed) @> %(at)s",
         "tailnum >= %(plane)s AND tstzrange(departed, landed)"
         " && tstzrange(%(at)s, %(at)s + '1 day')",
         "tailnum IS NULL AND tstzrange(departed, landed) @> %(at)s"]),
    "pair": (
        "(origin, tailnum, departed, landed)",
        ["origin = 'JFK' AND departed <= %(at)s AND landed > %(at)s",
         "tailnum = %(plane)s",
         "departed <= %(at)s AND landed IS NULL",
         "origin IN ('EWR', 'LGA') AND departed IS NULL"]),
}


@pytest.mark.parametrize("kind", FLIGHT_INDEXES)
def test_flights(db, load, rng, kind):
    definition, conditions = FLIGHT_INDEXES[kind]
    load("flights")
    # The last rows arrive after the build, out of time order.
    db.execute(f"""
        CREATE TABLE t AS SELECT * FROM flights WHERE id <= 100000;
        CREATE INDEX i ON t USING mvbt {definition};
        INSERT INTO t SELECT * FROM flights WHERE id > 100000""")
    ids = rng.sample(range(1, 336_777), 20)
    for plane, at in rows(db, "SELECT tailnum, landed FROM flights"
                              " WHERE id = ANY (%s) AND landed IS NOT NULL"
                              " LIMIT 3", [ids]):
        found = sum(
            len(assert_like_seqscan(db, f"SELECT id FROM t WHERE {condition}",
                                    "i", {"plane": plane, "at": at}))
            for condition in conditions)
        assert found > 0
    db.execute("SELECT mvbt.verify('i')")
