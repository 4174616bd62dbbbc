"""One throwaway server, reachable only through a socket in its directory."""

import os
import pwd
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg

from .queries import wait_until

SETTINGS = {
    "listen_addresses": "",
    "port": 5432,
    "fsync": "off",
    # A plan that has to use a disabled scan looks costly enough to compile.
    "jit": "off",
    "max_prepared_transactions": 10,
    "timezone": "UTC",
}

# What a server logs when the extension is at fault, whatever the test saw.
TROUBLE = re.compile(
    r"TRAP:|PANIC:|terminated by signal (6|7|8|11)\b|runtime error:|"
    r"AddressSanitizer|inconsistent page found|WARNING: .*"
    r"(leak|was not closed|still active|problem in alloc set|past chunk end)")


def assert_no_trouble(log):
    # pytest shows what was printed only if the test fails.
    print(log[-4000:])
    trouble = [line for line in log.splitlines() if TROUBLE.search(line)]
    assert not trouble, f"the server logged {trouble[:3]}"


def state(pid):
    """A process's state letter and its parent."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2]
    except OSError:
        return "X", 0
    letter, parent = fields.split()[:2]
    return letter, int(parent)


def children(parent):
    return [int(name) for name in os.listdir("/proc")
            if name.isdigit() and state(name)[1] == parent]


class Server:
    def __init__(self, installation, **settings):
        self.installation = installation
        self.dir = Path(tempfile.mkdtemp(prefix="mvbt-server-"))
        self.data = self.dir / "data"
        self.log = self.dir / "log"
        self.settings = {**SETTINGS, **installation.settings,
                         "unix_socket_directories": self.dir, **settings}
        # PostgreSQL refuses to run as root.
        self.user = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        if self.user:
            os.chown(self.dir, self.user.pw_uid, self.user.pw_gid)

    def __enter__(self):
        try:
            self.create()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        try:
            if (self.data / "postmaster.pid").exists():
                self.stop("immediate")
        finally:
            shutil.rmtree(self.dir)

    def create(self):
        self.initialize()
        self.start()
        with self.connect() as connection:
            connection.execute("CREATE EXTENSION mvbt")

    def initialize(self):
        """Run initdb once for an installation, and copy its work later."""
        pristine = self.installation.root / "pristine"
        if pristine.exists():
            subprocess.run(["cp", "-a", pristine, self.data], check=True)
        else:
            # Checksums, the default from 18 on, must match for pg_upgrade.
            since_18 = ["--no-data-checksums"]
            self.run("initdb", "-D", self.data, "-U", "postgres", "-A",
                     "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync",
                     *(since_18 if self.installation.major >= 18 else []))
            subprocess.run(["cp", "-a", self.data, pristine], check=True)
        self.configure(**self.settings)

    def run(self, program, *arguments, **variables):
        """Run one of the server's programs, or a path, as its user."""
        ids = {"user": self.user.pw_uid, "group": self.user.pw_gid,
               "extra_groups": []} if self.user else {}
        done = subprocess.run(
            [self.installation.bin_dir / program, *arguments], text=True,
            cwd=self.dir, env={**self.environment(), **variables},
            capture_output=True, **ids)
        if done.returncode != 0:
            raise RuntimeError(f"{program} failed:\n{done.stdout}{done.stderr}"
                               f"{self.log_tail()}")
        return done.stdout

    def log_tail(self, lines=20):
        text = self.log_since(0)
        return "".join(text.splitlines(keepends=True)[-lines:])

    def log_since(self, offset):
        if not self.log.exists():
            return ""
        with open(self.log, errors="replace") as file:
            file.seek(offset)
            return file.read()

    def configure(self, **settings):
        """Add settings, which hold from the next start."""
        with open(self.data / "postgresql.conf", "a") as file:
            for name, value in settings.items():
                file.write(f"{name} = '{value}'\n")

    def start(self):
        self.run("pg_ctl", "-D", self.data, "-l", self.log, "-w", "start",
                 **self.installation.server_environment)

    def stop(self, mode="fast"):
        self.run("pg_ctl", "-D", self.data, "-m", mode, "-w", "stop")

    def wait_for_restart(self, offset):
        """Wait out a crash, which came after that offset in the log."""
        wait_until(lambda: "ready to accept" in self.log_since(offset),
                   "the server has recovered")

    def kill(self):
        """End the server's processes with SIGKILL, all at one moment."""
        pid_file = self.data / "postmaster.pid"
        postmaster = int(pid_file.read_text().split()[0])
        os.kill(postmaster, signal.SIGSTOP)
        family = [postmaster, *children(postmaster)]
        for number in [signal.SIGSTOP, signal.SIGKILL]:
            for pid in family:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
        wait_until(lambda: all(state(pid)[0] in "ZX" for pid in family),
                   "the server is dead")
        # Until it is reaped, a dead postmaster would seem to hold its locks.
        pid_file.unlink()
        (self.dir / ".s.PGSQL.5432.lock").unlink()

    def limit(self, session, **limits):
        """Set soft resource limits of a session's backend, as prlimit does."""
        self.run(shutil.which("prlimit"), f"--pid={session.info.backend_pid}",
                 *[f"--{name}={most}:" for name, most in limits.items()])

    def limit_growth(self, session, size):
        """Let its private memory grow by so many bytes, and no more."""
        status = Path(f"/proc/{session.info.backend_pid}/status").read_text()
        used = int(re.search(r"VmData:\s*(\d+) kB", status)[1]) << 10
        self.limit(session, data=used + size)

    def connect(self, dbname="postgres", user="postgres"):
        # A statement prepared unasked would keep its plan when a test
        # changes the planner's settings.
        return psycopg.connect(host=str(self.dir), port=5432, dbname=dbname,
                               user=user, autocommit=True,
                               prepare_threshold=None)

    def environment(self):
        """An environment in which client programs reach this server alone."""
        kept = {name: value for name, value in os.environ.items()
                if not name.startswith("PG") or name == "PG_CONFIG"}
        return {**kept, "PGHOST": str(self.dir), "PGPORT": "5432",
                "PGUSER": "postgres", "PGDATABASE": "postgres",
                "PATH": f"{self.installation.client_dir}:{os.environ['PATH']}"}
