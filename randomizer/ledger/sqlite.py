"""A SQLite file: one writer at a time, and every commit waits for the disk."""

import os
import sqlite3
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from sqlalchemy import Connection, QueuePool, create_engine

from randomizer.errors import RefusedError, StorageError
from randomizer.files import PathLike, sync_folder
from randomizer.ledger import database

_BACKUP_MARK = 0x52424B50
_CAUSES = {
    "SQLITE_BUSY": database.BUSY,
    "SQLITE_FULL": database.FULL,
    "SQLITE_NOTADB": "is not a randomizer database. Check --db",
    "SQLITE_CORRUPT": "is damaged. Restore it from a backup or an export",
    "SQLITE_READONLY": "is read-only. Nothing was changed. Check the file's and its folder's modes",
    "SQLITE_CANTOPEN": "cannot be opened. Check the path and the permissions of its folder",
    "SQLITE_IOERR": f"cannot be read or written. Check the disk for room. {database.UNCERTAIN}",
}


class Sqlite(database.Database):
    driver_error = sqlite3.Error

    def __init__(self, name: str, create: bool) -> None:
        self.name, self.path = name, Path(name).absolute()
        if os.path.isdir(self.path) or not (create or os.path.isfile(self.path)):
            raise StorageError(
                f"There is no database at {name}. Check --db, or start a trial with "
                "`randomizer create`."
            )
        self.default_key_file = self.path.with_suffix(".key")
        self.engine = create_engine(
            "sqlite://",
            creator=partial(_connect, self.path, create),
            paramstyle="named",
            poolclass=QueuePool,
            max_overflow=-1,
            hide_parameters=True,
        )
        super().__init__()

    def begin_reading(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    def begin_writing(self, connection: Connection, trial: str | None) -> None:
        if "is_backup" not in connection.info:
            mark = connection.exec_driver_sql("PRAGMA application_id").scalar()
            connection.info["is_backup"] = mark == _BACKUP_MARK
        if connection.info["is_backup"]:
            raise RefusedError(
                f"{self.name} is a backup, and would repeat draws that have been seen. Make a "
                "working database from it with `randomizer restore`."
            )
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def explain(self, error: BaseException) -> str:
        code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
        return (
            _CAUSES.get(code)
            or f"failed: {str(error)[:80].split(' with text')[0]}. Nothing was changed"
        )

    def backup(self, out: PathLike) -> Path:
        """A consistent copy, taken while others go on writing. It can be read, but not changed."""
        target = Path(out)
        if os.path.lexists(target):
            raise RefusedError(f"{target} already exists. Give the backup a new name.")
        try:
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".backup") as folder:
                draft = Path(folder, "copy")
                draft.touch(self.path.stat().st_mode & 0o777 | 0o600)
                with closing(_connect(self.path, False)) as source:
                    source.execute("VACUUM INTO ?", [str(draft)])
                with closing(sqlite3.connect(draft)) as copy:
                    copy.execute(f"PRAGMA application_id={_BACKUP_MARK}")
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
                draft.replace(target)
            sync_folder(target.parent)
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise StorageError(f"Cannot write the backup {target}: {cause}.") from None
        return target


def _connect(path: Path, create: bool) -> sqlite3.Connection:
    mode = "rwc" if create else "rw"
    if path.exists() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
        # A reader cannot make the write-ahead log's files, and has no need to if there is none.
        mode = "ro" if os.path.exists(f"{path}-wal") else "ro&immutable=1"
    connection = sqlite3.connect(
        f"{path.as_uri()}?mode={mode}",
        uri=True,
        timeout=database.LOCK_WAIT_SECONDS,
        isolation_level=None,
        check_same_thread=False,
    )
    # fullfsync makes macOS wait for the disk itself; other systems ignore it.
    connection.executescript("PRAGMA synchronous=FULL; PRAGMA fullfsync=ON; PRAGMA foreign_keys=ON")
    return connection
