"""Running the SQL examples of a page of the manual."""

import re

MARK = "-- next statement --"


def run_examples(server, dbname, page, user="postgres", leave_out=None):
    """Run a page's blocks in one psql session.

    A comment after a semicolon, of one word, is a value that the statement
    must show.  What the pattern leave_out matches is not run.
    """
    text = "".join(re.findall(r"```sql\n(.*?)```", page.read_text(), re.S))
    if leave_out:
        text = leave_out.sub("", text)
    pieces = re.findall(r"(.*?;)(?: +-- (\S+)| +--[^\n]*)?\n", text, re.S)
    assert pieces and text.rstrip().splitlines()[-1].startswith(
        pieces[-1][0].splitlines()[-1]), f"{page.name} must end a statement"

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
