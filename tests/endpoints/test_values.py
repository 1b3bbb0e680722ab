"""Recording numbers, times and several endpoints."""

import math
from decimal import Decimal

import numpy as np
import pytest

from randomizer import ProtocolError, RefusedError, Trial, load_protocol
from randomizer.endpoints import Value
from tests.audit.forging import Forgery, faults
from tests.making import ENDPOINTS, measuring, protocol, sql


@pytest.fixture
def trial():
    made = Trial.create(measuring("score", "survival", "function", rule="graded", arms=2))
    made.enter("P1", "A", "By hand")
    return made


@pytest.fixture
def timed():
    made = Trial.create(measuring("survival", arms=2, top={"monitoring": {"spending": "pocock"}}))
    made.enter("P1", "A", "By hand")
    return made


@pytest.mark.parametrize(
    ("endpoint", "given", "censored", "message"),
    [
        (
            "score",
            math.nan,
            False,
            "nan cannot be recorded for 'score' .Change in score.: it is not finite",
        ),
        ("score", "-inf", False, "not finite"),
        ("score", "1e999", False, "not finite"),
        ("score", 10**400, False, "not finite"),
        ("score", 24.01, False, "out of the range from -24 to 24"),
        ("score", "1,5", False, "not a number"),
        ("score", "1_0", False, "not a number"),
        ("score", "5 mg", False, "not a number"),
        ("score", "", False, "not a number"),
        ("score", True, False, "not a number"),
        ("score", None, False, "not a number"),
        ("score", "pending", False, "not a number"),
        ("score", 1, True, "Only a time can be censored"),
        ("survival", -1, False, "'survival'.*a time cannot be negative"),
        ("survival", 1e13, False, "beyond the limit"),
        ("survival", "missing", True, "Only a time can be censored"),
        ("function", "well", False, "Unknown outcome for 'function': 'well'"),
        ("sofa", 1, False, "Unknown endpoint: 'sofa'"),
        (None, 1, False, "several endpoints: 'score', 'survival', 'function'"),
    ],
)
def test_a_bad_value_is_refused_by_name_and_changes_nothing(
    trial, endpoint, given, censored, message
):
    before = trial.receipt
    with pytest.raises(RefusedError, match=message):
        trial.respond("P1", given, endpoint=endpoint, censored=censored)
    assert trial.receipt == before


@pytest.mark.parametrize("again", [-2, "-2.0", " −2 ", "-.2E1", np.float32(-2), Decimal(-2)])
def test_a_number_is_the_same_however_it_is_written(trial, again):
    assert trial.respond("P1", -2.0, endpoint="SCORE").outcome == "-2"
    assert trial.respond("P1", again, endpoint="score").repeated


def test_the_command_takes_a_negative_number_and_still_refuses_a_wrong_option(trial, run):
    assert "Recorded -2.5 (Change in score)" in run("respond", "P1", "-2.5", "--endpoint", "score")
    run("correct", "--reason", "-1 misread", "--endpoint=score", "P1", "-.5")
    last = trial.history("P1")[0].responses[-1]
    assert (last.outcome, last.reason) == ("-0.5", "-1 misread")
    run("respond", "P1", "--censord", "--endpoint", "survival", status=2)


def test_only_the_endpoint_that_feeds_the_rule_moves_the_urn(trial):
    """Lower is better, so −12 in a range from −24 to 24 scores three quarters."""
    trial.respond("P1", "dead", endpoint="function")
    trial.respond("P1", 9, endpoint="survival")
    assert trial.status().strata[0].balls == [1, 1]
    trial.respond("P1", -12, endpoint="score")
    assert trial.status().strata[0].balls == [1.75, 1.25]
    trial.correct("P1", 24, "Misread", endpoint="score")
    trial.correct("P1", "pending", "Another patient's", endpoint="survival")
    assert "urns" not in Forgery(trial).last["effect"]
    status, [record] = trial.status(), trial.history()
    assert (status.strata[0].balls, status.strata[0].means) == ([1, 2], [24, None])
    assert [(one.name, one.pending) for one in status.endpoints] == [
        ("score", 0),
        ("survival", 1),
        ("function", 0),
    ]
    assert (record.outcome, record.outcomes["score"]) == ("dead", Value("24"))
    assert sql("trial.db", "SELECT endpoint, outcome FROM endpoint_responses ORDER BY entry")[
        2
    ] == ("score", "-12")
    trial.flag("P1", "duplicate", "The same as another")
    assert trial.status().strata[0].balls == [1, 1]
    assert trial.audit().findings == ()


def test_longer_follow_up_is_an_update_and_a_shorter_one_a_correction(timed):
    timed.respond("P1", 30, censored=True)
    timed.respond("P1", 90, censored=True)
    assert timed.respond("P1", 30, censored=True).repeated
    for days, censored in [(60, True), (89, False), ("missing", False)]:
        with pytest.raises(RefusedError, match="already has the response 'no event by day 90'"):
            timed.respond("P1", days, censored=censored)
    stratum = timed.status().strata[0]
    assert (stratum.responses, stratum.events, stratum.days_at_risk) == ([1, 0], [0, 0], [90, 0])
    timed.respond("P1", 90)
    with pytest.raises(RefusedError, match="'event on day 90'"):
        timed.respond("P1", 120, censored=True)
    report = timed.open_report()
    assert (report.pooled.deviations["Outcome corrected"], report.pooled.responses) == (0, 1)
    timed.correct("P1", 20, "Wrong date", censored=True)
    assert not timed.respond("P1", 30, censored=True).repeated
    assert timed.status().strata[0].days_at_risk == [30, 0]
    assert timed.audit().findings == ()


def test_a_time_longer_than_the_patients_stay_is_questioned(timed, run):
    timed.assign("P2", date="2020-01-01")
    assert (
        "allocated on 2020-01-01, so 32 days" in timed.respond("P2", 32, date="2020-01-31").warning
    )
    assert timed.correct("P2", 31, "Miscounted").warning is None
    assert timed.respond("P1", 900).warning is None
    timed.assign("P3")
    assert "so 2026 days cannot have passed" in run("respond", "P3", 2026)
    deviations = timed.open_report().pooled.deviations
    assert deviations["Time longer than the patient had been in the trial"] == 1


def test_a_look_at_a_time_counts_events(timed):
    timed.respond("P1", 30, censored=True)
    with pytest.raises(RefusedError, match="no new information to look at: 0 events"):
        timed.look()
    timed.respond("P1", 31)
    timed.look()
    assert timed.open_report().changes[-1].what == "Formal look, at 1 events"


def test_correcting_a_wild_number_restores_the_others_spread():
    top = {"endpoints": {"x": {"kind": "number", "better": "higher"}}}
    trial = Trial.create(protocol("doubly-adaptive-coin", 2, top))
    for number, value in enumerate([0.1, 987654321987.3, 0.2, 0.6]):
        trial.enter(f"P{number}", "A", "By hand")
        trial.respond(f"P{number}", value)
    trial.correct("P1", 0.3, "An ID was typed in")
    assert trial.status().strata[0].sds[0] == pytest.approx(
        np.std([0.1, 0.3, 0.2, 0.6], ddof=1), 1e-6
    )
    assert faults(Forgery(trial).audit()) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda entry: entry["body"].update(outcome="20"),
        lambda entry: entry["body"].update(outcome="90.0"),
        lambda entry: entry["body"].update(outcome="-90"),
        lambda entry: entry["body"].update(endpoint="Survival"),
        lambda entry: entry["body"].pop("endpoint"),
        lambda entry: entry["body"].pop("censored"),
        lambda entry: entry.update(format=1),
        lambda entry: entry["effect"]["urns"][0]["state"]["results"].__setitem__(4, 90 + 1e-10),
    ],
)
def test_a_forged_follow_up_fails_the_audit(timed, change):
    timed.respond("P1", 30, censored=True)
    timed.respond("P1", 90, censored=True)
    forgery = Forgery(timed)
    change(forgery.last)
    assert [entry for entry, _ in faults(forgery.audit())] == [4]


def test_the_endpoints_keep_their_order_in_the_ledger():
    names = ["survival", "score", "alive"]
    Trial.create(protocol("complete", top={"endpoints": {name: ENDPOINTS[name] for name in names}}))
    stored = Trial.open().protocol
    assert (list(stored.endpoints), stored.feeding.name, stored.primary.name) == (
        names,
        "survival",
        "survival",
    )


def one(rule="complete", design=None, top=None, **keys):
    return protocol(rule, 2, {"endpoints": {"x": keys}, **(top or {})}, **design or {})


NUMBER, TIME = ({"kind": kind, "better": "lower"} for kind in ("number", "time"))


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (one(kind="number"), "endpoints.x.better: this key is required"),
        (one(kind="time"), "endpoints.x.better: this key is required"),
        (one(kind="count"), "endpoints.x.kind: expected one of"),
        (one(kind=["number"]), "endpoints.x.kind: expected one of"),
        (one(**NUMBER, range=[3, 1]), "endpoints.x.range: expected the lowest value"),
        (one(**TIME, range=[0, 1]), "unknown key 'range'"),
        (one(kind="category", outcomes=["dead", "alive"]), "say which outcomes are good"),
        (one(kind="category", utilities=[1]), "expected 2, one per outcome"),
        (
            one(kind="category", utilities=[0, 1], success_outcomes=["success"]),
            "'failure' has a higher utility than 'success'",
        ),
        (one("wei", **NUMBER), "wei cannot take the endpoint 'x', because a number is no success"),
        (one("wei", kind="category", utilities=[1, 0]), "utilities but no success_outcomes"),
        (one("wei", kind="category", outcomes=["a", "b"]), "say which outcomes are good"),
        (one("graded", **NUMBER), "graded cannot take the endpoint 'x', because it has no `range`"),
        (one("graded", **TIME), "graded cannot take the endpoint 'x', because a time"),
        (one("erade", {"target": "rsihr"}, **TIME), "expected one of 'better', 'neyman'"),
        (one("thompson", {"prior": [1, 2]}, **NUMBER), "design.prior: a number"),
        (one(design={"endpoint": "y"}, **NUMBER), "design.endpoint: 'y' is not one of"),
        (one(top={"outcomes": ["a", "b"]}, **NUMBER), "give this in each endpoint"),
        (one(top={"factors": {"X": ["a"]}}, **NUMBER), "a factor or a column"),
        (one(top={"planning": {"success_rates": [0.5] * 2}}, **NUMBER), "which takes means, sds"),
        (one(top={"planning": {"means": [0, 1]}}, **NUMBER), "means need their SDs"),
        (one(top={"planning": {"y": {"means": [0, 1]}}}, **NUMBER), "'y' is not one of the endp"),
        (one(top={"monitoring": {"spending": "pocock", "events": 9}}, **NUMBER), "is not a time"),
        (protocol(endpoint="x"), "the protocol has no .endpoints."),
    ],
)
def test_a_faulty_endpoint_is_refused_with_its_key(made, message):
    with pytest.raises(ProtocolError, match=message):
        load_protocol(made)
