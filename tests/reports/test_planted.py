"""Each of these fails when one small fault is planted in what a board reads."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from randomizer import load_protocol
from randomizer.inference.contrasts import critical_z
from randomizer.inference.decisions import INFERIORITY, NOTHING, PREDICTIVE, PosteriorLook
from randomizer.inference.grouped import Grouped
from randomizer.monitoring.closed import _is_weak
from randomizer.monitoring.corrections import _corrected
from tests.making import ENDPOINTS, protocol
from tests.reports.pages import add, first_page

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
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


@pytest.mark.parametrize(
    ("strata", "weak"),
    [
        ([(60, 0.9), (40, 0.1)], True),
        ([(40, 0.9), (60, 0.1)], False),
        ([(9, 0.9), (99, None)], True),
    ],
)
def test_the_check_is_weak_if_most_checked_patients_have_wide_bands(strata, weak):
    assert _is_weak([SimpleNamespace(patients=n, widest=x) for n, x in strata]) == weak


def test_only_a_correction_of_a_counted_primary_outcome_changes_a_past_look(create):
    kinds = {name: {"kind": "category"} for name in ("main", "other")}
    trial = create("complete", 2, {"endpoints": kinds})
    trial.assign("1")
    [before] = trial.history()
    for name in kinds:
        trial.respond("1", "success", endpoint=name)
    [then] = trial.history()
    trial.correct("1", "failure", "Why", endpoint="other")
    assert _corrected(then, trial.history()[0]) == then
    trial.correct("1", "failure", "Why", endpoint="main")
    [now] = trial.history()
    assert (_corrected(then, now), _corrected(before, now)) == (now, before)
    assert not _corrected(now, trial.flag("1", "duplicate", "Why")).analysed


def test_an_added_arms_conditional_power_goes_by_what_has_come_since_it_joined(create):
    trial = add(create("complete", 2, {"max_patients": 300}), A=(30, 60), B=(30, 60))
    trial.add_arm("C", "Amendment")
    report = add(trial, A=(15, 30), B=(15, 30), C=(19, 30)).report()
    [outlook] = [one for one in report.conditional_power if one.arm == "C"]
    z, half = report.analysis.comparisons[1].z, 0.5**0.5  # 90 of the 180 that it can have.
    assert outlook.under_trend == pytest.approx(norm.sf((1.959964 - z / half) / half), abs=1e-3)


def test_with_no_outcome_pending_the_first_page_has_no_word_of_early_ones(create):
    trial = add(create("complete", 2, {"outcome_due_days": 28}), A=(5, 10), B=(5, 10))
    assert "known early" not in first_page(trial)[1]
