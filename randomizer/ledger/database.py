"""Connections and transactions, with the database's failures turned into clear errors."""

import os
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine, QueuePool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from randomizer.errors import StorageError
from randomizer.files import PathLike

LOCK_WAIT_SECONDS = 30

_SQLITE_CAUSES = {
    "SQLITE_BUSY": "is busy: another writer has held it too long. Try again",
    "SQLITE_NOTADB": "is not a randomizer database. Check --db",
    "SQLITE_CORRUPT": "is damaged. Restore it from a backup or an export",
    "SQLITE_FULL": "cannot grow: the disk is full. Free some space and try again",
    "SQLITE_READONLY": "is read-only. Check the permissions of the file and of its folder",
    "SQLITE_CANTOPEN": "cannot be opened. Check the path and the permissions of its folder",
    "SQLITE_IOERR": "cannot be read or written. Check that the disk has room, and try again",
}


class Database:
    """A SQLite file. Opening one never creates it unless `create` is set."""

    def __init__(self, location: PathLike, *, create: bool = False) -> None:
        self.name = os.fspath(location).removeprefix("sqlite:///")
        if "://" in self.name:
            raise StorageError("The database must be a file's path or a sqlite:/// URL.")
        self.path = Path(self.name).absolute()
        if not create and not os.path.isfile(self.path):
            raise StorageError(
                f"There is no database at {self.name}. Check --db, or start a trial with "
                "`randomizer create`."
            )
        self.engine = _sqlite_engine(self.path, create)
        # Closing the last connection folds SQLite's write-ahead log into the file itself.
        weakref.finalize(self, self.engine.dispose)

    def disconnect(self) -> None:
        self.engine.dispose()

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (SQLAlchemyError, sqlite3.Error) as error:
            raise self._explain(error) from None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """One consistent view of the database, which holds up no writer."""
        with self.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on the disk when the block ends, or else leaves no trace."""
        with self.connect() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def _explain(self, error: Exception) -> StorageError:
        # SQLAlchemy's own message holds the statement and its values, and so perhaps an arm.
        cause = getattr(error, "orig", None) or error
        code = "_".join(getattr(cause, "sqlite_errorname", "").split("_")[:2])
        what = _SQLITE_CAUSES.get(code) or f"failed: {str(cause).splitlines()[0][:200]}"
        return StorageError(f"The database {self.name} {what}. Nothing was changed.")


def _sqlite_engine(path: Path, create: bool) -> Engine:
    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{path.as_uri()}?mode={'rwc' if create else 'rw'}",
            uri=True,
            timeout=LOCK_WAIT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        # fullfsync makes macOS wait for the disk itself; other systems ignore it.
        connection.executescript(
            "PRAGMA synchronous=FULL; PRAGMA fullfsync=ON; PRAGMA foreign_keys=ON"
        )
        return connection

    return create_engine(
        "sqlite://",
        creator=connect,
        paramstyle="named",
        poolclass=QueuePool,
        max_overflow=-1,
        hide_parameters=True,
    )
