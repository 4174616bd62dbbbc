"""Running the SQL examples of a page of the manual."""

import re

MARK = "-- next statement --"


def examples(page):
    return re.findall(r"```sql\n(.*?)```", page.read_text(), re.S)


def run_examples(server, dbname, page, user="postgres", leave_out=None):
    """Run a page's blocks, less what the pattern leave_out matches."""
    text = "".join(examples(page))
    run_statements(server, dbname,
                   leave_out.sub("", text) if leave_out else text, user)


def run_statements(server, dbname, text, user="postgres"):
    """Run SQL in one psql session.

    A comment after a semicolon, of one word, is a value that the statement
    must show.
    """
    pieces = re.findall(r"(.*?;)(?: +-- (\S+)| +--[^\n]*)?\n", text, re.S)
    assert pieces and text.rstrip().splitlines()[-1].startswith(
        pieces[-1][0].splitlines()[-1]), "a page must end with a statement"

    script = server.dir / "examples.sql"
    script.write_text("".join(f"{statement}\n\\echo '{MARK}'\n"
                              for statement, _ in pieces))
    script.chmod(0o644)
    shown = server.run("psql", "-XAt", "-v", "ON_ERROR_STOP=1", "-U", user,
                       "-f", script, dbname).split(MARK)
    assert len(shown) == len(pieces) + 1
    for (statement, wanted), result in zip(pieces, shown):
        assert not wanted or wanted in re.split(r"[\s|]", result), \
            f"{statement} shows {result}, not {wanted}"
