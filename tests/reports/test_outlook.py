"""Conditional power when the arms have changed, against the trial finished by simulation."""

import numpy as np
import pytest

from randomizer import Trial
from randomizer.interface.reporting import Reporter
from randomizer.monitoring.pace import pace_of
from tests.making import measuring
from tests.reports.pages import add, first_page, give

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
OTHERS = {"C": (24, 60), "D": (24, 60), "E": (24, 60)}


def finished(report, more_on_a, more_on_b):
    """From 30 of 60 on A and 39 of 60 on B, if those are the true rates. A change of arms starts a
    new cell."""
    rng, score, variance = np.random.default_rng(0), 0, 0
    later = rng.binomial([[more_on_a], [more_on_b]], [[0.5], [0.65]], (2, 100_000))
    for (a, b), (on_a, on_b) in (((30, 39), (60, 60)), (later, (more_on_a, more_on_b))):
        pooled, weight = (a + b) / (on_a + on_b), on_a * on_b / (on_a + on_b)
        score += weight * (b / on_b - a / on_a)
        variance += weight * pooled * (1 - pooled)
    crosses = score / variance**0.5 > report.guideline.planned[-1].boundary
    return pytest.approx(crosses.mean(), abs=0.03)


def halfway(create, arms, patients, rule="complete", **design):
    monitoring = {"spending": "obrien-fleming", "looks": [1]}
    top = {"max_patients": patients, "monitoring": monitoring, "control": "A"}
    others = dict(list(OTHERS.items())[: arms - 2])
    return add(create(rule, arms, top, **design), A=(30, 60), B=(39, 60), **others)


def drop(trial, arms):
    for arm in arms:
        trial.drop_arm(arm, "Futile")
    return trial


@pytest.mark.parametrize(("dropped", "more"), [("", 60), ("E", 75), ("CDE", 150)])
def test_the_patients_to_come_go_to_the_arms_that_remain(create, dropped, more):
    report, text = first_page(drop(halfway(create, 5, 600), dropped))
    assert (chance := report.conditional_power[0].under_trend) == finished(report, more, more)
    assert f"Under the present trend B {chance:.0%}" in text


@pytest.mark.parametrize(
    ("share", "dropped", "more"),
    [(0.2, "CDE", (60, 240)), (0.6, "E", (180, 40)), ("sqrt", "CDE", (150, 150))],
)
def test_a_control_keeps_its_own_share(create, share, dropped, more):
    report = drop(halfway(create, 5, 600, "wei", control_share=share), dropped).report()
    assert report.conditional_power[0].under_trend == finished(report, *more)


def test_an_arm_that_was_suspended_gets_its_share_again(create):
    trial = halfway(create, 3, 720)
    trial.suspend_arm("B", "No stock")
    add(trial, A=(75, 150), C=(60, 150))
    suspended = trial.report()
    trial.reopen_arm("B", "Stock")
    for report in (suspended, trial.report()):
        assert report.conditional_power[0].under_trend == finished(report, 80, 80)


def test_a_bar_is_not_taken_for_a_suspension(create):
    top = {"max_patients": 600, "factors": {"risk": ["low", "high"]}}
    trial = create("complete", 3, top | {"barred": {"B": {"risk": ["high"]}}})
    add(trial, {"risk": "low"}, A=(30, 60), B=(39, 60), C=(24, 60))
    before = add(trial, {"risk": "high"}, A=(30, 60), C=(24, 60)).report().conditional_power
    trial.suspend_arm("C", "No stock")
    assert trial.report().conditional_power[0].under_trend == pytest.approx(before[0].under_trend)


def test_the_first_arms_keep_their_plan_when_one_is_added(create):
    trial = add(create("complete", 2, {"max_patients": 360}, [0.5, 0.65]), A=(30, 60), B=(39, 60))
    trial.add_arm("C", "Amendment", alpha=0.01)
    first, added = add(trial, A=(10, 20), B=(13, 20), C=(9, 20)).report().conditional_power
    assert (first.under_plan, added.under_plan) == (pytest.approx(first.under_trend), None)


@pytest.mark.parametrize(("won", "chance"), [(33, 0), (35, 1)])
def test_when_no_response_can_come_the_last_look_is_foreseen(create, won, chance):
    decisions = {"at": [120], "against": "control", "superiority": 0.975}
    trial = create("complete", 2, {"decisions": decisions, "max_patients": 120, "control": "A"})
    give(add(trial, A=(24, 48), B=(won, 48)), A=["missing"] * 12, B=["missing"] * 12)
    assert trial.report().posterior.arms[1].predictive == chance
    trial.look(final=True)
    assert trial.report().signals.benefit == ("B",) * chance


def test_outcomes_that_are_pending_on_a_dropped_arm_tell_nothing_of_another(create):
    trial = give(halfway(create, 3, 480), A=[None] * 20, B=[None] * 20, C=[None] * 200)
    report = drop(trial, "C").report()
    assert report.conditional_power[0].under_trend == finished(report, 50, 50)


def test_arms_that_join_take_their_share_before_they_have_a_patient(create):
    trial = halfway(create, 2, 360)
    for arm in "CD":
        trial.add_arm(arm, "Amendment", alpha=0.01)
    report = trial.report()
    assert report.conditional_power[0].under_trend == finished(report, 60, 60)


def test_there_is_none_against_a_control_that_was_dropped(create):
    assert not drop(halfway(create, 3, 360), "A").report().conditional_power


def test_a_time_counts_those_still_at_risk_on_a_dropped_arm_as_events_to_come():
    """Of the next 60 events, a third will be on C, as a third of those so far were."""
    monitoring = {"spending": "pocock", "looks": [1], "events": 120}
    made = measuring("survival", top={"max_patients": 180, "monitoring": monitoring})
    times = {
        arm: [*range(n, n + 20), *[(40, True)] * 40]
        for arm, n in zip("ABC", (1, 15, 1), strict=True)
    }
    trial = give(Trial.create(made), **times)
    before = trial.report().conditional_power[0].under_plan
    assert drop(trial, "C").report().conditional_power[0].under_plan == pytest.approx(before)


@pytest.mark.parametrize(
    ("design", "b", "pace"),
    [
        ({}, 20, (20 * 40 / 60**2) / (20 * 40 / 60 / 100)),
        ({}, 4, (10 * 40 / 50**2) / (4 * 40 / 44 / 84)),
        ({"control_share": "sqrt"}, 20, 0.25 / (20 * 40 / 60 / 100)),
        ({}, 0, 0),
    ],
)
def test_the_pace_of_information_once_a_third_arm_is_dropped(create, design, b, pace):
    trial = add(create("wei", 3, {"control": "A"}, **design), A=(9, 40), B=(0, b), C=(9, 40))
    assert pace_of(Reporter(drop(trial, "C").engine, None, ()).trial, 1, 0) == pytest.approx(pace)
