"""The fixtures that all tests share."""

import hashlib
import itertools
import os
import random
from contextlib import ExitStack

import pytest

from harness import ROOT, Installation, Server, clean_up_on_signals, data
from harness.server import assert_no_trouble

database_numbers = itertools.count()
outcomes = {}
progress = {}


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0,
                     help="vary the random workloads")
    parser.addoption("--tally", metavar="FILE",
                     help='write "passed" or "failed" there for each test')
    parser.addoption("--progress", metavar="FOLDER",
                     help="note the tests that pass there, and skip those that"
                          " have passed on the same code, server and seed")


def pytest_configure(config):
    clean_up_on_signals()
    if folder := config.getoption("progress"):
        digest = hashlib.sha256(
            f"{os.getenv('PG_CONFIG')} {config.getoption('seed')}".encode())
        for pattern in ["*.sql", "src/**/*.[ch]", "test/**/*.py"]:
            for path in sorted(ROOT.glob(pattern)):
                digest.update(path.read_bytes())
        os.makedirs(folder, exist_ok=True)
        progress["file"] = open(f"{folder}/{digest.hexdigest()}", "a+", 1)
        progress["file"].seek(0)
        progress["passed"] = set(progress["file"].read().splitlines())


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid in progress.get("passed", ()):
            item.add_marker(pytest.mark.skip("it has passed before"))


def pytest_runtest_logreport(report):
    if report.failed or (report.passed and report.when == "call"):
        outcomes[report.nodeid] = report.outcome
    if (progress and report.when == "teardown"
            and outcomes.get(report.nodeid) == "passed"):
        print(report.nodeid, file=progress["file"])


def pytest_sessionfinish(session):
    if path := session.config.getoption("tally"):
        with open(path, "w") as file:
            file.writelines(f"{each}\n" for each in outcomes.values())


@pytest.fixture(scope="session")
def installation():
    with Installation() as made:
        yield made


@pytest.fixture(scope="session")
def shared_server(installation):
    with Server(installation, autovacuum="off",
                statement_timeout="10min") as started:
        with started.connect("template1") as connection:
            connection.execute("CREATE EXTENSION mvbt")
        yield started


@pytest.fixture
def server(shared_server):
    """The server that tests share.  It has no autovacuum; don't stop it."""
    offset = shared_server.log.stat().st_size
    yield shared_server
    log = shared_server.log_since(offset)
    if "terminating any other active server processes" in log:
        shared_server.stop("immediate")
        shared_server.start()
    assert_no_trouble(log)


@pytest.fixture
def new_server(request):
    """new_server(**settings) starts a server for this test alone.

    new_server(Standby, primary) starts one of the kinds in harness.copies.
    """
    with ExitStack() as stack:
        def start(kind=Server, source=None, **settings):
            source = source or request.getfixturevalue("installation")
            started = stack.enter_context(kind(source, **settings))
            stack.callback(lambda: assert_no_trouble(started.log_since(0)))
            return started

        yield start


@pytest.fixture
def connect(server):
    """connect(user=...) opens a session in a database made for this test."""
    name = f"test_{next(database_numbers)}"
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {name}")
    opened = []

    def open_session(user="postgres"):
        opened.append(server.connect(name, user))
        return opened[-1]

    yield open_session
    for session in opened:
        session.close()
    with server.connect() as admin:
        admin.execute(f"DROP DATABASE {name} (FORCE)")


@pytest.fixture
def db(connect):
    """A session, in autocommit mode, in this test's database."""
    return connect()


@pytest.fixture
def load(db):
    """load(name, ...) loads public data sets, or skips the test."""
    def load_all(*names):
        if not data.available(*names):
            pytest.skip(f"the data sets are not in {data.DIRECTORY}")
        for name in names:
            data.load(db, name)

    return load_all


@pytest.fixture
def rng(request):
    """Random numbers that depend on the test's name and on --seed alone."""
    seed = request.config.getoption("seed")
    return random.Random(f"{request.node.name} {seed}")
