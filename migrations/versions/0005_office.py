"""An index of patients; fuller accounts; a signed access log; and a queue of mail.

`randomizer upgrade` fills the index from each ledger afterwards.
"""

import json

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

WHERE_GIVEN = {
    "check": ["check_digest", "patient_key"],
    "due": ["due", "number", "site"],
    "visit": ["visit_due", "number"],
    "unknown": ["unknown"],
    "deviation": ["deviation", "number", "site", "patient_key"],
}


def text(names: str, nullable: bool = False) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=nullable) for name in names.split()]


def upgrade() -> None:
    op.create_table(
        "patients",
        *text("trial"),
        sa.Column("number", sa.Integer, autoincrement=False),
        *text("patient_key likeness site recruiter"),
        *text("check_digest due visit_due unknown", nullable=True),
        sa.Column("deviation", sa.Integer),
        sa.PrimaryKeyConstraint("trial", "number"),
        sqlite_with_rowid=False,
    )
    op.create_index("patients_likeness", "patients", ["trial", "likeness", "patient_key"])
    op.create_index("patients_site", "patients", ["trial", "site", "number", "patient_key"])
    for name, columns in WHERE_GIVEN.items():
        given = sa.text(f"{columns[0]} IS NOT NULL")
        op.create_index(
            f"patients_{name}",
            "patients",
            ["trial", *columns],
            sqlite_where=given,
            postgresql_where=given,
        )
    op.create_table(
        "recruited",
        *text("trial site"),
        sa.Column("patients", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("trial", "site"),
        sqlite_with_rowid=False,
    )
    op.create_table("office", *text("trial name value"), sa.PrimaryKeyConstraint("trial", "name"))
    op.create_table(
        "notices",
        sa.Column("id", sa.Integer, primary_key=True),
        *text("trial recipient subject body made next_try"),
        sa.Column("tries", sa.Integer, nullable=False),
    )
    op.create_index("notices_next", "notices", ["next_try"])
    for table, names in (
        ("accounts", "full_name email reset_by email_by totp_secret"),
        ("grants", "ends"),
        ("access_log", "hash public_key signature"),
    ):
        for column in text(names, nullable=True):
            op.add_column(table, column)
    op.add_column("accounts", sa.Column("totp_step", sa.Integer))
    _list_the_sites()


def _list_the_sites() -> None:
    op.execute("ALTER TABLE grants RENAME COLUMN site TO sites")
    grants = sa.table("grants", *map(sa.column, ("account", "trial", "sites")))
    connection = op.get_bind()
    for account, trial, site in connection.execute(grants.select()).all():
        if site is not None:
            theirs = grants.update().where(grants.c.account == account, grants.c.trial == trial)
            connection.execute(theirs.values(sites=json.dumps([site])))
