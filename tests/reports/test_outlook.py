"""Conditional power when the arms have changed, against the trial finished by simulation."""

import numpy as np
import pytest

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


def test_a_control_keeps_its_own_share(create):
    report = drop(halfway(create, 5, 600, "wei", control_share=0.2), "CDE").report()
    assert report.conditional_power[0].under_trend == finished(report, 60, 240)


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
