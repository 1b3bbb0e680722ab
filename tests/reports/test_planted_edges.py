"""Each of these fails when one small fault is planted in a rarer line of a board's report."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from randomizer import RefusedError, Trial
from randomizer.inference.boundaries import design_drift
from randomizer.interface.reporting import Reporter
from randomizer.monitoring import allocation, comparisons, outcomes, timing
from randomizer.monitoring.allocation import Share
from randomizer.monitoring.closed import allocation_in_its_band
from randomizer.monitoring.view import coded, named
from randomizer.reports.allocation import outside
from randomizer.reports.soundness import allocation_verdict
from randomizer.reports.stopping import _has_faded
from randomizer.reports.summary import summary_blocks
from randomizer.reports.thresholds import threshold_verdicts
from tests.making import enrol, measuring
from tests.reports.pages import add, day, first_page, give
from tests.reports.test_planted_words import history_of

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
DECIDING = {"decisions": {"at": [20, 40, 60], "superiority": 0.99}, "max_patients": 60}


@pytest.mark.parametrize(
    ("boundary", "now", "faded"), [(3, 1.95, True), (3, 1.97, False), (1.7, 1.8, False)]
)
def test_a_crossing_has_faded_when_it_is_not_even_nominally_significant(boundary, now, faded):
    assert _has_faded(SimpleNamespace(threshold=boundary, z_now=now), 0.05) == faded


def test_a_threshold_that_is_met_again_says_so(create):
    trial = create("complete", 2, DECIDING)
    for _ in range(2):
        add(trial, A=(1, 10), B=(9, 10)).look()
    assert "It was met again at look 2." in first_page(trial)[1]


def test_the_page_says_when_the_planned_looks_cannot_come(create):
    trial = add(create("complete", 2, DECIDING), A=(4, 8), B=(4, 8))
    trial.close()
    looks = [x.detail for x in threshold_verdicts(trial.report()) if x.topic == "Looks:"]
    assert looks[0].startswith("There are 16 responses. Enrolment")
    full = give(add(create("complete", 2, DECIDING), A=(4, 8), B=(4, 8)), A=["missing"] * 44)
    assert "16 responses, and no more can come: take it with --final." in first_page(full)[1]


def test_a_drift_is_set_against_posterior_probabilities(create):
    trial = add(add(create("complete", 2, DECIDING), A=(1, 15), B=(1, 15)), A=(14, 15), B=(14, 15))
    assert "changing over time. The posterior probabilities do not allow" in first_page(trial)[1]


def test_a_coded_report_says_what_its_code_cannot_hide(create):
    def notes(trial):
        return " ".join(trial.report(coded=True).notes)

    words = ("may treat the arms differently", "was added, suspended or", "hide a dropped arm")
    trial = enrol(create("wei", 3), 6)
    assert not any(x in notes(trial) for x in words)
    trial.drop_arm("C", "Why")
    trial.add_arm("D", "Why", alpha=0.01)
    assert all(x in notes(enrol(trial, 4, first=7)) for x in words[1:])
    assert words[0] in notes(create("complete", 2, ratio=[1, 2]))


def test_a_report_that_hides_the_control_has_no_signals(create):
    trial = add(create("complete", 2), A=(40, 50), B=(10, 50))
    assert (trial.report(coded=True).signals, trial.report().signals.harm) == (None, ("B",))


def test_an_added_arms_name_is_not_a_later_arms_code(create):
    trial = create("complete", ["X", "Y"])
    for arm in ("D", "Z"):
        trial.add_arm(arm, "Why", alpha=0.01)
    assert coded(trial.protocol, "").names == ("Group A", "Group B", "Group C", "Group E")


def test_the_allocation_alone_is_that_of_the_report(create):
    trial = enrol(create("wei", 2), 30)
    found = allocation_in_its_band(history_of(trial), named(trial.protocol))
    for alone, whole in zip(found.arms, trial.report().overall.arms, strict=True):
        assert alone.corrected_band == pytest.approx(whole.corrected_band, abs=0.005)
        assert alone.finite_band == pytest.approx(whole.finite_band, abs=0.02)


@pytest.mark.parametrize(("sites", "band"), [(6, "corrected_band"), (7, "finite_band")])
def test_over_six_strata_together_go_by_the_simulated_band(create, sites, band):
    top = {"factors": {"site": [f"S{n}" for n in range(sites)]}}
    trial = create("complete", 2, top, stratify_by=["site"])
    with trial.engine.writing() as writer:
        for n in range(20 * sites):
            writer.assign(str(n), {"site": f"S{n % sites}"})
    report = trial.report()
    assert report.overall.band == band
    outside = replace(report.overall.arms[0], share=0.0)
    overall = replace(report.overall, arms=(outside,))
    detail = allocation_verdict(replace(report, overall=overall, allocation_alarm=False)).detail
    plain = allocation_verdict(replace(report, allocation_alarm=False)).detail
    assert detail.startswith(f"Taking each stratum by itself: {plain[0].lower()}{plain[1:20]}")


def test_two_patients_are_enough_for_a_limit_band(create):
    [stratum] = enrol(create("wei", 2), 2, (0.0, 0.0)).report().strata
    assert stratum.arms[0].asymptotic_band is not None
    assert "There are too few patients." not in " ".join(stratum.notes)


def test_a_test_that_the_other_stands_in_for_is_sparse_by_that_other(create):
    top = {"analysis": {"test": "periods", "periods": 2}, "max_patients": 80}
    trial = add(add(create("complete", 2, top), A=(35, 40)), B=(10, 40))
    [test] = trial.report().harm_tests
    assert (test.z["B"] < -5, test.sparse) == (True, ())


def test_a_look_that_is_planned_at_the_first_response_is_listed(create):
    top = {"monitoring": {"spending": "pocock", "looks": [0.1]}, "max_patients": 10}
    planned = create("complete", 2, top).report().guideline.planned
    assert [look.responses for look in planned] == [1, 10]


def test_a_z_too_large_for_a_tail_is_given_as_37():
    trial = Trial.create(measuring("score", arms=2))
    give(trial, A=[-20, -20.01] * 100, B=[20, 20.01] * 100)
    assert trial.report().harm_tests[0].z == {"B": -37}


def test_the_drift_for_one_look_is_the_sum_of_two_normal_quantiles():
    top = float(norm.ppf(0.75))
    assert design_drift("pocock", 0.45, (1.0,), (top,)) == pytest.approx(top + norm.ppf(0.55))


def test_an_analysis_has_a_label_only_for_a_named_endpoint(create):
    assert create("complete", 2).analyze().label is None
    assert Trial.create(measuring("score"), "other.db").analyze().label == "Change in score"


def test_the_count_of_successes_is_refused_if_any_endpoint_has_none():
    trial = Trial.create(measuring("alive", "score", arms=2))
    endpoints, history = list(trial.protocol.by_name.values()), history_of(trial)
    with pytest.raises(RefusedError, match="not compared by its successes"):
        comparisons.analyses_of(history, endpoints, named(trial.protocol), "successes")


def test_the_reruns_are_as_many_as_the_manual_gives(create):
    trial = enrol(create("wei", 2), 18)
    assert trial.analyze().runs == 10_000
    with pytest.raises(RefusedError, match="from 1 to 1,000,000, not 1000001"):
        trial.analyze(runs=1_000_001)


def test_a_cut_off_is_known_by_its_day(create):
    trial = enrol(create("wei", 2), 2)
    assert Reporter(trial.engine, day(0), ()).trial.until == day(0)


@pytest.mark.parametrize(
    ("numbers", "width"),
    [([0, 14], 1), ([0, 14.5], 2), ([-6e6 - 0.5] * 2, 0.5), ([0.0, 0.0], 1), ([0.5, 0.5], 5e-8)],
)
def test_a_histograms_bars_have_a_round_width(numbers, width):
    edges = outcomes._bar_edges(np.array(numbers, dtype=float))
    assert np.diff(edges) == pytest.approx([width] * (len(edges) - 1))


@pytest.mark.parametrize(("longest", "last"), [(70, 10), (71, 20), (0, 0)])
def test_a_time_axis_has_at_most_seven_steps(longest, last):
    assert outcomes._ticks(np.array([float(longest)]))[:2][-1] == last


def test_a_failed_audit_leaves_the_other_checks_on_the_page(create):
    report = replace(enrol(create("wei", 2), 6).report(), audit_ok=False)
    topics = [x.topic for x in summary_blocks(report, plotted=False) if x.kind == "verdict"]
    assert (topics[0], {"Allocation:", "Randomization:"} <= set(topics)) == ("Audit:", True)


def test_probabilities_that_needed_no_approval_have_no_proposer(create):
    trial = create("external", 2)
    trial.set_probabilities({"A": 0.3, "B": 0.7}, "Why")
    assert [update.proposer for update in trial.report().model_updates] == [None]


def test_an_outcome_that_was_withdrawn_is_due_when_it_comes_again(create):
    trial = enrol(create("wei", 2), 2)
    trial.correct("P1", "pending", "Wrong patient")
    enrol(trial, 3, first=3).respond("P1", "success")
    assert history_of(trial).history(0).due.tolist() == [5, 2, 3, 4, 5]


def test_the_limit_law_allows_for_the_share_of_outcomes_that_are_lost(create, monkeypatch):
    trial, totals = enrol(create("wei", 2), 4), []
    trial.correct("P1", "missing", "Why")
    law = allocation.limit_law
    monkeypatch.setattr(allocation, "limit_law", lambda *x: totals.append(x[1].sum(0)) or law(*x))
    trial.report()
    assert totals[-1] == pytest.approx([1 - 1 / 5] * 2)


def test_two_arms_that_are_equally_far_outside_are_named_in_their_order():
    def arm(name, share):
        return Share(name, 0, share, None, None, (0.4, 0.6), None, None, None)

    for noise in (1e-13, -1e-13):
        stratum = SimpleNamespace(patients=10, arms=[arm("A", 0.3 + noise), arm("B", 0.7)])
        found = outside(SimpleNamespace(strata=[stratum]), "finite_band")
        assert [share.name for _, share in found] == ["A", "B"]


def test_follow_up_that_is_complete_has_gone_on_for_the_longest_delay(create):
    trial, due = create("wei", 2), {}
    for number in range(60):
        if number < 50:
            trial.assign(str(number))
            outcome, wait = ("success", 10) if number % 2 else ("failure", 1)
            due.setdefault(number + wait, []).append((str(number), outcome))
        for patient, outcome in due.pop(number, ()):
            trial.respond(patient, outcome)
    history = history_of(trial)
    found = timing.Timing(history.plan.design, history.history(0))
    found.rates(np.ones((2, 2)))
    assert found.horizon == 10
    assert pytest.approx(1 - timing._QUANTILES[::-1]) == timing._QUANTILES
