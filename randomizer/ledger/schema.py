"""Which version of the tables a database has, and bringing it up to date."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, inspect

from randomizer.errors import StorageError
from randomizer.files import PathLike
from randomizer.ledger.database import Database
from randomizer.ledger.locations import open_database
from randomizer.ledger.sqlite import Sqlite
from randomizer.ledger.store import list_trials

if TYPE_CHECKING:
    from alembic.config import Config

REVISIONS = ("0001", "0002", "0003", "0004", "0005")
"""Every migration, oldest first. Listed here so that opening a trial need not import Alembic."""


def revision(database: Database, connection: Connection) -> str | None:
    """The database's revision; None if it is empty. Anyone else's database is refused."""
    tables = set(inspect(connection).get_table_names())
    if not tables:
        return None
    if not {"alembic_version", "ledger", "trials", "urns"} <= tables:
        raise StorageError(f"{database.name} {database.not_ours}.")
    found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if found not in REVISIONS:
        raise StorageError(
            f"The database {database.name} was written by a newer version of randomizer "
            f"(schema {found!r}). Install that version or a later one."
        )
    return str(found)


def require_known(database: Database, connection: Connection) -> str:
    """Every revision has all the tables of a trial with no [endpoints] or [supply]."""
    if (found := revision(database, connection)) is None:
        raise StorageError(f"{database.name} is not a randomizer database: it is empty.")
    return found


def require_from(database: Database, connection: Connection, first: str, what: str) -> None:
    """Refuse tables that are older than the `first` revision with room for `what`."""
    if require_known(database, connection) < first:
        raise StorageError(
            f"The database {database.name} has no tables for {what}. Run `randomizer upgrade`."
        )


def alembic_config(connection: Connection) -> "Config":
    from alembic.config import Config

    package = Path(__file__).parent.parent
    scripts = package / "_migrations"
    if not scripts.is_dir():
        scripts = package.parent / "migrations"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def migrate(database: Database, to: str = "head") -> None:
    """Create the tables, or bring them to this version's, in one transaction."""
    with database.writing() as connection:
        _migrate(connection, to)


def _migrate(connection: Connection, to: str = "head") -> None:
    from alembic import command

    command.upgrade(alembic_config(connection), to)


@contextmanager
def prepared(location: PathLike) -> Iterator[Database]:
    """A database ready for a new trial. If none is added to a new file, the file is removed."""
    database = open_database(location, create=True)
    is_new = isinstance(database, Sqlite) and not os.path.exists(database.path)
    try:
        if not is_new:
            with database.reading() as connection:
                revision(database, connection)  # Someone else's is refused before it is touched.
        with database.writing() as connection:
            database.make_ready(connection)
            if revision(database, connection) is None:
                _migrate(connection)
        yield database
    except BaseException:
        if is_new and isinstance(database, Sqlite):
            _remove_if_unused(database)
        raise


def _remove_if_unused(database: Sqlite) -> None:
    """Under the lock, since another process may be creating its own trial in the same file.

    Windows cannot remove a file that is open, so the empty database stays there.
    """
    with suppress(StorageError, OSError), database.writing() as connection:
        if revision(database, connection) is None or not list_trials(connection):
            database.path.unlink()
