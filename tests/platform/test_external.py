"""Probabilities from the trial's own model, and the data that it is given."""

import csv
import hashlib
from pathlib import Path

import numpy as np
import pytest

from randomizer import RefusedError, Trial, simulate
from tests.audit.forging import Forgery, faults
from tests.making import FACTORS, enrol, measuring, protocol

VALUES = {"A": 0.2, "B": 0.3, "C": 0.5}
EQUAL = pytest.approx([1 / 3] * 3)


def each_stratum(trial):
    return [stratum.probabilities for stratum in trial.status().strata]


def test_the_arms_are_equal_until_the_first_and_the_floor_and_cap_hold(create, run):
    trial = create("external", min_probability=0.1, max_probability=0.6)
    assert trial.assign("1").probabilities == EQUAL
    words, receipt = ["set-probabilities", "a=0", "B=.1", "C=0.9", "--reason", "R"], trial.receipt
    preview = " ".join(run(*words, "--dry-run").split())
    assert "A 33.3% 0.0% 10.0% B 33.3% 10.0% 30.0% C 33.3% 90.0% 60.0%" in preview
    assert ("differ from those given" in preview, trial.receipt) == (True, receipt)
    assert run(*words, "--as-of", receipt, "--json")["data"] == receipt
    assert trial.assign("2").probabilities == pytest.approx((0.1, 0.3, 0.6))
    assert trial.audit().findings == ()


@pytest.mark.parametrize(
    ("values", "keys", "words"),
    [
        (VALUES | {"C": 0.4999}, {}, "add up to 0.9999, not to 1"),
        (VALUES | {"Z": 0}, {}, "Unknown arm: 'Z'"),
        ({"A": 0.5, "B": 0.5}, {}, "leave out 'C'"),
        (VALUES | {"c": 0.5}, {}, "'C' is given twice"),
        ({"A": -0.5, "B": 1, "C": 0.5}, {}, "from 0 to 1, not -0.5"),
        (VALUES | {"A": float("nan")}, {}, "from 0 to 1, not nan"),
        (VALUES | {"A": "0.2"}, {}, "from 0 to 1, not '0.2'"),
        ({}, {}, "Give the probabilities by arm"),
        (VALUES, {"stratum": {"site": "Lyon"}}, "'site' is not in design.stratify_by"),
        ({("f", "x"): VALUES}, {}, "does not name a stratum"),
        ({"f": VALUES, "F": VALUES}, {}, "two sets of values for sex: f"),
        (VALUES, {"as_of": "1-" + "0" * 32}, "not one of this trial's"),
        (VALUES, {"as_of": "9-" + "0" * 32}, "not one of this trial's"),
    ],
)
def test_bad_values_are_refused_by_name(create, values, keys, words):
    trial = create("external", top=FACTORS, stratify_by=["sex"])
    with pytest.raises(RefusedError, match=words):
        trial.set_probabilities(values, "Look 1", **keys)
    assert trial.receipt.startswith("1-")


def test_only_the_rule_external_takes_them_and_a_dropped_arm_gets_none(create):
    with pytest.raises(RefusedError, match="works out its own probabilities"):
        create().set_probabilities(VALUES, "Look 1")
    (trial := create("external")).drop_arm("C", "Board advice")
    with pytest.raises(RefusedError, match="give a share to 'C'"):
        trial.set_probabilities(VALUES, "Look 1")
    assert trial.set_probabilities({"A": 0.4, "B": 0.6}, "Look 1").strata[0].after == [0.4, 0.6, 0]


def test_strata_have_their_own_and_a_new_site_or_arm_fits_in(create):
    trial = create("external", top=FACTORS, stratify_by=["site", "sex"])
    change = trial.set_probabilities(VALUES, "Look 1", stratum={"sex": "m"})
    assert "Strata that are not named (2) keep" in " ".join(change.warnings)
    trial.set_probabilities({("Lyon", "f"): {"A": 0.5, "B": 0.5, "C": 0}}, "Look 1")
    trial.add_level("site", "Turin", "Amendment")
    given = pytest.approx([*VALUES.values()])
    assert each_stratum(trial) == [EQUAL, given, [0.5, 0.5, 0], given, EQUAL, given]
    trial.add_arm("D", "Amendment")
    assert each_stratum(trial)[1] == pytest.approx([0.15, 0.225, 0.375, 0.25])
    assert enrol(trial, 9).audit().findings == ()


def test_a_file_is_recorded_with_its_digest_and_its_receipt(create):
    trial = create("external", ["+A", "B"], FACTORS, stratify_by=["sex"])
    rows = ["f;'+A;0,25", "f;B;0,75", "m;B;1e-1", "m;+A;.9"]
    text = "sex;Arm;Probability;as_of\n" + "".join(f"{row};{trial.receipt}\n" for row in rows)
    (path := Path("model.csv")).write_text(text)
    receipt, change = trial.receipt, trial.set_probabilities(path, "Look 1")
    body = Forgery(trial).last["body"]
    assert (body["file"], body["data"], body["reason"]) == ("model.csv", receipt, "Look 1")
    assert body["sha256"] == change.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    assert each_stratum(trial) == [[0.25, 0.75], [0.9, 0.1]]
    assert "+A 0.250, B 0.750 for sex: f" in trial.export("all.html").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arm,probability\nA,50%\nB,50%\n", "row 2: '50%' is not a probability"),
        ("arm,probability\nA,50\nB,50\n", "'50' is not a probability"),
        ("arm,probability\nA,NA\nB,1\n", "'NA' is not a probability"),
        ("group,arm,probability\nf,A,1\nf,B,0\nm,A,1\nm,B,0\n", "need a column for each factor"),
        ("sex,arm,probability\nf,A,1\n,B,0\n", "Unknown level of 'sex'"),
        ("site,arm,probability\nLyon,A,1\nLyon,B,0\n", "not in design.stratify_by"),
        ("sex,arm,probability\nf,A,1\nf,B,0\nm,A,1\n", "for sex: m leave out 'B'"),
        ("arm,probability\n", "It has no rows"),
        ("A,B\n0.5,0.5\n", "has no column for"),
    ],
)
def test_a_file_in_doubt_is_refused(create, text, words):
    trial = create("external", 2, FACTORS, stratify_by=["sex"])
    Path("model.csv").write_text(text)
    with pytest.raises(RefusedError, match=words):
        trial.set_probabilities("model.csv", "Look 1")


def test_a_second_person_approves_just_what_was_proposed(create, run):
    trial = create("external", approval=True)
    stale = trial.set_probabilities({"A": 1, "B": 0, "C": 0}, "A slip").proposal
    proposal = trial.set_probabilities(VALUES, "Look 1").proposal
    assert each_stratum(trial) == [EQUAL]
    assert "from tester wait for approval, as proposal 3" in " ".join(run("status").split())
    assert "C 33.3% 50.0% 50.0%" in " ".join(run("approve-probabilities").split())
    for who, number, words in (("Tester", proposal, "A second person"), ("second", stale, "not 2")):
        with pytest.raises(RefusedError, match=words):
            trial.acting_as(who).approve_probabilities(number)
    assert "are set" in run("approve-probabilities", proposal, "--actor", "second")
    assert each_stratum(trial) == [pytest.approx([*VALUES.values()])]
    [update] = trial.report().model_updates
    assert (update.proposer, update.actor, trial.status().proposal) == ("tester", "second", None)


def test_a_proposal_that_an_amendment_outdates_cannot_be_approved(create, run):
    trial = create("external", approval=True)
    proposal = trial.set_probabilities(VALUES, "Look 1").proposal
    trial.add_arm("D", "Amendment")
    assert "It is out of date" in trial.status().proposal.warnings[0]
    with pytest.raises(RefusedError, match="leave out 'D'"):
        trial.acting_as("second").approve_probabilities(proposal)
    run("reject-probabilities", proposal, "--reason", "Out of date")
    assert (trial.status().proposal, trial.audit().findings) == (None, ())


@pytest.mark.parametrize(
    "forge",
    [
        lambda entry: entry.update(actor="tester"),
        lambda entry: entry["body"].pop("proposal"),
        lambda entry: entry["body"]["values"][0]["weights"].update(A=3 * 10**11, B=2 * 10**11),
        lambda entry: entry["body"].update(data="1-" + "0" * 32),
    ],
)
def test_the_audit_finds_probabilities_that_were_not_approved(create, forge):
    trial = create("external", approval=True)
    trial.acting_as("second").approve_probabilities(trial.set_probabilities(VALUES, "R").proposal)
    forge((forgery := Forgery(trial)).last)
    assert faults(forgery.audit()) == [(3, "order")]


def test_the_export_has_every_endpoint_the_arms_allowed_and_the_period_as_of_a_receipt(run):
    top = {"max_patients": 5, "factors": {"period": ["x"]}}
    trial = Trial.create(measuring("function", "survival", "score", rule="external", top=top))
    level = {"period": "x"}
    arm = trial.assign("007", level, exclude="B", date="2020-01-02").arm
    for endpoint, value in (("function", "hospital"), ("survival", 30), ("score", -2.5)):
        trial.respond("007", value, endpoint=endpoint, censored=endpoint == "survival")
    trial.flag(trial.assign("twin", level).patient, "duplicate", "The same as 007")
    trial.add_arm("D", "Amendment")
    trial.enter("3", "D", "By hand", level)
    receipt = trial.respond("3", "missing", endpoint="score").receipt
    trial.respond("3", "home", endpoint="function")
    run("export", "--format", "analysis", "--as-of", receipt)
    first, last = csv.DictReader(Path("analysis.csv").read_text().splitlines())
    assert ",".join(first.values()) == (
        f"1,007,2020-01-02,drawn,,{receipt},1,{arm},x,hospital,0.4,known,30,1,known,-2.5,known,"
        "1,0,1,0,0.5,0.0,0.5,0.0,x"
    )
    assert list(first)[6:12] == [
        *("period", "arm", "period_", "function", "function_value", "function_status")
    ]
    wanted = ("period", "function_status", "score", "score_status", "allowed_D", "probability_D")
    assert [last[name] for name in wanted] == ["3", "pending", "", "missing", "1", ""]


def test_a_simulation_calls_the_model_at_each_look_with_what_is_known_then():
    plan = {"joins": [{"arm": "C", "at": 0.5}], "patients_per_day": 1, "delay": {"mean_days": 5}}
    top = FACTORS | {"max_patients": 200, "planning": plan}
    made, calls = protocol("external", 2, top, [0, 1, 0.5], stratify_by=["sex"]), []

    def model(data, arms):
        calls.append((arms, data))
        return {
            "f": dict(zip(arms, (0, 1, 0), strict=False)),
            "m": dict.fromkeys(arms, 1 / len(arms)),
        }

    simulate(made, 3, seed=0, model=model, looks=[40, 120])
    assert sorted(arms for arms, _ in calls[:6]) == [("A", "B")] * 3 + [("A", "B", "C")] * 3
    live = enrol(Trial.create(made), 1).analysis_data()
    for arms, data in calls[:6]:
        late = "C" in arms
        assert {*data} - {"allowed_C", "probability_C"} <= {*live}
        assert ("allowed_C" in data) == late
        assert 0 <= data["outcome_status"].count("known") - (120 if late else 40) < 9
        assert "pending" in data["outcome_status"]
        known = {*zip(data["arm"], data["outcome"], data["outcome_value"], strict=True)}
        assert {x for x in known if x[1] and x[0] != "C"} == {
            ("A", "failure", 0),
            ("B", "success", 1),
        }
        women = [
            p
            for p, sex in zip(data["probability_B"][70:100], data["sex"][70:], strict=False)
            if sex == "f"
        ]
        assert set(women) == ({1} if late else set())


def test_a_simulated_model_gets_the_share_that_it_asks_for_within_the_cap():
    made = protocol("external", 2, {"max_patients": 100}, [0.3, 0.6], max_probability=0.8)
    found = simulate(made, 400, seed=0, model=lambda *_: {"A": 0.05, "B": 0.95}, looks=[50])
    planned = found.scenarios[0]
    assert abs(planned.share_mean[1] - 0.65) < 4 * planned.standard_errors["share_mean"][1]
    assert "the arms are equal" in simulate(made, 5, seed=0).notes[0]
    for keys, words in (
        ({"model": lambda *_: {"A": np.float64(1)}, "looks": [5]}, "answer was refused.*'B'"),
        ({"model": lambda *_: VALUES}, "no looks"),
        ({"looks": [5]}, "A model is a function"),
    ):
        with pytest.raises(RefusedError, match=words):
            simulate(made, 2, **keys)
