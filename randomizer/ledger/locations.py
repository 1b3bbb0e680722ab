"""From what a user gives as --db to the database that it names."""

import os
import re

from randomizer.errors import StorageError
from randomizer.files import PathLike
from randomizer.ledger.database import Database
from randomizer.ledger.sqlite import Sqlite


def open_database(location: PathLike, *, create: bool = False) -> Database:
    """A SQLite file's path or a URL. No file is created unless `create` is set."""
    text = os.fspath(location).removeprefix("sqlite:///")
    if re.match(r"postgres(ql)?(\+psycopg2?)?://", text):
        from randomizer.ledger.postgres import Postgres

        return Postgres(text)
    # A mistyped URL is not repeated, since it may hold a password.
    if re.search(r"://|:.*@|password=", text[2:]) or re.match("(host|dbname|service)=", text):
        raise StorageError(
            "The database must be a file's path, or a URL such as postgresql://user@host/name."
        )
    return Sqlite(text, create)
