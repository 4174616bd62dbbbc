"""Servers whose data comes from another server."""

import re
import shutil

import psycopg

from .queries import value, wait_until
from .server import Server, assert_no_trouble


class Backup(Server):
    """A base backup, which is not started."""

    def __init__(self, primary, **settings):
        super().__init__(primary.installation, **settings)
        self.primary = primary

    def create(self):
        self.run("pg_basebackup", "-h", self.primary.dir, "-D", self.data,
                 "--checkpoint=fast", "--no-sync", "--no-manifest")
        self.configure(**self.settings)


class Standby(Backup):
    """A hot standby that streams from its primary."""

    def create(self):
        super().create()
        self.configure(
            primary_conninfo=f"host={self.primary.dir} user=postgres")
        self.run(shutil.which("touch"), self.data / "standby.signal")
        self.start()

    def catch_up(self):
        with self.primary.connect() as primary:
            # A commit flushes all WAL before it.
            primary.execute("SELECT pg_logical_emit_message(true, 'x', '')")
            end = value(primary, "SELECT pg_current_wal_flush_lsn()")
        wait_until(lambda: self._has_replayed(end),
                   "the standby has caught up", seconds=300)

    def _has_replayed(self, lsn):
        """A recovery conflict can end this session too, even as it starts."""
        try:
            with self.connect() as db:
                return value(db, "SELECT pg_last_wal_replay_lsn() >= %s",
                             [lsn])
        except psycopg.OperationalError:
            if "conflict with recovery" not in self.log_since(0):
                raise
            return False

    def wait_for_feedback(self):
        with self.primary.connect() as db:
            wait_until(lambda: value(db, "SELECT count(backend_xmin)"
                                         " FROM pg_stat_replication"),
                       "feedback arrives")

    def promote(self):
        self.run("pg_ctl", "-D", self.data, "-w", "promote")


class Recovered(Server):
    """A backup rolled forward to the record at "lsn", and promoted.

    It holds what a crash just after that record would have left.  The primary
    must have kept its WAL.
    """

    def __init__(self, backup, lsn):
        super().__init__(
            backup.installation, recovery_target_lsn=lsn,
            recovery_target_action="promote",
            restore_command=f"cp {backup.primary.data}/pg_wal/%f %p")
        self.backup = backup

    def __exit__(self, *_):
        try:
            assert_no_trouble(self.log_since(0))
        finally:
            super().__exit__()

    def create(self):
        self.run(shutil.which("cp"), "-a", self.backup.data, self.data)
        self.run(shutil.which("touch"), self.data / "recovery.signal")
        self.configure(**self.settings)
        self.start()
        with self.connect() as db:
            wait_until(lambda: value(db, "SELECT NOT pg_is_in_recovery()"),
                       "recovery has ended")


class Upgraded(Server):
    """What pg_upgrade makes of an older server, which it stops."""

    def __init__(self, installation, old):
        super().__init__(installation)
        self.old = old

    def log_tail(self, lines=20):
        """The logs of the dumps say why an upgrade failed."""
        logs = self.data.glob("pg_upgrade_output.d/*/log/*_dump_*.log")
        return super().log_tail(lines) + "".join(
            line for log in logs for line in log.read_text().splitlines(True)
            if "error:" in line)

    def create(self):
        self.initialize()
        # Late minor releases mark table columns with an option of their own.
        # A newer major version from before those refuses it in any upgrade.
        if b"pg_attver" not in (self.installation.bin_dir
                                / "postgres").read_bytes():
            with self.old.connect() as db:
                db.execute("""
                    UPDATE pg_attribute SET attoptions = NULL
                    WHERE attoptions::text ~ '^{pg_attver=[^,]*}$'""")
        self.old.stop()
        self.run("pg_upgrade", "-U", "postgres", "--no-sync",
                 "-b", self.old.installation.bin_dir, "-d", self.old.data,
                 "-B", self.installation.bin_dir, "-D", self.data)
        self.start()


def index_records(server, db, start):
    """Where WAL since "start" changes index i: (anywhere, its metapage)."""
    node = value(db, "SELECT pg_relation_filenode('i')")
    end = value(db, "SELECT pg_switch_wal()::text")
    listing = server.run("pg_waldump", "-p", server.data / "pg_wal",
                         "-s", start, "-e", end)
    return [re.findall(rf"lsn: (\S+),.*/{node} blk {block}\b", listing)
            for block in [r"\d+", "0"]]
