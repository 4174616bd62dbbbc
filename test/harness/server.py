"""One throwaway server, reachable only through a socket in its directory."""

import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

SETTINGS = {
    "listen_addresses": "",
    "port": 5432,
    "fsync": "off",
    "max_prepared_transactions": 10,
    "timezone": "UTC",
}


class Server:
    def __init__(self, installation, **settings):
        self.installation = installation
        self.dir = Path(tempfile.mkdtemp(prefix="mvbt-server-"))
        self.data = self.dir / "data"
        self.log = self.dir / "log"
        self.settings = {
            **SETTINGS, "unix_socket_directories": self.dir, **settings}
        # PostgreSQL refuses to run as root.
        self.user = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        if self.user:
            os.chown(self.dir, self.user.pw_uid, self.user.pw_gid)

    def __enter__(self):
        try:
            self.run("initdb", "-D", self.data, "-U", "postgres", "-A",
                     "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync")
            self.configure(**self.settings)
            self.start()
            with self.connect() as connection:
                connection.execute("CREATE EXTENSION mvbt")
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

    def run(self, program, *arguments):
        """Run one of the server's programs as the server's user."""
        ids = {"user": self.user.pw_uid, "group": self.user.pw_gid,
               "extra_groups": []} if self.user else {}
        done = subprocess.run(
            [self.installation.bin_dir / program, *arguments], text=True,
            cwd=self.dir, env=self.environment(), capture_output=True, **ids)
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
        self.run("pg_ctl", "-D", self.data, "-l", self.log, "-w", "start")

    def stop(self, mode="fast"):
        self.run("pg_ctl", "-D", self.data, "-m", mode, "-w", "stop")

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
