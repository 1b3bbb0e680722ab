"""The ledger, the triggers that keep it append-only, and the tables that copy it.

No migration has a downgrade: going back would discard a trial's records.
"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def text(names: str, nullable: bool = False) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=nullable) for name in names.split()]


def integer(names: str) -> list[sa.Column[int]]:
    return [sa.Column(name, sa.Integer, nullable=False) for name in names.split()]


def from_entry(table: str, *key: str) -> list[sa.schema.SchemaItem]:
    return [
        *text("trial"),
        *integer("entry"),
        sa.PrimaryKeyConstraint("trial", "entry", *key),
        sa.ForeignKeyConstraint(
            ["trial", "entry"], ["ledger.trial", "ledger.number"], name=f"{table}_entry"
        ),
    ]


def upgrade() -> None:
    op.create_table(
        "trials",
        *text("id name protocol standing"),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("name", name="trials_name"),
    )
    op.create_table(
        "ledger",
        *text("trial"),
        *integer("number format"),
        *text("kind at actor software nonce body effect previous hash signature"),
        *text("patient_key", nullable=True),
        sa.PrimaryKeyConstraint("trial", "number"),
        sa.ForeignKeyConstraint(["trial"], ["trials.id"], name="ledger_trial"),
    )
    op.create_index("ledger_patient", "ledger", ["trial", "patient_key", "number"])
    op.create_table(
        "urns",
        *from_entry("urns", "stratum"),
        *integer("stratum"),
        *text("levels assigned responses successes"),
        *text("balls generating_matrix", nullable=True),
    )
    op.create_table(
        "allocations",
        *from_entry("allocations"),
        *integer("number stratum"),
        *text("patient arm factors origin at actor"),
        *text("probabilities draw date", nullable=True),
        sa.UniqueConstraint("trial", "number", name="allocations_number"),
        sa.UniqueConstraint("trial", "patient", name="allocations_patient"),
    )
    op.create_table(
        "responses",
        *from_entry("responses"),
        *text("patient outcome kind at actor"),
        *text("added removed reason date", nullable=True),
    )
    op.create_table(
        "deviations",
        *from_entry("deviations"),
        *text("patient kind details at actor"),
        *text("reason date", nullable=True),
    )
    op.create_table(
        "kits",
        *text("trial code_key code arm site"),
        *integer("entry"),
        sa.Column("used_by", sa.Integer),
        sa.PrimaryKeyConstraint("trial", "code_key"),
        sa.ForeignKeyConstraint(
            ["trial", "entry"], ["ledger.trial", "ledger.number"], name="kits_entry"
        ),
    )
    op.create_index("kits_stock", "kits", ["site", "trial", "used_by", "arm", "code_key"])
    for statement in postgres_guards() if op.get_bind().dialect.name == "postgresql" else guards():
        op.execute(statement)


def guards() -> list[str]:
    refuse = "BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END"
    taken = "EXISTS (SELECT 1 FROM ledger WHERE trial = NEW.trial AND number = NEW.number)"
    return [
        f"CREATE TRIGGER ledger_no_update BEFORE UPDATE ON ledger {refuse}",
        f"CREATE TRIGGER ledger_no_delete BEFORE DELETE ON ledger {refuse}",
        # INSERT OR REPLACE deletes a row without firing a delete trigger.
        f"CREATE TRIGGER ledger_no_replace BEFORE INSERT ON ledger WHEN {taken} {refuse}",
    ]


def postgres_guards() -> list[str]:
    return [
        "CREATE OR REPLACE FUNCTION ledger_refuse() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION 'the ledger is append-only'; END $$",
        "CREATE TRIGGER ledger_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger "
        "FOR EACH STATEMENT EXECUTE FUNCTION ledger_refuse()",
    ]
