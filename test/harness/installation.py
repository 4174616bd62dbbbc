"""A private copy of a PostgreSQL installation, with the extension added.

PostgreSQL finds its files relative to its own executable.  So a tree that
holds a copy of the executables and links to the rest is an installation of its
own, and the extension can go into it without a change to the machine's.
"""

import fcntl
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = ["postgres", "initdb", "pg_ctl"]


class Installation:
    # What its servers need in order to start
    settings = {}
    server_environment = {}

    def __init__(self, pg_config=None):
        name = pg_config or os.environ.get("PG_CONFIG", "pg_config")
        self.pg_config = os.path.abspath(shutil.which(name) or name)
        self.major = int(re.search(r"\d+", self.config("version"))[0])
        self.client_dir = Path(self.config("bindir"))
        self.source = ROOT
        self.build_dir = ROOT / "build" / "-".join(self.client_dir.parts[1:-1])
        self.options = ["COPT=" + os.environ.get("COPT", "-Werror")]
        self.root = Path(tempfile.mkdtemp(prefix="mvbt-install-"))
        self.root.chmod(0o755)
        self.bin_dir = self.staged(self.client_dir)

    def __enter__(self):
        try:
            self._link_server()
            self.add_extension()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        shutil.rmtree(self.root)

    def add_extension(self):
        self.make("install", f"DESTDIR={self.root}")

    def config(self, name):
        return subprocess.check_output(
            [self.pg_config, f"--{name}"], text=True).strip()

    def make(self, *arguments, env=None):
        """Run the Makefile in a directory kept for this server's objects."""
        self.build_dir.mkdir(parents=True, exist_ok=True)
        with open(self.build_dir / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            subprocess.run(
                ["make", "-s", f"-j{os.cpu_count()}",
                 "-f", self.source / "Makefile",
                 f"PG_CONFIG={self.pg_config}", *self.options, *arguments],
                cwd=self.build_dir, check=True,
                env={**(env or os.environ), "MAKEFLAGS": ""})

    def staged(self, path):
        return self.root / Path(path).relative_to("/")

    def _link_server(self):
        share = Path(self.config("sharedir"))
        for directory in [self.client_dir, self.config("pkglibdir"),
                          share / "extension", share]:
            staged = self.staged(directory)
            staged.mkdir(parents=True, exist_ok=True)
            for entry in Path(directory).iterdir():
                target = staged / entry.name
                if not entry.name.startswith("mvbt") and not target.exists():
                    target.symlink_to(entry)
        for program in PROGRAMS:
            (self.bin_dir / program).unlink()
            shutil.copy(self.client_dir / program, self.bin_dir)
        if (self.client_dir.parent / "conda-meta").is_dir():
            self._repoint(self.bin_dir / "postgres")

    def _repoint(self, program):
        """Mend a copy of a conda build, which can't find a moved tree.

        conda writes the directories into the executable when it installs,
        over long placeholders.  The room that is left takes ours.
        """
        code = program.read_bytes()
        for name in ["sharedir", "pkglibdir"]:
            old = self.config(name)
            new = bytes(self.staged(old)) + b"\0"
            code = code.replace(old.encode().ljust(len(new), b"\0"), new)
        program.write_bytes(code)


class Release(Installation):
    """An earlier release of the extension, built from git's history."""

    def __init__(self, commit):
        super().__init__()
        self.commit = commit
        self.build_dir = self.build_dir / commit[:7]
        self.source = self.build_dir / "source"
        self.options = ["COPT=-O0 -g0"]

    @staticmethod
    def is_at_hand(commit):
        """An archive has no history, and a shallow clone too little."""
        return shutil.which("git") and subprocess.run(
            ["git", "cat-file", "-e", commit], cwd=ROOT,
            capture_output=True).returncode == 0

    def add_extension(self):
        # The files get the commit's time, so objects are built only once.
        self.source.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", self.commit],
                                          cwd=ROOT)
        with open(self.build_dir / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            subprocess.run(["tar", "-x", "--no-same-owner"], input=archive,
                           cwd=self.source, check=True)
        super().add_extension()
