"""A bound inside monotone functions reaches the indexes, in any time zone."""

import pytest

from harness.marks import quick_and_long
from harness.models.aggregates import assert_like_plain_sql
from harness.queries import assert_like_seqscan, plan, scanning, value

# Each with days on which its clocks changed: at 2:00, at midnight, by half an
# hour, and by a whole day.
ZONES = {"UTC": ["2024-01-31", "2024-12-31"],
         "America/New_York": ["2024-03-10", "2024-11-03"],
         "America/Havana": ["2024-03-10", "2024-11-03"],
         "America/Sao_Paulo": ["2017-02-19", "2017-10-15"],
         "Australia/Lord_Howe": ["2024-04-07", "2024-10-06"],
         "Pacific/Apia": ["2011-12-30", "2011-09-24"]}
SHIFTS = ["1 hour", "-90 min", "1 day", "1 month", "1 month -2 days 3 hours"]


def calls(rng, kind, zone):
    """Functions of a type, each with the type of its result"""
    shift = f"{rng.choice('+-')} interval '{rng.choice(SHIFTS)}'"
    unit = rng.choice(["hour", "day", "week", "month", "year"])
    if kind in ["int4", "int8"]:
        return [("({} + 3)", kind), ("({} - 7)", kind), ("({} / 4)", kind),
                ("{}::int8", "int8")]
    found = [("{}::date", "date"), ("{}::timestamp", "timestamp"),
             ("{}::timestamptz", "timestamptz")]
    if kind == "date":
        return [*found, ("({} + 2)", kind), (f"({{}} {shift})", "timestamp"),
                (f"date_trunc('{unit}', {{}})", "timestamptz")]
    other = "timestamp" if kind == "timestamptz" else "timestamptz"
    named = rng.choice([f"'{zone}'", f"'{zone}'", "'PST'", "interval '2 h'"])
    return [*found, (f"({{}} {shift})", kind),
            (f"date_trunc('{unit}', {{}})", kind),
            (f"({{}} AT TIME ZONE {named})", other),
            (f"date_bin('45 min', {{}}, '2000-01-01'::{kind})", kind),
            (f"date_trunc('day', {{}}::timestamptz, '{zone}')", "timestamptz")]


def condition(db, rng, kind, zone, bound):
    """It compares with the function of a row's bound, so that ties occur."""
    pattern, result = "{}", kind
    if rng.random() < 0.2:
        pattern = "COALESCE({}, (SELECT max(vf) FROM t WHERE id < 9))"
    for _ in range(rng.choice([1, 1, 2])):
        call, result = rng.choice(calls(rng, result, zone))
        pattern = call.format(pattern)
    if "int" not in kind and rng.random() < 0.1:
        pattern, result = f"extract(year FROM {pattern})", "int4"
    near = value(db, f"""
        SELECT ({pattern.format("vf")})::text FROM t
        WHERE id = {rng.randrange(20, 600)}""")
    if near is None or (result == "int4" and "Inf" in near):
        near = "2024" if result == "int4" else None
    operator = rng.choice(["<", "<=", "=", ">=", ">"])
    compared = f"{pattern.format(bound)} {operator} " + (
        f"'{near}'::{result}" if near else f"(SELECT NULL::{result})")
    return rng.choice([compared, f"({compared} OR {bound} IS NULL)"])


@pytest.mark.parametrize("kind, zone", [
    ("int4", "UTC"), *((kind, zone) for zone in ZONES
                       for kind in ["date", "timestamp", "timestamptz"])])
@quick_and_long("rounds", 25, 1500)
def test_they_equal_a_scan(db, rng, kind, zone, rounds):
    near = f"""(ARRAY{ZONES[zone]})[1 + id % 2]::timestamptz
        + interval '15 min' * round(
            (random() - 0.5) * (ARRAY[30, 300, 7000])[1 + id % 3])"""
    time = "(random() * 60 - 30)::int" if kind == "int4" else f"""
        CASE WHEN random() < 0.02 THEN 'infinity' WHEN random() < 0.02
             THEN '-infinity' ELSE {near} END::{kind}"""
    db.execute(f"""
        SET TimeZone = '{zone}'; SELECT setseed({rng.random()});
        CREATE TABLE t AS SELECT id, CASE WHEN id % 40 > 0 THEN {time} END
            AS vf, CASE WHEN id % 9 > 0 THEN {time} END AS vt
        FROM generate_series(1, 600) AS id;
        CREATE INDEX rows ON t USING mvbt (vf, vt) WITH (page_capacity = 12);
        CREATE INDEX totals ON t USING sbtree (vf, vt) INCLUDE (id)""")
    for _ in range(rounds):
        where = " AND ".join(
            condition(db, rng, kind, zone, bound)
            for bound in rng.sample(["vf", "vt"], rng.choice([1, 2])))
        assert_like_seqscan(db, f"SELECT id FROM t WHERE {where}", "rows",
                            scans=["Bitmap Index Scan"])
        assert_like_plain_sql(
            db, f"SELECT count(*), sum(id) FROM t WHERE {where}", None)


@pytest.mark.parametrize("where", [
    "vf::date <= '2024-06-05' AND vt::date > '2024-06-05'",
    "date_trunc('month', vf) = '2024-04-01'",
    "(vt AT TIME ZONE 'Asia/Tokyo')::date = '2024-06-05'",
    "extract(year FROM vf) = 2025", "date_part('year', vf)::int > 2024",
    "daterange(vf::date, COALESCE(vt, now())::date) @> date '2024-06-05'",
    "vf <= '2024-06-05' AND vt + interval '1 day' > '2024-06-05'"])
def test_away_from_a_change_of_the_clocks_they_are_exact(db, where):
    db.execute("""
        SET TimeZone = 'Europe/Berlin';
        CREATE TABLE t AS SELECT vf, vf + interval '3 days' AS vt FROM
        generate_series(timestamptz '2024-01-01', '2025-02-01', '1 h') AS vf;
        CREATE INDEX rows ON t USING mvbt (vf, vt);
        CREATE INDEX totals ON t USING sbtree (vf, vt); ANALYZE t""")
    query = f"SELECT count(*) FROM t WHERE {where}"
    [(count,)] = assert_like_plain_sql(db, query, "totals")
    with scanning(db, "Custom Scan"):
        [node] = plan(db, query, options="ANALYZE")
    assert node["Answers from Totals"] == 1
    with scanning(db, "Bitmap Index Scan"):
        nodes = plan(db, f"SELECT * FROM t WHERE {where}", options="ANALYZE")
    assert nodes[-1]["Actual Rows"] == count > 0
