"""Each of these fails when one small fault is planted in a band, or in what is said of it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.monitoring import timing as timing_module
from randomizer.monitoring.allocation import Share, StratumMonitor, _bands_differ, _far_apart
from randomizer.monitoring.closed import _is_weak
from randomizer.monitoring.corrected import planned_shares
from randomizer.monitoring.finite import _estimates, limit_shares
from randomizer.monitoring.follow_up import OwnCourses, comes_in_pieces, courses
from randomizer.monitoring.timing import Timing
from randomizer.simulation.history import NEVER, NOT_YET, Step
from randomizer.simulation.patients import generator
from tests.making import FACTORS, enrol, measuring, protocol
from tests.monitoring.test_timing import OUTCOMES, history_of, timing_of
from tests.reports.test_planted_words import history_of as trial_history

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
WEI = Design(load_protocol(protocol("wei", 2)))


@pytest.mark.parametrize(
    ("strata", "weak"),
    [
        ([(60, 0.6), (40, 0.1)], True),
        ([(40, 0.9), (60, 0.1)], False),
        ([(9, 0.9), (99, None)], True),
    ],
)
def test_the_check_is_weak_if_most_checked_patients_have_wide_bands(strata, weak):
    assert _is_weak([SimpleNamespace(patients=n, widest=x) for n, x in strata]) == weak


@pytest.mark.parametrize(
    ("normal", "patients", "far"),
    [
        ((0.305, 0.7), 1000, False),
        ((0.348, 0.7), 1000, False),
        ((0.3, 0.648), 1000, True),
        ((0.3, 0.62), 10, False),
        ((0.3, 0.58), 10, True),
        (None, 10, False),
    ],
)
def test_bands_differ_by_an_eighth_of_the_width_and_a_patient(normal, patients, far):
    assert _far_apart(normal, (0.3, 0.7), patients) == far
    arms = [SimpleNamespace(corrected_band=x, finite_band=(0.3, 0.7)) for x in (normal, None)]
    assert _bands_differ(SimpleNamespace(arms=arms, patients=patients)) == far


def test_an_arm_with_no_patient_is_inside_a_band_that_starts_at_nothing():
    assert not Share.is_outside(SimpleNamespace(share=0.0), (0, 0.5))


def test_one_exclusion_takes_away_every_band_but_the_simulated_one(create):
    trial = enrol(create("wei", rates=[0.5] * 3), 8)
    trial.assign("X", exclude="C")
    [stratum] = (report := trial.report()).strata
    assert {(x.asymptotic_band, x.corrected_band, x.planned_band) for x in stratum.arms} == {
        (None, None, None)
    }
    assert "not all had the same arms" in " ".join(stratum.notes)
    assert [(one.arm, one.patients) for one in report.exclusions] == [("C", 9)]


def test_an_allocation_from_elsewhere_has_no_probabilities_and_leaves_no_limit_band(create):
    trial = enrol(create(), 2)
    assert len(trial.report().strata[0].over_time) == 2
    trial.enter("E", "A", "Envelope")
    [stratum] = enrol(trial, 2, first=3).report(level=0.5).strata
    assert list(stratum.probabilities) == [1, 2, 4, 5]
    assert "Some allocations were made elsewhere" in " ".join(stratum.limit_notes)


def test_a_control_with_a_fixed_share_does_not_take_the_width_from_the_other_bands(create):
    trial = enrol(create("wei", 3, {"control": "A"}, control_share=0.1), 12, rates=(0.9, 0.9, 0.9))
    [stratum] = trial.report().strata
    assert "no width" not in " ".join(stratum.limit_notes)
    assert stratum.widest == pytest.approx(max(np.ptp(arm.finite_band) for arm in stratum.arms))


def test_tau_is_the_ratio_of_the_eigenvalues_when_the_first_is_not_one(create):
    additions = {"success": [[5, 0], [0, 1]], "failure": [[0, 3], [1, 0]]}
    [stratum] = enrol(create("custom", 2, additions=additions), 6).report().strata
    second, first = np.sort(np.linalg.eigvals(stratum.generating_matrix))
    assert (stratum.tau, abs(first - 1) > 0.01) == (pytest.approx(second / first), True)


def test_only_the_six_largest_strata_are_followed_over_time(create):
    trial = create("complete", 2, {"factors": {"site": list("abcdefg")}}, stratify_by=["site"])
    for number, site in enumerate("abcdef" * 3 + "gg"):
        trial.assign(str(number), {"site": site})
    assert [bool(x.over_time) for x in trial.report().strata] == [True] * 6 + [False]


def test_a_stratums_history_has_the_arms_that_were_open_at_each_time(create):
    trial = enrol(create(), 2)
    trial.suspend_arm("C", "No supply")
    enrol(trial, 2, first=3).reopen_arm("C", "Supply")
    trial.assign("X", exclude="A")
    whole = trial_history(trial)
    history = whole.history(0)
    assert [whole.state(0, n, history).open[2] for n in (1, 3, 5)] == [True, False, True]
    assert np.argwhere(~history.allowed).tolist() == [[0, 4]]
    trial.assign("Y", exclude="C")
    assert np.argwhere(~trial_history(trial).history(0).allowed).tolist() == [[0, 4], [2, 5]]


def test_an_outcome_is_overdue_from_one_patient_after_the_longest_wait():
    lags = np.full(40, 5)
    lags[33] = 100
    timing, _ = timing_of(OUTCOMES[:40], lags)
    assert (np.flatnonzero(timing.lost).tolist(), timing.mature.sum()) == ([33], 35)
    assert timing_of(OUTCOMES[:40], np.full(40, 30))[0].mature.sum() == 20


def test_a_response_that_does_not_feed_the_rule_never_comes_and_is_not_missing():
    history = replace(history_of(WEI, [0, NEVER, 0], [1, 2, 3]), feeds=np.array([0, 1, 1], bool))
    timing = Timing(WEI, history)
    assert (timing.due[0] > 3, timing.missing_rates.tolist()) == (True, [0, 1])


@pytest.mark.parametrize(
    ("zs", "by_arm", "by_outcome"),
    [([2.5, -2.5, 1.9, -1.9], False, False), ([0, -2.6, 0, -2.0], True, True)],
)
def test_a_delay_depends_on_what_a_rank_test_finds(monkeypatch, zs, by_arm, by_outcome):
    found = iter(zs)
    monkeypatch.setattr(timing_module, "trend_z", lambda *_: next(found))
    timing, _ = timing_of(OUTCOMES, np.zeros(200, int))
    assert (timing.by_arm, timing.by_outcome) == (by_arm, by_outcome)


@pytest.mark.parametrize(("followed", "goes_on"), [(0, False), (12, False), (24, True)])
def test_follow_up_is_taken_to_have_gone_on_when_under_half_still_wait(followed, goes_on):
    timing, results = timing_of(OUTCOMES, np.where(OUTCOMES == 0, 40, 0), followed)
    timing.rates(results)
    assert bool(timing.horizon) == goes_on


def test_pending_outcomes_are_shared_out_by_their_own_arms_delay():
    """Successes on the first arm are slow, and failures on the second. Both have 75%."""
    slow = np.arange(200) % 2 == OUTCOMES
    timing, results = timing_of(OUTCOMES, 40 * slow)
    timing.lags = 40 * np.eye(2, dtype=int)[..., None].repeat(256, axis=-1)
    assert timing.rates(results)[0, 0] == pytest.approx([0.75, 0.75], abs=0.01)


def test_the_urn_takes_in_the_responses_that_came_after_the_last_patient():
    """Failures take 40 patients. Most are on the first arm, and add to the second."""
    timing, results = timing_of(OUTCOMES, np.where(OUTCOMES == 1, 40, 0), followed=32)
    timing.rates(results)
    rates, shares = np.array([[[0.9, 0.1], [0.1, 0.9]]]), []
    for timing.horizon in (0, 32):
        shares.append(planned_shares(timing, rates, [200])[200][1].mean[0])
    assert 0 < shares[0] - shares[1] < 0.02


def test_each_level_of_a_covariate_has_its_own_rates():
    """The women succeed, slowly, and the men fail at once."""
    scores = {"success": {"f": 1.0, "m": 0.9}, "failure": 0.0}
    design = Design(load_protocol(protocol("graded", 2, FACTORS, covariate="sex", scores=scores)))
    men = np.arange(80) // 2 % 2
    due = np.arange(80) + 1 + 20 * (1 - men)
    history = history_of(design, np.where(due > 80, NOT_YET, men), np.minimum(due, 81))
    timing = Timing(design, replace(history, levels=np.array([0 * men, men]), classes=2))
    results = np.array([[15, 15], [0, 0], [0, 0], [20, 20]], float)
    assert timing.rates(results)[:, 0, 0] == pytest.approx([20.25 / 20.5, 0.25 / 20.5], abs=1e-4)
    men_wait = Timing(design, replace(history, levels=np.array([0 * men, 1 - men]), classes=2))
    assert men_wait.rates(results[[2, 3, 0, 1]])[1, 0, 0] == pytest.approx(20.25 / 20.5, abs=1e-4)


def followed(records, n=8):
    """`records` has each patient's lag, event and days."""
    design, steps = Design(load_protocol(measuring("survival", rule="thompson", arms=2))), []
    for now in range(n):
        steps += [Step("assign", now)]
        steps += [Step("observe", p, (1, *x)) for p, lag, *x in records if p + lag == now]
    outcomes = [0 if any(x[0] == p for x in records) else NOT_YET for p in range(n)]
    return Timing(design, history_of(design, outcomes, np.arange(n) + 1, steps))


def test_times_that_come_once_are_not_in_pieces_and_a_duplicates_are_left_out():
    timing = followed([(0, 0, 1, 3), (1, 0, 1, 9)])
    assert not comes_in_pieces(timing)
    assert list(courses(replace(timing.history, feeds=np.arange(8) > 0))) == [1]


def test_courses_are_weighted_as_kaplan_and_meier_would_and_given_whole():
    records = [(0, 0, 1, 3), (1, 1, 0, 10), (1, 5, 1, 50), (4, 0, 0, 5), (5, 1, 1, 10)]
    source = OwnCourses(followed(records), 200, generator(0))
    assert source._weights(np.ones(8, bool)) * 35 == pytest.approx([5, 12, 12, 0, 0, 6, 0, 0])
    assert source._weights(np.arange(8) > 5).tolist() == [0] * 6 + [1, 0]
    reply = source.respond(0, np.ones(200, np.int8), source.arrive(0))
    days = sum(piece.result[2] for piece in (reply, *reply.further))
    assert days.max() == 50


def test_one_arm_that_is_far_from_its_limit_is_enough_for_the_note():
    law = SimpleNamespace(reason=None, fitted_covariance=np.diag([0, 1]))
    monitor = SimpleNamespace(laws={100: law}, _obstacle=lambda _: None)
    arms = [SimpleNamespace(asymptotic_band=(low, 1), finite_band=(0.5, 1)) for low in (0, 0.5)]
    [note] = StratumMonitor._limit_notes(monitor, SimpleNamespace(patients=100, arms=arms))
    assert "still far from its limit" in note


def test_a_covariate_that_changes_no_score_changes_no_expected_share(create):
    def expected(**keys):
        trial = create("graded", 2, {"factors": {"sex": ["f", "m"]}}, **keys)
        for number, arm in enumerate("AB" * 6):
            with trial.engine.writing() as writer:
                writer.enter(str(number), arm, {"sex": "fm"[number // 6]}, None, None, True)
                writer.respond(str(number), "success" if arm == "A" else "failure")
        return trial.report().strata[0].arms[0].expected

    by_sex = expected(covariate="sex", scores={"success": {"f": 1.0, "m": 1.0}, "failure": 0.0})
    assert by_sex == pytest.approx(expected(scores={"success": 1.0, "failure": 0.0}), abs=1e-6)


def test_each_levels_rates_add_up_to_one():
    scores = {"success": {"f": 1.0, "m": 0.9}, "failure": 0.0}
    design = Design(load_protocol(protocol("graded", 2, FACTORS, covariate="sex", scores=scores)))
    rates = Timing(design, history_of(design, [0], [1])).rates(np.arange(8.0).reshape(4, 2))
    assert rates.sum(axis=1) == pytest.approx(np.ones((2, 2)))


def test_an_efficient_rules_target_is_worked_out_at_rates_thinned_by_what_is_lost():
    design = Design(load_protocol(protocol("drop-the-loser", 2)))
    (state := design.start()).results[..., 0] = [[7, 3], [2.5, 6.5]]
    found = _estimates(design, state, np.array([[10.0], [0]]))[-2:]
    rates = design.summary.estimates(state.results) * [[0.5], [1]]
    assert found == pytest.approx(limit_shares(design, rates, state.open))
