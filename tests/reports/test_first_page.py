"""What a board must not miss, or be misled by, in the words that it reads."""

import re

import pypdf
import pytest

from randomizer import RefusedError, Trial
from randomizer.reports.efficacy import analysis_blocks
from tests.making import enrol, force, measuring
from tests.reports.pages import add, codes, first_page, give, printed, sections

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
LOOKS = {"monitoring": {"spending": "obrien-fleming", "looks": [0.2, 0.6]}, "max_patients": 600}
SITES = {"factors": {"site": ["x", "y"]}}


def test_it_gives_each_rate_and_the_arms_less_the_controls(create):
    text = first_page(
        add(create("complete", 3, {"control": "B"}), A=(9, 30), B=(12, 30), C=(21, 30))
    )
    assert (
        "Arm Patients Successes Rate Difference 95% interval z "
        "A 30 9 of 30 30.0% −10.0% −34.0% to 14.0% −0.81 "
        "B 30 12 of 30 40.0% reference "
        "C 30 21 of 30 70.0% 30.0% 6.0% to 54.0% 2.34"
    ) in text[1]


def test_a_coded_page_gives_each_group_its_own_arms_figures(create):
    results = {"A": (9, 30), "B": (12, 40), "C": (21, 50)}
    trial = add(create("complete", 3), **results)
    text = first_page(trial, coded=True)[1]
    for arm, code in codes(trial).items():
        won, patients = results[arm]
        assert f"{code} {patients} {won} of {patients} {won / patients:.1%}" in text
    assert f"cannot hide the control: it is {codes(trial)['A']}," in text


def test_the_draw_alarm_comes_first(create):
    trial = force(create("wei", 2), "AAAAAAAAB" * 10, ["success", "failure"] * 45)
    assert first_page(trial)[1].startswith("ACTION Randomization: the draw check has raised its")


def test_good_answers_and_alarms_differ_in_words(create):
    text = first_page(force(create("wei", 2), "ABBA" * 15, ["success", "failure", "failure"] * 20))[
        1
    ]
    assert text.startswith("No guideline or check calls for action. The trial is open, with 60")
    assert ("ACTION" in text, text.count("OK ")) == (False, 4)


def test_a_dropped_arm_is_not_compared_with_later_controls(create):
    trial = add(create("complete", 3, LOOKS), A=(49, 70), B=(49, 70), C=(49, 70))
    trial.drop_arm("C", "Supply")
    add(trial, A=(30, 150), B=(30, 150)).look()
    report, text = first_page(trial)
    assert "C 70 49 of 70 70.0% 0.0% −15.2% to 15.2% 0.00" in text
    assert "OK Benefit: no stopping boundary has been crossed." in text
    assert "C is compared only with those on A who were enrolled before it was dropped, " in text
    assert "dropped, whose rate is 70.0%." in text
    assert "not compared with later controls" in printed(analysis_blocks(report.analysis))
    assert [outlook.arm for outlook in report.conditional_power] == ["B"]


def test_the_re_randomization_test_of_a_dropped_arm_ignores_later_patients(create):
    trial = enrol(create("complete"), 6, rates=(0.5, 0.5, 0.5))
    trial.drop_arm("C", "Supply")
    before = trial.analyze().comparisons[1].rerandomization_p_one_sided
    after = enrol(trial, 4, rates=(0, 0, 0), first=7).analyze()
    assert after.exact
    assert after.comparisons[1].rerandomization_p_one_sided == pytest.approx(before)


def drifted(create, **analysis):
    """The arms are alike in each half, but B has most of the later, healthier patients."""
    top = {"max_patients": 250, "monitoring": {"spending": "pocock", "looks": [0.8]}}
    trial = create("complete", 2, top | {"analysis": analysis})
    for _ in range(2):
        add(trial, A=(8, 40), B=(2, 10))
    for _ in range(2):
        add(trial, A=(8, 10), B=(32, 40))
    trial.look()
    return first_page(trial)


def test_drift_does_not_cross_a_boundary_by_period(create):
    report, text = drifted(create, test="periods")
    assert (report.signals.benefit, report.analysis.comparisons[0].z) == ((), pytest.approx(0))
    assert "B 100 68 of 100 68.0% 0.0% −13.9% to 13.9% 0.00" in text
    assert "Arms are compared within each period" in text
    assert "(z pooled 5.09, by period 0.00). The guidelines go by the test by period" in text
    assert "The comparisons allow for that, but each arm's own figures do not." in text


def test_a_pooled_crossing_that_the_periods_do_not_bear_out_is_warned_of(create):
    report, text = drifted(create)
    assert report.signals.benefit == ("B",)
    assert (
        "Warning: The two tests disagree about B at this cut-off, where 1.96 is nominally "
        "significant (z pooled 5.09, by period 0.00); B at look 1, whose boundary was 2.02 (z "
        "pooled 5.09, by period 0.00). The guidelines go by the pooled test"
    ) in text
    assert "Success rates seem to be changing over time. That can bias the pooled test" in text


def test_periods_stay_as_they_were_when_the_size_is_raised(create):
    trial = create("complete", 2, {"max_patients": 52, "analysis": {"test": "periods"}})
    before = add(add(trial, A=(2, 15), B=(3, 5)), A=(4, 5), B=(13, 15)).analyze()
    trial.raise_size(500, "More")
    assert trial.analyze().comparisons == before.comparisons
    assert "A period is a run of 10 or 11 consecutive patients." in before.notes


def test_the_difference_is_weighted_as_its_z_is(create):
    trial = create("complete", 2, SITES, stratify_by=["site"])
    add(add(trial, {"site": "x"}, A=(8, 10), B=(32, 40)), {"site": "y"}, A=(8, 40), B=(2, 10))
    text = first_page(trial)[1]
    assert "B 50 34 of 50 68.0% 0.0% −19.6% to 19.6% 0.00" in text
    assert "compared within each stratum, so an effect may differ from the plain one" in text


def test_patients_with_nobody_to_be_compared_with_are_counted(create):
    trial = create("complete", 2, SITES | {"analysis": {"stratify_by": ["site"]}})
    add(add(trial, {"site": "x"}, A=(5, 10), B=(5, 10)), {"site": "y"}, B=(2, 5))
    assert "nobody to be compared with" not in first_page(trial)[1]
    text = first_page(add(trial, {"site": "y"}, B=(1, 1)))[1]
    assert "Of the 26 patients with an outcome, 6 have nobody to be compared with" in text


def test_a_size_raised_after_outcomes_were_known_is_remarked_on(create):
    trial = create("complete", 2, {"max_patients": 20})
    trial.raise_size(30, "Before any outcome")
    assert "was raised" not in first_page(trial)[1]
    add(trial, A=(3, 6), B=(4, 6)).raise_size(60, "It looks promising")
    text = first_page(trial)[1]
    assert text.startswith("No guideline or check calls for action, but read the warnings below.")
    assert "raised on 2020-01-01, with 12 of the outcomes recorded. If the results played" in text


def test_the_re_randomization_test_says_how_few_allocations_it_tests(create, run):
    trial = enrol(add(create("complete", 2), A=(45, 90), B=(45, 90)), 20, first=181)
    analyzed = " ".join(run("analyze", "--runs", 99).split())
    assert "only the allocations that this design drew (20). Those made elsewhere (180)" in analyzed
    assert "re-randomization test tests only the 20 that were drawn" in first_page(trial)[1]


def test_it_says_what_has_changed_since_the_last_look(create, on_day):
    trial = add(create("complete", 3, LOOKS), A=(5, 10), B=(5, 10), C=(5, 10))
    trial.look()
    assert first_page(trial)[0].since is None
    on_day(40)
    give(trial, A=["success", None], B=["failure", "missing", "failure"])
    trial.correct("P1", "success", "Misread")
    trial.drop_arm("C", "Supply")
    trial.look()
    line = "Since look 1, on 2020-01-01: 5 more patients, 3 more outcomes, 1 corrected."
    assert f"{line} Arm C dropped." in first_page(trial)[1]
    assert f"{line} An arm dropped." in first_page(trial, coded=True)[1]
    trial.pause("a"), trial.resume(), trial.raise_size(700, "b"), trial.pause("c")
    assert "Arm C dropped; Paused; Resumed; and 1 more." in first_page(trial)[1]


def test_empty_tables_are_left_out(create):
    create("wei", 2, SITES | LOOKS).report("r.html")
    text = " ".join(sections("r.html").values())
    for absent in ("Deviations and", "Delay of", "Baseline", "Enrolment by", "Harm at this"):
        assert absent not in text


def test_two_hundred_strata_give_a_summary_and_the_outliers(create):
    trial = create(
        "wei", 2, {"factors": {"site": [f"S{n}" for n in range(200)]}}, stratify_by=["site"]
    )
    report = enrol(trial, 400).report("r.pdf")
    pages = [" ".join(page.extract_text().split()) for page in pypdf.PdfReader("r.pdf").pages]
    used = sum(stratum.patients > 0 for stratum in report.strata)
    assert (len(pages) <= 8, len(report.strata)) == (True, 200)
    assert f"There are {used} strata with patients" in pages[1]
    assert "Audit: the record passes" in pages[0]


def test_a_plan_with_daily_visits_does_not_keep_a_board_from_its_report():
    plan = {"patients_per_day": 0.01, "visit_days": 1}
    made = measuring("survival", arms=2, plan=plan, top=LOOKS | {"max_patients": 20})
    assert enrol(Trial.create(made), 6).report().guideline.unit == "events"


def test_tests_that_disagree_only_about_the_margin_say_so(create):
    trial = create("complete", 2, {"max_patients": 250, "analysis": {"margin": 0.1}})
    for _ in range(2):
        add(add(trial, A=(12, 30), B=(8, 20)), A=(16, 20), B=(24, 30))
    assert re.search(
        r"\(z against the margin pooled 2.6\d, by period 1.5\d\)", first_page(trial)[1]
    )


def test_tests_that_disagree_about_an_arm_being_worse_say_so(create):
    trial = create("complete", 2, {"max_patients": 250})
    add(add(trial, A=(32, 40), B=(8, 10)), A=(4, 10), B=(16, 40))
    assert "(z pooled −2.45, by period 0.00)" in first_page(trial)[1]


@pytest.mark.parametrize("known", ["unblinded", "entered", None])
def test_a_coded_report_says_when_somebody_knows_a_patients_arm(create, known):
    trial = enrol(create("complete", 2), 4)
    if known == "unblinded":
        trial.unblind("P1", "Overdose")
    elif known:
        trial.enter("E", "A", "By hand")
    assert ("who knows a patient's arm" in first_page(trial, coded=True)[1]) == bool(known)


@pytest.mark.parametrize("level", [0.49, 0.996])
def test_a_level_that_the_simulated_band_cannot_give_is_refused(create, level):
    with pytest.raises(RefusedError, match="from 0.5 to 0.995"):
        create().report(level=level)


def test_when_the_reference_is_dropped_the_page_says_that_its_differences_stand_still(create):
    trial = add(create("complete", 3), A=(2, 20), B=(10, 20), C=(10, 20))
    trial.drop_arm("A", "Inferior")
    assert "was dropped, so" not in first_page(trial)[1]
    text = first_page(add(trial, B=(0, 20), C=(20, 20)))[1]
    assert "B 40 10 of 40 25.0% 40.0%" in text
    assert "Warning: A was dropped, so every difference from it, and the guideline for harm" in text
