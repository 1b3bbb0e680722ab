"""Outcomes that are early, pending or missing."""

import re

import pytest

from randomizer import Trial, load_protocol
from randomizer.inference.looks import Looks, planned_drift
from randomizer.reports.efficacy import efficacy_blocks
from randomizer.reports.guidelines import guideline_blocks
from tests.making import measuring, protocol
from tests.reports.pages import add, first_page, give, printed, sections

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
DUE = {"outcome_due_days": 28}
RECENT = ["failure"] * 12 + [None] * 28


def efficacy(trial):
    return printed(efficacy_blocks(trial.report(), load_protocol(trial.protocol)))


@pytest.mark.parametrize(("today", "rates"), [(28, "14 of 20 70.0%"), (27, "14 of 32 43.8%")])
def test_rates_rest_on_those_who_are_due_when_deaths_are_known_first(create, on_day, today, rates):
    trial = add(create("complete", 2, DUE), A=(14, 20), B=(14, 20))
    on_day(today)
    text = first_page(give(trial, A=RECENT, B=RECENT))[1]
    assert f"A 60 {rates} reference B 60 {rates}" in text
    assert ("rest on the outcomes that are due, and leave out 24 known early" in text) == (
        today == 28
    )
    assert ("No outcome is due yet, so the figures rest on those" in text) == (today == 27)


def test_early_outcomes_count_once_nobody_is_left_to_wait_for(create, on_day):
    trial = add(create("complete", 2, DUE), A=(14, 20), B=(14, 20))
    on_day(30)
    assert "A 25 15 of 25 60.0%" in first_page(add(trial, A=(1, 5), B=(1, 5)))[1]


def test_with_no_due_days_the_page_says_that_the_rates_lean(create):
    trial = give(add(create("complete", 2), A=(14, 20), B=(15, 20)), A=RECENT[::-1], B=RECENT[::-1])
    assert (
        "Warning: The figures leave out the patients whose outcome is pending (56). Some outcomes "
        "seem to be known sooner than others here, so they lean to those. Among the first 40 "
        "patients, who have had more time, the rates are: A 70.0%, B 75.0%."
    ) in first_page(trial)[1]


@pytest.mark.parametrize(("pending", "warned"), [(5, False), (6, True)])
def test_many_overdue_outcomes_are_warned_of_even_with_no_sign_of_a_lean(create, pending, warned):
    recent = [None] * pending + ["success", "failure"] * (5 - pending // 2)
    trial = give(add(create("complete", 2), A=(10, 20), B=(10, 20)), A=recent, B=recent)
    assert ("If some outcomes, such as deaths, are known sooner" in first_page(trial)[1]) == warned


def test_a_queue_of_the_newest_patients_is_no_reason_to_warn(create):
    trial = give(add(create("complete", 2), A=(10, 20), B=(10, 20)), A=[None] * 20, B=[None] * 20)
    assert "Warning" not in first_page(trial)[1]


def test_the_result_is_given_with_the_unknown_outcomes_against_the_arm_and_for_it(create):
    trial = add(create("complete", 2), A=(20, 50), B=(32, 50))
    give(trial, A=["missing"] * 2 + [None] * 3, B=["missing"] + [None] * 4)
    text = efficacy(trial)
    for row, arm, control in (
        ("As analysed", 32 / 50, 20 / 50),
        ("Missing (3) go against the arm", 32 / 51, 22 / 52),
        ("Missing (3) go for the arm", 33 / 51, 20 / 52),
        ("Pending and missing (10) go against the arm", 32 / 55, 25 / 55),
        ("Pending and missing (10) go for the arm", 37 / 55, 20 / 55),
    ):
        assert f"{row} {arm - control:.1%}" in text
    assert (
        "B is nominally better than A, but would not be if the pending and missing "
        "outcomes (10) all went against it."
    ) in first_page(trial)[1]


@pytest.mark.parametrize(
    ("a", "b", "how", "goes"),
    [(20, 31, "better", "against"), (31, 20, "worse", "for"), (10, 40, "", "")],
)
def test_a_finding_either_way_that_missing_outcomes_could_undo_is_warned_of(
    create, a, b, how, goes
):
    trial = give(add(create("complete", 2), A=(a, 50), B=(b, 50)), A=["missing"] * 3)
    line = (
        f"nominally {how} than A, but would not be if the missing outcomes (3) all went {goes} it."
    )
    text = first_page(trial)[1]
    assert line in text if how else "nominally" not in text


def test_a_look_long_after_the_last_outcome_does_not_make_early_deaths_due(create, on_day):
    trial = add(create("complete", 2, DUE), A=(14, 20), B=(14, 20))
    on_day(30)
    give(trial, A=RECENT, B=RECENT)
    on_day(90)
    trial.pause("Board meeting")
    assert "A 60 14 of 20 70.0% reference" in first_page(trial)[1]


def test_an_undated_allocation_from_elsewhere_is_due_once_it_has_an_outcome(create):
    trial = create("complete", 2, DUE)
    for number, outcome in enumerate(["success", "success", "failure", None]):
        trial.enter(f"E{number}", "A", "Imported")
        if outcome:
            trial.respond(f"E{number}", outcome)
    trial.respond(trial.assign("N").patient, "failure")
    assert "2 of 3 66.7%" in first_page(trial)[1]


def test_a_lean_to_quick_successes_is_warned_of_too(create):
    recent = [None, None, "success"] * 9
    trial = give(add(create("complete", 2), A=(60, 200), B=(60, 200)), A=recent, B=recent)
    assert "Some outcomes seem to be known sooner than others here" in first_page(trial)[1]


def test_against_an_arm_a_missing_number_is_the_worst_that_was_seen():
    """Lower is better: B gets a 9 and A a 1."""
    trial = Trial.create(measuring("score", arms=2))
    text = efficacy(give(trial, A=[5, 7, 9, "missing"], B=[1, 2, 3, "missing"]))
    assert "Missing (2) go against the arm −1.75" in text
    assert "Missing (2) go for the arm −5.75" in text


def test_each_arms_rows_count_only_the_unknown_outcomes_in_its_own_comparison(create):
    trial = add(create("complete", 4), A=(5, 20), B=(16, 20), C=(5, 20), D=(5, 20))
    trial.drop_arm("D", "Futile")
    give(trial, A=["missing"] * 4, B=["missing"] * 9, C=["missing"]).report("closed.html")
    found = sections("closed.html")
    rows = re.findall(r"(\w) As analysed.*?Missing \((\d+)\) go against", found["Efficacy"])
    assert rows == [("B", "13"), ("C", "5")]
    assert "if the missing outcomes (13) all went against it. This goes by the" in found["Summary"]


def deaths_sooner_on_a(create, on_day, top):
    """Both arms have 60% alive. Of the recent patients, only A's deaths have come yet."""
    trial = add(create("complete", 2, DUE | {"control": "A"} | top), A=(12, 20), B=(12, 20))
    on_day(30)
    return give(trial, A=["failure"] * 24 + [None] * 36, B=[None] * 60)


def test_a_posterior_look_that_rests_on_early_deaths_is_warned_of(create, on_day):
    decisions = {"at": [60, 160], "against": "control", "superiority": 0.99}
    trial = deaths_sooner_on_a(create, on_day, {"decisions": decisions})
    trial.look()
    text = first_page(trial)[1]
    assert "The table of results leaves out 24 outcomes known before they are due." in text
    assert "The posterior includes the outcomes known before they are due (24)." in text
    said = "On only the outcomes that were due, look 1 would not have found superiority for B."
    assert said in text


def test_one_that_rests_on_due_outcomes_is_not(create):
    decisions = {"at": [40, 160], "against": "control", "superiority": 0.99}
    top = DUE | {"control": "A", "decisions": decisions}
    trial = add(create("complete", 2, top), A=(4, 20), B=(18, 20))
    trial.look()
    text = first_page(trial)[1]
    assert (text.startswith("ACTION Superiority"), "Warning" in text) == (True, False)


def test_futility_allows_for_the_responses_that_z_leaves_out(create, on_day):
    """z is 0 either way. An arm that works is as likely to be under each boundary."""
    monitoring = {"spending": "pocock", "looks": [0.4], "futility": "obrien-fleming"}
    top = {"max_patients": 160, "monitoring": monitoring}
    whole = add(create("complete", 2, top), A=(20, 32), B=(20, 32))
    reports = []
    for trial in (whole, deaths_sooner_on_a(create, on_day, top)):
        trial.look()
        reports.append(trial.report())
    assert [report.signals.futility for report in reports] == [("B",), ()]
    full, short = (report.guideline.looks[0].futility_boundary for report in reports)
    drift = planned_drift(whole.protocol)
    assert short - drift * (40 / 160) ** 0.5 == pytest.approx(full - drift * (64 / 160) ** 0.5)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("is_the_end", [True, False])
def test_early_deaths_on_a_number_raise_harm_if_they_are_the_end_of_its_range(
    create, on_day, better, is_the_end
):
    way = 1 if better == "higher" else -1
    ends = sorted([way * (-1 if is_the_end else -2), way * 28])
    days = {"kind": "number", "better": better, "range": ends, "due_days": 28}
    trial = create("complete", 2, {"endpoints": {"days": days}})
    give(trial, A=[way * 9, way * 20] * 5, B=[way * 9, way * 20] * 5)
    on_day(30)
    give(trial, A=[-way] * 10 + [None] * 50, B=[-way] * 35 + [None] * 25)
    report, text = first_page(trial)
    said = "it was worse than A on days, among all those randomized: z = −4.71"
    assert (said in text, "A 10 of 70, B 35 of 70" in text) == (is_the_end, is_the_end)
    assert (
        "days, with those known early" in printed(guideline_blocks(report, "Mean"))
    ) != is_the_end


def test_an_allocation_that_is_entered_on_its_day_needs_no_date(create, on_day):
    trial = add(create("complete", 2, DUE), A=(6, 10), B=(6, 10))
    on_day(30)
    for patient in "xyz":
        trial.enter(patient, "A", "Outage")
    on_day(32)
    trial.respond("x", "failure")
    assert "A 13 6 of 10 60.0%" in first_page(trial)[1]


@pytest.mark.parametrize(("early", "warned"), [(8, False), (9, True)])
def test_early_outcomes_are_warned_of_once_they_are_over_a_fifth(create, on_day, early, warned):
    trial = add(create("complete", 2, DUE), A=(12, 20), B=(12, 20))
    on_day(30)
    text = first_page(give(trial, A=["failure"] * early, B=[None]))[1]
    assert (f"Warning: The figures leave out {early} outcomes known before" in text) == warned


def test_after_a_raised_size_the_boundary_falls_by_the_information_and_not_the_fraction():
    monitoring = {"spending": "pocock", "looks": [0.5], "futility": "pocock"}
    made = load_protocol(protocol(arms=2, top={"monitoring": monitoring}))
    plan = Looks(made, (1, 2), (0.5, 1))
    assert plan.lows[0, 1] - plan.lows_at(0, 0.25)[1, 0] == pytest.approx(planned_drift(made) / 2)
