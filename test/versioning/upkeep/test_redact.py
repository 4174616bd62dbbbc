"""Forgetting a person, in the past and in contexts, while the books add up."""

import pytest
from psycopg import errors

from harness.queries import rows, value
from harness.undoing import version
from harness.versioned import (as_of, assert_present_is_known, each,
                               last_stamp, moment, new_roles)

REDACT = """SELECT mvbt.redact_history('t', '{"id": 1}', '{"name": "gone"}')"""


@pytest.fixture
def then(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, name text, total int, fax"
               " text);"
               "INSERT INTO t VALUES (1, 'Ada', 1, 'Ada 1'),"
               " (2, 'Bo', 2, 'Bo 2')")
    version(db, "t")
    start = moment(db)
    each(db, "UPDATE t SET total = total * 10", "ALTER TABLE t DROP fax")
    return start


@pytest.mark.parametrize("steps, present", [
    ([f"UPDATE t SET name = 'gone' WHERE id = 1; {REDACT}"], ["gone"]),
    ([f"{REDACT}; DELETE FROM t WHERE id = 1"], []),
    (["DELETE FROM t WHERE id = 1", REDACT], []),
    ([REDACT], ["Ada"]), ([f"{REDACT}; CLUSTER t USING t_pkey"], ["Ada"])])
def test_all_of_the_past_is_overwritten(db, then, steps, present):
    before = moment(db)
    each(db, *steps)
    assert as_of(db, then) == [(1, "gone", 1), (2, "Bo", 2)]
    assert as_of(db, before) == [(1, "gone", 10), (2, "Bo", 20)]
    assert [name for [name] in rows(db, "SELECT name FROM t WHERE id = 1")
            ] == present
    assert value(db, "SELECT count(*) FROM t_history h WHERE h::text ~ 'Ada'"
                 ) == present.count("Ada")
    assert_present_is_known(db)
    assert value(db, "SELECT actions FROM mvbt.commits ORDER BY stamp DESC"
                     " LIMIT 1") == ["redact a row of public.t"]


@pytest.mark.parametrize("values, error", [
    ('{"id": 3}', errors.InvalidParameterValue),
    ('{"name": ""}', errors.InvalidParameterValue),
    ('{"sys_to": null}', errors.UndefinedColumn),
    ('{"total": "x"}', errors.InvalidTextRepresentation)])
def test_what_cannot_be_redacted(db, then, values, error):
    db.execute(
        "ALTER TABLE t ADD loud text GENERATED ALWAYS AS (upper(name)) STORED")
    with pytest.raises(error):
        db.execute("""SELECT mvbt.redact_history('t', '{"id": 1}', %s)""",
                   [values])


def test_contexts_lose_keys(db, connect, then):
    [other] = new_roles(db, "other")
    db.execute(f"GRANT SELECT ON t TO {other}")
    db.execute("""
        SELECT mvbt.set_context('{"user": "Ada", "ip": "::1", "n": 1}');
        DELETE FROM t WHERE id = 2""")
    stamp = last_stamp(db)
    call = "SELECT mvbt.redact_context(%s::timestamptz[], '{user, ip, none}')"
    with pytest.raises(errors.InsufficientPrivilege):
        connect(other).execute(call, [[stamp]])
    reader = connect()
    reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    assert value(db, call, [[stamp]]) == 1
    assert stamp <= moment(reader) < last_stamp(db)
    assert rows(db, "SELECT context, actions FROM mvbt.commits"
                " WHERE stamp >= %s"
                    " ORDER BY stamp", [stamp]) == [
        ({"n": 1}, None), (None, ["redact contexts of public.t"])]
    with pytest.raises(errors.InvalidParameterValue):
        db.execute(call, [[then]])
