"""Any finding that corrections take away or bring is warned of."""

import pytest

from randomizer import Trial
from tests.making import measuring
from tests.reports.pages import add, codes, first_page, give

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
POCOCK = {"spending": "pocock", "looks": [0.5]}
SINCE = "Warning: Data have been corrected since"


def correct(trial, arm, patients, to, endpoint=None):
    name = endpoint or trial.protocol.primary.name
    theirs = [x for x in trial.history() if x.arm == arm and x.outcomes[name].outcome != to]
    for record in theirs[:patients]:
        trial.correct(record.patient, to, "Misread", endpoint=endpoint)
    return trial


@pytest.mark.parametrize(
    ("top", "b", "to", "what"),
    [
        ({}, 4, "success", "harm on the outcome for B"),
        ({"monitoring": POCOCK | {"futility": "pocock"}}, 19, "success", "futility for B"),
        ({"analysis": {"margin": 0.3}}, 21, "failure", "non-inferiority for B"),
        ({"analysis": {"margin": 0.3}}, 34, "failure", "benefit for B"),
        ({"analysis": {"margin": 0.05}}, 34, "failure", "benefit for B; non-inferiority for B"),
    ],
)
def test_at_a_look(create, top, b, to, what):
    top = {"max_patients": 160, "monitoring": POCOCK} | top
    trial = add(create("complete", 2, top), A=(20, 40), B=(b, 40))
    trial.look()
    assert SINCE not in first_page(correct(trial, "B", 1, to))[1]
    text = first_page(correct(trial, "B", 11, to))[1]
    assert text.startswith("ACTION")
    assert f"{SINCE} look 1. With them, it would not have found {what}." in text


def test_at_a_meeting_on_another_endpoint_and_in_a_coded_report(create):
    kinds = {name: {"kind": "category"} for name in ("main", "rash")}
    trial = create("complete", 2, {"endpoints": kinds})
    give(trial, endpoint="rash", A=["success"] * 20, B=["failure"] * 20).decide("continue", "Why")
    correct(trial, "B", 18, "success", "rash")
    said = f"{SINCE} the meeting on 2020-01-01. With them, it would not have found harm on rash for"
    assert f"{said} B." in first_page(trial)[1]
    assert f"{said} {codes(trial)['B']}." in first_page(trial, coded=True)[1]


def test_a_crossing_that_wrong_data_hid(create):
    top = {"max_patients": 160, "monitoring": POCOCK}
    trial = add(create("complete", 2, top), A=(20, 40), B=(24, 40))
    trial.look()
    text = first_page(correct(trial, "B", 12, "success"))[1]
    assert f"{SINCE} look 1. With them, it would also have found benefit for B." in text


def test_longer_follow_up_is_no_correction():
    trial = Trial.create(measuring("survival", arms=2))
    give(trial, A=[(9, True)] * 20, B=[1] * 10 + [(9, True)] * 10).decide("continue", "Why")
    for record in trial.history():
        if record.censored:
            trial.respond(record.patient, 10 if record.arm == "A" else 99)
    assert SINCE not in first_page(trial)[1]


def test_duplicates_can_leave_fewer_outcomes_than_a_meeting_had(create):
    trial = add(create("complete", 2), A=(2, 4), B=(2, 4))
    trial.decide("continue", "Why")
    for patient in ("P1", "P2"):
        trial.flag(patient, "duplicate", "Why")
    assert ": 0 more patients, 2 fewer outcomes." in first_page(trial)[1]
    assert ": 2 more patients, 0 more outcomes." in first_page(add(trial, A=(1, 2)))[1]
