"""Any finding that corrections take away is warned of."""

import pytest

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
        ({"analysis": {"margin": 0.05}}, 34, "failure", "benefit for B, or non-inferiority for B"),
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
