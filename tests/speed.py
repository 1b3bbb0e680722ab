"""What keeps the usual run of the tests short. conftest.py takes it in.

Tests marked `long` are left out, unless they are asked for by name or with --long or --all. Of one
marked `long(but_every=N)`, each Nth case stays in.
"""

import os
import shutil
import sqlite3
import tempfile
from collections import Counter
from contextlib import closing

import pytest

from randomizer.ledger import schema
from randomizer.ledger.locations import open_database

MIGRATE = schema._migrate


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="only the tests that are usually left out")
    parser.addoption("--all", action="store_true", help="the usual tests and the long ones")


def pytest_configure(config):
    config.addinivalue_line("markers", "long(but_every): left out of the usual run")
    # Tests kill processes, and never the machine, so they gain nothing by waiting for a disk.
    in_memory = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2**32
    if in_memory and "TMPDIR" not in os.environ:
        os.environ["TMPDIR"] = tempfile.tempdir = "/dev/shm"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process already.


def pytest_collection_modifyitems(config, items):
    if config.getoption("all") or config.getoption("keyword") or "::" in "".join(config.args):
        return
    seen, parts = Counter(), {True: [], False: []}
    for item in items:
        mark, test = item.get_closest_marker("long"), item.nodeid.partition("[")[0]
        stays = mark and "but_every" in mark.kwargs and not seen[test] % mark.kwargs["but_every"]
        seen[test] += 1
        parts[bool(mark and not stays)].append(item)
    items[:] = parts.pop(config.getoption("long"))
    config.hook.pytest_deselected(items=parts.popitem()[1])


def _new_database():
    """The statements that make what the migrations make."""
    with tempfile.TemporaryDirectory() as folder:
        schema.migrate(open_database(path := f"{folder}/made.db", create=True))
        with closing(sqlite3.connect(path)) as made:
            found = made.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
            [(revision,)] = made.execute("SELECT * FROM alembic_version")
    return [*(sql for (sql,) in found), f"INSERT INTO alembic_version VALUES ('{revision}')"]


@pytest.fixture(autouse=True, scope="session")
def _migrate_once():
    """Running the migrations for each new SQLite file would take a tenth of the time."""
    statements = _new_database()

    def migrate(connection, to="head"):
        is_sqlite = connection.dialect.name == "sqlite"
        if (
            to != "head"
            or not is_sqlite
            or connection.exec_driver_sql("SELECT 1 FROM sqlite_master").all()
        ):
            return MIGRATE(connection, to)
        for statement in statements:
            connection.exec_driver_sql(statement)
        return None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schema, "_migrate", migrate)
        yield
