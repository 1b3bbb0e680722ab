"""The responses of trials with named endpoints."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def text(names: str, nullable: bool = False) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=nullable) for name in names.split()]


def upgrade() -> None:
    op.create_table(
        "endpoint_responses",
        *text("trial"),
        sa.Column("entry", sa.Integer, nullable=False, autoincrement=False),
        *text("patient endpoint outcome"),
        sa.Column("censored", sa.Integer, nullable=False),
        *text("kind at actor"),
        *text("added removed reason date", nullable=True),
        sa.PrimaryKeyConstraint("trial", "entry"),
        sa.ForeignKeyConstraint(
            ["trial", "entry"], ["ledger.trial", "ledger.number"], name="endpoint_responses_entry"
        ),
    )
