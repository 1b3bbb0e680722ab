"""An arm is compared only with controls who could have had it, in reports and in simulation."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from randomizer import RefusedError, compute_theory, load_protocol, simulate
from randomizer.inference.looks import Looks
from tests.benchmarks.comparisons import platforms
from tests.comparisons import error_rates
from tests.making import FACTORS, enrol, protocol
from tests.reports.pages import add, codes, first_page, sections

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
RISK = {"factors": {"risk": ["low", "high"]}, "barred": {"B": {"risk": ["high"]}}, "control": "A"}
VERSUS = {"at": [10, 900], "against": "control", "superiority": 0.95}


def joined_late(create, **top):
    """Everyone does better later on, and C is no better than the controls of its time."""
    trial = add(create("complete", 2, {"control": "A", **top}), A=(10, 50), B=(10, 50))
    trial.add_arm("C", "Amendment")
    return add(trial, A=(35, 50), B=(35, 50), C=(35, 50))


def test_an_added_arm_is_not_compared_with_earlier_controls(create):
    report, page = first_page(joined_late(create))
    assert "45.0% reference" in page
    assert (report.analysis.comparisons[1].difference, report.analysis.comparisons[1].z) == (0, 0)
    assert "use only the 50 on A who could have had C (70.0%)." in page


def test_an_arm_is_not_compared_with_controls_to_whom_it_was_barred(create):
    trial = add(create("complete", top=RISK), {"risk": "low"}, A=(32, 40), B=(32, 40), C=(32, 40))
    report, page = first_page(add(trial, {"risk": "high"}, A=(8, 40), C=(16, 40)))
    b, c = report.analysis.comparisons
    assert (b.difference, c.difference) == (0, pytest.approx(0.1))
    assert "use only the 40 on A who could have had B (80.0%)." in page


def test_nor_with_those_enrolled_while_it_was_suspended_or_had_a_probability_of_0(create):
    trial = add(create("external"), A=(30, 40), B=(30, 40), C=(30, 40))
    trial.suspend_arm("B", "No supply")
    add(trial, A=(0, 20), C=(0, 20)).reopen_arm("B", "Supply")
    trial.set_probabilities({"A": 0.5, "B": 0, "C": 0.5}, "Look 1")
    enrol(trial, 30, rates=[0], first=900)
    assert trial.analyze().comparisons[0].difference == 0


@pytest.mark.parametrize("against", ["control", "all"])
def test_a_posterior_decision_rests_on_those_patients_too(create, against):
    trial = joined_late(create, decisions=VERSUS | {"against": against})
    trial.look()
    look, report = trial.status().last_look, trial.report()
    assert look.chances["C"] == pytest.approx(0.5 if against == "control" else 1 / 3, abs=1e-5)
    assert (look.met, report.audit_ok, report.posterior.looks[0].chances) == (
        {},
        True,
        look.chances,
    )
    assert report.analysis.probability_best == pytest.approx([1 / 3] * 3, abs=1e-5)


def test_an_added_arm_spends_its_own_level_by_its_own_information(create):
    monitoring = {"spending": "obrien-fleming", "looks": [0.3, 0.65, 0.825]}
    trial = create("complete", 2, {"max_patients": 200, "monitoring": monitoring})
    add(trial, A=(15, 30), B=(15, 30)).look()
    before = trial.report().guideline
    add(trial, A=(10, 20), B=(10, 20)).add_arm("C", "Amendment")
    add(trial, A=(1, 10), B=(5, 10), C=(8, 10)).look()
    report, page = first_page(trial, out="r.html")
    looks = report.guideline.looks + report.guideline.planned
    assert [x.boundary for x in looks] == [x.boundary for x in before.looks + before.planned]
    # Its own information is 0.3, 0.65 and 1, for which Lan and DeMets's boundaries are known.
    known = [None, *(pytest.approx(z, abs=1e-3) for z in (3.929, 2.548, 1.990))]
    assert [look.boundaries_of("C")[0] for look in looks] == known
    assert looks[1].boundary < looks[1].z["C"] < 3.929
    assert (report.signals.benefit, report.guideline.nominal_level) == ((), 0.05)
    assert "no stopping boundary has been crossed" in page
    assert "Boundary Boundary, C" in sections("r.html")["Guidelines"]
    assert "levels add up to 0.1," in sections("r.html")["Arms"]
    add(trial, A=(2, 11), B=(6, 12), C=(10, 12)).look()
    assert "and the boundary 2.55." in first_page(trial)[1]


def test_its_level_is_the_one_given_or_a_share_that_was_kept(create, run):
    trial = create("complete", 2, {"analysis": {"comparisons": 2}})
    kept = run("add-arm", "C", "--reason", "Amendment")
    assert ("a two-sided level of 0.025" in kept, "Warning" in kept) == (True, False)
    assert "now add up to 0.06." in run("add-arm", "D", "--alpha", 0.01, "--reason", "Amendment")
    assert [arm.alpha for arm in trial.report().timeline] == pytest.approx(
        [None, 0.025, 0.025, 0.01]
    )


def test_an_added_arms_futility_and_conditional_power_go_by_its_own_clock(create):
    monitoring = {"spending": "pocock", "looks": [0.5], "futility": "pocock"}
    trial = create("complete", 2, {"max_patients": 400, "monitoring": monitoring})
    add(trial, A=(1, 100), B=(1, 100)).add_arm("C", "Amendment")
    own = Looks(trial.protocol, (0.75, 1.0), (0.75, 1.0)).lows[:, 2]
    assert own == pytest.approx(Looks(trial.protocol, (0.5, 1.0), (0.5, 1.0)).lows[:, 1])
    trial = add(create("complete", 2, {"max_patients": 400}), A=(9, 100), B=(9, 100))
    trial.add_arm("C", "Amendment")
    report = add(trial, A=(10, 30), B=(9, 40), C=(16, 30)).report()
    z = report.analysis.comparisons[1].z  # It has half of its information.
    expected = stats.norm.sf((1.959964 - z / 0.5**0.5) / 0.5**0.5)
    assert report.conditional_power[1].under_trend == pytest.approx(expected, abs=1e-4)


def test_the_reruns_give_each_patient_their_own_arms(create):
    trial, outcomes = create("complete", 2), [1, 0, 1, 0, 1, 1, 0]
    for number, won in enumerate(outcomes):
        if number == 2:
            trial.add_arm("C", "Amendment")
        trial.assign(str(number), exclude=["B"] if number > 4 else [])
        trial.respond(str(number), "success" if won else "failure")

    def z(arms):
        score = variance = 0
        for cell in (range(2, 5), range(5, 7)):
            c, a = ([outcomes[i] for i in cell if arms[i] == arm] for arm in "CA")
            if a and c:
                rate = np.mean(a + c)
                score += sum(c) - len(c) * rate
                variance += rate * (1 - rate) * len(a) * len(c) / len(a + c)
        return score / variance**0.5 if variance else 0

    observed = z([record.arm for record in trial.history()])
    paths = itertools.product(*["AB"] * 2, *["ABC"] * 3, *["AC"] * 2)
    expected = np.mean([z(arms) >= observed - 1e-9 for arms in paths])
    assert trial.analyze().comparisons[1].rerandomization_p_one_sided == pytest.approx(expected)


def test_the_band_follows_the_arms_that_each_patient_had(create):
    trial = enrol(create("permuted-blocks", 2, block_sizes=[2]), 20)
    trial.add_arm("C", "Amendment")
    for number in range(100):
        trial.assign(str(number), exclude="A")
    [stratum] = trial.report().strata
    a, _, c = (np.multiply(arm.finite_band, 120) for arm in stratum.arms)
    assert (a, c) == (pytest.approx([10, 10]), pytest.approx([40, 60], abs=1.1))
    assert "no limit band. The patients have not all had the same arms" in " ".join(stratum.notes)


def test_the_report_has_the_timeline_and_the_exclusions_by_site_and_arm(create, on_day):
    trial = create("complete", top=FACTORS | {"barred": {"B": {"sex": ["f"]}}})

    def take(site, sex, patients, exclude=()):
        for _ in range(patients):
            trial.assign(str(trial.status().patients), {"site": site, "sex": sex}, exclude=exclude)

    take("Leeds", "f", 3)
    letters = codes(trial)
    on_day(9)
    trial.add_arm("D", "Amendment")
    take("Leeds", "m", 1, "D")
    take("Lyon", "m", 4, "B")
    on_day(19)
    trial.suspend_arm("C", "No supply", sites="Lyon")
    take("Lyon", "m", 2)
    trial.drop_arm("B", "Board advice")
    trial.report("closed.html"), trial.open_report("open.html")
    assert (
        "A open 2020-01-01 1 to 10 B open 2020-01-01 1 to 10 dropped 2020-01-20 none "
        "C open 2020-01-01 1 to 8 open, but not at Lyon 2020-01-20 9 to 10 "
        "D (added) open 2020-01-10 4 to 10"
    ) in sections("closed.html")["Arms"]
    now = "B is dropped. C is open at some sites. D joined after 3 patients."
    assert now in sections("closed.html")["Summary"]
    assert [arm.could_have for arm in trial.report().timeline] == [10, 3, 8, 6]
    table = (
        "Barred by the protocol Excluded by name B Leeds 4 3 (75%) 0 (0%) B Lyon 6 0 (0%) 4 (67%) "
        "D Leeds 1 0 (0%) 1 (100%) D Lyon 6 0 (0%) 0 (0%)"
    )
    assert all(table in sections(name)["Conduct"] for name in ("closed.html", "open.html"))
    assert "An arm suspended at Lyon" in sections("open.html")["Conduct"]
    assert codes(trial).items() > letters.items()
    assert not trial.report(coded=True).exclusions  # Beside the open report, they are the code.


def test_with_a_model_the_report_says_why_no_band_applies_and_gives_the_sums(create):
    trial = enrol(create("external", 2), 36)
    trial.set_probabilities({"A": 0.2, "B": 0.8}, "Look 1", as_of=trial.receipt)
    report, page = first_page(enrol(trial, 100, first=37), out="r.html")
    found, (a, b) = sections("r.html"), report.draw_check.drawn
    assert "Allocation: no band applies." in page
    assert "cannot be run again here" in found["Allocation"]
    # The variance is 36/4 + 100 × 0.16 = 25.
    assert f"A {a} 38.0 28 to 48 B {b} 98.0 88 to 108" in found["Allocation"]
    assert "Re-randomization does not apply: the probabilities came from" in found["Efficacy"]
    assert "2020-01-01 tester entry 73 no file 36" in found["Arms"]


@pytest.mark.parametrize("place", [1, 5, 8, 12])
def test_an_arm_that_joins_under_drift_or_is_barred_to_the_sicker_keeps_its_level(place):
    name, drift, population, _ = [x for x in platforms() if "Thompson" not in x[0]][place]
    found, error = error_rates(population, 2500, 0)["periods"], (0.025 * 0.975 / 2500) ** 0.5
    assert drift == "up", name
    assert (found["rejects"], found["crosses"]) == pytest.approx((0.025, 0.025), abs=4 * error)


def test_a_scenario_plans_its_own_arms(run):
    joins = {"name": "later", "joins": [{"arm": "C", "at": 0.5}], "success_rates": [0.3, 0.3, 0.9]}
    top = {"max_patients": 120, "scenarios": [joins]}
    made = protocol("permuted-blocks", 2, top, [0.3, 0.3], block_sizes=[2])
    found = simulate(made, 200, seed=0, csv="trials.csv", out="s.html")
    assert [one.arms for one in found.scenarios] == [("A", "B"), ("A", "B", "C"), ("A", "B")]
    assert found.scenarios[1].share_mean == pytest.approx([5 / 12, 5 / 12, 1 / 6])
    assert found.scenarios[1].power_by_arm[2] > 0.9
    rows = list(csv.DictReader(Path("trials.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["patients_C"], rows[200]["patients_C"]) == ("", "20")
    assert "C joins after 60 patients." in sections("s.html")["Scenario: later"]
    with pytest.raises(RefusedError, match="use `simulate`"):
        compute_theory(made, scenario="later")


def test_simulated_patients_are_barred_by_level_and_answer_or_turned_away():
    asked = {"questions": {"q": {"text": "Well?", "bars": ["C"]}}, "max_patients": 200}
    made = protocol(
        "complete", 3, RISK | asked | {"planning": {"yes_rates": {"q": 0.5}}}, [0.5] * 3
    )
    # Of those who have two arms, a third have all, a third lack B, and a third lack C.
    [planned, _] = simulate(load_protocol(made), 400, seed=0).scenarios
    error = 4 * max(planned.standard_errors["share_mean"])
    assert planned.share_mean == pytest.approx([4 / 9, 5 / 18, 5 / 18], abs=error)
