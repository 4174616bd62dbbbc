"""The archive and the Debian package hold all that an installation needs."""

import json
import shutil
import subprocess

import pytest

from harness import ROOT

VERSION = json.loads((ROOT / "META.json").read_text())["version"]


def run(*command, cwd):
    return subprocess.check_output(command, cwd=cwd, text=True)


@pytest.mark.soak
def test_a_package_made_from_the_archive(installation, new_server, tmp_path):
    if not shutil.which("dpkg-deb") or not (ROOT / ".git").exists():
        pytest.skip("this needs dpkg-deb and a git checkout")
    run("make", "dist", cwd=ROOT)
    shutil.unpack_archive(ROOT / "build" / f"mvbt-{VERSION}.zip", tmp_path)
    source = tmp_path / f"mvbt-{VERSION}"
    run("make", "-j2", "deb", f"PG_CONFIG={installation.pg_config}",
        cwd=source)
    [package] = (source / "build").glob("*.deb")
    assert run("dpkg-deb", "-f", package, "Depends", cwd=source) == \
        f"postgresql-{installation.major}\n"

    # Put the package's files in the place of those from the checkout.
    run("dpkg-deb", "-x", package, "unpacked", cwd=tmp_path)
    for staged in list(installation.root.rglob("mvbt[.-]*")):
        staged.unlink()
        shutil.copy(tmp_path / "unpacked" / staged.relative_to(
            installation.root), staged)
    with new_server().connect() as db:
        db.execute("CREATE TABLE t AS SELECT 1 AS k, int4range(1, 5) AS p;"
                   "CREATE INDEX i ON t USING mvbt (k, p)")
        assert db.execute("SELECT rows FROM mvbt.stats('i')").fetchall() == \
            [(1,)]
