"""Each of these fails when one small fault is planted in a boundary, a threshold or a test."""

import numpy as np
import pytest
from scipy.stats import chi2_contingency, norm

from randomizer import load_protocol
from randomizer.inference.boundaries import NEVER, chance_to_cross
from randomizer.inference.cells import Comparer, in_backlog
from randomizer.inference.contrasts import critical_z
from randomizer.inference.decisions import (
    EQUIVALENCE,
    INFERIORITY,
    NOTHING,
    PREDICTIVE,
    PosteriorLook,
    predictive_probability,
)
from randomizer.inference.draw_check import evidence
from randomizer.inference.grouped import Grouped
from randomizer.inference.looks import Evidence, Looks
from randomizer.inference.statistics import homogeneity
from tests.making import ENDPOINTS, protocol

AGAINST = {"at": [50, 100], "against": "control", "superiority": 0.99}


def look(decisions, moments, sets=None, number=0):
    """`moments` has, for each trial and each set of arms, each arm's successes and failures."""
    moments = np.array(moments, dtype=float).transpose(3, 2, 1, 0)
    arms, trials = moments.shape[1], moments.shape[3]
    made = load_protocol(protocol("complete", arms, {"control": "A", "decisions": decisions}))
    data = Grouped(moments, np.array(sets or [[True] * arms]).T.astype(bool))
    return PosteriorLook(made, number, data, np.ones((arms, trials), bool), 0)


def test_the_critical_z_splits_the_level_among_the_arms():
    found = [critical_z(load_protocol(protocol("complete", arms)))[1, 0] for arms in (2, 3)]
    assert found == pytest.approx([1.959964, 2.241403])


def test_an_arm_is_weighed_only_if_it_and_its_own_controls_have_values():
    sets = [[True, True, False], [True, False, True]]
    no_control_for_c = [[(5, 0), (0, 5), (0, 0)], [(0, 0), (0, 0), (4, 1)]]
    each_has_some = [[(5, 0), (0, 5), (0, 0)], [(0, 1), (0, 0), (1, 0)]]
    chance = look(AGAINST, [no_control_for_c, each_has_some], sets).chance
    assert np.isnan(chance[2, 0])
    assert [*chance[1], chance[2, 1]] == pytest.approx([1 / 924, 1 / 924, 5 / 6], abs=1e-6)


def test_nobody_is_best_while_an_arms_patients_are_all_left_out():
    moments = [[(5, 5), (5, 5), (0, 0)], [(3, 0), (0, 0), (3, 0)]]
    found = look(AGAINST | {"against": "all"}, [moments], [[1, 1, 1], [1, 0, 1]])
    assert np.isnan(found.chance).all()


def test_a_control_with_too_few_numbers_lets_no_arm_be_weighed():
    top = {"control": "A", "decisions": AGAINST, "endpoints": {"score": ENDPOINTS["score"]}}
    made = load_protocol(protocol("complete", 2, top))
    numbers, arms, yes = np.array([1.0, 2, 5, 3, 4]), np.array([0, 1, 1, 1, 1]), np.ones(5, bool)
    data = Grouped.of_one_trial(made.primary.scale, numbers, yes, arms, np.array([yes, yes]))
    assert np.isnan(PosteriorLook(made, 0, data, np.ones((2, 1), bool), 0).chance).all()


def test_the_predictive_threshold_is_not_met_at_the_last_look_or_beside_a_winner():
    behind, decisions = [(10, 10), (7, 13), (7, 13)], AGAINST | {"predictive": 0.2}
    met = [look(decisions, [[behind]], number=n).findings().met[1, 0] for n in (0, 1)]
    assert met == [PREDICTIVE, NOTHING]
    found = look(decisions, [[[(10, 10), (7, 13), (20, 0)]]]).findings()
    assert (found.winner[0], found.met[1, 0]) == (2, NOTHING)


def test_once_an_arm_is_inferior_the_rest_are_weighed_again_without_it():
    decisions = {"at": [50, 100], "superiority": 0.999, "inferiority": 0.1}
    found = look(decisions, [[[(6, 4), (6, 4), (4, 6)]]]).findings()
    assert found.met[:, 0].tolist() == [NOTHING, NOTHING, INFERIORITY]
    assert found.probabilities[0, :2, 0].tolist() == [0.5, 0.5]
    assert np.isnan(found.probabilities[EQUIVALENCE]).all()


def test_a_threshold_that_the_protocol_lacks_has_no_probability():
    found = look({"at": [50, 100], "superiority": [0.99, 1]}, [[[(6, 4), (5, 5)]]])
    assert np.isnan(found.findings().probabilities[[EQUIVALENCE, PREDICTIVE]]).all()


def test_with_every_response_in_the_predictive_probability_is_all_or_nothing():
    assert look(AGAINST, [[[(20, 30), (31, 19)]]]).predictive()[1, 0] == 0


def test_a_probability_that_rounds_to_certainty_is_not_taken_for_it():
    ahead = norm.cdf((norm.isf(5e-7) - 0.9 * norm.isf(1e-6)) / 0.19**0.5)
    assert predictive_probability(np.ones(1), 1 - 1e-6, 0.81) == pytest.approx(ahead)
    assert predictive_probability(np.zeros(1), 1e-6, 0.81) == pytest.approx(1 - ahead)


def test_paths_are_not_lost_at_an_early_look_under_a_large_drift():
    assert chance_to_cross([0.04, 1], [NEVER, 38], 39) == pytest.approx(norm.cdf(1), abs=1e-4)


def test_no_z_crosses_at_a_look_that_has_no_boundary():
    made = load_protocol(protocol("complete", 2, {"monitoring": {"spending": "obrien-fleming"}}))
    huge = np.full((2, 1), 1e3)
    assert not np.any(Looks(made, (1e-4, 1), (1e-4, 1)).crossings(0, Evidence(huge, huge)))


def test_each_set_of_arms_period_and_stratum_has_a_cell_of_its_own():
    comparer = Comparer(2, 0, "periods", periods=3, planned=3, factors=((0, 2),))
    group, period, stratum = np.indices((2, 3, 2)).reshape(3, -1)
    assert comparer.cells(period, stratum[None], group).tolist() == list(range(12))


def test_each_simulated_trial_has_its_own_backlog():
    pending = np.array([[0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 0, 0], [0, 1, 1, 1]], bool).T
    assert in_backlog(pending).T.tolist() == [in_backlog(one).tolist() for one in pending.T]


def test_chi_square_is_pearsons_in_a_very_small_table():
    expected = chi2_contingency([[1, 2], [3, 1]], correction=False).statistic
    assert homogeneity(np.array([1.0, 3]), np.array([3.0, 4])) == pytest.approx(expected)


def test_the_draw_checks_evidence_is_the_mean_likelihood_ratio_over_its_odds():
    """Seven of ten even draws fell on one arm."""
    odds = np.exp([-1.6, -0.8, -0.4, -0.2, 0.2, 0.4, 0.8, 1.6])
    ratios = [odds**times / ((1 + odds) / 2) ** 10 for times in (7, 3)]
    found = evidence(np.array([0] * 7 + [1] * 3), np.full((2, 10), 0.5))
    assert found[-1] == pytest.approx(np.mean(ratios))
