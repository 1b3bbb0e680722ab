"""The web service: pages and an API over the library, with accounts and roles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from randomizer.extras import extra
from randomizer.files import PathLike

if TYPE_CHECKING:
    from fastapi import FastAPI


def create_app(
    db: PathLike = "trial.db", *, key_file: PathLike | None = None, receipts: Sequence[str] = ()
) -> FastAPI:
    """The service for every trial in a database, as an ASGI application.

    `receipts` are those of changes of a lost key, which audits and reports need.
    """
    with extra("server", "The service"):
        from randomizer.web.app import build
        from randomizer.web.service import Service

    return build(Service(db, key_file, receipts))


def add_user(
    name: str,
    password: str | None,
    role: str = "administrator",
    *,
    site: str | None = None,
    db: PathLike = "trial.db",
    trial: str | None = None,
    actor: str | None = None,
    token: str | None = None,
) -> str | None:
    """Give an account a role in a trial. It is made if need be, and gets the password if given.

    Site staff need a `site`, or "*" for all. With a `token` label it returns a new API token.
    """
    with extra("server", "An account"):
        from randomizer.web.accounts import Accounts, require_tables
        from randomizer.web.logins import Logins
    from randomizer.interface.trial import Trial
    from randomizer.trial.engine import actor_for

    with Trial.open(db, trial) as opened:
        require_tables(opened.engine.database)
        accounts = Accounts(opened.engine.database, f"{actor_for(actor)} (command line)")
        name = accounts.grant(name, opened, role, site, password, trusted=True)
        return (
            None
            if token is None
            else Logins(opened.engine.database).new_token(name, token, accounts)
        )
