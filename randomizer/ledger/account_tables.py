"""The service's tables. They are not part of any trial's signed record."""

from sqlalchemy import Boolean, Column, ForeignKeyConstraint, Index, Integer, Table, Text

from randomizer.ledger.tables import metadata, text_columns

__all__ = ["access_log", "accounts", "attempts", "credentials", "grants", "metadata"]

accounts = Table(
    "accounts",
    metadata,
    Column("name", Text, primary_key=True),
    *text_columns("password_hash"),
    Column("must_change_password", Boolean, nullable=False),
    Column("disabled", Boolean, nullable=False),
)

grants = Table(
    "grants",
    metadata,
    Column("account", Text, primary_key=True),
    Column("trial", Text, primary_key=True),
    *text_columns("role"),
    *text_columns("site", nullable=True),
    ForeignKeyConstraint(["account"], ["accounts.name"], name="grants_account"),
)

credentials = Table(
    "credentials",
    metadata,
    Column("digest", Text, primary_key=True),
    *text_columns("kind", "account", "label", "created", "used"),
    ForeignKeyConstraint(["account"], ["accounts.name"], name="credentials_account"),
)
"""Sessions and API tokens, by their SHA-256."""

attempts = Table(
    "attempts",
    metadata,
    Column("id", Integer, primary_key=True),
    *text_columns("name_digest", "address", "at"),
)
"""Recent tries at a password that have not succeeded."""

access_log = Table(
    "access_log",
    metadata,
    Column("id", Integer, primary_key=True),
    *text_columns("at", "actor", "what", "account"),
    *text_columns("trial", "address", nullable=True),
    Index("access_log_account", "account"),
)
