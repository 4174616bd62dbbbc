"""Run a command beside a throwaway server: python3 -m harness psql."""

import signal
import subprocess
import sys

from . import Installation, Server, clean_up_on_signals

clean_up_on_signals()
with Installation() as installation, Server(installation) as server:
    # Ctrl-C belongs to the command: in psql it only cancels a query.
    signal.signal(signal.SIGINT, lambda *_: None)
    status = subprocess.call(sys.argv[1:] or ["psql"],
                             env=server.environment())
    if status != 0:
        sys.stderr.write(server.log_tail())
sys.exit(status)
