"""amvalidate finds each kind of fault in an operator class."""

import re

import pytest
from psycopg import errors

from harness.queries import rows, value

COMPARE = "FUNCTION 1 (int, int) btint4cmp(int, int)"
ACROSS = "FUNCTION 1 (int, int8) btint48cmp(int, int8)"


def comparisons(names="< <= = >= >", types="int, int"):
    return ", ".join(f"OPERATOR {strategy} {name} ({types})"
                     for strategy, name in enumerate(names.split(), 1))


SOUND = f"{comparisons()}, {COMPARE}"
# The members of a class for int, and the complaint about them
FAULTS = {
    comparisons(): "has no comparison function",
    COMPARE: "has no operators",
    f"{comparisons('< <= =')}, {COMPARE}": "lacks some of the other",
    f"{comparisons('> >= = <= <')}, {COMPARE}": "in no btree family",
    f"{comparisons()}, FUNCTION 1 (int, int) int4mi(int, int)":
        "in no btree family",
    f"{comparisons()}, FUNCTION 1 (int, int) btint8cmp(int8, int8)":
        "has the wrong signature",
    f"{SOUND}, FUNCTION 2 (int, int) abs(int)": "has the wrong signature",
    f"{SOUND}, FUNCTION 3 (int, int) abs(int)": "invalid support number",
    f"{SOUND}, {ACROSS}": "has no operators",
    f"{SOUND}, {ACROSS}, {comparisons(types='int, int8')}":
        "no function to sort its arguments",
    f"{SOUND}, OPERATOR 6 <>": "invalid strategy number",
    f"{SOUND}, OPERATOR 13 <>": "invalid strategy number",
    f"{SOUND}, OPERATOR 13 << (anyrange, anyrange)": "invalid strategy number",
    f"{SOUND}, OPERATOR 13 && (anyrange, anymultirange)":
        "invalid strategy number",
    f"{comparisons(types='int8, int8')},"
    " FUNCTION 1 (int8, int8) btint8cmp(int8, int8)": "has no comparisons",
}


@pytest.mark.parametrize("method", ["mvbt", "sbtree", "kbtree"])
def test_amvalidate(db, method):
    def is_valid(members):
        heard.clear()
        with db.transaction(force_rollback=True):
            db.execute(f"CREATE OPERATOR CLASS trial FOR TYPE int"
                       f" USING {method} AS {members}")
            return value(db, "SELECT amvalidate(oid) FROM pg_opclass"
                             " WHERE opcname = 'trial'")

    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    assert rows(db, """
        SELECT DISTINCT amvalidate(c.oid)
        FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
        WHERE amname = %s""", [method]) == [(True,)], heard
    assert is_valid(SOUND) and not heard
    for members, complaint in FAULTS.items():
        try:
            assert not is_valid(members), members
        except errors.InvalidObjectDefinition:
            # The server refuses a strategy that a method has not declared, and
            # from 18 on it checks the functions of an ordered method itself.
            assert method == "kbtree"
            assert re.search("strategy|signature|support", complaint)
            continue
        assert complaint in " ".join(heard), members
