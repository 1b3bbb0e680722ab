"""Thompson sampling that can starve an arm says that its tests are too lax."""

import pytest

from randomizer import Trial, load_protocol
from tests.making import protocol
from tests.reports.pages import first_page

pytestmark = pytest.mark.usefixtures("few_runs")
WORDS = "the tests overstate the evidence: a one-sided level of 2.5% can be 3 to 6%."


def thompson(arms=2, **design):
    top = {"analysis": {"test": "periods"}, "control": "A"}
    return protocol("thompson", arms, top, burn_in=6, **design)


def warnings_of(made):
    return [warning for warning in load_protocol(made).warnings if WORDS in warning]


@pytest.mark.parametrize(
    ("design", "floor"),
    [
        ({}, 0.2),
        ({"min_probability": 0.19}, 0.2),
        ({"max_probability": 0.81}, 0.2),
        ({"power": 0.3}, 0.2),
        ({"weights": "best"}, 0.2),
        ({"arms": 3, "min_probability": 0.16}, 0.167),
        ({"arms": 3, "max_probability": 0.45}, 0.167),
        ({"arms": 6}, 0.112),
        ({"arms": 3, "min_probability": 0.1, "max_probability": 0.45}, 0.167),
    ],
)
def test_the_warning_names_a_floor_that_ends_it(design, floor):
    [warning] = warnings_of(thompson(**design))
    assert warning.endswith(f"design.min_probability = {floor}, or a stricter level.")
    assert not warnings_of(thompson(**design | {"min_probability": floor}))


@pytest.mark.parametrize(
    "design",
    [
        {"max_probability": 0.8},
        {"power": 0},
        {"power": "n/2N"},
        {"weights": "information"},
        {"weights": "mean"},
        {"arms": 3, "control_share": "sqrt"},
        {"arms": 3, "control_share": "match"},
        {"arms": 3, "max_probability": 0.44},
        {"arms": 3, "min_probability": 0.13, "max_probability": 0.5},
    ],
)
def test_milder_sampling_gets_none(design):
    assert not warnings_of(thompson(**design))


@pytest.mark.parametrize(("floor", "said"), [(0.1, True), (0.2, False)])
def test_the_board_is_told_too_and_is_not_asked_to_edit_the_protocol(floor, said):
    trial = Trial.create(thompson(min_probability=floor), "trial.db")
    trial.assign("1")
    text = first_page(trial)[1]
    assert (WORDS in text, "min_probability" in text) == (said, False)
