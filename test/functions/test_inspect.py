"""Pictures are well-formed and small, and advice is worth taking."""

from xml.etree import ElementTree

import pytest

from harness import histories
from harness.queries import rows, value

SVG = "{http://www.w3.org/2000/svg}"


def picture(db, index):
    text = value(db, "SELECT mvbt.draw(%s::regclass)", [index])
    assert text.isascii()
    assert len(text) < 200_000 and "nan" not in text and "inf " not in text
    return ElementTree.fromstring(text)


@pytest.mark.parametrize("columns", ["key, vf, vt", "vf, vt"])
def test_keys_stay_text(db, columns):
    keys = ["</text><script>", "a&b\"'", "\x01\n\uffff", "ü" * 500, None]
    db.execute('CREATE TABLE t (key text COLLATE "C", vf date, vt date)')
    db.execute(f'CREATE INDEX "<i>" ON t USING mvbt ({columns})'
               " WITH (page_capacity = 10)")
    assert not picture(db, '"<i>"').findall(f"{SVG}path")

    db.execute("""
        INSERT INTO t SELECT key, CASE n WHEN 1 THEN '-infinity' WHEN 2 THEN
            NULL ELSE date '2026-01-01' + n END, date '2026-02-01' + n
        FROM unnest(%s::text[]) AS key, generate_series(1, 40) AS n""", [keys])
    db.execute("VACUUM t")
    svg = picture(db, '"<i>"')
    labels = [text.text for text in svg.iter(f"{SVG}text")]
    assert labels[0] == "<i>"
    assert ({keys[0], keys[1], "NULL"} <= set(labels)) == ("key" in columns)
    assert len(svg.findall(f"{SVG}path")) == value(
        db, "SELECT sum(leaves) FROM mvbt.structure('\"<i>\"')")


def test_a_large_tree_is_drawn_by_its_directories(db):
    db.execute(f"CREATE TABLE t AS {histories.ledger(500, 60)}")
    db.execute("CREATE INDEX i ON t USING mvbt (key, valid_from, valid_to)"
               " WITH (page_capacity = 10)")
    svg = picture(db, "i")
    assert "Directories" in "".join(svg.itertext())
    assert 100 < len(svg.findall(f"{SVG}path")) <= 3000


@pytest.mark.parametrize("encoding, shown", [
    ("LATIN1", "caf\xe9"), ("SQL_ASCII", "caf?")])
def test_keys_in_another_encoding(server, db, encoding, shown):
    name = f"{db.info.dbname}_other"
    db.execute(f"CREATE DATABASE {name} TEMPLATE template0"
               f" ENCODING '{encoding}' LOCALE 'C'")
    with server.connect(name) as other:
        other.execute(r"""
            SET client_encoding = 'UTF8';
            CREATE EXTENSION mvbt;
            CREATE TABLE t AS SELECT E'caf\xe9' AS k, int4range(1, 2) AS p;
            CREATE INDEX i ON t USING mvbt (k, p)""")
        assert shown in picture(other, "i").itertext()
    db.execute(f"DROP DATABASE {name} (FORCE)")


def test_a_far_end_does_not_squeeze_the_steps(db):
    db.execute("""
        CREATE TABLE t AS SELECT daterange(
            CASE WHEN n % 7 = 0 THEN '0001-01-01' ELSE day END,
            CASE WHEN n % 9 = 0 THEN '9999-12-31' ELSE day + 1 END) AS p
        FROM generate_series(1, 8000) AS n,
             LATERAL (VALUES (date '2000-01-01' + n)) AS start (day);
        CREATE INDEX i ON t USING sbtree (p) WITH (page_rows = 4)""")
    labels = set(picture(db, "i").itertext())
    assert {"2000-01-02", "2021-11-27", "(more than 1500 nodes)"} <= labels


def test_narrow_bars_are_drawn_together(db):
    db.execute("""
        CREATE TABLE t AS SELECT '<' || n / 8000 AS a, n / 16 AS b, n AS c
        FROM generate_series(0, 15999) AS n;
        CREATE INDEX i ON t USING kbtree (a, b, c) WITH (page_rows = 8)""")
    assert {"<0", "<1", "(1000 values)"} <= set(picture(db, "i").itertext())


def take_advice(db):
    """Follow it until there is none; return what was done."""
    commands = {"VACUUM": "VACUUM (INDEX_CLEANUP on) t",
                "mvbt.compact": "SELECT mvbt.compact('i')",
                "REINDEX": "REINDEX INDEX i"}
    done = []
    while advice := value(db, "SELECT advice FROM mvbt.stats('i')"):
        done.append(advice.partition(":")[0])
        assert len(done) == len(set(done)), f"{advice}, again"
        db.execute(commands[done[-1]])
    return done


@pytest.mark.parametrize("definition, share, wanted", [
    ("mvbt (k, p)", 0.22, ["VACUUM", "mvbt.compact"]),
    ("sbtree (p) INCLUDE (k)", 0.04, ["VACUUM", "mvbt.compact"]),
    ("kbtree (k, filler)", 0.9, ["VACUUM", "REINDEX"])])
def test_advice_leaves_an_index_like_a_new_one(db, definition, share, wanted):
    # No other session's snapshot holds back VACUUM of a temporary table.
    db.execute(f"""
        CREATE TEMP TABLE t AS
        SELECT n % 1000 AS k, int4range(n, n + 1000) AS p,
               repeat(md5(n::text), 5) AS filler
        FROM generate_series(1, 60000) AS n;
        CREATE INDEX i ON t USING {definition}""")
    assert take_advice(db) == ["VACUUM"]
    db.execute("DELETE FROM t WHERE hashint4(lower(p)) < %s * 2^32",
               [share - 0.5])
    assert take_advice(db) == wanted

    db.execute(f"CREATE INDEX new ON t USING {definition}")
    [(used, new)] = rows(db, """
        SELECT count(*), (SELECT pages FROM mvbt.stats('new'))
        FROM mvbt.pages('i') WHERE kind NOT IN ('free', 'retired')""")
    assert used <= 1.05 * new
