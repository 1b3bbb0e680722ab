"""Each of these fails when one small fault is planted in what a board reads."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from randomizer import RefusedError, Trial
from randomizer.interface.reporting import Reporter
from randomizer.monitoring import cautions, early, rerandomization
from randomizer.monitoring.corrections import _corrected
from randomizer.monitoring.posterior import deciding_reruns
from randomizer.reports.soundness import allocation_verdict, randomization_verdict
from randomizer.reports.synopsis import design_facts
from randomizer.reports.thresholds import threshold_verdicts
from randomizer.simulation.study import Study
from tests.making import ENDPOINTS, FACTORS, enrol, measuring
from tests.reports.pages import add, day, first_page, give

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
POCOCK = {"monitoring": {"spending": "pocock", "looks": [0.5]}, "max_patients": 200}


def history_of(trial):
    return Reporter(trial.engine, None, ()).trial


def test_only_corrections_of_outcomes_that_a_look_had_change_its_data(create):
    kinds = {name: {"kind": "category"} for name in ("main", "other")}
    trial = create("complete", 2, {"endpoints": kinds})
    trial.assign("1")
    [before] = trial.history()
    for name in kinds:
        trial.respond("1", "success", endpoint=name)
    [then] = trial.history()
    trial.correct("1", "failure", "Why", endpoint="other")
    trial.correct("1", "pending", "Why", endpoint="main")
    [now] = trial.history()
    assert {name: x.outcome for name, x in _corrected(then, now).outcomes.items()} == {
        "other": "failure"
    }
    assert _corrected(before, now) == before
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


@pytest.mark.parametrize(("p", "warned"), [(0.049, True), (0.051, False)])
def test_drift_is_warned_of_below_five_percent(create, monkeypatch, p, warned):
    check = SimpleNamespace(p=p)
    monkeypatch.setattr("randomizer.monitoring.closed.drift_check", lambda *_: check)
    assert ("changing over time" in " ".join(create().report().cautions)) == warned


@pytest.mark.parametrize(("z", "warned"), [(-2.0, True), (1.9, False)])
def test_a_lean_is_warned_of_when_it_is_significant(create, monkeypatch, z, warned):
    monkeypatch.setattr(early, "trend_z", lambda *_: z)
    trial = give(add(create("complete", 2), A=(5, 10), B=(5, 10)), A=[None])
    assert ("seem to be known sooner" in first_page(trial)[1]) == warned


def test_a_z_that_rounds_to_nothing_has_no_sign():
    assert cautions._z(-0.001) == "0.00"


def test_early_numbers_are_checked_for_harm_and_shown_beside_the_result(on_day):
    made = measuring("score", arms=2)
    made["endpoints"] = {"score": ENDPOINTS["score"] | {"due_days": 28}}
    trial = give(Trial.create(made), A=[1, 2, None], B=[2, 1, None])
    assert "No outcome is due yet" in (text := first_page(trial)[1])
    assert "outcome is recorded for" not in text
    on_day(30)
    report, text = first_page(give(trial, A=[1, 2] * 9 + [None], B=[11, 12] * 9))
    assert [test.early for test in report.harm_tests] == [False, True]
    assert text.startswith("ACTION Harm")
    assert "early" in [one.adds for one in report.sensitivity]


def test_patients_who_are_not_yet_due_are_checked_for_harm_apart(create, on_day):
    """Most of the recent patients are on B, and half of them have died on each arm."""
    trial = add(create("complete", 2, {"outcome_due_days": 28}), A=(40, 40), B=(4, 4))
    give(trial, A=[None] * 30)
    on_day(30)
    give(trial, A=["failure"] * 2 + [None] * 2, B=["failure"] * 20 + [None] * 20)
    assert trial.report().harm_tests[1].z == {"B": pytest.approx(0)}


@pytest.mark.parametrize(("won", "noted"), [(20, True), (21, False)])
def test_a_trend_to_harm_is_noted_when_it_is_nominally_significant(create, won, noted):
    """Against 30 of 50, these have z = −2.0 and −1.8."""
    text = first_page(add(create("complete", 2), A=(30, 50), B=(won, 50)))[1]
    assert text.count("B is doing worse than A on the outcome (z = −2.00).") == noted


def test_serious_events_can_be_compared_before_any_outcome_is_known(create):
    trial = give(create("complete", 2), A=[None] * 4, B=[None] * 4)
    Path("ae.csv").write_text("patient,term,serious\nP1,Fall,yes\n")
    assert "OK Harm: no arm meets" in first_page(trial, adverse_events="ae.csv")[1]


def test_a_cut_off_has_the_events_up_to_its_own_day_and_not_just_to_the_last_entry(create):
    trial = add(create("complete", 2), A=(1, 2), B=(1, 2))
    Path("ae.csv").write_text(f"patient,term,date\nP1,Fall,{day(5)}\nP2,Rash,{day(7)}\n")
    report = trial.open_report(as_of=day(6), adverse_events="ae.csv")
    assert report.adverse_event_listing.after_cutoff == 1


def test_the_decision_that_is_shown_is_the_last_before_the_action(create):
    trial = add(create("complete", 3), A=(30, 40), B=(5, 40), C=(30, 40))
    trial.decide("continue", "First")
    trial.decide("modify", "Second")
    trial.drop_arm("B", "Harm")
    trial.decide("continue", "Third")
    assert trial.report().guidelines_met[0].decision.reason == "Second"


def test_a_decision_to_go_on_does_not_answer_benefit_while_patients_still_come(create):
    trial = add(create("complete", 2, POCOCK), A=(10, 50), B=(40, 50))
    trial.look()
    trial.decide("continue", "Wait")
    assert "ACTION Benefit" in first_page(trial)[1]
    trial.close("Stop")
    assert "NOTE Benefit" in first_page(trial)[1]


def test_a_final_look_that_comes_early_has_all_the_information(create):
    trial = add(create("complete", 2, POCOCK), A=(10, 20), B=(10, 20))
    trial.close("Too slow")
    trial.look(final=True)
    assert [look.information for look in trial.report().guideline.looks] == [1]


def test_periods_of_unequal_length_are_said_to_be(create):
    trial = add(create("complete", 2, {"max_patients": 102}), A=(1, 2), B=(1, 2))
    assert "A period is a run of 20 or 21 consecutive patients." in trial.report().analysis.notes


@pytest.mark.parametrize(
    ("test", "cells"), [("pooled", "stratum"), ("periods", "stratum and period")]
)
def test_the_first_page_says_within_what_the_arms_are_compared(create, test, cells):
    top = FACTORS | {"analysis": {"test": test, "stratify_by": ["sex"]}}
    assert f"within each {cells}, so" in first_page(enrol(create("complete", 2, top), 4))[1]


@pytest.mark.parametrize(("a", "b"), [((0, 2), (20, 60)), ((20, 60), (0, 2)), ((40, 60), (2, 2))])
def test_a_side_with_one_outcome_only_gives_no_tight_interval(create, a, b):
    trial = add(create("complete", 2), A=a, B=b)
    low, high = trial.analyze(runs=1).comparisons[0].difference_interval
    assert low < 0 < high


def test_a_re_randomization_p_does_not_depend_on_how_the_work_is_split(monkeypatch):
    trial = enrol(Trial.create(measuring("survival", arms=2)), 24)
    whole = trial.analyze(runs=100).comparisons[0].rerandomization_p_one_sided
    monkeypatch.setattr(rerandomization, "_RANKED", 24 * 30)
    assert trial.analyze(runs=100).comparisons[0].rerandomization_p_one_sided == whole


def test_every_run_is_counted_once_when_they_come_in_parts(create, monkeypatch):
    monkeypatch.setattr(rerandomization, "_CHUNK", 30)
    trial = enrol(create("complete", 2), 24, rates=(1, 1))
    found = trial.analyze(statistic="z", runs=100).comparisons[0].rerandomization_p_one_sided
    assert found == 1


def test_a_models_allocation_that_strays_without_an_alarm_is_put_down_to_chance(create):
    report = enrol(create("external", 2), 2).report()
    assert report.draw_check.ranges == [(0, 2), (0, 2)]
    for alarm in (False, True):
        check = replace(report.draw_check, ranges=[(5, 6), (0, 2)], alarm=alarm)
        detail = allocation_verdict(replace(report, draw_check=check)).detail
        assert "Outside the usual range about the sum of its probabilities: A." in detail
        assert ("happens by chance" in detail) != alarm
        said = randomization_verdict(replace(report, draw_check=check)).detail
        assert ("The count of A is outside its usual range" in said) != alarm


def test_posteriors_are_densities_and_a_closed_trial_has_no_prediction(create):
    top = {"decisions": {"at": [50, 100], "superiority": 0.99}}
    trial = add(create("complete", 2, top), A=(5, 10), B=(6, 10))
    posterior = trial.report().posterior
    assert np.trapezoid(posterior.arms[0].density, posterior.axis) == pytest.approx(1, abs=0.01)
    assert posterior.arms[0].predictive is not None
    trial.close("No money")
    assert trial.report().posterior.arms[0].predictive is None


def test_no_arm_is_called_best_while_one_has_too_few_numbers():
    trial = give(Trial.create(measuring("score", arms=2)), A=[1, 2, 4], B=[3])
    assert trial.analyze(runs=1).probability_best is None


def test_reruns_do_not_follow_the_decisions_if_the_trial_did_not(create):
    top = {"decisions": {"at": [60, 200], "superiority": 0.999, "inferiority": 0.02}}
    trial = add(create("complete", 3, top), A=(12, 20), B=(1, 20), C=(12, 20))
    trial.look()
    assert deciding_reruns(history_of(trial))
    assert deciding_reruns(history_of(add(trial, B=(0, 1)))) is None


def test_a_look_that_calls_for_a_stop_leaves_the_next_one_due_until_the_trial_stops(create):
    top = {"decisions": {"at": [20, 40], "superiority": 0.99}}
    trial = add(create("complete", 2, top), A=(1, 10), B=(9, 10))
    trial.look()
    assert "ACTION Looks: a formal look is due" in first_page(add(trial, A=(1, 10), B=(9, 10)))[1]
    trial.close("B wins")
    assert "ACTION Looks" not in first_page(trial)[1]


def test_an_arm_that_wins_by_its_own_probability_is_not_said_to_win_by_default(create):
    top = {"decisions": {"at": [60, 200], "superiority": 0.8, "inferiority": 0.1}}
    trial = add(create("complete", 3, top), A=(10, 20), B=(9, 20), C=(13, 20))
    trial.look()
    text = first_page(trial)[1]
    assert "once inferior arms were left out" in text
    assert "every other arm was inferior" not in text


def test_an_arm_that_is_suspended_twice_has_each_stretch_in_its_timeline(create):
    trial = create("complete")
    for first in (1, 5):
        enrol(trial, 2, first=first).suspend_arm("C", "No supply")
        enrol(trial, 2, first=first + 2).reopen_arm("C", "Supply")
    spans = trial.report().timeline[2].spans
    assert [(x.after, x.until) for x in spans] == [(0, 2), (2, 4), (4, 6), (6, 8), (8, 8)]


def test_one_impossible_time_among_two_is_counted(create):
    times = dict.fromkeys(("death", "relapse"), ENDPOINTS["survival"])
    trial = create("complete", 2, {"endpoints": times})
    trial.respond(trial.assign("1").patient, 400, endpoint="death")
    deviations = trial.open_report().pooled.deviations
    assert deviations["Time longer than the patient had been in the trial"] == 1


def test_a_models_data_have_each_patients_flags(create):
    trial = enrol(create("external", 2), 2)
    trial.flag("P2", "withdrawn", "Moved")
    assert trial.analysis_data()["flags"] == [None, "withdrawn"]


def test_the_level_is_simulated_with_the_primary_endpoints_planned_delay(monkeypatch):
    def run(self, population):
        seen.append(population.primary)
        return original(self, population)

    seen, original = [], Study.run
    monkeypatch.setattr(Study, "run", run)
    made = measuring("alive", "score", arms=2, top=POCOCK | {"max_patients": 10})
    made["planning"]["patients_per_day"] = 1
    made["planning"]["score"]["delay"] = {"distribution": "fixed", "mean_days": 3}
    Trial.create(made).report()
    assert seen[0].delay


def test_tests_that_disagree_name_the_look_and_the_z_against_the_margin(create):
    """Each arm is ahead in neither period, and B has most of its patients in the better one."""
    top = POCOCK | {"analysis": {"test": "periods", "periods": 4, "margin": 0.1}}
    trial = add(create("complete", 2, top), A=(8, 40), B=(2, 10))
    add(trial, A=(5, 10), B=(20, 40)).look()
    text = " ".join(trial.report().cautions)
    assert "is nominally significant (z against the margin pooled 2.93" in text
    assert "B at look 1, whose boundary was" in text


def test_a_planned_look_at_no_more_responses_than_the_last_is_not_listed(create):
    top = {"monitoring": {"spending": "pocock", "looks": [0.1, 0.54]}, "max_patients": 10}
    trial = create("complete", 2, top)
    assert [look.responses for look in trial.report().guideline.planned] == [1, 5, 10]
    add(trial, A=(1, 3), B=(1, 2)).look()
    assert [look.responses for look in trial.report().guideline.planned] == [10]


def test_a_full_trial_whose_other_outcomes_are_missing_has_no_conditional_power(create):
    trial = add(create("complete", 2, {"max_patients": 12}), A=(2, 5), B=(3, 5))
    assert give(trial, A=["missing"] * 2).report().conditional_power == ()


def test_an_arm_with_only_successes_can_be_best_when_the_arms_have_varied(create):
    trial = add(create("complete", 2), A=(1, 2), B=(1, 2))
    trial.add_arm("C", "Amendment")
    chances = add(trial, A=(1, 2), B=(1, 2), C=(9, 9)).analyze(runs=1).probability_best
    assert chances[2] > 0.8


def test_a_coded_report_gives_each_threshold_once_for_each_side(create):
    top = {"control": "A", "decisions": {"at": [20, 40], "against": "control"}}
    top["decisions"] |= {"superiority": 0.9, "inferiority": 0.1}
    trial = add(create("complete", 2, top), A=(1, 10), B=(9, 10))
    trial.look()
    met = trial.report(coded=True).guidelines_met
    assert all(one.arm != one.against for one in met)
    assert {"superiority", "inferiority"} <= {one.guideline for one in met}


def test_a_threshold_that_needs_action_comes_before_one_that_has_had_it(create):
    top = {"decisions": {"at": [80, 200], "superiority": 0.999, "inferiority": 0.02}}
    trial = add(create("complete", 4, top), A=(12, 20), B=(3, 20), C=(3, 20), D=(12, 20))
    trial.look()
    trial.drop_arm("B", "Inferior")
    assert [one.label for one in threshold_verdicts(trial.report())][:2] == ["ACTION", "NOTE"]


def test_an_added_arms_own_boundary_for_non_inferiority_has_two_decimals(create):
    trial = add(
        create("complete", 2, POCOCK | {"analysis": {"margin": 0.01}}), A=(5, 10), B=(5, 10)
    )
    trial.add_arm("C", "Amendment")
    add(trial, A=(15, 30), B=(15, 30), C=(10, 20)).look()
    assert re.search(r", or \d\.\d\d for C\.", first_page(trial)[1])


@pytest.mark.parametrize(("p", "alarm"), [(0.04, True), (0.045, False)])
def test_the_allocations_alarm_is_at_four_percent(create, monkeypatch, p, alarm):
    monkeypatch.setattr("randomizer.monitoring.closed.departure_p", lambda _: p)
    assert enrol(create(), 2).report().allocation_alarm == alarm


def test_a_cut_off_is_an_entry_that_exists_and_its_day_is_a_date(create):
    trial = add(create("complete", 2), A=(19, 20), B=(1, 20))
    assert trial.report(as_of=trial.receipt).guidelines_met[0].day == day(0)
    with pytest.raises(RefusedError, match="did not exist yet"):
        trial.report(as_of=day(-1))


@pytest.mark.parametrize(
    ("rule", "endpoint", "test", "warned"),
    [
        ("thompson", "survival", "pooled", True),
        ("thompson", "survival", None, True),
        ("thompson", "survival", "periods", False),
        ("erade", "survival", "pooled", False),
        ("thompson", "alive", "pooled", False),
    ],
)
def test_a_pooled_test_that_exceeds_its_level_says_so_at_the_start_and_to_the_board(
    rule, endpoint, test, warned
):
    top = {"analysis": {"test": test}} if test else {}
    made = measuring(endpoint, rule=rule, arms=2, top=top, burn_in=4, min_probability=0.2)
    trial = Trial.create(made, "trial.db")
    trial.assign("1")
    words = "a one-sided level of 2.5% can be nearer 4%"
    assert any(words in warning for warning in trial.protocol.warnings) == warned
    assert (words in first_page(trial)[1]) == warned


def test_a_rules_settings_are_not_named_as_a_tests_level_or_power(create):
    for rule, label in (("erade", "ERADE's α"), ("thompson", "Exponent of the weights")):
        labels = dict(design_facts(create(rule, 2).protocol))
        assert label in labels
        assert not {"Alpha", "Power"} & set(labels)


@pytest.mark.parametrize(("a", "b", "faded"), [(10, 40, False), (30, 20, False), (45, 5, True)])
def test_a_crossing_has_its_present_z_and_says_when_that_has_faded(create, a, b, faded):
    trial = add(create("complete", 2, POCOCK), A=(10, 50), B=(40, 50))
    trial.look()
    assert "That z is now" not in first_page(trial)[1]
    text = first_page(add(trial, A=(a, 50), B=(b, 50)))[1]
    rate = (50 + a + b) / 200
    z = (30 + b - a) / 100 / (rate * (1 - rate) / 50) ** 0.5
    assert f"That z is now {z:.2f}.".replace("-", "−") in text
    assert ("The data no longer support the crossing." in text) == faded
