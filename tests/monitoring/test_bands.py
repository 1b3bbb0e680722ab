"""The corrected band follows a trial's own history, and the report leads with it."""

import re

import numpy as np
import pytest

from randomizer.designs import Design
from randomizer.monitoring.corrected import fitted_shares, planned_shares
from randomizer.monitoring.own_patients import OwnPatients
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Batch
from randomizer.simulation.patients import generator
from tests.benchmarks.calibration import DEATHS_FIRST, GRADES, THREE, late
from tests.calibration import band_rates, setting, stratified_trials
from tests.making import EVERY_RULE, FACTORS, enrol, force
from tests.reports.pages import sections

SAFE = {"burn_in": 12, "control_share": 0.3, "update_every": 7}


def timing_of(population, **events):
    [(history, states)] = next(stratified_trials(population, 1, 0, **events))
    return Timing(Design(population.protocol), history), states[history.patients].results[..., 0]


@pytest.mark.parametrize(
    ("population", "events"),
    [
        (setting("bai-hu-shen", THREE, 100, SAFE, **late(20)), {}),
        (setting("bai-hu-shen", THREE, 100, missing_rates=[0.3, 0, 0], **DEATHS_FIRST), {}),
        (setting("bai-hu-shen", THREE, 400, **late(150, "fixed")), {"drop": (200, 0)}),
        (setting("wei", THREE, 100, {"burn_in": 30}), {"drop": (12, 2)}),
        (setting("wei", THREE, 100, {"burn_in": 30}), {"elsewhere": 20}),
        (setting("graded", GRADES, 100, EVERY_RULE["graded"], FACTORS), {"elsewhere": 40}),
        (setting("doubly-adaptive-coin", [0.6, 0.5], 120, {"burn_in": 20}, **late(10)), {}),
    ],
    ids=["safeguards", "deaths first", "drop", "early drop", "elsewhere", "covariate", "coin"],
)
def test_the_expansion_follows_a_history_as_a_simulation_of_it_does(population, events):
    """To 1% and 5%, and three standard errors of the simulation."""
    (timing, _), runs, n = timing_of(population, **events), 4000, population.patients
    rates, design = population.cells({}).outcome_rates[0], timing.design
    expected, batch = planned_shares(timing, rates, [n // 2, n]), Batch(design, runs)
    for patients, _ in enumerate(batch.run(OwnPatients(timing, rates, runs, generator(1)), n), 1):
        if patients == events.get("drop", [0])[0]:
            design.drop(batch.state, events["drop"][1])
        for of, shares in enumerate(expected.get(patients, [])):
            found = design.rule.composition(batch.state) if of else batch.state.assigned / patients
            mean, sd = found.mean(axis=1), found.std(axis=1)
            assert (np.abs(shares.mean - mean) <= 0.01 * mean + 3 * sd / runs**0.5 + 1e-9).all()
            assert shares.sd == pytest.approx(sd, rel=0.05 + 3 / (2 * runs) ** 0.5, abs=1e-6)


def test_the_corrected_band_tends_to_the_limit_band():
    """Play-the-winner at (0.5, 0.3) has the fitted variance 0.289 and the plain one 0.451."""
    timing, _ = timing_of(setting("wei", [0.5, 0.3], n := 5000))
    results = n * np.array([[0.5 * 7, 0.3 * 5], [0.5 * 7, 0.7 * 5]]) / 12
    shares = fitted_shares(timing, results, [n])[n][0]
    assert shares.mean[0] == pytest.approx(7 / 12, abs=1e-3)
    assert n * shares.fitted_sd[0] ** 2 == pytest.approx(0.289, rel=0.01)
    assert n * shares.sd[0] ** 2 == pytest.approx(0.451, rel=0.01)


@pytest.mark.parametrize("rule", ["play-the-winner", "drop-the-loser"])
@pytest.mark.long
def test_the_simulated_band_is_not_too_wide_when_nearly_all_succeed(rule):
    found = band_rates(setting(rule, [0.97, 0.97], 60), 400, 0, runs=400)
    assert abs(found["simulated"][0][0] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)


def test_the_report_leads_with_the_corrected_band_and_plots_two(create):
    """One ball to three, and no response yet: the planned band is the binomial's."""
    trial = enrol(create("wei", 2, rates=[0.5, 0.3], initial_balls=[1, 3]), 48, lag=48)
    first, second = trial.report("r.html").strata[0].arms
    half, text = 1.959964 * (3 / 16 / 48) ** 0.5, sections("r.html")
    assert first.corrected_band == pytest.approx((0.25 - half, 0.25 + half), abs=1e-6)
    assert second.planned_band == pytest.approx((0.75 - half, 0.75 + half), abs=1e-6)
    main = text["Allocation"]
    assert "Arm Patients Share Expected Corrected band Simulated band Planned band" in main
    assert f"A {first.count} {first.share:.1%} 25.0% 12.8% to 37.2% " in main
    assert f"B {second.count} {second.share:.1%} 75.0% 62.8% to 87.2% " in main
    assert re.search(r"Patients B Corrected band Simulated band Observed Each arm", main)
    assert "Limit" not in main
    assert "Limit band" in text["Probabilities and urn"]


def test_a_trial_with_no_limit_band_has_a_corrected_one_past_a_drop_and_a_hand_allocation(create):
    trial = enrol(create("bai-hu-shen", burn_in=9), 30, rates=(0.9, 0.9, 0.9), lag=3)
    trial.enter("E1", "C", "By hand")
    trial.drop_arm("A", "Board advice")
    stratum = enrol(trial, 30, rates=(0.9, 0.9, 0.9), first=31).report().strata[0]
    assert [arm.asymptotic_band for arm in stratum.arms] == [None] * 3
    assert stratum.urn[0].corrected_band == (0, 0)
    early, end = next(m for m in stratum.over_time if m.patients == 30), stratum.over_time[-1]
    assert (early.patients, end.patients) == (30, 61)
    # A dropped arm's patients are spread over a growing trial.
    assert end.arms[0].expected == pytest.approx(early.arms[0].expected * 30 / 61)


@pytest.mark.parametrize("rule", ["drop-the-loser", "erade", "permuted-blocks", "minimization"])
def test_a_rule_with_no_corrected_band_says_why(create, rule):
    report = enrol(create(rule, top=FACTORS), 12).report("r.html")
    main = sections("r.html")["Allocation"]
    assert report.strata[0].arms[0].corrected_band is None
    assert re.search(r"This rule has no corrected band\. [A-Z]", main)
    assert "Share Simulated band" in main


def test_a_pass_within_a_very_wide_band_is_called_weak(create, run):
    enrol(create("wei", 2), 40, rates=(1, 1))
    text = " ".join(run("report").split())
    assert "[NOTE] Allocation: this check is weak." in text
    assert "Rest on the draw check" in text
    assert "Go by the simulated band" in sections("report.html")["Allocation"]


def test_a_pass_within_a_narrow_band_is_called_ok(create, run):
    force(create("wei", 2), "ABBA" * 15, ["success", "failure", "failure"] * 20)
    assert "[OK] Allocation: it is where the design would put it." in " ".join(
        run("report").split()
    )


def test_the_first_page_names_the_arms_outside_their_band(create, run):
    force(create("wei", ["old", "new"]), ["old"] * 8 * 9 + ["new"] * 8, ["success", "failure"] * 40)
    text = " ".join(run("report").split())
    assert "[ACTION] Allocation: it is further out than expected." in text
    assert "Outside the corrected band: old; new." in text
