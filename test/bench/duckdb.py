"""DuckDB as a peer: its command-line program, with all data in memory."""

import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass

from harness import ROOT


def program():
    """The one on PATH, or else conda-forge's, which micromamba fetches."""
    prefix = ROOT / "build" / "duckdb"
    if not shutil.which("duckdb") and not prefix.exists():
        subprocess.run(["micromamba", "create", "-q", "-y", "-p", prefix,
                        "-c", "conda-forge", "duckdb-cli"], check=True)
    return shutil.which("duckdb") or prefix / "bin" / "duckdb"


class DuckDB(subprocess.Popen):
    def __init__(self):
        super().__init__([program(), "-csv", "-noheader", "-bail"], text=True,
                         stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.stdin.write(".timer on\n")

    def run(self, statement):
        """The lines of its result, and its seconds"""
        print(f"{statement};", file=self.stdin, flush=True)
        lines = []
        for line in self.stdout:
            if timer := re.match(r"Run Time \(s\): real ([\d.]+)", line):
                return lines, float(timer[1])
            lines.append(line.strip())
        raise RuntimeError(f"DuckDB failed at {statement}")

    def copy(self, db, table):
        """Give it a table of the server's."""
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            with db.cursor().copy(f"COPY {table} TO STDOUT"
                                  " (FORMAT csv, HEADER)") as copy:
                file.writelines(copy)
            file.flush()
            self.run(f"CREATE OR REPLACE TABLE {table} AS"
                     f" FROM read_csv('{file.name}', sample_size = -1)")


@dataclass
class DuckQuery:
    """A query that returns integers."""

    duck: DuckDB
    text: str
    threads: int
    name = "DuckDB"
    unit = "s"
    _lines = None

    def measure(self, *_):
        self.duck.run(f"SET threads = {self.threads}")
        self._lines, seconds = self.duck.run(self.text)
        return seconds

    def answer(self, *_):
        return [[tuple(map(int, line.split(","))) for line in self._lines]]
