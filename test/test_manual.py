"""The examples in the README and the manual run as they stand."""

import re

import pytest

from harness import ROOT

# The pages on versioning are run by its own tests.
PAGES = [ROOT / "README.md", *sorted(
    page for page in (ROOT / "docs").glob("*.md")
    if "```sql" in page.read_text() and "versioning" not in page.name)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(server, db, page):
    if page.name == "README.md":
        db.execute("DROP EXTENSION mvbt; DROP SCHEMA mvbt")
    script = server.dir / "examples.sql"
    script.write_text("".join(
        re.findall(r"```sql\n(.*?)```", page.read_text(), re.S)))
    script.chmod(0o644)
    shown = server.run("psql", "-XAt", "-v", "ON_ERROR_STOP=1", "-f", script,
                       db.info.dbname)
    assert "CREATE" in shown or "SELECT" in shown
    assert page.name != "README.md" or "7|100\n" in shown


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
