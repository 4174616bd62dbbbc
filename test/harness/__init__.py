"""Throwaway PostgreSQL servers with the extension of this checkout."""

from .installation import ROOT, Installation
from .server import Server

__all__ = ["ROOT", "Installation", "Server"]
