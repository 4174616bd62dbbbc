"""Runs each pg_regress file of sql/ and each isolation spec of test/specs/."""

import subprocess
from pathlib import Path

import pytest

from harness import ROOT

DRIVERS = {
    ".sql": "regress/pg_regress",
    ".spec": "isolation/pg_isolation_regress",
}
SCRIPTS = sorted([*ROOT.glob("sql/*.sql"), *ROOT.glob("test/specs/*.spec")])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_regress(server, script):
    installation = server.installation
    drivers = Path(installation.config("pgxs")).parents[1] / "test"
    inputs = script.parents[1]
    outputs = installation.build_dir / script.parent.name
    outputs.mkdir(exist_ok=True)
    diffs = outputs / "regression.diffs"
    diffs.unlink(missing_ok=True)

    done = subprocess.run(
        [drivers / DRIVERS[script.suffix], f"--inputdir={inputs}",
         f"--outputdir={outputs}", f"--bindir={installation.client_dir}",
         "--load-extension=mvbt", "--encoding=UTF8", script.stem],
        cwd=outputs, env=server.environment(), text=True, capture_output=True)

    if done.returncode != 0:
        pytest.fail(
            f"{done.stdout}{done.stderr}"
            f"{diffs.read_text() if diffs.exists() else ''}\n"
            f"If the new output is right:\n"
            f"cp {outputs}/results/{script.stem}.out {inputs}/expected/",
            pytrace=False)
