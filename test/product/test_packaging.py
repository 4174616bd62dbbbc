"""The README's example runs after each way of installing.

The archive and the clone hold the last commit, not the working tree.
"""

import json
import os
import re
import shutil
import subprocess

import pytest

from harness import ROOT, Installation, Server
from harness.manual import run_examples

VERSION = json.loads((ROOT / "META.json").read_text())["version"]

needs_git = pytest.mark.skipif(not (ROOT / ".git").exists(),
                               reason="this needs a git checkout")


def run(*command, cwd=ROOT):
    return subprocess.check_output(command, cwd=cwd, text=True,
                                   env={**os.environ, "MAKEFLAGS": ""})


class FromSource(Installation):
    """Installed as a user would, from sources outside the checkout."""

    def __init__(self, source):
        super().__init__()
        self.source = source

    def add_extension(self):
        make = ["make", "-j2", f"PG_CONFIG={self.pg_config}"]
        commands = run(*make, cwd=self.source)
        assert " -c " in commands
        assert not re.search(r"-m(arch|cpu|tune)=native|-mavx", commands)
        run(*make, "install", f"DESTDIR={self.root}", cwd=self.source)
        shutil.rmtree(self.source)


class FromPackage(Installation):
    def add_extension(self):
        self.make("deb")
        [package] = (self.build_dir / "build").glob(f"*_{VERSION}_*.deb")
        assert run("dpkg-deb", "-f", package, "Depends") == \
            f"postgresql-{self.major}\n"
        run("dpkg-deb", "-x", package, self.root)


def assert_readme_runs(way):
    with way, Server(way) as server:
        server.run("createdb", "fresh")
        run_examples(server, "fresh", ROOT / "README.md")


@pytest.mark.skipif(not shutil.which("dpkg-deb"), reason="this needs dpkg-deb")
def test_from_a_debian_package():
    assert_readme_runs(FromPackage())


@pytest.fixture
def unpacked(tmp_path):
    run("make", "dist")
    shutil.unpack_archive(ROOT / "build" / f"mvbt-{VERSION}.zip", tmp_path)
    return tmp_path / f"mvbt-{VERSION}"


@needs_git
def test_the_archive_is_whole(unpacked):
    [provided] = json.loads(
        (unpacked / "META.json").read_text())["provides"].values()
    held = {str(path.relative_to(unpacked)) for path in unpacked.rglob("*")}
    needed = run("git", "ls-tree", "-r", "--name-only", "HEAD",
                 "src", "Makefile", "mvbt.control").split()
    assert held >= {provided["file"], provided["docfile"], *needed}


@needs_git
@pytest.mark.soak
def test_from_the_archive(unpacked):
    assert_readme_runs(FromSource(unpacked))


@needs_git
@pytest.mark.soak
def test_from_a_clone(tmp_path):
    run("git", "clone", "-q", "--depth=1", ROOT.as_uri(), tmp_path / "mvbt")
    assert_readme_runs(FromSource(tmp_path / "mvbt"))
