"""A live trial's looks: when they are due, what they record, and who learns of it."""

import json
from pathlib import Path

import pytest

from randomizer import ProtocolError, RefusedError, Trial, load_protocol
from randomizer.trial import state
from tests.making import measuring, protocol
from tests.reports.pages import add, give

pytestmark = pytest.mark.usefixtures("on_day")
DROPPING = {"superiority": 0.99, "inferiority": 0.01}
VERSUS = DROPPING | {"against": "control"}
FUTILE = {"futility": {"margin": 0.2, "probability": 0.9}}
ALIKE = {"equivalence": {"margin": 0.25, "probability": 0.9}}


def deciding(arms, **decisions):
    return protocol("complete", arms, {"control": "A", "decisions": {"at": [10, 500], **decisions}})


def found_at_a_look(decisions, *successes):
    trial = Trial.create(deciding(len(successes), **decisions))
    add(trial, **{arm: (won, 60) for arm, won in zip("ABCD", successes, strict=False)}).look()
    assert trial.audit().ok
    look = trial.status().last_look
    return look.met, look.winner, look.ending


@pytest.mark.parametrize(
    ("decisions", "successes", "met", "winner", "ending"),
    [
        (DROPPING, (30, 31, 29), {}, None, None),
        (DROPPING, (15, 31, 29), {"A": "inferiority"}, None, None),
        ({"superiority": 0.99}, (45, 20, 22), {"A": "superiority"}, "A", "superiority"),
        # C has 0.986 among the three, and is the only one left.
        (
            DROPPING,
            (26, 26, 39),
            {"A": "inferiority", "B": "inferiority", "C": "superiority"},
            "C",
            "superiority",
        ),
        (
            DROPPING | ALIKE,
            (5, 30, 31),
            {"A": "inferiority", "B": "equivalence", "C": "equivalence"},
            None,
            "equivalence",
        ),
        (
            VERSUS,
            (20, 36, 38, 5),
            {"B": "superiority", "C": "superiority", "D": "inferiority"},
            "C",
            "superiority",
        ),
        (VERSUS, (0, 58, 60), {"B": "superiority", "C": "superiority"}, "C", "superiority"),
        (VERSUS | FUTILE, (30, 31, 40), {"B": "futility"}, None, None),
        (VERSUS | FUTILE, (30, 31, 10), {"B": "futility", "C": "inferiority"}, None, "futility"),
        (
            VERSUS | ALIKE,
            (30, 31, 29),
            {"B": "equivalence", "C": "equivalence"},
            None,
            "equivalence",
        ),
        (VERSUS | ALIKE, (30, 31, 10), {"B": "equivalence", "C": "inferiority"}, None, "futility"),
        (VERSUS | {"predictive": 0.05}, (30, 26, 38), {"B": "predictive"}, None, None),
        (
            DROPPING | {"predictive": 0.3},
            (30, 30),
            {"A": "predictive", "B": "predictive"},
            None,
            "futility",
        ),
        (DROPPING | {"predictive": 0.3}, (30, 37), {}, None, None),
        ({"superiority": [1, 0.9]}, (0, 60), {}, None, None),
        (
            VERSUS | {"prior": [[1, 1], [90, 10]]},
            (30, 30),
            {"B": "superiority"},
            "B",
            "superiority",
        ),
    ],
)
def test_a_look_records_the_thresholds_that_were_met(decisions, successes, met, winner, ending):
    assert found_at_a_look(decisions, *successes) == (met, winner, ending)


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [("score", [5, 7, 6], [-5, -7, -6]), ("survival", [3, 4, 5] * 3, [300, 400, (400, True)] * 3)],
)
def test_the_better_arm_wins_whichever_way_is_better(name, a, b):
    trial = Trial.create(measuring(name, arms=2, top={"decisions": {"at": [6, 50], **DROPPING}}))
    give(trial, A=a, B=b).look()
    assert trial.status().last_look.winner == "B"


def test_a_number_decides_nothing_until_each_arm_has_two_values():
    top = {
        "decisions": {"at": [3, 50], **DROPPING, "equivalence": {"margin": 40, "probability": 0.6}}
    }
    trial = give(Trial.create(measuring("score", arms=2, top=top)), A=[1, 2], B=[20])
    trial.look()
    assert (trial.status().last_look.chances, trial.status().last_look.ending) == ({}, None)
    assert trial.report("r.html").analysis.probability_best is None


def test_status_says_when_a_look_is_due_and_nothing_stops_by_itself(run):
    def status():
        return " ".join(run("status").split())

    trial = Trial.create(deciding(3, **DROPPING) | {"decisions": {"at": [60, 90, 120], **DROPPING}})
    give(add(trial, A=(2, 20), B=(12, 20), C=(12, 20)), A=["missing", None])
    trial.flag("P1", "duplicate", "The same as P2")
    assert "The next look is at 60 responses; there are 59." in status()
    with pytest.raises(RefusedError, match="No look is due: the next is planned at 60 responses"):
        trial.look()
    add(trial, B=(1, 1))
    assert "A formal look is due. There are 60 responses; it was planned at 60." in status()
    assert "inferior" not in run("look")
    assert "at 60 responses, calls for dropping A. Nothing changes by itself" in status()
    assert trial.status().strata[0].probabilities[0] > 0
    trial.drop_arm("A", "Inferior")
    assert "calls for nothing more." in status()
    add(trial, B=(0, 15), C=(15, 15)).look()
    assert "calls for a stop for superiority: C wins. Nothing stops by itself" in status()
    assert trial.assign("one more").arm in "BC"


def test_a_late_look_has_the_thresholds_of_the_last_that_was_planned_and_a_final_one_the_last():
    made = deciding(2) | {"decisions": {"at": [10, 20, 30], "superiority": [1, 0.9, 0.6]}}
    late, early = (Trial.create(made, f"{name}.db") for name in "ab")
    add(late, A=(4, 12), B=(8, 12)).look()
    add(early, A=(1, 3), B=(2, 3)).look(final=True)
    assert [trial.status().last_look.winner for trial in (late, early)] == ["B", "B"]
    assert (late.status().looks.next_at, early.status().looks.next_at) == (30, None)


def test_a_times_look_waits_for_events():
    trial = Trial.create(measuring("survival", arms=2, top={"decisions": {"at": [3], **DROPPING}}))
    assert give(trial, A=[5, (9, True)], B=[7, (9, True)]).status().looks.known == 2
    trial.respond("P3", 12)
    assert trial.status().looks.due


@pytest.mark.parametrize(
    "lie",
    [{"winner": "A"}, {"met": None}, {"ending": None}, {"chances": {"A": 500_000, "B": 500_000}}],
)
def test_the_audit_replays_a_looks_findings(monkeypatch, lie):
    trial = add(Trial.create(deciding(2, **DROPPING)), A=(1, 20), B=(19, 20))
    with monkeypatch.context() as patch, trial.engine.writing() as writer:
        patch.setattr(state, "check_look", lambda *_: None)
        writer.append(writer.trial_state.look(False).model_copy(update=lie))
    [finding] = trial.audit().findings
    assert "findings are not those that the trial's data give" in finding.message


def test_the_open_report_and_blinded_exports_learn_nothing_from_a_look():
    seen = set()
    for number, won in enumerate([(1, 19), (10, 10), (19, 1)]):
        trial = Trial.create(deciding(2, **DROPPING), f"{number}.db")
        add(trial, A=(won[0], 20), B=(won[1], 20)).look()
        trial.open_report("o.html"), trial.open_report("o.json")
        seen.add(
            (Path("o.html").read_text() + Path("o.json").read_text()).replace(trial.receipt, "")
        )
        assert "superiority" not in json.dumps(
            Path(trial.export("h.csv", blinded=True)).read_text()
        )
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("decisions", "design", "message"),
    [
        ({"at": [20, 10]}, {}, "decisions.at: expected looks in rising order, but 10 follows 20"),
        ({"at": [10, 10]}, {}, "decisions.at: expected looks in rising order"),
        ({"at": [200_000]}, {}, "decisions.at: expected at most max_patients"),
        ({"superiority": [0.99] * 3}, {}, "decisions.superiority: expected one value, or 2"),
        ({"superiority": 99}, {}, "decisions.superiority: expected at most 1"),
        ({"superiority": [0.99, 0.4]}, {}, r"more than 0.5, .* \(at look 2\)"),
        (
            {"superiority": 0.01, "inferiority": 0.99},
            {},
            "inferiority: it must be below superiority",
        ),
        ({"inferiority": 0.4}, {}, "inferiority: expected less than 1/3"),
        (FUTILE, {}, 'decisions.futility: it needs against = "control"'),
        ({"equivalence": {"margin": 5, "probability": 0.9}}, {}, "as in 0.1 for 10 points"),
        ({"equivalence": {"margin": 0, "probability": 0.9}}, {}, "equivalence.margin: no arms"),
        ({"equivalence": {"margin": 0.1, "probability": 0.1}}, {}, "equivalence.probability"),
        ({"predictive": 0.1, "superiority": [0.99, 1]}, {}, "predictive: it needs a superiority"),
        ({"predictive": 0.9}, {}, "predictive: expected less than 0.5"),
        ({"prior": [[1, 1], [1, 1]]}, {}, "decisions.prior: expected 3 values"),
        ({"prior": [0, 0]}, {}, "decisions.prior: expected two numbers from 0.5"),
        ({}, {"min_probability": 0.3, "max_probability": 0.2}, "max_probability: it is below min"),
        ({}, {"max_probability": 0.3}, "max_probability: expected at least 1/3"),
        ({}, {"max_probability": 0.4, "control_share": 0.5}, "above max_probability"),
        ({}, {"min_probability": 0.3, "control_share": "sqrt"}, "below min_probability"),
        ({}, {"control_share": "root"}, "design.control_share: expected 'sqrt' or 'match'"),
        ({}, {"update_at_looks": True, "update_every": 5}, "not both"),
        ({}, {"horizon": 50}, "design.horizon"),
    ],
)
def test_a_design_that_cannot_be_is_refused_by_name(decisions, design, message):
    top = {"control": "A", "decisions": {"at": [10, 20], "superiority": 0.99} | decisions}
    with pytest.raises(ProtocolError, match=message):
        load_protocol(protocol("thompson", top=top, **design))


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (protocol("wei", update_at_looks=True), "the protocol has no looks"),
        (deciding(2), "give superiority, inferiority, equivalence or futility"),
        (deciding(2, **VERSUS) | {"control": None}, "it needs the key `control`"),
        (deciding(2, **DROPPING) | {"monitoring": {"spending": "pocock"}}, "not by both"),
        (measuring("survival", top={"decisions": {"at": [9], **ALIKE}}), "a hazard ratio from 1"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(made, message):
    with pytest.raises(ProtocolError, match=message):
        load_protocol(made)


def test_an_inferiority_that_lowers_the_bar_for_winning_is_warned_of():
    warnings = load_protocol(deciding(2, superiority=0.99, inferiority=0.05)).warnings
    assert "The last of two arms will win at 0.95" in warnings[1]
    assert "no decision rests on the patients from there to 100,000" in warnings[0]
