"""The public data sets, which lie beside the checkout in ../shared/data."""

import gzip

from .installation import ROOT

DIRECTORY = ROOT.parent / "shared" / "data"

COLUMNS = {
    "flights": """id int, carrier text, origin text, dest text, tailnum text,
        flight int, distance int, seats int, departed timestamptz,
        landed timestamptz""",
    "curl_changes": """seq int, committed_at timestamptz, op text,
        path text COLLATE "C", blob text""",
    "curl_answers": """seq int, committed_at timestamptz,
        prefix text COLLATE "C", files int, md5 text""",
    "congress_terms": """person int, type text, state text, district int,
        party text, start date, "end" date""",
    "reactors": """id int, name text, country text, reactor_type text,
        capacity_mw int, operational_from date, operational_to date""",
}


def path(name):
    return DIRECTORY / f"{name}.csv.gz"


def available(*names):
    return all(path(name).exists() for name in names)


def load(db, name):
    """Make a table of the data set's name, with its rows in their order."""
    db.execute(f"CREATE TABLE {name} ({COLUMNS[name]})")
    with gzip.open(path(name)) as file, db.cursor().copy(
            f"COPY {name} FROM STDIN (FORMAT csv, HEADER)") as copy:
        while chunk := file.read(1 << 20):
            copy.write(chunk)
    db.execute(f"VACUUM ANALYZE {name}")
