"""What a board must not miss, or be misled by, in the words that it reads."""

from pathlib import Path

import pytest

from randomizer import Trial, compare
from tests.making import enrol, measuring, protocol
from tests.monitoring.test_bands import sections

LOOKS = {"monitoring": {"spending": "obrien-fleming", "looks": [0.2, 0.6]}, "max_patients": 600}


def add(trial, **by_arm):
    """Successes of so many patients, by arm."""
    with trial.engine.writing() as writer:
        for arm, (won, patients) in by_arm.items():
            for place in range(patients):
                patient = f"P{writer.trial_state.standing.patients}"
                writer.enter(patient, arm, {}, "By hand")
                writer.respond(patient, "success" if place < won else "failure")
    return trial


def first_page(trial, **keys):
    report = trial.report("r.html", **keys)
    return report, sections("r.html")["Summary"].replace("&#39;", "'")


@pytest.mark.parametrize(
    ("top", "looked", "answer"),
    [({}, False, "The protocol has none"), (LOOKS, False, "has been taken"), (LOOKS, True, "No")],
)
def test_harm_is_raised_at_any_cut_off(create, top, looked, answer):
    trial = add(create("complete", 2, top), A=(5, 10), B=(5, 10))
    if looked:
        trial.look()
    report, text = first_page(add(trial, A=(51, 60), B=(19, 60)))
    assert f"{answer}, but consider harm. At this cut-off, far worse than A: B." in text
    assert (report.signals.harm, report.signals.benefit) == (("B",), ())


@pytest.mark.parametrize(("won", "raised"), [(35, False), (34, True)])
def test_harm_starts_at_a_z_of_three(create, won, raised):
    """Against 52 of 70, these have z = −2.96 and −3.13."""
    report, text = first_page(add(create("complete", 2), A=(52, 70), B=(won, 70)))
    assert (bool(report.signals.harm), "consider harm" in text) == (raised, raised)


def test_harm_at_an_earlier_look_is_remembered_beside_another_arms_benefit(create):
    trial = add(create("complete", 3, LOOKS), A=(20, 40), B=(5, 40), C=(20, 40))
    trial.look()
    add(trial, A=(40, 80), B=(55, 80), C=(78, 80)).look()
    report, text = first_page(trial)
    assert "Yes, and consider harm. At look 1, on " in text
    assert "far worse than A: B." in text
    assert "the boundary for benefit over A was crossed by C." in text
    assert (report.signals.harm, report.signals.benefit) == (("B",), ("C",))


@pytest.mark.parametrize(("a", "b", "ahead"), [(56, 24, "A"), (24, 56, "B")])
def test_a_coded_report_raises_a_wide_gap_without_telling_the_control(create, a, b, ahead):
    report, text = first_page(add(create("complete", 2), A=(a, 70), B=(b, 70)), coded=True)
    rows = Path("r-codes.csv").read_text("utf-8-sig").splitlines()
    code = next(row.split(",")[0] for row in rows if row.endswith(f",{ahead}"))
    assert f"Open the code sheet to see. At this cut-off, {code} was far ahead." in text
    assert report.signals is None


def test_a_dropped_arm_is_not_compared_with_later_controls(create):
    trial = add(create("complete", 3, LOOKS), A=(49, 70), B=(49, 70), C=(49, 70))
    trial.drop_arm("C", "Supply")
    add(trial, A=(30, 150), B=(30, 150)).look()
    report, text = first_page(trial)
    assert [(c.z, c.difference) for c in report.analysis.comparisons] == [pytest.approx((0, 0))] * 2
    assert "No boundary for benefit was crossed" in text
    assert "not compared with later controls" in sections("r.html")["Efficacy"]


def test_the_re_randomization_test_of_a_dropped_arm_ignores_later_patients(create):
    trial = enrol(create("complete"), 6, rates=(0.5, 0.5, 0.5))
    trial.drop_arm("C", "Supply")
    before = trial.analyze().comparisons[1].rerandomization_p_one_sided
    after = enrol(trial, 4, rates=(0, 0, 0), first=7).analyze()
    assert (after.exact, after.comparisons[1].rerandomization_p_one_sided) == (
        True,
        pytest.approx(before),
    )


def test_a_size_raised_after_outcomes_were_known_is_remarked_on(create):
    trial = create("complete", 2, {"max_patients": 20})
    trial.raise_size(30, "Before any outcome")
    assert "was raised" not in first_page(trial)[1]
    add(trial, A=(3, 6), B=(4, 6)).raise_size(60, "It looks promising")
    assert "with 12 of the outcomes recorded. If the results played" in first_page(trial)[1]


def test_rates_that_lean_to_the_quick_outcomes_are_said_to(create):
    trial = create("complete", 2)
    for number in range(80):
        trial.assign(str(number))
        if number % 3 == 0:
            trial.respond(str(number), "failure")
        if number >= 20 and (number - 20) % 3:
            trial.respond(str(number - 20), "success")
    assert "pending (13). Some outcomes are known sooner than others here" in first_page(trial)[1]


def test_the_re_randomization_test_says_how_few_allocations_it_tests(create, run):
    enrol(add(create("complete", 2), A=(9, 18), B=(9, 18)), 4, first=100)
    assert "tests only the allocations that this design drew (4)" in " ".join(
        run("analyze").split()
    )


def test_compare_shows_the_worse_direction_of_drift_on_each_side_of_a_half():
    def error(rate):
        rules = [protocol(rule, 2, rates=[rate] * 2, **keys) for rule, keys in designs.items()]
        return compare(rules, 400, 100, seed=0).designs[0].scenarios[-1].type_one_error

    designs = {"thompson": {"update_every": 10}, "complete": {}}
    assert min(error(0.5), error(0.51)) > 0.05 + 4 * (0.05 * 0.95 / 400) ** 0.5


def test_designs_that_name_their_outcomes_differently_can_be_compared():
    named = protocol("wei", 2, {"outcomes": ["alive", "dead"]})
    found = compare([protocol("complete", 2, rates=[0.9, 0.6]), named], 20, 20)
    assert [len(design.scenarios) for design in found.designs] == [3, 3]


def test_a_plan_with_daily_visits_does_not_keep_a_board_from_its_report():
    plan = {"patients_per_day": 0.01, "visit_days": 1}
    made = measuring("survival", arms=2, plan=plan, top=LOOKS | {"max_patients": 20})
    assert enrol(Trial.create(made), 6).report().guideline.unit == "events"
