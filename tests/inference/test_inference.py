import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from randomizer import simulate
from randomizer.endpoints.rates import Rates
from randomizer.endpoints.scale import Method
from randomizer.inference.boundaries import boundaries, chance_to_cross, spent
from randomizer.inference.cells import held_back
from randomizer.inference.draw_check import evidence
from randomizer.inference.statistics import holm, homogeneity, trend_z, wilson
from randomizer.inference.survival import median_of
from tests.making import protocol

FIFTHS = (0.2, 0.4, 0.6, 0.8, 1.0)


def pooled_z(successes, responses, control):
    scale, counts = Rates(1), np.array([successes, responses - successes])
    return scale.contrast(scale.terms_of(counts, control), Method()).z


@pytest.mark.parametrize(
    ("spending", "fractions", "expected"),
    [
        ("obrien-fleming", FIFTHS, [4.877, 3.357, 2.680, 2.290, 2.031]),
        ("obrien-fleming", (0.3, 0.65, 1.0), [3.929, 2.548, 1.990]),
        ("pocock", FIFTHS, [2.438, 2.427, 2.410, 2.397, 2.386]),
        ("obrien-fleming", (0.0001, 1.0), [40, 1.960]),
    ],
)
def test_boundaries_match_the_published_ones(spending, fractions, expected):
    assert_allclose(boundaries(spending, 0.025, fractions, fractions), expected, atol=0.001)


def test_looks_one_response_apart_spend_what_they_should():
    z = boundaries("pocock", 0.025, (500, 501), (0.5, 0.501))
    rho = np.sqrt(500 / 501)
    inside = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(z)
    assert 1 - inside == pytest.approx(spent("pocock", 0.025, 0.501), abs=1e-6)


@pytest.mark.parametrize(("spending", "level"), [("obrien-fleming", 0.031), ("pocock", 0.040)])
def test_simulate_gives_the_true_level_and_the_nominal_one_that_holds_it(spending, level):
    def stopping(alpha):
        top = {"monitoring": {"spending": spending, "looks": FIFTHS, "alpha": alpha}}
        return simulate(protocol("wei", 2, top, [0.8, 0.8]), 40_000, 100, 1).scenarios[0].stopping

    found = stopping(0.025)
    error = 4 * np.sqrt(2) * found.standard_errors["true_level"]
    assert found.true_level == pytest.approx(level, abs=error)
    assert stopping(found.level_to_hold).true_level == pytest.approx(0.025, abs=error / 2)
    stops = np.add(found.by_look, found.harm_by_look)
    assert found.expected_size == pytest.approx(100 - stops @ [80, 60, 40, 20, 0])


def test_late_responses_let_enrolment_run_on_past_a_look():
    top = {"monitoring": {"spending": "pocock", "looks": [0.25]}}
    late = {"patients_per_day": 1, "delay": {"mean_days": 30}}
    found = simulate(protocol("wei", 2, top, [0.0, 1.0]), 2000, 200, 1, conditions=late)
    stopping = found.scenarios[0].stopping
    assert stopping.by_look == [1, 0]
    assert abs(stopping.expected_size - 80) < 4 * stopping.standard_errors["expected_size"]


def test_the_statistics_agree_with_scipy():
    successes, responses = np.array([[12.0], [20], [9]]), np.array([[30.0], [31], [25]])
    table = np.hstack([successes, responses - successes])
    pair = stats.chi2_contingency(table[:2], correction=False).statistic
    assert pooled_z(successes, responses, 0)[1] == pytest.approx(np.sqrt(pair))
    assert homogeneity(successes[:, 0], responses[:, 0]) == pytest.approx(
        stats.chi2_contingency(table)[0]
    )
    assert wilson(12, 30, 0.95) == pytest.approx(
        stats.binomtest(12, 30).proportion_ci(method="wilson")
    )
    won = np.array([0.0, 1, 0, 0, 1, 0, 1, 1, 1])
    ranks = stats.ranksums(np.flatnonzero(won), np.flatnonzero(1 - won)).statistic
    assert trend_z(np.arange(9.0), won, np.zeros(9, int)) == pytest.approx(ranks)
    assert_allclose(holm(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])


def test_stratifying_removes_simpsons_paradox():
    successes, responses = np.array([[8.0, 18], [72, 2]]), np.array([[10.0, 90], [90, 10]])
    assert pooled_z(successes, responses, 0)[1] == pytest.approx(0)


def test_the_draw_checks_evidence_has_mean_one():
    chances = np.array([[0.2, 0.7], [0.8, 0.3]])
    paths = [np.array([a, b]) for a in (0, 1) for b in (0, 1)]
    mean = sum(chances[path, [0, 1]].prod() * evidence(path, chances) for path in paths)
    assert_allclose(mean, 1)


@pytest.mark.parametrize("drift", [-9, 0, 12])
def test_the_paths_are_followed_wherever_a_large_drift_takes_them(drift):
    tops, times = (drift * 0.5**0.5 + 1, drift * 0.8**0.5 + 1, drift), (0.5, 0.8, 1)
    root = np.sqrt(times)
    law = stats.multivariate_normal(
        drift * root, np.minimum.outer(times, times) / np.outer(root, root)
    )
    assert chance_to_cross(times, tops, drift) == pytest.approx(1 - law.cdf(tops), abs=1e-4)


def test_adjusted_p_values_and_intervals_stay_within_their_range():
    assert holm(np.array([0.7, 0.9])).tolist() == [1, 1]
    assert homogeneity(np.array([3.0, 9, 0]), np.array([10.0, 10, 0])) == 0


def test_a_curve_that_rests_at_a_half_has_its_median_in_the_middle_of_that_stretch():
    days = np.array([2.0, 4, 10, 20])
    assert median_of(days, np.array([0.75, 0.5, 0.25, 0])) == 7
    assert median_of(days, np.array([0.75, 0.5, 0.5, 0.5])) == 4


def test_early_outcomes_are_held_back_only_while_a_recent_patient_is_pending():
    due = np.array([True, True, False, False])
    assert held_back(due, np.array([False, False, False, True])).tolist() == (~due).tolist()
    assert not held_back(due, np.array([True, False, False, False])).any()
