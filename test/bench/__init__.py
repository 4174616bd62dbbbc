"""Races the extension against its peers: python3 -m bench.

Each suite_NAME.py here has a function run(bench), which gets a server of its
own.  It may have SETTINGS for that server, and PACKAGES that it needs.
"""

from .contenders import Measured, Pages, Query, Size, Statement, Wal, Writers
from .race import Bench

__all__ = ["Bench", "Measured", "Pages", "Query", "Size", "Statement", "Wal",
           "Writers"]
