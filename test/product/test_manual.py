"""The examples in the README and the manual run, and say what is so."""

import re

import pytest

from harness import ROOT
from harness.manual import run_examples
from harness.queries import rows

# The pages on versioning and on scale-out are run by their own tests.
PAGES = [ROOT / "README.md", *sorted(
    page for page in (ROOT / "docs").glob("*.md")
    if "```sql" in page.read_text()
    and not re.search("versioning|scale-out", page.name))]
REFERENCE = (ROOT / "docs" / "functions.md").read_text()

MEMBERS = """
    SELECT object.*, obj_description(objid, classid::regclass::name) AS comment
    FROM pg_depend, pg_identify_object_as_address(classid, objid, 0) AS object
    WHERE deptype = 'e'
      AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'mvbt')
      AND object.object_names[1] NOT LIKE '%[]'"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(server, db, load, page):
    if "FROM curl_changes" in page.read_text():
        load("curl_changes")
    if "\nCREATE EXTENSION mvbt;" in page.read_text():
        db.execute("DROP EXTENSION mvbt; DROP SCHEMA mvbt")
    run_examples(server, db.info.dbname, page)


def test_an_example_with_another_result_is_noticed(server, db, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sql\nSELECT 7;\nSELECT 17;  -- 7\n```\n")
    with pytest.raises(AssertionError, match="SELECT 17"):
        run_examples(server, db.info.dbname, page)


def test_the_reference_names_every_object(db):
    db.execute("LOAD 'mvbt'")
    names = {parts[-1].removeprefix("mvbt.") for [parts] in rows(db, f"""
        SELECT object_names FROM ({MEMBERS}) AS members
        WHERE type NOT IN ('operator class', 'operator family')""")}
    names |= {name for [name] in rows(
        db, "SELECT name FROM pg_settings WHERE name LIKE 'mvbt.%'")}
    assert len(names) > 80
    assert not names - set(re.findall(r"`([^`( ]+)[`(]", REFERENCE))

    internal = REFERENCE.partition("| part of |")[2]
    assert not set(re.findall(r"`(.*?)`", internal)) - names


def test_the_reference_has_the_true_arguments(db):
    listed = re.findall(r"`(\w+)\((.*?)\)`", REFERENCE)
    assert len(listed) > 30
    for name, arguments in listed:
        required, _, optional = (re.findall(r"\w+", part)
                                 for part in arguments.partition("["))
        assert rows(db, """
            SELECT DISTINCT coalesce(proargnames[:taken], '{}'), taken
            FROM pg_proc,
                 generate_series(pronargs - pronargdefaults,
                                 pronargs::int) taken
            WHERE pronamespace = 'mvbt'::regnamespace AND proname = %s
            ORDER BY taken""", [name]) == [
            (required + optional[:count], len(required) + count)
            for count in range(len(optional) + 1)], name


def test_every_object_has_a_comment(db):
    assert rows(db, f"""
        SELECT type, object_names FROM ({MEMBERS}) AS members
        WHERE comment IS NULL AND NOT (type = 'type' AND EXISTS (
            SELECT FROM pg_class
            WHERE reltype = to_regtype(object_names[1]) AND relkind <> 'c'))
        """) == []


def test_a_readme_lists_every_page():
    internals = ROOT / "docs" / "internals" / "README.md"
    for page in (ROOT / "docs").rglob("*.md"):
        is_part = page.parent == internals.parent and page != internals
        readme = internals if is_part else ROOT / "README.md"
        assert f"]({page.relative_to(readme.parent)})" in readme.read_text()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)\s]*)\)",
                                       re.sub("`.*?`", "", page.read_text(),
                                              flags=re.S)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if not anchor:
                continue
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
                for heading in headings], f"{page.name} links to #{anchor}"
