"""The tables. All but `ledger` are copies of what its entries say, there to be queried.

Lists are JSON text in the protocol's arm order. Times are ISO 8601 text in UTC, exactly as signed.
"""

from sqlalchemy import (
    Column,
    ForeignKeyConstraint,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)
from sqlalchemy.schema import SchemaItem

metadata = MetaData()


def _text(*names: str, nullable: bool = False) -> list[Column[str]]:
    return [Column(name, Text, nullable=nullable) for name in names]


def _from_entry(table: str) -> list[SchemaItem]:
    return [
        Column("trial", Text, primary_key=True),
        Column("entry", Integer, primary_key=True, autoincrement=False),
        ForeignKeyConstraint(
            ["trial", "entry"], ["ledger.trial", "ledger.number"], name=f"{table}_entry"
        ),
    ]


trials = Table(
    "trials",
    metadata,
    Column("id", Text, primary_key=True),
    *_text("name", "protocol", "standing"),
    UniqueConstraint("name", name="trials_name"),
)

ledger = Table(
    "ledger",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("format", Integer, nullable=False),
    *_text("kind", "at", "actor", "software", "nonce", "body", "effect"),
    *_text("previous", "hash", "signature"),
    *_text("patient_key", nullable=True),
    ForeignKeyConstraint(["trial"], ["trials.id"], name="ledger_trial"),
    Index("ledger_patient", "trial", "patient_key", "number"),
)

urns = Table(
    "urns",
    metadata,
    *_from_entry("urns"),
    Column("stratum", Integer, primary_key=True, autoincrement=False),
    *_text("levels", "assigned", "responses", "successes"),
    *_text("balls", "generating_matrix", nullable=True),
)

allocations = Table(
    "allocations",
    metadata,
    *_from_entry("allocations"),
    Column("number", Integer, nullable=False),
    Column("stratum", Integer, nullable=False),
    *_text("patient", "arm", "factors", "origin", "at", "actor"),
    *_text("probabilities", "draw", "date", nullable=True),
    UniqueConstraint("trial", "number", name="allocations_number"),
    UniqueConstraint("trial", "patient", name="allocations_patient"),
)

responses = Table(
    "responses",
    metadata,
    *_from_entry("responses"),
    *_text("patient", "outcome", "kind", "at", "actor"),
    *_text("added", "removed", "reason", "date", nullable=True),
)

deviations = Table(
    "deviations",
    metadata,
    *_from_entry("deviations"),
    *_text("patient", "kind", "details", "at", "actor"),
    *_text("reason", "date", nullable=True),
)

COPIES = (urns, allocations, responses, deviations)
