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
    text,
)
from sqlalchemy.schema import SchemaItem

metadata = MetaData()


def text_columns(*names: str, nullable: bool = False) -> list[Column[str]]:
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
    *text_columns("name", "protocol", "standing"),
    UniqueConstraint("name", name="trials_name"),
)

ledger = Table(
    "ledger",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("format", Integer, nullable=False),
    *text_columns("kind", "at", "actor", "software", "nonce", "body", "effect"),
    *text_columns("previous", "hash", "signature"),
    *text_columns("patient_key", nullable=True),
    ForeignKeyConstraint(["trial"], ["trials.id"], name="ledger_trial"),
    Index("ledger_patient", "trial", "patient_key", "number"),
)

urns = Table(
    "urns",
    metadata,
    *_from_entry("urns"),
    Column("stratum", Integer, primary_key=True, autoincrement=False),
    *text_columns("levels", "assigned", "responses", "successes"),
    *text_columns("balls", "generating_matrix", nullable=True),
)

allocations = Table(
    "allocations",
    metadata,
    *_from_entry("allocations"),
    Column("number", Integer, nullable=False),
    Column("stratum", Integer, nullable=False),
    *text_columns("patient", "arm", "factors", "origin", "at", "actor"),
    *text_columns("probabilities", "draw", "date", nullable=True),
    UniqueConstraint("trial", "number", name="allocations_number"),
    UniqueConstraint("trial", "patient", name="allocations_patient"),
)

responses = Table(
    "responses",
    metadata,
    *_from_entry("responses"),
    *text_columns("patient", "outcome", "kind", "at", "actor"),
    *text_columns("added", "removed", "reason", "date", nullable=True),
)

endpoint_responses = Table(
    "endpoint_responses",
    metadata,
    *_from_entry("endpoint_responses"),
    *text_columns("patient", "endpoint", "outcome"),
    Column("censored", Integer, nullable=False),
    *text_columns("kind", "at", "actor"),
    *text_columns("added", "removed", "reason", "date", nullable=True),
)
"""In place of `responses`, for a protocol with [endpoints]. No other trial needs this table."""

deviations = Table(
    "deviations",
    metadata,
    *_from_entry("deviations"),
    *text_columns("patient", "kind", "details", "at", "actor"),
    *text_columns("reason", "date", nullable=True),
)

kits = Table(
    "kits",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("code_key", Text, primary_key=True),
    *text_columns("code", "arm", "site"),
    Column("entry", Integer, nullable=False),
    Column("used_by", Integer),
    ForeignKeyConstraint(["trial", "entry"], ["ledger.trial", "ledger.number"], name="kits_entry"),
    Index("kits_stock", "site", "trial", "used_by", "arm", "code_key"),
)
"""`entry` added the kit at `site`, and the entry `used_by` gave it to a patient or removed it."""

stock = Table(
    "stock",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("code_key", Text, primary_key=True),
    *text_columns("site", "arm", "state", "lot", "expires"),
    Column("shipment", Integer, nullable=False),
    Column("rank", Integer, nullable=False),
    Index("stock_shelf", "trial", "site", "state", "arm", "expires", "rank"),
    Index("stock_shipment", "trial", "shipment"),
)
"""Each kit that is still unused, where it is now."""


def _where_given(name: str, *columns: str) -> Index:
    given = text(f"{columns[0]} IS NOT NULL")
    return Index(name, "trial", *columns, sqlite_where=given, postgresql_where=given)


patients = Table(
    "patients",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    *text_columns("patient_key", "likeness", "site", "recruiter"),
    *text_columns("check_digest", "due", "visit_due", "unknown", nullable=True),
    Column("deviation", Integer),
    Index("patients_likeness", "trial", "likeness", "patient_key"),
    Index("patients_site", "trial", "site", "number", "patient_key"),
    _where_given("patients_check", "check_digest", "patient_key"),
    _where_given("patients_due", "due", "number", "site"),
    _where_given("patients_visit", "visit_due", "number"),
    _where_given("patients_unknown", "unknown"),
    _where_given("patients_deviation", "deviation", "number", "site", "patient_key"),
    sqlite_with_rowid=False,
)
"""An index for lists and searches, with no arm. What they show comes from the ledger.

SQLite reads the whole table unless an index has every column that a query needs.
"""

recruited = Table(
    "recruited",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("site", Text, primary_key=True),
    Column("patients", Integer, nullable=False),
    sqlite_with_rowid=False,
)
"""The rows of `patients`, counted by their `recruiter`."""

COPIES = (urns, allocations, responses, endpoint_responses, deviations)
"""The tables whose rows never change."""
