"""Benefit, non-inferiority, futility and conditional power, as a board reads them."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, multivariate_normal, norm

from randomizer import RefusedError, Trial
from randomizer.reports.guidelines import guideline_blocks
from tests.making import measuring
from tests.reports.pages import add, codes, first_page, give, printed

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
POCOCK = {"spending": "pocock", "alpha": 0.05, "looks": [0.4, 0.65]}
FUTILITY = {"monitoring": POCOCK | {"futility": "pocock", "beta": 0.1}, "max_patients": 200}


def score_z(a, b, margin):
    """Farrington and Manning's, from each arm's successes and patients."""
    rates = np.linspace(margin, 1, 200_001)
    control = rates[np.argmax(binom.logpmf(*a, rates) + binom.logpmf(*b, rates - margin))]
    variance = control * (1 - control) / a[1] + (control - margin) * (1 - control + margin) / b[1]
    return (b[0] / b[1] - a[0] / a[1] + margin) / variance**0.5


def tables(report):
    return printed(guideline_blocks(report, "Success"))


@pytest.mark.parametrize(("won", "futile"), [(22, True), (23, False)])
def test_futility_is_met_below_its_boundary_and_does_not_bind(create, won, futile):
    """Against 20 of 40, these have z = 0.45 and 0.67."""
    trial = add(create("complete", 2, FUTILITY), A=(20, 40), B=(won, 40))
    trial.look()
    report, text = first_page(trial)
    met = (
        "ACTION Futility: B has crossed the boundary, which does not bind. At look 1, on "
        "2020-01-01, its z against A was 0.45, and the boundary 0.54."
    )
    assert (met if futile else "OK Futility: no arm has crossed the boundary.") in text
    assert report.signals.futility == ("B",) * futile
    assert (
        "2020-01-01 80 40% 1.941 0.545 planned 130 65% 2.033 1.090 planned 200 100% 1.973 –"
    ) in tables(report)


def test_the_level_is_split_among_the_arms(create):
    """z = 2.26 is past the 1.94 of two arms, and significant for one comparison alone."""
    top = {"monitoring": POCOCK | {"alpha": 0.04}, "max_patients": 300}
    trial = add(create("complete", 3, top), A=(12, 40), B=(22, 40), C=(23, 40))
    trial.look()
    report, _ = first_page(trial)
    spent = 0.02 * math.log(1 + (math.e - 1) * 0.4)
    assert report.guideline.looks[0].boundary == pytest.approx(norm.isf(spent), abs=1e-6)
    assert (report.signals.benefit, report.alpha) == (("C",), 0.025)


@pytest.mark.parametrize("won", [28, 29, 12, 11])
def test_an_interval_that_allows_for_looks_excludes_zero_just_when_z_crosses(create, won):
    trial = add(create("complete", 2, FUTILITY), A=(20, 40), B=(won, 40))
    trial.look()
    look = trial.report().guideline.looks[0]
    low, high = look.results["B"].interval
    assert (
        (low > 0, high < 0) == (won == 29, won == 11) == (bool(look.crossed), bool(look.mirrored))
    )


def test_conditional_power_with_one_analysis_is_the_closed_form(create):
    trial = create("complete", 2, {"max_patients": 400}, [0.4, 0.55])
    report, text = first_page(add(trial, A=(20, 50), B=(24, 50)))
    error = (0.44 * 0.56 * 2 / 50) ** 0.5
    trend, plan = (
        norm.sf((1.959964 - 0.08 / error / 2 - 0.75 * 2 * lead / error) / 0.75**0.5)
        for lead in (0.08, 0.15)
    )
    header = "show benefit, at the present shares Arm Under the plan Under the present trend"
    assert f"{header} B {plan:.0%} {trend:.0%}" in text
    assert report.conditional_power[0].under_plan == pytest.approx(plan)


def test_conditional_power_counts_each_look_to_come(create):
    trial = add(create("complete", 2, FUTILITY), A=(20, 40), B=(25, 40))
    trial.look()
    report = trial.report()
    start = report.analysis.comparisons[0].z * 0.4**0.5
    rest = multivariate_normal([start * 0.65 / 0.4, start / 0.4], [[0.25, 0.25], [0.25, 0.6]])
    expected = 1 - rest.cdf([2.0328 * 0.65**0.5, 1.9734])
    assert report.conditional_power[0].under_trend == pytest.approx(expected, abs=1e-4)


def test_a_trial_that_is_over_has_no_conditional_power(create):
    full = add(create("complete", 2, {"max_patients": 20}), A=(5, 10), B=(6, 10))
    closed = add(create("complete", 2), A=(5, 10), B=(6, 10))
    closed.pause("Meeting")
    assert closed.report().conditional_power
    closed.close("Funding")
    assert full.report().conditional_power == closed.report().conditional_power == ()


def test_a_coded_report_gives_conditional_power_for_either_group(create):
    trial = add(create("complete", 2, {"max_patients": 400}, [0.4, 0.55]), A=(20, 50), B=(30, 50))
    text, code = first_page(trial, coded=True)[1], codes(trial)
    assert "If the experimental arm is Under the present trend" in text
    assert (f"{code['A']} under 1%" in text, f"{code['B']} 99%" in text) == (True, True)


@pytest.mark.parametrize(("won", "answer"), [(143, "shown for B against A."), (137, "not shown.")])
def test_non_inferiority_is_shown_when_the_interval_clears_the_margin(create, won, answer):
    trial = add(create("complete", 2, {"analysis": {"margin": 0.1}}), A=(140, 200), B=(won, 200))
    report, text = first_page(trial)
    assert f"Non-inferiority: {answer} The protocol has a margin of 10 points." in text
    assert (report.analysis.comparisons[0].difference_interval[0] > -0.1) == (won == 143)


def test_non_inferiority_has_the_boundaries_and_is_not_called_benefit(create):
    top = FUTILITY | {"analysis": {"margin": 0.25}}
    trial = add(create("complete", 2, top), A=(28, 40), B=(28, 40))
    assert "NOTE Non-inferiority: no stopping boundary has been crossed." in first_page(trial)[1]
    trial.look()
    report, text = first_page(trial)
    assert text.startswith("ACTION Non-inferiority: B has crossed the stopping boundary.")
    z = score_z((28, 40), (28, 40), 0.25)
    assert f"its z against the margin was {z:.2f}, and the boundary 1.94" in text
    assert "has a margin of 25 points. Crossing means being no worse than that allows." in text
    assert (report.signals.benefit, report.signals.futility) == ((), ())


@pytest.mark.parametrize(("shift", "shown"), [(0, True), (2, False), (-9, True)])
def test_a_margin_is_on_the_bad_side_of_a_number_that_is_better_lower(shift, shown):
    made = measuring("score", arms=2, top={"analysis": {"margin": 2}})
    trial = give(Trial.create(made), A=[0, 1, 2] * 4, B=[shift + x for x in [0, 1, 2] * 4])
    assert trial.analyze().non_inferiority[0].shown == shown


@pytest.mark.parametrize(("better", "shown"), [("higher", True), ("lower", False)])
def test_a_margin_on_a_time_is_a_hazard_ratio(create, better, shown):
    top = {"endpoints": {"t": {"kind": "time", "better": better}}, "analysis": {"margin": 1.5}}
    trial = give(create("complete", 2, top), A=range(10, 50), B=range(14, 54))
    found = trial.analyze()
    low, high = found.comparisons[0].hazard_ratio_interval
    assert found.non_inferiority[0].shown == shown == (high < 1.5 if shown else low > 1 / 1.5)


@pytest.mark.parametrize(
    ("patients", "looked_at", "verdict"),
    [
        (39, 0, "NOTE Benefit: no formal look has been taken. The trial now has 39% of its"),
        (40, 0, "ACTION Benefit: a formal look is due. The trial now has 40% of its"),
        (64, 36, "has been crossed. After 1 formal look; the last was on 2020-01-01, at 36%."),
        (64, 34, "is due. No earlier look crossed a stopping boundary. The trial now has 64%"),
        (70, 0, "One was planned at 65%."),
        (100, 98, "One was planned at 100%."),
    ],
)
def test_it_says_when_a_look_is_due(create, patients, looked_at, verdict):
    trial = create("complete", 2, {"monitoring": POCOCK, "max_patients": 200})
    if looked_at:
        add(trial, A=(9, looked_at), B=(9, looked_at)).look()
    rest = patients - looked_at
    assert verdict in first_page(add(trial, A=(1, rest), B=(1, rest)))[1]


def test_a_decision_needs_a_reason_and_changes_the_format_from_then_on(create, run):
    trial = add(create("complete", 2), A=(1, 2), B=(1, 2))
    for decision, reason in (("ponder", "Why"), ("stop", " ")):
        with pytest.raises(RefusedError, match="ponder|reason"):
            trial.decide(decision, reason)
    trial.decide("Stop", "Enough", date="2019-12-30")
    trial.assign("N")
    trial.export("l.jsonl")
    formats = [line.count('"format":2') for line in Path("l.jsonl").read_text().splitlines()]
    assert (formats, trial.audit().ok) == ([0] * 9 + [1, 1], True)
    [decision] = trial.report().board_decisions
    assert (decision.day, decision.decision, decision.reason) == ("2019-12-30", "stop", "Enough")


def test_a_decision_to_go_on_answers_futility_until_it_is_met_again(create):
    trial = add(create("complete", 2, FUTILITY), A=(20, 40), B=(20, 40))
    trial.look()
    trial.decide("continue", "The effect comes late")
    assert "NOTE Futility: B has crossed" in first_page(trial)[1]
    add(trial, A=(12, 25), B=(12, 25)).look()
    text = first_page(trial)[1]
    assert text.startswith("ACTION Futility: B has crossed")
    assert "and the boundary 0.54. It crossed again at look 2." in text
    trial.decide("stop", "Still nothing")
    text = first_page(trial)[1]
    assert text.startswith("ACTION Futility: B has crossed")
    assert "the board decided to stop: “Still nothing”." in text


@pytest.mark.parametrize(
    ("a", "b", "margin"),
    [((19, 20), (20, 20), 0.05), ((99, 99), (90, 90), 0.1), ((31, 50), (40, 70), 0.2)],
)
def test_non_inferiority_on_a_rate_is_the_score_test(create, a, b, margin):
    trial = add(create("complete", 2, {"analysis": {"margin": margin}}), A=a, B=b)
    [found] = trial.analyze().non_inferiority
    assert found.z == pytest.approx(score_z(a, b, margin), abs=1e-3)
    assert found.shown == (a == (99, 99))


def test_non_inferiority_is_not_shown_with_no_data(create):
    assert (
        not create("complete", 2, {"analysis": {"margin": 0.1}}).analyze().non_inferiority[0].shown
    )


def test_when_no_more_can_come_there_is_no_conditional_power_and_the_final_look_is_due(create, run):
    trial = add(create("complete", 2, FUTILITY), A=(30, 90), B=(40, 90))
    trial.look()
    add(trial, A=(1, 2), B=(1, 2))
    report, text = first_page(give(trial, A=["missing"] * 8, B=["missing"] * 8))
    assert report.conditional_power == ()
    assert "is due. The trial now has 92% of its planned information. No more responses" in text
    assert "no more can come, so use --final" in " ".join(run("status").split())
    trial.look(final=True)
    guideline = trial.report().guideline
    assert (guideline.looks[-1].information, guideline.planned, guideline.final_due) == (
        1,
        (),
        False,
    )


def test_an_arm_that_has_crossed_has_no_conditional_power(create):
    trial = add(create("complete", 2, FUTILITY), A=(10, 40), B=(30, 40))
    assert trial.report().conditional_power
    trial.look()
    assert not trial.report().conditional_power


def test_a_look_past_the_planned_size_spends_no_more_than_all(create):
    trial = add(
        create("complete", 2, {"monitoring": POCOCK, "max_patients": 20}), A=(5, 12), B=(9, 12)
    )
    trial.look()
    [look] = trial.report().guideline.looks
    assert (look.information, look.boundary) == (1, pytest.approx(norm.isf(0.05)))


def test_a_look_with_no_error_to_spend_has_no_boundary_and_no_interval(create):
    trial = add(
        create("complete", 2, {"monitoring": {"spending": "obrien-fleming"}}), A=(0, 9), B=(9, 9)
    )
    trial.look()
    [look] = trial.report().guideline.looks
    assert (look.boundary, look.crossed, look.results) == (None, (), {})


def ended_short(create):
    """Full, with 250 outcomes known and 50 missing. The look at 60% was never taken."""
    monitoring = {"spending": "obrien-fleming", "looks": [0.3, 0.6]}
    trial = create("complete", 2, {"max_patients": 300, "monitoring": monitoring})
    add(trial, A=(22, 45), B=(28, 45)).look()
    return give(add(trial, A=(40, 80), B=(51, 80)), A=["missing"] * 25, B=["missing"] * 25)


def test_when_no_more_can_come_the_final_look_is_advised_even_after_a_plain_one(create):
    advice, direct = "No more responses can come, so take it with --final.", ended_short(create)
    assert advice in first_page(direct)[1]
    direct.look(final=True)
    trial = ended_short(create)
    trial.look()
    report, text = first_page(trial)
    assert (advice in text, report.signals.benefit) == (True, ())
    trial.look(final=True)
    after, text = first_page(trial)
    assert text.startswith("ACTION Benefit: B has crossed the stopping boundary. At look 3")
    boundaries = [look.boundary for look in after.guideline.looks]
    assert boundaries[1] == pytest.approx(report.guideline.looks[1].boundary)
    assert boundaries[2] == pytest.approx(direct.report().guideline.looks[1].boundary, abs=1e-3)
    assert (advice in text, after.guideline.planned, trial.audit().ok) == (False, (), True)


def test_a_trial_that_still_enrols_cannot_look_at_the_same_data_again(create):
    trial = add(create("complete", 2, FUTILITY), A=(20, 40), B=(30, 40))
    trial.look()
    with pytest.raises(RefusedError, match="no new information"):
        trial.look(final=True)
    trial.close()
    trial.look(final=True)
    assert [look.information for look in trial.report().guideline.looks] == [0.4, 1]


def test_a_coded_report_gives_the_looks_with_either_group_as_the_experimental_arm(create):
    top = FUTILITY | {"analysis": {"margin": 0.1}}
    trial = add(create("complete", 2, top), A=(12, 40), B=(30, 40))
    trial.look()
    text, group = tables(trial.report(coded=True)), codes(trial)
    ahead, behind = score_z((12, 40), (30, 40), 0.1), score_z((30, 40), (12, 40), 0.1)
    for arm, end in (("B", f"{ahead:.3f} benefit"), ("A", f"−{-behind:.3f} futility")):
        assert re.search(f"{group[arm]} [^G]* {end}", text)
    assert "Each group as if it were the experimental arm" in text


def test_a_verdict_on_a_mean_says_why_its_z_is_not_the_tables_t():
    trial = Trial.create(measuring("score", arms=2))
    text = first_page(give(trial, A=[1, 2, 3] * 5, B=[21, 22, 23] * 5))[1]
    assert "the guideline is −3.00. For a mean, z is the normal value with the same p as t." in text


def test_a_closed_trial_with_an_overdue_look_is_told_of_the_final_one(create, run):
    trial = add(create("complete", 2, FUTILITY), A=(25, 50), B=(25, 50))
    for closed in (False, True):
        for text in (first_page(trial)[1], " ".join(run("status").split())):
            assert "formal look is due" in text
            assert ("take the last look with --final" in text) == closed
        if not closed:
            trial.close()


@pytest.mark.parametrize(("outcome", "due"), [("success", True), ("missing", False)])
def test_the_final_look_needs_one_response(create, outcome, due):
    trial = create("complete", 2, {"max_patients": 4, "monitoring": {"spending": "pocock"}})
    assert give(trial, A=["missing"] * 3, B=[outcome]).status().looks.final == due
