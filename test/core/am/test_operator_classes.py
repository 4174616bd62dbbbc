"""Each tree serves any operator class that a B-tree does, or refuses it."""

import pytest
from psycopg import errors

from harness.damage import rewrite_pages
from harness.keyed import (METHODS, assert_finds, build_and_change,
                           create_index, each_method, fill)
from harness.queries import assert_uses, plan, rows, scanning, settings, value

SIGNS = ["<", "<=", "=", ">=", ">"]


def define_order(db, name, left, right, comparison):
    """Make a function and operators #<, ..., with no commutators."""
    db.execute(f"""CREATE FUNCTION {name}(a {left}, b {right}) RETURNS int
                   LANGUAGE sql IMMUTABLE STRICT RETURN {comparison}""")
    for number, sign in enumerate(SIGNS, 1):
        db.execute(f"""
            CREATE FUNCTION {name}{number}(a {left}, b {right}) RETURNS bool
            LANGUAGE plpgsql IMMUTABLE STRICT
            AS 'BEGIN RETURN public.{name}(a, b) {sign} 0; END';
            CREATE OPERATOR #{sign} (FUNCTION = {name}{number},
                                     LEFTARG = {left}, RIGHTARG = {right})""")
    return ", ".join([
        *(f"OPERATOR {number} #{sign} ({left}, {right})"
          for number, sign in enumerate(SIGNS, 1)),
        f"FUNCTION 1 ({left}, {right}) {name}({left}, {right})"])


def define_backward(db, kind, compare):
    db.execute(f"""
        CREATE FUNCTION backward(a {kind}, b {kind}) RETURNS int
        LANGUAGE sql IMMUTABLE STRICT RETURN {compare}(b, a);
        CREATE OPERATOR CLASS backward_ops FOR TYPE {kind} USING btree AS
            OPERATOR 1 >, OPERATOR 2 >=, OPERATOR 3 =, OPERATOR 4 <=,
            OPERATOR 5 <, FUNCTION 1 backward({kind}, {kind});
        SELECT mvbt.add_key_type('{kind}')""")


@each_method
@pytest.mark.parametrize("kind, compare", [("int", "btint4cmp"),
                                           ("text", "bttextcmp")])
def test_a_reversed_class(db, method, kind, compare):
    define_backward(db, kind, compare)
    build_and_change(db, method, kind, "n % 40", "k backward_ops")
    for condition in ["k <= '13'", "k > '13'", "k IN ('3', '21', '39')",
                      "k < ANY ('{2, 17}')"]:
        assert_finds(db, method, condition)


@pytest.mark.parametrize("direction", ["", "DESC"])
def test_rows_compare_on_a_reversed_class(db, direction):
    define_backward(db, "int", "btint4cmp")
    build_and_change(db, "kbtree", "int", "n % 40",
                     f"k backward_ops {direction}")
    assert_finds(db, "kbtree", "(k, period) > (20, '[30,39)')")


@each_method
def test_a_class_with_twins_extreme_results_and_no_commutators(db, method):
    members = define_order(db, "by_size", "int", "int", """
        CASE WHEN abs(a) < abs(b) THEN -2147483647 - 1
             WHEN abs(a) > abs(b) THEN 2147483647 ELSE 0 END""")
    db.execute(f"""CREATE OPERATOR CLASS size_ops FOR TYPE int USING btree
                   AS {members}; SELECT mvbt.add_key_type('int')""")
    build_and_change(db, method, "int", "n % 41 - 20",
                     "k size_ops" + (" DESC" if method == "kbtree" else ""))
    for condition in ["k #= 7", "k #>= -15", "k #= ANY ('{3, -3, 11}')"]:
        assert_finds(db, method, condition)


def define_thousandths(db):
    """A family in which a bigint counts thousandths of an integer"""
    own = define_order(db, "plain", "int", "int", "btint4cmp(a, b)")
    own = own.replace("plain(int, int)", "btint4cmp(int, int)")
    across = define_order(db, "scaled", "int", "int8",
                          "btint8cmp(a * 1000::int8, b)")
    db.execute(f"""
        CREATE OPERATOR CLASS scaled_ops FOR TYPE int USING btree AS {own};
        ALTER OPERATOR FAMILY scaled_ops USING btree ADD {across};
        SELECT mvbt.add_key_type('int')""")


@each_method
def test_a_family_that_compares_across_types_in_its_own_way(db, method):
    define_thousandths(db)
    build_and_change(db, method, "int", "n % 40", "k scaled_ops")
    # The family has no function to sort the list.
    for condition in ["k #= 7000::int8", "k #< 7500::int8", "k #> 30",
                      "k #= ANY ('{9000, 3000, 4001}'::int8[])"]:
        assert_finds(db, method, condition)


@pytest.mark.parametrize("method", ["mvbt", "sbtree"])
def test_a_period_keeps_the_usual_order(db, method):
    define_backward(db, "int", "btint4cmp")
    define_thousandths(db)
    db.execute("CREATE TABLE t (a int, b int)")
    for period in ["a backward_ops, b", "a, b scaled_ops",
                   "a, b mvbt.oid_ops"]:
        with pytest.raises(errors.FeatureNotSupported, match="order of times"):
            db.execute(f"CREATE INDEX ON t USING {method} ({period})")


def test_a_type_added_to_a_built_in_family_is_no_time(db):
    across = define_order(db, "scaled", "int", "numeric",
                          "numeric_cmp(a * 1000, b)")
    db.execute(f"ALTER OPERATOR FAMILY integer_ops USING btree ADD {across}")
    for method in ["mvbt", "sbtree"]:
        with db.transaction(force_rollback=True):
            db.execute("CREATE TABLE t (k int, period int4range)")
            fill(db, "n")
            query = "SELECT count(*) FROM t WHERE lower(period) #< 7500.0"
            expected = rows(db, query)
            create_index(db, method, "k")
            with settings(db, enable_seqscan="off"):
                assert rows(db, query) == expected


@each_method
def test_a_class_that_no_btree_has_is_refused(db, method):
    members = define_order(db, "plain", "int", "int", "btint4cmp(a, b)")
    db.execute(f"""
        CREATE OPERATOR CLASS lone_ops FOR TYPE int USING {method}
        AS {members}; CREATE TABLE t (k int, period int4range)""")
    with pytest.raises(errors.InvalidObjectDefinition, match="No B-tree"):
        create_index(db, method, "k lone_ops")


@each_method
def test_the_btree_class_stays_while_an_index_needs_it(db, method):
    define_thousandths(db)
    db.execute("CREATE TABLE t (k int, period int4range)")
    create_index(db, method, "k scaled_ops")
    db.execute("REINDEX INDEX CONCURRENTLY i")
    drop = "DROP OPERATOR CLASS scaled_ops USING btree"
    with pytest.raises(errors.DependentObjectsStillExist, match="index i "):
        db.execute(drop)
    db.execute(f"DROP INDEX i; {drop}")


@each_method
def test_keys_without_an_order(db, method):
    db.execute("""
        CREATE TYPE note AS (id int, body json);
        CREATE TYPE tag AS (id int);
        CREATE TABLE t (a json[], b note, c note[], k tag,
                        period int4range)""")
    for key in "abc":
        with pytest.raises(errors.UndefinedFunction, match="no order"):
            create_index(db, method, key)

    # If a type loses its order later, rows are refused, and VACUUM works.
    create_index(db, method, "k")
    db.execute("ALTER TYPE tag ADD ATTRIBUTE body json")
    with pytest.raises(errors.UndefinedFunction):
        db.execute("""INSERT INTO t (k, period)
                      SELECT (1, to_json(n))::tag, '[1,2)'
                      FROM generate_series(1, 3) AS n""")
    db.execute("VACUUM t")


@each_method
def test_a_nondeterministic_collation(db, method):
    try:
        db.execute("""CREATE COLLATION any_case (provider = icu,
                      locale = 'und-u-ks-level2', deterministic = false)""")
    except errors.FeatureNotSupported:
        pytest.skip("the server has no ICU")
    build_and_change(db, method, "text COLLATE any_case",
                     "chr(65 + n % 7 + n % 2 * 32)")
    for condition in ["k = 'c'", "k IN ('a', 'A', 'E')", "k > 'D'"]:
        assert_finds(db, method, condition)
    db.execute("DROP INDEX i")
    for key in ["k mvbt.text_pattern_ops", "k mvbt.varchar_pattern_ops",
                "(k::bpchar) mvbt.bpchar_pattern_ops"]:
        with pytest.raises(errors.FeatureNotSupported, match="patterns"):
            create_index(db, method, key)
    create_index(db, method, 'k COLLATE "C" mvbt.text_pattern_ops')


BOOK = "('9780' || lpad((n % 40)::text, 8, '0') || '?')::isbn13"
INVALID_COPIES = """
    SELECT opcname FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
    WHERE CASE WHEN amname = ANY (%s) THEN NOT amvalidate(c.oid) END"""


@each_method
def test_a_copy_has_its_whole_family(db, method):
    db.execute("CREATE EXTENSION isn; SELECT mvbt.add_key_type('isbn13')")
    assert rows(db, INVALID_COPIES, [METHODS]) == []
    build_and_change(db, method, "isbn13", BOOK)
    assert_finds(db, method,
                 "k = ANY ('{978000000021?, 978000000003?}'::ean13[])")

    # Another type's members, which were loose, now belong to its class.
    db.execute("SELECT mvbt.add_key_type('ean13')")
    assert rows(db, INVALID_COPIES, [METHODS]) == []
    with pytest.raises(errors.DependentObjectsStillExist):
        db.execute(f"ALTER OPERATOR FAMILY isn_ops USING {method}"
                   " DROP FUNCTION 1 (ean13, ean13)")


def test_the_upgrade_completes_the_copies_of_release_1_0(db):
    db.execute("""
        DROP EXTENSION mvbt; CREATE EXTENSION mvbt VERSION '1.0';
        CREATE EXTENSION isn; SELECT mvbt.add_key_type('isbn13')""")
    assert len(rows(db, INVALID_COPIES, [METHODS])) == 3
    db.execute("ALTER EXTENSION mvbt UPDATE")
    assert rows(db, INVALID_COPIES, [METHODS]) == []


def test_a_family_that_outgrows_its_copy_keeps_its_plans(db):
    db.execute("""
        CREATE TABLE a AS SELECT n AS k FROM generate_series(1, 5000) AS n;
        CREATE TABLE b AS SELECT k::numeric FROM a;
        CREATE INDEX a_k ON a (k); ANALYZE a, b;
        CREATE FUNCTION same(a int, b numeric) RETURNS bool LANGUAGE plpgsql
        IMMUTABLE STRICT AS 'BEGIN RETURN a::numeric = b; END';
        CREATE OPERATOR #= (FUNCTION = same, LEFTARG = int, RIGHTARG = numeric,
                            MERGES, RESTRICT = eqsel);
        ALTER OPERATOR FAMILY integer_ops USING btree
        ADD OPERATOR 3 #= (int, numeric)""")
    # The planner carries the constant over only within one list of families.
    nodes = plan(db, """SELECT FROM a x, a y
                        WHERE x.k = y.k AND y.k #= 7::numeric""")
    assert sum("#=" in node.get("Filter", "") + node.get("Index Cond", "")
               for node in nodes) == 2


def test_a_unique_kbtree_proves_a_key_unique(db, installation):
    if installation.major < 18:
        pytest.skip("only a B-tree does")
    db.execute("""
        CREATE TABLE t (k int, name text) PARTITION BY LIST (k);
        CREATE TABLE part PARTITION OF t DEFAULT;
        CREATE UNIQUE INDEX ON t USING kbtree (k, name);
        INSERT INTO t VALUES (1, 'a'), (1, 'b')""")
    for table in ["t", "part"]:
        join = f"SELECT x.k FROM part x LEFT JOIN {table} y ON x.k = y.k"
        assert value(db, f"SELECT count(*) FROM ({join}) AS joined") == 4
        assert len(plan(db, f"{join} AND x.name = y.name")) == 1
    with scanning(db, "Index Scan"):
        assert_uses(db, "SELECT * FROM t WHERE k = 1", "part_k_name_idx")


def test_what_release_1_0_ordered_wrongly_is_refused(new_server):
    """Its metapages have zeros where the coding now is."""
    def forget_the_coding(pages):
        pages[0][52:56] = bytes(4)

    server, harms = new_server(), {}
    with server.connect() as db:
        define_backward(db, "int", "btint4cmp")
        db.execute("CREATE TABLE t (k int, period int4range)")
        fill(db, "n % 40")
        for method in METHODS:
            for name, key in [("plain", "k"), ("back", "k backward_ops")]:
                db.execute(f"CREATE INDEX {method}_{name} ON t"
                           f" USING {method} ({key}, period)")
                harms[f"{method}_{name}"] = forget_the_coding
    rewrite_pages(server, harms)
    with server.connect() as db:
        for method in METHODS:
            db.execute(f"SELECT mvbt.verify('{method}_plain')")
            with pytest.raises(errors.IndexCorrupted,
                               match=r"1\.0") as refusal:
                db.execute(f"SELECT mvbt.verify('{method}_back')")
            assert "REINDEX" in refusal.value.diag.message_hint
            db.execute(f"REINDEX INDEX {method}_back")
            db.execute(f"SELECT mvbt.verify('{method}_back')")
