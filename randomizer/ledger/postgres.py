"""A PostgreSQL database: writers to one trial queue on its row, and other trials do not wait."""

import selectors
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DisconnectionError

from randomizer.errors import StorageError
from randomizer.extras import extra
from randomizer.ledger import database

_OTHER_WRITES = 0x72616E64
_CAUSES = {
    "55P03": database.BUSY,
    "53100": database.FULL,
    "25006": "is read-only. Nothing was changed. Connect to the primary server",
    "42501": "does not let this user do that. Nothing was changed. Check the user's privileges",
}


class Postgres(database.Database):
    default_key_file = Path("trial.key")

    def __init__(self, text: str) -> None:
        with extra("postgres", "A PostgreSQL database"):
            import psycopg
        try:
            url = make_url(text).set(drivername="postgresql+psycopg")
            if text.count("@") > 1 or "@" in f"{url.database}{url.query}":
                raise ValueError
        except (ArgumentError, ValueError):
            raise StorageError(
                "The database's URL is not valid. Write postgresql://user:password@host:port/name, "
                "with any @, / or ? in the password percent-encoded."
            ) from None
        self._passwords = [str(p) for p in (url.password, url.query.get("password")) if p]
        self.name = f"{url.database or url.username or ''} on {url.host or 'this machine'}"
        self.default_key_file = self.default_key_file.absolute()
        self.driver_error = psycopg.Error
        self.engine = create_engine(
            url.update_query_dict(
                {
                    "connect_timeout": "10",
                    "client_encoding": "utf8",
                    "keepalives_idle": "60",
                    **url.query,
                }
            ),
            isolation_level="READ COMMITTED",
            pool_size=10,
            max_overflow=-1,
            hide_parameters=True,
        )
        event.listen(self.engine, "connect", _configure)
        event.listen(self.engine, "checkout", _check)
        super().__init__()

    def begin_reading(self, connection: Connection) -> None:
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")

    def begin_writing(self, connection: Connection, trial: str | None) -> None:
        if trial is None:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_OTHER_WRITES})")
        else:
            lock = "SELECT 1 FROM trials WHERE id = %s FOR NO KEY UPDATE"
            connection.exec_driver_sql(lock, (trial,))

    def explain(self, error: BaseException) -> str:
        code = getattr(error, "sqlstate", None) or "08"
        # Later lines can quote a row's values.
        message = str(error).partition("\n")[0][:300].rstrip(".")
        for password in self._passwords:
            message = message.replace(password, "***")
        if code.startswith(("08", "57")):
            return f"cannot be reached ({message}). Check --db and the server. {database.UNCERTAIN}"
        return _CAUSES.get(code) or f"failed: {message}. Nothing was changed"


def _configure(connection: Any, record: object) -> None:
    """A server may be set to report a commit before it is on the disk; this session waits."""
    connection.execute(
        f"SET lock_timeout = {round(database.LOCK_WAIT_SECONDS * 1000)}; "
        "SELECT set_config('synchronous_commit', 'on', false) "
        "WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.commit()


def _check(connection: Any, record: Any, proxy: object) -> None:
    """An idle connection hears from the server only when that closes it, as in a restart."""
    with selectors.DefaultSelector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        if selector.select(0):
            raise DisconnectionError
