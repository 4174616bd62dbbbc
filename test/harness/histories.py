"""Tables of versions that tests and benchmarks share, as queries.

Each gives (key, valid_from, valid_to, amount), with NULL for an open end.
"""


def ledger(keys, versions):
    """Each key changes once a day, at a random time; rows in time order."""
    return f"""
        SELECT key, valid_from,
               lead(valid_from) OVER (PARTITION BY key ORDER BY valid_from)
                   AS valid_to,
               amount
        FROM (SELECT key, (random() * 1000)::int AS amount,
                     timestamptz '2020-01-01 00:00+00'
                         + (day + random()) * interval '24 hours' AS valid_from
              FROM generate_series(1, {keys}) AS key,
                   generate_series(0, {versions} - 1) AS day) AS changes
        ORDER BY valid_from"""


FLIGHTS = """
    SELECT tailnum COLLATE "C" AS key, departed AS valid_from,
           landed AS valid_to, distance AS amount
    FROM flights WHERE landed IS NOT NULL ORDER BY id"""

CURL = """
    SELECT key, valid_from, valid_to, amount
    FROM (SELECT path AS key, committed_at AS valid_from, seq AS amount, op,
                 lead(committed_at) OVER (PARTITION BY path ORDER BY seq)
                     AS valid_to
          FROM curl_changes) AS changes
    WHERE op <> 'D' ORDER BY valid_from"""
