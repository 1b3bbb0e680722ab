"""Connections and transactions, with the database's failures turned into clear errors."""

import os
import re
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from randomizer.errors import StorageError
from randomizer.files import PathLike

LOCK_WAIT_SECONDS = 30
BUSY = "is busy: another writer has held the trial too long. Nothing was changed. Try again"
FULL = "cannot grow: the disk is full. Nothing was changed. Free some space and try again"
UNCERTAIN = "Then repeat the step: if it was recorded after all, the repeat says so"


class Database(ABC):
    name: str
    """How messages refer to it. It holds no password."""
    default_key_file: Path
    engine: Engine
    driver_error: type[Exception]

    def __init__(self) -> None:
        self._turns: dict[str | None, threading.Lock] = {}
        # Closing the last connection folds SQLite's write-ahead log into the file itself.
        weakref.finalize(self, self.engine.dispose)

    def disconnect(self) -> None:
        self.engine.dispose()

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (SQLAlchemyError, self.driver_error) as error:
            # SQLAlchemy's own message holds the statement and its values, and so perhaps an arm.
            cause = self.explain(getattr(error, "orig", None) or error)
            raise StorageError(f"The database {self.name} {cause}.") from None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """One consistent view of the database, which holds up no writer."""
        with self.connect() as connection:
            self.begin_reading(connection)
            yield connection

    @contextmanager
    def writing(self, trial: str | None = None) -> Iterator[Connection]:
        """A transaction that is on the disk when the block ends, or else leaves no trace.

        It holds the lock of `trial`, or without one the lock for everything else.
        """
        # Threads queue here first, so that only one of them holds a connection while it waits.
        turn = self._turns.setdefault(trial, threading.Lock())
        if not turn.acquire(timeout=LOCK_WAIT_SECONDS):
            raise StorageError(f"The database {self.name} {BUSY}.")
        try:
            with self.connect() as connection:
                self.begin_writing(connection, trial)
                yield connection
                connection.commit()
        finally:
            turn.release()

    @abstractmethod
    def begin_reading(self, connection: Connection) -> None: ...

    @abstractmethod
    def begin_writing(self, connection: Connection, trial: str | None) -> None: ...

    @abstractmethod
    def explain(self, error: BaseException) -> str:
        """The rest of a sentence that begins with the database's name."""


def open_database(location: PathLike, *, create: bool = False) -> Database:
    """A SQLite file's path or a URL. No file is created unless `create` is set."""
    text = os.fspath(location).removeprefix("sqlite:///")
    if re.match(r"postgres(ql)?(\+psycopg2?)?://", text):
        from randomizer.ledger.postgres import Postgres

        return Postgres(text)
    # A mistyped URL is not repeated, since it may hold a password.
    if re.search(r"://|:.*@|password=", text[2:]):
        raise StorageError(
            "The database must be a file's path, or a URL such as postgresql://user@host/name."
        )
    from randomizer.ledger.sqlite import Sqlite

    return Sqlite(text, create)
