"""Pictures are well-formed and small, whatever the index holds."""

from xml.etree import ElementTree

import pytest

from harness import histories
from harness.queries import value

SVG = "{http://www.w3.org/2000/svg}"


def picture(db, index):
    text = value(db, "SELECT mvbt.draw(%s::regclass)", [index])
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
