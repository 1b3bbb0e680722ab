"""The guideline for harm, in the words that a board reads."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from randomizer import ProtocolError, Trial, load_protocol
from randomizer.reports.guidelines import guideline_blocks
from tests.making import measuring, protocol
from tests.reports.pages import add, codes, day, first_page, give, printed, sections

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
LOOKS = {"monitoring": {"spending": "obrien-fleming", "looks": [0.2, 0.6]}, "max_patients": 600}


@pytest.mark.parametrize(("top", "looked"), [({}, False), (LOOKS, False), (LOOKS, True)])
def test_harm_is_raised_first_at_any_cut_off(create, top, looked):
    trial = add(create("complete", 2, top), A=(5, 10), B=(5, 10))
    if looked:
        trial.look()
    report, text = first_page(add(trial, A=(51, 60), B=(19, 60)))
    assert text.startswith(
        "ACTION Harm: B meets the guideline. At this cut-off it was worse than A on the outcome: "
        "z = −5.47, and the guideline is −3.00. "
    )
    assert "No guideline or check" not in text
    assert (report.signals.harm, report.signals.benefit) == (("B",), ())


@pytest.mark.parametrize(
    ("won", "top", "verdict"),
    [
        (44, {}, "OK Harm: no arm meets the guideline. The guideline is a z of −3.00 or less"),
        (41, {}, "watch the trend. B is doing worse than A on the outcome (z = −1.97)."),
        (35, {}, "NOTE Harm: no arm meets the guideline, but watch the trend."),
        (34, {}, "ACTION Harm: B meets the guideline."),
        (34, {"harm": {"z": -3.2}}, "The guideline is a z of −3.20 or less"),
        (38, {"harm": {"z": -2}}, "z = −2.47, and the guideline is −2.00."),
        (70, {}, "OK Harm: no arm meets the guideline."),
    ],
)
def test_harm_starts_at_the_guidelines_z(create, won, top, verdict):
    """Against 52 of 70, 35 has z = −2.96 and 34 has −3.13."""
    report, text = first_page(add(create("complete", 2, top), A=(52, 70), B=(won, 70)))
    assert verdict in text
    assert bool(report.signals.harm) == text.startswith("ACTION Harm")


def test_harm_at_an_earlier_look_stands_beside_another_arms_benefit(create, on_day):
    trial = add(create("complete", 3, LOOKS), A=(20, 40), B=(5, 40), C=(20, 40))
    trial.look()
    on_day(60)
    add(trial, A=(40, 80), B=(55, 80), C=(78, 80)).look()
    report, text = first_page(trial)
    assert text.startswith(
        "ACTION Harm: B meets the guideline. At look 1, on 2020-01-01, it was worse than A on the "
        "outcome: z = −3.62, and the guideline is −3.00. That z is now 0.00. Since then the trial "
        "has enrolled 240 more patients, 80 of them on B. No decision of the board is recorded "
        "since. ACTION Benefit: C has crossed the stopping boundary. At look 2, on 2020-03-01, its "
        "z against A was 5.17, and the boundary 3.02."
    )
    assert (report.signals.harm, report.signals.benefit) == (("B",), ("C",))


def test_a_guideline_that_was_not_followed_stays_with_the_boards_reason(create, on_day, run):
    trial = add(create("complete", 3), A=(30, 40), B=(10, 40), C=(30, 40))
    run("decide", "continue", "--reason", "The <b>excess</b> is at one site")
    on_day(30)
    text = first_page(add(trial, A=(10, 40), B=(30, 40)))[1]
    assert text.startswith("ACTION Harm: B meets the guideline. At the board's meeting, on 2020-")
    assert (
        "On 2020-01-01 the board decided to continue: “The <b>excess</b> is at one site”." in text
    )
    trial.drop_arm("B", "On advice")
    report, text = first_page(trial)
    assert "NOTE Harm: B meets the guideline." in text
    assert "B was dropped on 2020-01-31." in text
    assert report.signals.harm == ("B",)
    assert "2020-01-01 tester continue The <b>" in printed(guideline_blocks(report, "Success"))


def test_harm_needs_action_until_it_is_answered_even_once_enrolment_is_over(create):
    trial = add(create("complete", 2, {"max_patients": 80}), A=(30, 40), B=(10, 40))
    assert "ACTION Harm" in first_page(trial)[1]
    trial.decide("stop", "Harm")
    assert "NOTE Harm: B meets the guideline." in first_page(trial)[1]


def test_dropping_another_arm_does_not_answer_it_but_closing_does(create, on_day):
    trial = add(create("complete", 3, LOOKS), A=(30, 40), B=(10, 40), C=(30, 40))
    trial.look()
    trial.drop_arm("C", "Supply")
    trial.pause("Thinking")
    assert first_page(trial)[1].startswith("ACTION Harm")
    on_day(3)
    trial.close("Harm")
    text = first_page(trial)[1]
    assert "NOTE Harm: B meets" in text
    assert "The trial was closed on 2020-01-04." in text


def test_a_look_as_far_behind_as_its_boundary_is_noted(create):
    top = {"monitoring": {"spending": "pocock", "looks": [0.5]}, "max_patients": 280}
    trial = add(create("complete", 2, top), A=(52, 70), B=(38, 70))
    trial.look()
    report, text = first_page(add(trial, A=(10, 30), B=(24, 30)))
    assert (
        "At look 1, B was as far behind A as the boundary for benefit is ahead (z = −2.47)" in text
    )
    assert (report.signals.harm, report.guideline.looks[0].mirrored) == ((), ("B",))


@pytest.mark.parametrize(("a", "b", "behind"), [(56, 24, "B"), (24, 56, "A")])
def test_a_coded_report_names_the_group_that_is_behind_and_not_the_control(create, a, b, behind):
    trial = add(create("complete", 2), A=(a, 70), B=(b, 70))
    report, text = first_page(trial, coded=True)
    assert text.startswith(
        f"ACTION Harm: if {codes(trial)[behind]} is the experimental arm, it meets the guideline. "
        "Open the code sheet to see."
    )
    assert (report.signals, text.count("ACTION")) == (None, 1)


@pytest.mark.parametrize(("a", "b", "order"), [(52, 38, "BA"), (38, 52, "AB")])
def test_a_coded_report_names_the_group_that_trails(create, a, b, order):
    trial = add(create("complete", 2), A=(a, 70), B=(b, 70))
    worse, better = map(codes(trial).get, order)
    line = f"{worse} is doing worse than {better} on the outcome (z = −2.47)."
    assert line in first_page(trial, coded=True)[1]


def listing(trial, rows, header="patient,term,serious,date"):
    """Each row is an arm, how many of its patients, and the rest of their line."""
    on = {arm: [x.patient for x in trial.history() if x.arm == arm] for arm in "AB"}
    lines = [f"{patient},{rest}" for arm, n, rest in rows for patient in on[arm][:n]]
    Path("ae.csv").write_text("\n".join([header, *lines]))
    return {"adverse_events": "ae.csv"}


def test_it_runs_on_the_patients_with_a_serious_event(create):
    """2 of 50 against 15 of 50, however many events each has had."""
    trial = add(create("complete", 2), A=(25, 50), B=(25, 50))
    rows = [("A", 2, "Bleed,yes,"), ("A", 2, "Fall,yes,"), ("A", 30, "Rash,no,")]
    report, text = first_page(trial, **listing(trial, [*rows, ("B", 15, "Bleed,yes,")]))
    assert "worse than A on serious adverse events: z = −3.46, and the guideline is −3.00." in text
    assert report.signals.harm == ("B",)
    assert "No listing of adverse events was given, so" in first_page(trial)[1]


def test_serious_events_can_have_their_own_guideline(create):
    trial = add(create("complete", 2, {"harm": {"serious_events_z": -4}}), A=(25, 50), B=(25, 50))
    text = first_page(trial, **listing(trial, [("A", 2, "Bleed,yes,"), ("B", 15, "Bleed,yes,")]))[1]
    assert "B is doing worse than A on serious adverse events (z = −3.46)." in text
    assert "For serious adverse events it is −4.00." in text


def test_an_earlier_look_counts_only_the_serious_events_dated_by_then(create, on_day):
    trial = add(create("complete", 2, LOOKS), A=(25, 50), B=(25, 50))
    on_day(10)
    trial.look()
    on_day(20)
    trial.pause("Meeting")
    for dated, when in ((day(10), "At look 1"), (day(11), "At this cut-off"), ("", "At this cut")):
        text = first_page(trial, **listing(trial, [("B", 15, f"Bleed,yes,{dated}")]))[1]
        assert f"Harm: B meets the guideline. {when}" in text


def test_a_listing_that_does_not_mark_seriousness_is_not_taken_for_a_clean_one(create):
    trial = add(create("complete", 2), A=(5, 10), B=(5, 10))
    text = first_page(trial, **listing(trial, [("B", 9, "Bleed")], "patient,term"))[1]
    assert "so the guideline for harm could not be run on them." in text
    assert "No listing" not in text


def test_grade_three_counts_as_three_or_above(create):
    trial = add(create("complete", 2), A=(5, 10), B=(5, 10))
    rows = [("A", 7, "Rash,2"), ("B", 3, "Rash,3"), ("A", 1, "Bleed,4"), ("B", 1, "Bleed,5")]
    trial.report("r.html", **listing(trial, rows, "patient,term,grade"))
    assert "grade 3 or above 1 (10%); 1 3 (30%); 4 4 (20%); 5" in sections("r.html")["Conduct"]


def test_early_deaths_raise_it_before_they_are_due(create, on_day):
    trial = add(create("complete", 2, {"outcome_due_days": 28}), A=(7, 10), B=(7, 10))
    on_day(30)
    give(trial, A=["success"] * 20 + [None], B=["failure"] * 20 + [None])
    text = first_page(trial)[1]
    assert "on the outcome, among all those randomized: z = −5.22" in text
    assert "A 31 7 of 10 70.0% reference B 31 7 of 10 70.0% 0.0%" in text


def test_it_runs_on_every_endpoint_whichever_way_is_better():
    trial = Trial.create(measuring("score", "alive", arms=2))
    give(trial, endpoint="score", A=[1, 2, 3, 2, 1, 3], B=[11, 12, 13, 12, 11, 13])
    assert first_page(trial)[1].startswith(
        "ACTION Harm: B meets the guideline. At this cut-off it was worse than A on Change in score"
    )


def test_arms_that_share_no_period_are_still_checked(create):
    trial = create("complete", 2, {"max_patients": 150, "analysis": {"test": "periods"}})
    report, text = first_page(add(add(trial, A=(27, 30)), B=(3, 30)))
    assert (report.analysis.comparisons[0].z, report.signals.harm) == (None, ("B",))
    assert "z = −6.20" in text


def test_with_no_outcome_it_does_not_say_that_all_is_well(create):
    assert "NOTE Harm: there is nothing to compare yet." in first_page(create("complete", 2))[1]


@pytest.mark.parametrize("z", [3, -0.5, -11])
def test_a_guideline_that_cannot_mean_harm_is_refused(z):
    with pytest.raises(ProtocolError, match="harm.z.*harm is a negative z"):
        load_protocol(protocol(top={"harm": {"z": z}}))


@pytest.mark.parametrize("top", [{}, {"outcome_due_days": 90}])
def test_deaths_raise_it_when_they_are_all_that_is_known(create, top):
    def arm(deaths):
        return ["failure" if (i + 1) * deaths // 40 > i * deaths // 40 else None for i in range(40)]

    report, text = first_page(give(create("complete", 2, top), A=arm(4), B=arm(24)))
    assert text.startswith("ACTION Harm: B meets the guideline.")
    assert report.harm_tests[1].z["B"] == pytest.approx(-4.69, abs=0.05)
    assert ("a bad outcome is recorded for: A 4 of 40, B 24 of 40." in text) == bool(top)


def test_an_arm_that_has_more_of_the_recent_patients_is_not_blamed_for_their_deaths(create, on_day):
    trial = add(create("complete", 2, {"outcome_due_days": 90}), A=(42, 60), B=(42, 60))
    on_day(90)
    recent = ["failure"] * 3 + [None] * 7
    report, text = first_page(give(trial, A=recent * 4, B=recent * 20))
    assert [test.z["B"] for test in report.harm_tests] == pytest.approx([0, 0])
    assert "OK Harm" in text
    assert "leave out 72 outcomes known before they are due. Of all those randomized, a" in text


def test_harm_that_only_the_other_test_finds_is_warned_of(create):
    trial = create("complete", 2, {"max_patients": 100, "analysis": {"test": "periods"}})
    add(add(add(trial, A=(18, 20)), B=(2, 20)), A=(5, 10), B=(5, 10))
    report, text = first_page(trial)
    assert report.signals.harm == ()
    assert "NOTE Harm: no arm meets the guideline, but watch the trend." in text
    assert (
        "Warning: By the pooled test, B would meet the guideline for harm against A on the outcome "
        "(z = −4.13). By the protocol's test z is 0.00."
    ) in text


def test_events_of_unknown_patients_are_warned_of_on_the_first_page(create):
    trial = add(create("complete", 2), A=(5, 10), B=(5, 10))
    Path("ae.csv").write_text("patient,term,serious\nP1,Fall,no\nS-P2,Death,yes\nS-P4,Death,yes")
    text = first_page(trial, adverse_events="ae.csv")[1]
    assert "Warning: Adverse events of patients whom this report does not have (2) are left" in text


def test_a_trend_that_only_the_other_test_shows_is_given_with_that_tests_z(create):
    trial = create("complete", 2, {"max_patients": 120, "analysis": {"periods": 2}})
    page = first_page(add(add(trial, A=(20, 50), B=(0, 10)), A=(10, 10), B=(33, 50)))[1]
    assert "B is doing worse than A on the outcome, by the other test (z = −3.2" in page


def test_arms_that_both_always_succeed_show_no_harm(create):
    assert "OK Harm" in first_page(add(create("complete", 2), A=(9, 9), B=(9, 9)))[1]


@pytest.mark.parametrize("sd", [0.1, 6])
@pytest.mark.parametrize("test", ["pooled", "periods"])
def test_controls_who_could_not_have_had_an_arm_do_not_change_its_standard_error(sd, test):
    top = {"factors": {"risk": ["low", "high"]}, "barred": {"B": {"risk": ["high"]}}}
    top["analysis"] = {"test": test}
    trial, spread = Trial.create(measuring("score", top=top)), np.linspace(-1.7, 1.7, 30)
    give(trial, {"risk": "low"}, A=list(10 + spread), B=list(11.2 + spread))
    [before, _] = trial.analyze().comparisons
    give(trial, {"risk": "high"}, A=list(10 + sd * spread), C=list(10 + spread))
    report, text = first_page(trial)
    after = report.analysis.comparisons[0]
    assert after.z == pytest.approx(stats.ttest_ind(10 + spread, 11.2 + spread).statistic)
    assert after.difference_interval == pytest.approx(before.difference_interval)
    sizes = [x.effects["standardised_difference"].estimate for x in (before, after)]
    assert sizes[0] == pytest.approx(sizes[1])
    assert text.startswith("ACTION Harm: B meets the guideline.")


def test_serious_events_are_also_counted_among_those_who_could_have_had_the_arm(create):
    trial = add(create("complete", 3), A=(5, 10), B=(5, 10), C=(5, 10))
    rows = [("A", 1, "Bleed,yes,"), ("B", 6, "Bleed,yes,"), ("B", 9, "Rash,no,")]
    assert "has every patient" not in first_page(trial, **listing(trial, rows))[1]
    trial.drop_arm("B", "Harm")
    text = first_page(add(trial, A=(5, 10), C=(5, 10)), **listing(trial, rows))[1]
    assert "a serious event is recorded for: 6 of 10 on B against 1 of 10 on A." in text
    assert "has every patient" not in first_page(trial, **listing(trial, rows[2:]))[1]
