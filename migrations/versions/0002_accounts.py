"""Accounts, roles, sessions and the access log of the service."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def text(names: str, nullable: bool = False) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=nullable) for name in names.split()]


def upgrade() -> None:
    op.create_table(
        "accounts",
        *text("name password_hash"),
        sa.Column("must_change_password", sa.Boolean, nullable=False),
        sa.Column("disabled", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "grants",
        *text("account trial role"),
        *text("site", nullable=True),
        sa.PrimaryKeyConstraint("account", "trial"),
        sa.ForeignKeyConstraint(["account"], ["accounts.name"], name="grants_account"),
    )
    op.create_table(
        "credentials",
        *text("digest kind account label created used"),
        sa.PrimaryKeyConstraint("digest"),
        sa.ForeignKeyConstraint(["account"], ["accounts.name"], name="credentials_account"),
    )
    op.create_table(
        "attempts", sa.Column("id", sa.Integer, primary_key=True), *text("name_digest address at")
    )
    op.create_table(
        "access_log",
        sa.Column("id", sa.Integer, primary_key=True),
        *text("at actor what account"),
        *text("trial address", nullable=True),
    )
    op.create_index("access_log_account", "access_log", ["account"])
