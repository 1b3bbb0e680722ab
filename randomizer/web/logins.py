"""Proving who someone is: passwords, sessions and API tokens."""

import datetime as dt
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from randomizer.errors import RandomizerError
from randomizer.inputs.text import clean, fold
from randomizer.ledger.account_tables import accounts, attempts, credentials, grants
from randomizer.ledger.database import Database
from randomizer.ledger.entries import sha256, timestamp
from randomizer.trial.writer import now
from randomizer.web import passwords
from randomizer.web.accounts import Accounts
from randomizer.web.permissions import Grant

IDLE, LIFETIME, WINDOW = dt.timedelta(minutes=30), dt.timedelta(hours=12), dt.timedelta(minutes=15)
# Tries within the window. One address alone cannot lock a nurse out from another.
TRIES_AT_NAME_FROM_ADDRESS, TRIES_AT_NAME, TRIES_FROM_ADDRESS = 5, 25, 50

_HOLDER = (
    select(
        credentials, accounts.c.must_change_password, grants.c.trial, grants.c.role, grants.c.site
    )
    .select_from(credentials.join(accounts).outerjoin(grants))
    .where(credentials.c.digest == bindparam("digest"), ~accounts.c.disabled)
)


class Denied(RandomizerError):
    """A request that is turned away, with its HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class User:
    name: str
    grants: Mapping[str, Grant]
    """By the trial's identity."""
    must_change_password: bool


def _ago(span: dt.timedelta) -> str:
    return timestamp(dt.datetime.now(dt.UTC) - span)


class Logins:
    def __init__(self, database: Database) -> None:
        self.database = database

    def check_password(self, name: str, password: str, address: str) -> Accounts:
        """Each try is counted before it is checked, so that many at once are throttled too."""
        name = fold(name)
        digest, who = sha256(name), Accounts(self.database, name, address)
        with self.database.writing() as connection:
            connection.execute(attempts.delete().where(attempts.c.at < _ago(WINDOW)))
            near = (attempts.c.name_digest == digest) | (attempts.c.address == address)
            tries = connection.execute(
                select(attempts.c.name_digest, attempts.c.address).where(near)
            ).all()
            if (
                sum(tuple(row) == (digest, address) for row in tries) >= TRIES_AT_NAME_FROM_ADDRESS
                or sum(row[0] == digest for row in tries) >= TRIES_AT_NAME
                or sum(row[1] == address for row in tries) >= TRIES_FROM_ADDRESS
            ):
                raise Denied(429, "Too many wrong passwords. Wait 15 minutes and try again.")
            connection.execute(
                attempts.insert().values(name_digest=digest, address=address, at=now())
            )
        self.confirm_password(who, password)
        with self.database.writing() as connection:
            ours = (attempts.c.name_digest == digest, attempts.c.address == address)
            connection.execute(attempts.delete().where(*ours))
        return who

    def confirm_password(self, who: Accounts, password: str) -> None:
        """With no limit on tries, so alone only for a logged-in user who must not wait."""
        query = select(accounts.c.password_hash).where(
            accounts.c.name == who.actor, ~accounts.c.disabled
        )
        with self.database.reading() as connection:
            stored = connection.scalar(query) if who.actor.isprintable() else None
        if not passwords.matches(stored, password):
            # An unknown name is not logged: it is often a password typed in the wrong box.
            if stored:
                who.record("Wrong password")
            raise Denied(403, "That is not the password of that account.")

    def _issue(self, connection: Connection, kind: str, account: str, label: str) -> str:
        secret = f"{kind}_{secrets.token_urlsafe(32)}"
        row = {"kind": kind, "account": account, "label": label, "created": now(), "used": now()}
        connection.execute(credentials.insert().values(digest=sha256(secret), **row))
        return secret

    def new_session(self, who: Accounts) -> str:
        with self.database.writing() as connection:
            stale = (credentials.c.kind == "session", credentials.c.created < _ago(LIFETIME))
            connection.execute(credentials.delete().where(*stale))
            who.log(connection, "Logged in", who.actor)
            return self._issue(connection, "session", who.actor, "")

    def new_token(self, account: str, label: str, who: Accounts) -> str:
        label = clean(label, "token's label")
        with self.database.writing() as connection:
            who.log(connection, f"Token made: {label}", account)
            return self._issue(connection, "token", account, label)

    def end(self, digest: str, who: Accounts) -> None:
        """End one of the person's own sessions or tokens."""
        own = (credentials.c.digest == clean(digest, "token"), credentials.c.account == who.actor)
        with self.database.writing() as connection:
            if row := connection.execute(select(credentials).where(*own)).first():
                connection.execute(credentials.delete().where(*own))
                what = "Logged out" if row.kind == "session" else f"Token revoked: {row.label}"
                who.log(connection, what, who.actor)

    def tokens(self, account: str) -> Sequence[Row[Any]]:
        own = (credentials.c.kind == "token", credentials.c.account == account)
        with self.database.reading() as connection:
            return connection.execute(select(credentials).where(*own).order_by("created")).all()

    def holder(self, kind: str, secret: str) -> User | None:
        """Read afresh for every request, so that a revoked role or token stops at once."""
        digest = sha256(secret)
        with self.database.reading() as connection:
            rows = connection.execute(_HOLDER, {"digest": digest}).all()
        if not rows or (first := rows[0]).kind != kind:
            return None
        if kind == "session":
            if first.used < _ago(IDLE) or first.created < _ago(LIFETIME):
                return None
            if first.used < _ago(IDLE / 30):
                with self.database.writing() as connection:
                    ours = credentials.c.digest == digest
                    connection.execute(credentials.update().where(ours).values(used=now()))
        held = {row.trial: Grant(row.role, row.site) for row in rows if row.trial}
        return User(first.account, held, first.must_change_password)
