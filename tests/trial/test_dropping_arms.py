"""A dropped arm stays dropped, whatever is dropped after it."""

import pytest

from randomizer import RefusedError, Trial
from tests.making import enrol


@pytest.fixture
def trial(create):
    """Only A and C are left."""
    trial = create("wei", 4, initial_balls=[1, 50, 3, 50])
    trial.drop_arm("D", "Harm")
    trial.drop_arm("B", "Futility")
    return trial


def test_dropping_a_second_arm_leaves_the_first_closed(trial):
    for opened in (trial, Trial.open()):
        status = opened.status()
        assert status.dropped_arms == ("D", "B")
        assert status.strata[0].probabilities == [1 / 4, 0, 3 / 4, 0]
    history = enrol(trial, 12, rates=[0.5] * 4).history()
    assert {allocation.arm for allocation in history} == {"A", "C"}
    assert trial.audit().ok


def test_a_failure_gives_its_whole_ball_to_the_one_other_open_arm(trial):
    trial.enter("P1", "A", "Envelope")
    trial.respond("P1", "failure")
    assert trial.status().strata[0].balls == [1, 50, 4, 50]


@pytest.mark.parametrize(("arm", "cause"), [("D", "dropped already"), ("A", "two open arms")])
def test_an_arm_is_dropped_once_and_two_stay_open(trial, arm, cause):
    with pytest.raises(RefusedError, match=cause):
        trial.drop_arm(arm, "Board advice")


def test_a_site_added_later_has_none_of_the_dropped_arms(create):
    trial = create("wei", 4, {"factors": {"site": ["Leeds"]}}, stratify_by=["site"])
    trial.drop_arm("A", "Harm")
    trial.drop_arm("C", "Futility")
    trial.add_level("site", "Lyon", "Amendment")
    assert trial.assign("P1", {"site": "Lyon"}).probabilities == (0, 0.5, 0, 0.5)
    assert trial.audit().ok
