"""What a decision of the board answers, and what the page says when it is not carried out."""

import pytest

from tests.reports.pages import add, day, first_page, give

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
FUTILITY = {"spending": "pocock", "looks": [0.4, 0.65], "futility": "pocock"}
ALL_CLEAR = "No guideline or check calls for action"


def harmed_late(create, on_day):
    """Its arms are alike on day 0. It is full on day 30, when B is far worse."""
    trial = add(create("complete", 2, {"max_patients": 160}), A=(20, 40), B=(20, 40))
    on_day(30)
    return add(trial, A=(36, 40), B=(4, 40))


@pytest.mark.parametrize(
    ("met", "entered", "answered"),
    [
        (-5, 30, False),
        (0, 30, False),
        (28, 30, False),
        (29, 40, False),
        (29, 30, False),
        (30, 30, True),
        (31, 30, True),
        (30, 40, True),
        (35, 40, True),
    ],
)
def test_minutes_answer_only_what_was_recorded_by_their_day(create, on_day, met, entered, answered):
    trial = harmed_late(create, on_day)
    on_day(entered)
    trial.decide("continue", "Minutes", date=day(met))
    report, text = first_page(trial)
    assert text.startswith(ALL_CLEAR if answered else "ACTION Harm: B meets the guideline.")
    assert ("the board decided to continue" in text) == answered
    assert report.guidelines_met[0].when == ("the board's meeting" if answered else "this cut-off")


def test_late_minutes_do_not_answer_a_later_crossing_or_replace_a_later_decision(create, on_day):
    top = {"max_patients": 200, "monitoring": FUTILITY}
    trial = add(create("complete", 2, top), A=(20, 40), B=(20, 40))
    trial.look()
    on_day(30)
    add(trial, A=(12, 25), B=(12, 25)).look()
    trial.decide("continue", "First meeting", date=day(3))
    text = first_page(trial)[1]
    assert text.startswith("ACTION Futility: B has crossed")
    assert "On 2020-01-04 the board decided to continue" in text
    trial.decide("continue", "Third meeting")
    trial.decide("stop", "Second meeting", date=day(9))
    report, text = first_page(trial)
    assert text.startswith(ALL_CLEAR)
    assert [(x.reason, x.patients_since) for x in report.board_decisions] == [
        ("First meeting", 50),
        ("Second meeting", 50),
        ("Third meeting", 0),
    ]
    assert not any(decision.outstanding for decision in report.board_decisions)


def test_what_has_changed_is_counted_from_the_day_of_the_meeting(create, on_day):
    trial = harmed_late(create, on_day)
    trial.decide("continue", "Minutes", date=day(3))
    assert "Since the board's meeting, on 2020-01-04: 80 more patients" in first_page(trial)[1]


def test_harm_that_the_board_went_past_needs_action_until_it_has_seen_the_full_trial(create):
    trial = add(create("complete", 2, {"max_patients": 100}), A=(35, 40), B=(9, 40))
    trial.decide("continue", "Early days")
    assert first_page(add(trial, A=(9, 10), B=(1, 10)))[1].startswith("ACTION Harm")
    trial.decide("continue", "Everyone has been treated")
    assert "NOTE Harm: B meets" in first_page(trial)[1]


@pytest.mark.parametrize("decision", ["stop", "pause"])
def test_a_decision_that_is_not_carried_out_is_an_action(create, decision):
    trial = add(create("complete", 2), A=(20, 40), B=(20, 40))
    trial.decide(decision, "Liver failure elsewhere")
    said = (
        f"ACTION Board: its decision to {decision} has not been carried out. On 2020-01-01 the "
        f"board decided to {decision}: “Liver failure elsewhere”."
    )
    assert first_page(trial)[1].startswith(f"{said} The trial is open")
    text = first_page(add(trial, A=(2, 4), B=(2, 3)))[1]
    assert text.startswith(f"{said} Since then the trial has enrolled 7 more patients.")
    assert "Liver" not in first_page(trial, coded=True)[1]


STEPS = {
    "close": lambda trial: trial.close(),
    "pause": lambda trial: trial.pause("Why"),
    "resume": lambda trial: (trial.pause("Why"), trial.resume("Why")),
    "drop": lambda trial: trial.drop_arm("C", "Why"),
    "suspend": lambda trial: trial.suspend_arm("C", "Why"),
    "continue": lambda trial: trial.decide("continue", "Why"),
    "modify": lambda trial: trial.decide("modify", "Why"),
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("decision", ["stop", "pause"])
def test_what_carries_it_out(create, on_day, decision, step):
    trial = give(create("complete", 3), A=["success"], B=["failure"])
    trial.decide(decision, "Why")
    on_day(2)
    STEPS[step](trial)
    still = decision == "stop" and step in ("resume", "suspend")
    text = first_page(trial)[1]
    assert ("has not been carried out" in text) == still
    noted = f"NOTE Board: its latest decision was to {decision}. On 2020-01-01 the board decided"
    assert (noted in text) == (not still and step not in ("continue", "modify"))


@pytest.mark.parametrize(
    ("met", "entered", "still"), [(0, 0, True), (0, 1, False), (1, 1, True), (1, 2, True)]
)
def test_an_earlier_drop_carries_out_only_late_minutes_of_its_day(
    create, on_day, met, entered, still
):
    trial = give(create("complete", 3), A=["success"], B=["failure"])
    trial.drop_arm("C", "Why")
    on_day(entered)
    trial.decide("stop", "Why", date=day(met))
    assert ("has not been carried out" in first_page(trial)[1]) == still


@pytest.mark.parametrize(("stopped", "entered"), [(5, 5), (4, 5)])
def test_earlier_minutes_do_not_undo_a_stop(create, on_day, stopped, entered):
    trial = give(create("complete", 2), A=["success"], B=["failure"])
    on_day(entered)
    trial.decide("stop", "Why", date=day(stopped))
    trial.decide("continue", "Why", date=day(stopped - 1))
    assert first_page(trial)[1].startswith("ACTION Board: its decision to stop has not been")


def test_minutes_from_before_the_trial_saw_no_patient(create):
    trial = give(create("complete", 2), A=["success"], B=["failure"])
    trial.decide("continue", "Why", date=day(-9))
    assert trial.report().board_decisions[0].patients_since == 2
