"""An sbtree over public data sets, against plain SQL."""

from harness.models.aggregates import assert_like_plain_sql
from harness.queries import rows


def test_planes_and_seats_in_the_air(db, load):
    load("flights")
    db.execute("""CREATE INDEX i ON flights
        USING sbtree (origin, departed, landed) INCLUDE (seats)
        WHERE landed IS NOT NULL""")
    found = assert_like_plain_sql(db, """
        SELECT t, count(landed), sum(seats), max(seats), stddev(seats),
               sum(seats) FILTER (WHERE origin = 'JFK')
        FROM generate_series(timestamptz '2013-01-01', '2014-01-01',
                             '2203 hours') AS t
            LEFT JOIN flights ON departed <= t AND landed > t
        GROUP BY t""", "i")
    assert max(row[1] for row in found) > 100

    expected = rows(db, """
        SELECT max(planes), max(seats)
        FROM (SELECT sum(sum(sign)) OVER (ORDER BY at) AS planes,
                     sum(sum(sign * seats)) OVER (ORDER BY at) AS seats
              FROM flights, LATERAL (VALUES (departed, 1), (landed, -1))
                  AS event (at, sign)
              WHERE landed IS NOT NULL GROUP BY at) AS levels""")
    assert expected == rows(db, """SELECT max_count, max_sum
        FROM mvbt.summarize('i', '(,)'::tstzrange)""")
    assert expected == rows(db, """SELECT max(count), max(sum)
        FROM mvbt.timeline('i', '(,)'::tstzrange)""")
    assert [expected[0][1:]] == rows(db, """SELECT max(value) FROM unnest((
        SELECT mvbt.tsum(seats, tstzrange(departed, landed))
        FROM flights WHERE landed IS NOT NULL))""")


def test_reactor_capacity_by_country(db, load):
    load("reactors")
    period = "daterange(operational_from, operational_to)"
    db.execute(f"""CREATE INDEX i ON reactors USING sbtree (country, {period})
                   INCLUDE (capacity_mw) WHERE operational_from IS NOT NULL""")
    for year in range(1955, 2025, 5):
        found = assert_like_plain_sql(db, f"""
            SELECT country, count(*), sum(capacity_mw), avg(capacity_mw),
                   min(capacity_mw) FROM reactors
            WHERE operational_from IS NOT NULL
                AND {period} @> date '{year}-07-01' GROUP BY country""", "i")
    assert len(found) > 25

    series = rows(db, """
        SELECT lower(bucket), groups ->> 'country', integral
        FROM mvbt.series('i', daterange('1950-01-01', '2020-01-01'),
                         '10 years')
        WHERE integral > 0 ORDER BY 1, 2""")
    assert series and series == rows(db, f"""
        SELECT lower(decade), country, sum(capacity_mw *
            (upper({period} * decade) - lower({period} * decade)))
        FROM generate_series(1950, 2010, 10) AS year, daterange(
            make_date(year, 1, 1), make_date(year + 10, 1, 1)) AS decade
            JOIN reactors ON {period} && decade
                AND operational_from IS NOT NULL
        GROUP BY 1, 2 ORDER BY 1, 2""")


def test_seats_by_party(db, load):
    load("congress_terms")
    db.execute("""CREATE INDEX i ON congress_terms
                  USING sbtree (type, party, start, "end")""")
    found = assert_like_plain_sql(db, """
        SELECT day, party, count(party), count(*) FILTER (WHERE type = 'sen')
        FROM generate_series(timestamp '1975-01-03', '2031-01-03', '1 year')
            AS day LEFT JOIN congress_terms ON day BETWEEN start AND "end"
        GROUP BY day, party""", "i")
    assert {row[1] for row in found} == {
        None, "Democrat", "Independent", "Republican"}
