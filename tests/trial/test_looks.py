"""A formal look spends error, so each needs more information than the one before."""

import pytest

from randomizer import RefusedError
from tests.making import enrol


@pytest.fixture
def trial(create):
    """It has been looked at once, at 2 responses of 4."""
    trial = enrol(create(top={"max_patients": 4, "monitoring": {"spending": "pocock"}}), 2)
    trial.look()
    return trial


def test_a_look_needs_boundaries_in_the_protocol(create):
    with pytest.raises(RefusedError, match="no boundaries"):
        enrol(create(), 1).look()


@pytest.mark.parametrize("final", [False, True])
def test_a_look_needs_a_new_response(trial, final):
    with pytest.raises(RefusedError, match="no new information"):
        trial.look(final=final)


def test_missing_outcomes_and_duplicates_are_no_information(trial):
    enrol(trial, 2, first=3)
    trial.correct("P3", "missing", "Wrong visit")
    trial.flag("P4", "duplicate", "The same person as P1")
    with pytest.raises(RefusedError, match="no new information"):
        trial.look()


def test_at_a_raised_size_a_look_waits_until_the_fraction_is_passed(trial):
    trial.raise_size(8, "Amendment")
    enrol(trial, 2, first=3)
    with pytest.raises(RefusedError, match="until 5 responses"):
        trial.look()
    enrol(trial, 1, first=5).look()
    assert trial.audit().ok


def test_a_final_look_may_come_early_and_is_the_last(trial):
    trial.raise_size(8, "Amendment")
    enrol(trial, 1, first=3).look(final=True)
    with pytest.raises(RefusedError, match="final look has been taken"):
        enrol(trial, 1, first=4).look()
    assert trial.audit().ok
