"""What each format stored must open, pass its audit and go on, in every later version.

The folders here hold simulated trials, with a key made for them. They are never written again.
"""

import json
import shutil
from pathlib import Path

import pytest

from randomizer import StorageError, Trial, audit_file, create_app, restore, upgrade
from randomizer.ledger.schema import REVISIONS
from tests.making import enrol, sql


@pytest.fixture(params=["1"])
def receipts(request):
    shutil.copytree(Path(__file__).parent / request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("receipts.json").read_text())


@pytest.mark.parametrize("upgraded", [False, True])
def test_an_old_database_is_audited_and_continued(receipts, upgraded):
    if upgraded:
        upgrade()
    for name, receipt in receipts.items():
        with Trial.open(trial=name) as trial:
            if name != "locked":
                trial.correct("P2", "missing", "A later correction")
                enrol(trial, 1, first=100)
            audit = trial.audit(receipt)
        assert (audit.findings, "draws" in audit.checks) == ((), True), name


def test_an_old_export_is_audited_restored_and_continued(receipts, db):
    assert audit_file("ledger.jsonl", receipts["every kind"], key_file="trial.key").findings == ()
    trial = restore("ledger.jsonl", db if "://" in db else "new.db", key_file="trial.key")
    report = enrol(trial, 1, first=100).report(receipts=receipts["every kind"])
    assert (report.audit_ok, report.patients) == (True, 12)


def test_upgrade_takes_a_backup_first(receipts, run):
    with pytest.raises(StorageError, match="randomizer upgrade"):
        create_app()
    done = run("upgrade", "--json")
    assert (done["before"], done["after"]) == ("0001", REVISIONS[-1])
    assert sql(done["backup"], "SELECT * FROM alembic_version") == [("0001",)]
    assert sql(done["backup"], "SELECT * FROM ledger") == sql("trial.db", "SELECT * FROM ledger")
    assert "up to date" in run("upgrade")
