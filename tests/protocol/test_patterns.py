import re
from pathlib import Path

import pytest

from randomizer import RefusedError
from randomizer.protocol import patterns

SLOW = ["(a+)+b", "(a|a)*b", "(?x) (a+) +b", "(.*a){25}b", "a*" * 30 + "b", "a?" * 60 + "a{40}b"]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(patterns, "SECONDS", 0.2)


@pytest.mark.parametrize("pattern", SLOW, ids=lambda pattern: pattern[:12])
def test_a_pattern_that_would_run_for_years_refuses_the_id(create, impatient, pattern):
    trial = create(top={"patient_id_pattern": pattern})
    for step in (trial.assign, lambda patient: trial.enter(patient, "A", "By hand")):
        with pytest.raises(RefusedError, match="could not be checked in time"):
            step("a" * 60)
        with pytest.raises(RefusedError, match="does not match"):
            step("c")
    assert trial.receipt.startswith("1-")


def test_an_import_stops_at_the_first_id_that_is_too_slow(create, impatient):
    trial = create(top={"patient_id_pattern": "(a+)+b"})
    Path("old.csv").write_text("patient,arm\n" + "".join(f"{'a' * 50}{n},A\n" for n in range(999)))
    with pytest.raises(RefusedError, match="a0' could not be checked"):
        trial.import_allocations("old.csv")


@pytest.mark.parametrize("pattern", [r"[A-Z]{3}-\d+", r"(\w+-)+\d{3}", r"(?P<x>\w+)+-\d*"])
@pytest.mark.parametrize("patient", ["İST-001", "lee-001", "LEE_001", "का-001", "'\"-001"])
def test_a_pattern_means_what_it_does_to_python(pattern, patient):
    if re.fullmatch(pattern, patient, re.IGNORECASE):
        patterns.check_id(patient, pattern)
    else:
        with pytest.raises(RefusedError, match="does not match"):
            patterns.check_id(patient, pattern)


def test_a_slow_machine_does_not_fail_the_audit_of_an_id(create, monkeypatch):
    trial = create(top={"patient_id_pattern": "(a+)+b|a+"})
    trial.assign("a" * 19)
    monkeypatch.setattr(patterns, "SECONDS", 1e-4)
    assert trial.audit().ok


def test_one_process_checks_every_id_of_an_import(create, monkeypatch):
    trial = create(top={"patient_id_pattern": r"P(-\d+)+"})
    trial.assign("P-0")
    monkeypatch.delattr(patterns.subprocess, "Popen")
    Path("old.csv").write_text("patient,arm\n" + "".join(f"P-1-{n},A\n" for n in range(50)))
    assert len(trial.import_allocations("old.csv").changes) == 50
