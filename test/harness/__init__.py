"""Throwaway PostgreSQL servers with the extension of this checkout."""

import signal

from .installation import ROOT, Installation
from .server import Server

__all__ = ["ROOT", "Installation", "Server", "clean_up_on_signals"]


def clean_up_on_signals():
    """Take a request to end as Ctrl-C, so that no server is left behind."""
    for number in [signal.SIGHUP, signal.SIGTERM]:
        signal.signal(number, signal.default_int_handler)
