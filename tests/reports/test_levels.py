"""The boundaries' simulated levels, and what is said of them."""

from dataclasses import replace

import pytest

from randomizer.monitoring import stopping
from randomizer.reports.guidelines import guideline_blocks
from randomizer.reports.levels import level_advice
from randomizer.reports.stopping import guideline_verdicts
from tests.reports.pages import add, first_page, printed

pytestmark = pytest.mark.usefixtures("few_runs")
NOISE = "That excess may be the simulation's noise."
HOLDS = "A nominal 2.00% would hold the intended level."
POCOCK = {"monitoring": {"spending": "pocock", "looks": [0.5]}, "max_patients": 200}


@pytest.mark.parametrize(
    ("simulated", "to_hold", "said"),
    [(0.0297, 0.02, [NOISE]), (0.0299, 0.02, [HOLDS]), (0.06, None, []), (0.01, 0.05, [])],
)
def test_only_a_stricter_level_is_advised_and_only_beyond_noise(simulated, to_hold, said):
    assert list(level_advice(0.025, simulated, 0.0016, to_hold, arms_join=False)) == said


def test_where_arms_join_the_advice_is_a_factor_for_the_protocols_key():
    assert list(level_advice(0.025, 0.03, 0.001, 0.02, arms_join=True)) == [
        HOLDS,
        "That is the total of all arms: multiply monitoring.alpha by 0.80.",
    ]


def with_a_margin(create, **results):
    trial = add(create("complete", 2, POCOCK | {"analysis": {"margin": 0.1}}), **results)
    trial.look()
    return trial.report()


@pytest.mark.parametrize(
    ("benefit", "margin", "told"),
    [(0.047, 0.025, "Benefit:"), (0.025, 0.047, "Non-inferiority:"), (0.029, 0.029, None)],
)
def test_a_crossing_says_when_its_own_boundary_is_too_easy_to_cross(create, benefit, margin, told):
    report = with_a_margin(create, A=(10, 50), B=(40, 50))
    levels = {"simulated_level": benefit, "margin_level": margin}
    errors = {f"{name}_error": 0.002 for name in levels}
    report = replace(report, guideline=replace(report.guideline, **levels, **errors))
    words = "too easy to cross: its simulated level is 4.70%, against a nominal 2.50%."
    found = [x.topic for x in guideline_verdicts(report) if words in x.detail]
    assert found == ([told] if told else [])
    assert sum("too easy" in x.detail for x in guideline_verdicts(report)) == len(found)


def test_with_a_margin_the_level_for_non_inferiority_is_simulated_too(create, monkeypatch):
    monkeypatch.setattr(stopping, "_TRIALS", 4_000)
    report = with_a_margin(create, A=(35, 50), B=(35, 50))
    level, error = report.guideline.margin_level, report.guideline.margin_level_error
    assert level == pytest.approx(0.025, abs=0.01)
    assert error == pytest.approx((level * (1 - level) / 4_000) ** 0.5, 0.01)
    assert (
        f"With each arm at the margin, the level for non-inferiority is {level:.2%} (standard "
        f"error {error:.2%})."
    ) in printed(guideline_blocks(report, "Success"))


def test_there_is_no_such_level_if_no_arm_could_be_as_far_behind(create):
    report = with_a_margin(create, A=(1, 50), B=(2, 50))
    assert report.guideline.margin_level is None
    assert "at the margin" not in printed(guideline_blocks(report, "Success"))


@pytest.mark.parametrize(
    ("a", "b", "warned"),
    [
        ((108, 108), (10, 11), True),
        ((0, 108), (1, 11), True),
        ((30, 60), (10, 60), False),
        ((3, 4), (2, 4), False),
    ],
)
def test_a_large_z_from_very_few_events_is_warned_of(create, a, b, warned):
    words = "The z of B on the outcome rests on very few patients or events"
    assert (words in first_page(add(create("complete", 2), A=a, B=b))[1]) == warned


def test_nothing_is_said_of_the_level_beside_harm(create):
    report = with_a_margin(create, A=(40, 50), B=(10, 50))
    lax = replace(report.guideline, margin_level=0.05, margin_level_error=0.002)
    [harm, *_] = guideline_verdicts(replace(report, guideline=lax))
    assert (harm.label, "too easy" in harm.detail) == ("ACTION", False)
