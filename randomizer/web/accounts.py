"""Making and changing accounts and roles. Every change goes in the access log."""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, or_, select

from randomizer.errors import RefusedError
from randomizer.inputs.text import fold, match, quote
from randomizer.interface.trial import Trial
from randomizer.ledger import schema
from randomizer.ledger.account_tables import access_log, accounts, attempts, credentials, grants
from randomizer.ledger.database import Database
from randomizer.ledger.entries import sha256
from randomizer.protocol import SITE
from randomizer.trial.writer import now
from randomizer.web import passwords
from randomizer.web.permissions import ADMINISTRATOR, ASSESSOR, ROLES, SITE_STAFF, UNBLINDED_VIEW

ALL_SITES = "*"


def require_tables(database: Database) -> None:
    with database.reading() as connection:
        schema.require_from(database, connection, "0002", "the service")


def account_name(text: str) -> str:
    if not re.fullmatch(r"[\w.@+-]{1,100}", name := fold(text)):
        raise RefusedError("An account's name has up to 100 letters, digits and . _ @ + -")
    return name


def _site(trial: Trial, role: str, site: str | None) -> str | None:
    protocol = trial.protocol
    if role == SITE_STAFF and not site and SITE in protocol.factors:
        raise RefusedError(f"Site staff need a site. Name one, or {ALL_SITES} for every site.")
    if not site or site == ALL_SITES:
        return None
    if role not in (SITE_STAFF, ASSESSOR):
        raise RefusedError("Only site staff and assessors belong to one site.")
    return protocol.site(site)


@dataclass(frozen=True)
class Accounts:
    """What one person does to accounts."""

    database: Database
    actor: str
    address: str | None = None

    def log(
        self, connection: Connection, what: str, account: str, trial: str | None = None
    ) -> None:
        row = {"at": now(), "actor": self.actor, "address": self.address}
        connection.execute(
            access_log.insert().values(what=what, account=account, trial=trial, **row)
        )

    def record(self, what: str, trial: str | None = None) -> None:
        with self.database.writing() as connection:
            self.log(connection, what, self.actor, trial)

    def grant(
        self,
        name: str,
        trial: Trial,
        role: str,
        site: str | None,
        password: str | None = None,
        *,
        trusted: bool = False,
    ) -> str:
        """A password makes a new account. `trusted` is for whoever holds the database: they may
        set anyone's password, for good, and make an account that has none and uses tokens."""
        name, role = account_name(name), match(role, ROLES, "role")
        site, hashed = (
            _site(trial, role, site),
            None if password is None else passwords.hashed(password),
        )
        self._not_own(name)
        log = access_log.c
        views = select(log.id).where(
            log.account == name, log.trial == trial.id, log.what.startswith(UNBLINDED_VIEW)
        )
        with self.database.writing() as connection:
            if role in (SITE_STAFF, ASSESSOR) and connection.execute(views.limit(1)).first():
                raise RefusedError(
                    f"{quote(name)} has seen this trial's arms, so cannot be blinded."
                )
            exists = connection.execute(
                select(accounts.c.name).where(accounts.c.name == name)
            ).first()
            if not exists:
                if not (hashed or trusted):
                    raise RefusedError(
                        f"There is no account {quote(name)}. Give it a first password."
                    )
                stored = hashed or passwords.hashed(secrets.token_urlsafe())
                row = {
                    "password_hash": stored,
                    "must_change_password": not trusted,
                    "disabled": False,
                }
                connection.execute(accounts.insert().values(name=name, **row))
                self.log(connection, "Account made", name)
            elif hashed and not trusted:
                raise RefusedError(f"The account {quote(name)} exists. Leave the password empty.")
            elif hashed:
                self._change(
                    connection,
                    name,
                    "Password set",
                    password_hash=hashed,
                    must_change_password=False,
                    disabled=False,
                )
            connection.execute(
                grants.delete().where(grants.c.account == name, grants.c.trial == trial.id)
            )
            connection.execute(
                grants.insert().values(account=name, trial=trial.id, role=role, site=site)
            )
            self.log(
                connection, f"Role set: {role}" + (f" at {site}" if site else ""), name, trial.id
            )
        return name

    def revoke(self, name: str, trial: str) -> None:
        self._not_own(name := account_name(name))
        with self.database.writing() as connection:
            if connection.execute(
                grants.delete().where(grants.c.account == name, grants.c.trial == trial)
            ).rowcount:
                self.log(connection, "Role removed", name, trial)

    def reset_password(self, name: str, password: str) -> None:
        hashed = passwords.hashed(password)
        self._administer(name, "Password reset", password_hash=hashed, must_change_password=True)

    def set_disabled(self, name: str, disabled: bool) -> None:
        self._administer(
            name, f"Account {'disabled' if disabled else 'enabled'}", disabled=disabled
        )

    def change_own_password(self, password: str) -> None:
        values = {"password_hash": passwords.hashed(password), "must_change_password": False}
        with self.database.writing() as connection:
            self._change(connection, self.actor, "Password changed", **values)

    def _not_own(self, name: str) -> None:
        if name == self.actor:
            raise RefusedError(
                "You cannot change your own role or account. Ask another administrator."
            )

    def _administer(self, name: str, what: str, **values: Any) -> None:
        """Taking an account over would give its roles, so all of them must be ours to give."""
        self._not_own(name := account_name(name))
        with self.database.writing() as connection:
            held = select(grants.c.trial).where(grants.c.account == name)
            ours = select(grants.c.trial).where(
                grants.c.account == self.actor, grants.c.role == ADMINISTRATOR
            )
            theirs = set(connection.scalars(held))
            if not theirs or not theirs <= set(connection.scalars(ours)):
                raise RefusedError(
                    "Only an administrator of every trial that an account has a role in can "
                    "change the account itself. You can remove its role in this trial."
                )
            self._change(connection, name, what, **values)

    def _change(self, connection: Connection, name: str, what: str, **values: Any) -> None:
        """Any change to an account ends its sessions and tokens."""
        connection.execute(accounts.update().where(accounts.c.name == name).values(**values))
        connection.execute(credentials.delete().where(credentials.c.account == name))
        if "password_hash" in values:  # Wrong tries at the old one no longer lock it.
            connection.execute(attempts.delete().where(attempts.c.name_digest == sha256(name)))
        self.log(connection, what, name)

    def members(self, trial: str) -> Sequence[Row[Any]]:
        query = select(grants, accounts.c.disabled).join(accounts).where(grants.c.trial == trial)
        with self.database.reading() as connection:
            return connection.execute(query.order_by(grants.c.account)).all()

    def history(self, trial: str, before: int, size: int) -> Sequence[Row[Any]]:
        """The trial's access log, newest first, with the logins of all who have had a role."""
        log = access_log.c
        people = select(log.account).where(log.trial == trial).correlate(None)
        ours = or_(log.trial == trial, log.trial.is_(None) & log.account.in_(people))
        query = select(access_log).where(ours, log.id < before).order_by(log.id.desc()).limit(size)
        with self.database.reading() as connection:
            return connection.execute(query).all()
