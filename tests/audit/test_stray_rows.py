"""A row that no trial's ledger accounts for is found, and its table is named."""

import pytest

from tests.making import enrol, sql, unguard


@pytest.fixture
def trial(create):
    trial = create(top={"double_blind": True})
    trial.generate_kits(1)
    enrol(trial, 1).flag("P1", "error", "Ineligible")
    unguard("trial.db")
    return trial


@pytest.mark.parametrize(
    "table", ["ledger", "kits", "urns", "allocations", "responses", "deviations"]
)
def test_a_row_filed_under_no_trial_fails_the_audit(trial, table):
    sql(
        "trial.db",
        f"CREATE TEMP TABLE stray AS SELECT * FROM {table} LIMIT 1",
        "UPDATE stray SET trial = 'nobody'",
        f"INSERT INTO {table} SELECT * FROM stray",
    )
    [finding] = trial.audit().findings
    assert finding.message == f"The table {table} has a row that belongs to no trial."


@pytest.mark.parametrize(
    ("statement", "entry", "problem"),
    [
        ("UPDATE urns SET balls = '[]'", 1, "differs from the ledger in: balls"),
        ("DELETE FROM urns WHERE entry = 3", 3, "has a row missing, added or out of place here"),
    ],
)
def test_the_first_difference_in_a_table_is_the_one_reported(trial, statement, entry, problem):
    sql("trial.db", statement)
    [finding] = trial.audit().findings
    assert (finding.entry, finding.message) == (entry, f"The table urns {problem}.")


def test_the_tables_are_checked_before_the_first_patient_too(create):
    trial = create()
    sql("trial.db", "UPDATE trials SET name = 'other'")
    audit = trial.audit()
    assert "tables" in audit.checks
    assert [f.message for f in audit.findings] == [
        "The table trials differs from the ledger in: name."
    ]


def test_a_trial_whose_entries_are_all_gone_fails_the_audit(trial):
    sql("trial.db", "DELETE FROM ledger")
    audit = trial.audit()
    assert ([f.message for f in audit.findings], audit.patients) == (["The ledger is empty."], 0)
