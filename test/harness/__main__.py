"""Run a command beside a throwaway server: python3 -m harness psql."""

import subprocess
import sys

from . import Installation, Server

with Installation() as installation, Server(installation) as server:
    status = subprocess.call(sys.argv[1:], env=server.environment())
    if status != 0:
        sys.stderr.writelines(server.log.read_text().splitlines(True)[-20:])
sys.exit(status)
