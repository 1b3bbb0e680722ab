"""The service's tables. They are not part of any trial's signed record."""

from sqlalchemy import Boolean, Column, ForeignKeyConstraint, Index, Integer, Table, Text

from randomizer.ledger.tables import metadata, text_columns

__all__ = [
    "access_log",
    "accounts",
    "attempts",
    "credentials",
    "grants",
    "metadata",
    "notices",
    "office",
]

accounts = Table(
    "accounts",
    metadata,
    Column("name", Text, primary_key=True),
    *text_columns("password_hash"),
    Column("must_change_password", Boolean, nullable=False),
    Column("disabled", Boolean, nullable=False),
    *text_columns("full_name", "email", "reset_by", "email_by", "totp_secret", nullable=True),
    Column("totp_step", Integer),
)
"""`reset_by` is an administrator who could be behind the account's logins, and `email_by` one who
could be behind its address. `totp_step` is that of the last code, so that none is used twice."""

grants = Table(
    "grants",
    metadata,
    Column("account", Text, primary_key=True),
    Column("trial", Text, primary_key=True),
    *text_columns("role"),
    *text_columns("sites", "ends", nullable=True),
    ForeignKeyConstraint(["account"], ["accounts.name"], name="grants_account"),
)
"""`sites` is a JSON list, or null for every site. `ends` is the role's last day."""

credentials = Table(
    "credentials",
    metadata,
    Column("digest", Text, primary_key=True),
    *text_columns("kind", "account", "label", "created", "used"),
    ForeignKeyConstraint(["account"], ["accounts.name"], name="credentials_account"),
)
"""Sessions, API tokens, one-time links and recovery codes, by their SHA-256."""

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
    *text_columns("trial", "address", "hash", "public_key", "signature", nullable=True),
    Index("access_log_account", "account"),
)

office = Table(
    "office",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    *text_columns("value"),
)
"""What the service notes of a trial, as JSON: its settings, and how far its own work has got."""

notices = Table(
    "notices",
    metadata,
    Column("id", Integer, primary_key=True),
    *text_columns("trial", "recipient", "subject", "body", "made", "next_try"),
    Column("tries", Integer, nullable=False),
    Index("notices_next", "next_try"),
)
"""Mail that has still to be sent."""
