"""Thompson sampling that can starve an arm says that its tests are too lax."""

import pytest

from randomizer import Trial, load_protocol
from tests.making import protocol
from tests.reports.pages import first_page

pytestmark = pytest.mark.usefixtures("few_runs")
WORDS = "overstates the evidence: a one-sided level of 2.5% can be 3 to 5%."


def thompson(arms=2, margin=None, **design):
    analysis = {"test": "periods"} | ({"margin": margin} if margin else {})
    return protocol("thompson", arms, {"analysis": analysis, "control": "A"}, burn_in=6, **design)


def warnings_of(made):
    return [warning for warning in load_protocol(made).warnings if WORDS in warning]


@pytest.mark.parametrize(
    ("design", "floor"),
    [
        ({}, 0.1),
        ({"min_probability": 0.09}, 0.1),
        ({"max_probability": 0.91}, 0.1),
        ({"power": 0.5}, 0.1),
        ({"weights": "best"}, 0.1),
        ({"margin": 0.1, "power": 0.5}, 0.1),
        ({"margin": 0.1, "min_probability": 0.19}, 0.2),
        ({"margin": 0.1, "min_probability": 0.1, "power": 0.6}, 0.2),
        ({"arms": 3, "min_probability": 0.09}, 0.091),
        ({"arms": 3, "max_probability": 0.5}, 0.091),
        ({"arms": 3, "margin": 0.1, "min_probability": 0.16}, 0.167),
        ({"arms": 6}, 0.072),
    ],
)
def test_the_warning_names_a_floor_that_ends_it(design, floor):
    [warning] = warnings_of(thompson(**design))
    assert warning.endswith(f"design.min_probability = {floor}, or `randomizer calibrate`.")
    assert not warnings_of(thompson(**design | {"min_probability": floor}))


@pytest.mark.parametrize(
    "design",
    [
        {"max_probability": 0.9},
        {"max_probability": 0.8, "margin": 0.1},
        {"power": 0.4},
        {"power": "n/2N"},
        {"weights": "information"},
        {"weights": "mean"},
        {"arms": 3, "control_share": "sqrt"},
        {"arms": 3, "control_share": "match"},
        {"arms": 3, "max_probability": 0.45},
        {"arms": 3, "min_probability": 0.06, "max_probability": 0.5},
    ],
)
def test_milder_sampling_gets_none(design):
    assert not warnings_of(thompson(**design))


@pytest.mark.parametrize(
    ("margin", "floor", "said"),
    [(None, 0, "every test"), (0.1, 0.1, "the test against the margin"), (0.1, 0.2, None)],
)
def test_the_board_is_told_too_and_is_not_asked_to_edit_the_protocol(margin, floor, said):
    trial = Trial.create(thompson(margin=margin, min_probability=floor), "trial.db")
    trial.assign("1")
    text = first_page(trial)[1]
    assert f"so small a share here that {said} {WORDS}" in text if said else WORDS not in text
    assert "min_probability" not in text
