"""Telling a SQLite database from other files, without opening it behind SQLite's back.

On POSIX, closing a file drops every lock that the process holds on it, those of other threads
included. Two writers could then give out the same allocation. SQLite puts off its own closes while
it holds a lock, so only SQLite may open a file that could be a database.
"""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

PathLike = str | os.PathLike[str]

COMPANIONS = ("-journal", "-wal", "-shm")
"""What SQLite adds to a database's name, for the files that it keeps beside it."""


def sqlite_uri(path: PathLike, options: str) -> str:
    uri = Path(os.path.realpath(path)).as_uri()
    if not uri.startswith("file:///"):  # SQLite takes a share's server as part of the path.
        uri = uri.replace("file://", "file:////", 1)
    return f"{uri}?{options}"


def header_number(path: PathLike, name: str) -> int:
    """A number in a database's header. Reading it takes no lock and makes no file."""
    with closing(sqlite3.connect(sqlite_uri(path, "mode=ro&immutable=1"), uri=True)) as probe:
        return int(probe.execute(f"PRAGMA {name}").fetchone()[0])


def is_empty(path: PathLike) -> bool:
    """An empty file may be a database in its first transaction, so it is not opened either."""
    return os.path.isfile(path) and not os.path.getsize(path)


def is_database(path: PathLike) -> bool:
    """By its content, so under any name or link. A damaged one counts."""
    if not os.path.isfile(path) or os.path.getsize(path) < 100:  # The size of the header.
        return False
    try:
        header_number(path, "application_id")
    except sqlite3.Error as error:
        return error.sqlite_errorname not in ("SQLITE_NOTADB", "SQLITE_CANTOPEN")
    return True


def is_companion(path: PathLike) -> bool:
    """Whether SQLite keeps this name for a database beside it, even if no such file is there."""
    real = os.path.realpath(path)
    return any(real.lower().endswith(end) and is_database(real[: -len(end)]) for end in COMPANIONS)


def belongs_to_database(path: PathLike) -> bool:
    return is_database(path) or is_companion(path)
