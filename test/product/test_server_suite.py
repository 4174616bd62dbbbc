"""PostgreSQL 18's own regression suite does not notice the extension.

Its queries of the catalogs list our objects too, and a join on a band of
values may get our node.  Nothing else may differ: no other plan, no message
and no other row.
"""

import difflib
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from harness import ROOT, Installation

NO_SOURCE = 77
LISTS_A_CATALOG = re.compile(r"(?im)^\\d|\b(from|join)\s+pg_\w+")


def lines_of(output):
    """Without what a further row changes: widths, and the count of rows"""
    return [re.sub(r"([ -])\1+", r"\1", line).rstrip()
            for line in output.splitlines()
            if not re.fullmatch(r"\(\d+ rows?\)", line)]


def faults(expected, found):
    """The differences other than a catalog's further rows, or our joins"""
    old, new = lines_of(expected), lines_of(found)
    matcher = difflib.SequenceMatcher(None, old, new)
    for change, old_from, old_to, new_from, new_to in matcher.get_opcodes():
        if change == "equal":
            continue
        # A blank line ends each result, so this is a query and its result.
        query = "\n".join(new[:new_from]).rpartition("\n\n")[2]
        added = new[new_from:new_to]
        rest = "\n".join(new[new_from:]).partition("\n\n")[0]
        if ("QUERY PLAN" in query and "(Temporal Join)" in query + rest
                and "" not in added + old[old_from:old_to]):
            continue
        if (change != "insert" or "QUERY PLAN" in query
                or not LISTS_A_CATALOG.search(query)
                or not all(line.startswith(" ") for line in added)):
            yield "\n".join([query[-600:],
                             *(f"- {line}" for line in old[old_from:old_to]),
                             *(f"+ {line}" for line in added)])


def test_only_further_rows_of_a_catalog_pass():
    def output(query, *rows):
        return "\n".join([query, " a", "---", *rows, f"({len(rows)} rows)\n"])

    listing = "SELECT a FROM pg_am;"
    for query, found, passes in [
            (listing, [" btree", " mvbt"], True),
            (listing, [" mvbt"], False),
            (listing, [" btree", "WARNING:  mvbt"], False),
            ("SELECT a FROM t;", [" btree", " mvbt"], False),
            (f"EXPLAIN {listing}\n QUERY PLAN", [" btree", " Sort"], False),
            ("EXPLAIN ...\n QUERY PLAN", [" Scan (Temporal Join)"], True),
            ("SELECT a FROM t;", [" Scan (Temporal Join)"], False)]:
        assert passes != any(faults(output(query, " btree"),
                                    output(query, *found)))


@pytest.fixture
def build_tree():
    """Where 18 was built and installed from; PG18_TREE saves building it."""
    if "PG18_TREE" in os.environ:
        yield Path(os.environ["PG18_TREE"])
        return
    work = Path(tempfile.mkdtemp(prefix="mvbt-source-"))
    try:
        work.chmod(0o755)
        done = subprocess.run([ROOT / "test/build-server.sh", "18", work])
        if done.returncode == NO_SOURCE:
            pytest.skip("the source of PostgreSQL 18 can't be had")
        done.check_returncode()
        yield work / "source"
    finally:
        shutil.rmtree(work)


@pytest.fixture
def installation(build_tree):
    settings = (build_tree / "src/Makefile.global").read_text()
    prefix = re.search(r"(?m)^prefix := (.*)", settings)[1]
    with Installation(f"{prefix}/bin/pg_config") as made:
        yield made


@pytest.mark.soak
def test_the_servers_regression_suite(build_tree, installation, new_server):
    server = new_server(shared_preload_libraries="mvbt")
    suite = build_tree / "src/test/regress"
    schedule = suite / "parallel_schedule"
    # It fails, since the listings differ.
    with suppress(RuntimeError):
        server.run(suite / "pg_regress", f"--inputdir={suite}",
                   f"--dlpath={suite}", f"--bindir={installation.client_dir}",
                   f"--schedule={schedule}", "--load-extension=mvbt",
                   "--max-connections=4")

    tests = " ".join(re.findall(r"(?m)^test: (.*)", schedule.read_text()))
    ran = {path.stem for path in server.dir.glob("results/*.out")}
    assert ran == set(tests.split())
    differing = re.findall(r"(?m)^diff .* (\S+) (\S+)$",
                           (server.dir / "regression.diffs").read_text())
    assert differing, "no listing shows the extension"
    found = [f"{Path(result).name}:\n{fault}"
             for expected, result in differing
             for fault in faults(Path(expected).read_text(errors="replace"),
                                 Path(result).read_text(errors="replace"))]
    if found:
        pytest.fail("\n\n".join(found), pytrace=False)
