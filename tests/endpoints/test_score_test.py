"""The score test of a difference of rates, against a search of each cell's likelihood."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import binom, norm

from tests.reports.pages import add, first_page

pytestmark = pytest.mark.usefixtures("few_runs")
Z = norm.ppf(0.975)
STRATA = {"factors": {"site": ["x", "y"]}}


def score_z(cells, difference):
    """Each cell is A's successes and patients, then B's. Of B's rate less A's."""
    score = variance = 0
    for a, b in cells:
        control = minimize_scalar(
            lambda p, a=a, b=b: -binom.logpmf(*a, p) - binom.logpmf(*b, p + difference),
            bounds=(max(-difference, 0), min(1 - difference, 1)),
            options={"xatol": 1e-12},
        ).x
        size, arm = a[1] + b[1], control + difference
        weight, unbiased = a[1] * b[1] / size, size / (size - 1) if len(cells) > 1 else 1
        score += weight * (b[0] / b[1] - a[0] / a[1] - difference)
        variance += weight**2 * (control * (1 - control) / a[1] + arm * (1 - arm) / b[1]) * unbiased
    return score / variance**0.5


def trial_of(create, cells, **analysis):
    if len(cells) == 1:
        return add(create("complete", 2, {"analysis": analysis}), A=cells[0][0], B=cells[0][1])
    trial = create("complete", 2, STRATA | {"analysis": analysis}, stratify_by=["site"])
    for site, (a, b) in zip("xy", cells, strict=True):
        add(trial, {"site": site}, A=a, B=b)
    return trial


def assert_is_the_score_interval(analysis, cells):
    ends = analysis.comparisons[0].difference_interval
    assert [score_z(cells, end) for end in ends] == pytest.approx([Z, -Z], 1e-5)


@pytest.mark.parametrize(
    "cells",
    [
        [((35, 70), (35, 35))],
        [((0, 12), (3, 40))],
        [((0, 10), (0, 20))],
        [((9, 9), (30, 30))],
        [((2, 2), (40, 60))],
        [((1, 1), (0, 1)), ((0, 1), (1, 1))],
        [((45, 45), (5, 5)), ((2, 45), (0, 5))],
        [((4, 4), (37, 37)), ((0, 4), (2, 35))],
    ],
)
def test_where_a_side_has_one_outcome_in_each_cell_the_interval_is_the_score_tests(create, cells):
    assert_is_the_score_interval(trial_of(create, cells).analyze(), cells)


@pytest.mark.parametrize("arms", ["AB", "BA"])
def test_a_cell_with_nobody_to_compare_does_not_hide_a_side_with_one_outcome(create, arms):
    large, small = arms
    trial = create("complete", 2, STRATA, stratify_by=["site"])
    add(trial, {"site": "x"}, **{large: (35, 70), small: (3, 3)})
    low, high = (
        add(trial, {"site": "y"}, **{small: (2, 4)}).analyze().comparisons[0].pooled.interval
    )
    assert low < 0 < high


def test_one_success_and_one_failure_are_enough_for_the_usual_interval(create):
    [found] = trial_of(create, [((20, 40), (1, 2))]).analyze().comparisons
    half = Z * (0.25 / 40 + 0.25 / 2) ** 0.5
    assert found.difference_interval == pytest.approx((-half, half))


def test_one_patient_against_one_gives_a_difference_and_an_interval_at_any_level(create):
    cells = [((0, 1), (1, 1))]
    [found] = trial_of(create, cells).report(level=0.5).analysis.comparisons
    low, high = found.difference_interval
    assert (found.difference, high) == (1, 1)
    assert score_z(cells, low) == pytest.approx(norm.ppf(0.75), 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_difference_that_there_can_be_is_an_end_of_its_interval(create, sign):
    cells = [((0, 10), (10, 10))[::sign]]
    near, far = trial_of(create, cells).analyze().comparisons[0].difference_interval[::sign]
    assert (score_z(cells, near), far) == (pytest.approx(sign * Z, 1e-5), sign)


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        ([((45, 45), (5, 5)), ((2, 45), (0, 5))], False),
        ([((30, 30), (2, 2)), ((1, 30), (0, 2))], False),
        ([((5, 5), (5, 5)), ((0, 1), (0, 1))], False),
        ([((4, 4), (37, 37)), ((0, 4), (2, 35))], False),
        ([((30, 30), (30, 30)), ((0, 30), (0, 30))], True),
        ([((20, 40), (31, 45)), ((9, 30), (8, 25))], True),
        ([((38, 40), (38, 40))], False),
        ([((9, 10), (65, 70))], True),
    ],
)
def test_with_a_margin_the_verdict_and_the_interval_come_from_one_test(create, cells, shown):
    report, text = first_page(trial_of(create, cells, margin=0.1))
    analysis = report.analysis
    assert analysis.non_inferiority[0].z == pytest.approx(score_z(cells, -0.1), 1e-5)
    assert_is_the_score_interval(analysis, cells)
    assert (analysis.comparisons[0].difference_interval[0] > -0.1) == shown
    assert ("Non-inferiority: shown for B" in text, "not shown" in text) == (shown, not shown)


def test_at_no_difference_it_is_the_test_that_is_printed(create):
    cells = [((20, 40), (31, 45)), ((9, 30), (8, 25))]
    analysis = trial_of(create, cells, margin=1e-9).analyze()
    assert np.isclose(analysis.non_inferiority[0].z, analysis.comparisons[0].z)


def ratio_z(cells, times):
    score = variance = 0
    for a, b in cells:
        control = minimize_scalar(
            lambda p, a=a, b=b: -binom.logpmf(*a, p) - binom.logpmf(*b, p * times),
            bounds=(0, min(1 / times, 1)),
            options={"xatol": 1e-12},
        ).x
        size, arm = a[1] + b[1], control * times
        weight, unbiased = a[1] * b[1] / size, size / (size - 1) if len(cells) > 1 else 1
        score += weight * (b[0] / b[1] - times * a[0] / a[1])
        parts = times**2 * control * (1 - control) / a[1] + arm * (1 - arm) / b[1]
        variance += weight**2 * parts * unbiased
    return score / variance**0.5


@pytest.mark.parametrize(
    "cells",
    [
        [((45, 45), (5, 5)), ((2, 45), (0, 5))],
        [((1, 1), (1, 1)), ((0, 1), (0, 1))],
        [((20, 40), (31, 45))],
    ],
)
def test_a_risk_ratio_has_a_score_interval_where_the_difference_has(create, cells):
    effects = trial_of(create, cells, margin=0.1).analyze().comparisons[0].effects
    failures = [[(size - won, size) for won, size in cell] for cell in cells]
    for name, counts in (("risk_ratio", cells), ("failure_risk_ratio", failures)):
        found = [ratio_z(counts, x) for x in (effects[name].estimate, *effects[name].interval)]
        assert found == pytest.approx([0, Z, -Z], abs=1e-4)


def test_a_risk_ratio_near_1_from_few_patients_has_its_score_interval(create):
    cells = [((2, 2), (2, 2))]
    found = trial_of(create, cells).report(level=0.5).analysis.comparisons[0].effects["risk_ratio"]
    assert [ratio_z(cells, x) for x in found.interval] == pytest.approx(
        norm.ppf([0.75, 0.25]), 1e-5
    )


def test_a_side_that_varies_beside_a_single_patient_has_the_usual_interval(create):
    [found] = trial_of(create, [((1, 1), (20, 40)), ((20, 40), (1, 1))]).analyze().comparisons
    half = Z * (20 / 41) ** 0.5 / (80 / 41)
    assert found.difference_interval == pytest.approx((-half, half))
