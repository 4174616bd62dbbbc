"""Find the suites, and run those asked for."""

import argparse
import importlib
import os
import subprocess
from pathlib import Path

from harness import ROOT, Installation, Server, clean_up_on_signals

from . import Bench

# All data stays in memory, and nothing runs behind a contender's back.
SETTINGS = {
    "effective_cache_size": "8GB",
    "random_page_cost": 1.1,
    "work_mem": "64MB",
    "maintenance_work_mem": "256MB",
    "max_wal_size": "16GB",
    "checkpoint_timeout": "1h",
    "autovacuum": "off",
    # Or a race of indexes would use none, on either side.
    "mvbt.enable_join": "off",
}
SUITES = sorted(path.stem.removeprefix("suite_")
                for path in Path(__file__).parent.glob("suite_*.py"))


def run_suite(installation, name, scale):
    suite = importlib.import_module(f"bench.suite_{name}")
    if hasattr(suite, "PACKAGES"):
        subprocess.run([ROOT / "test/set-up.sh", *suite.PACKAGES], check=True)
    print(f"\n## {name}\n\n{installation.config('version')}, "
          f"{os.cpu_count()} cores, scale {scale:g}", flush=True)
    settings = {**SETTINGS, "shared_buffers": "2GB" if scale <= 2 else "8GB",
                **getattr(suite, "SETTINGS", {})}
    with Server(installation, **settings) as server, server.connect() as db:
        suite.run(Bench(server, db, scale))


def main():
    parser = argparse.ArgumentParser(prog="bench")
    parser.add_argument("suites", nargs="*", help=" ".join(SUITES))
    parser.add_argument("--scale", type=float, default=1,
                        help="multiply the size of generated data by this")
    arguments = parser.parse_args()
    if not set(arguments.suites) <= set(SUITES):
        parser.error(f"the suites are: {' '.join(SUITES)}")
    clean_up_on_signals()
    with Installation() as installation:
        for name in arguments.suites or SUITES:
            run_suite(installation, name, arguments.scale)


main()
