"""The mean and SD at a given size, against exact values, enumeration and simulation."""

import re
from pathlib import Path

import numpy as np
import pytest

from randomizer import compute_theory
from tests.calibration import setting
from tests.making import CYCLE, EVERY_RULE, FACTORS, GRADED, protocol, toml
from tests.moments import SMOOTH, by_simulation, by_theory, generated

THREE = [0.7, 0.5, 0.3]
GRADES = {"cured": [0.2, 0.4, 0.5], "improved": [0.3, 0.3, 0.3], "failed": [0.5, 0.3, 0.2]}


def at_size(rule, rates, patients, top=None, **design):
    found = compute_theory(protocol(rule, len(rates), top, rates, **design), patients).at_size
    return np.array(found.mean), np.array(found.sd)


def test_a_polya_urn_gives_every_size_the_same_chance():
    """Two arms that always succeed: N is uniform on 0 to n, with variance n(n + 2)/12."""
    mean, sd = at_size("wei", [1.0, 1.0], 60)
    assert (mean, sd**2) == (pytest.approx([30, 30]), pytest.approx([310, 310], rel=1e-6))


def test_complete_randomization_is_binomial_in_any_strata():
    mean, sd = at_size("complete", [0.5, 0.5], 900, ratio=[1, 2])
    assert (mean, sd**2) == (pytest.approx([300, 600]), pytest.approx([200, 200]))
    mean, sd = at_size(
        "complete", [0.5, 0.5], 90, FACTORS, ratio=[1, 2], stratify_by=["site", "sex"]
    )
    assert (mean, sd**2) == (pytest.approx([30, 60]), pytest.approx([20, 20], rel=1e-5))


@pytest.mark.parametrize(("burn_in", "patients"), [(30, 12), (30, 29), (30, 30), (900, 700)])
def test_a_burn_in_is_hypergeometric(burn_in, patients):
    mean, sd = at_size("bai-hu-shen", THREE, patients, burn_in=burn_in)
    variance = patients * (2 / 9) * (burn_in - patients) / (burn_in - 1)
    assert mean == pytest.approx([patients / 3] * 3)
    assert sd**2 == pytest.approx([variance] * 3, abs=1e-5 * patients)


def test_responses_that_come_after_the_last_patient_move_nothing():
    late = {"planning": {"patients_per_day": 1, "delay": {"mean_days": 1000}}}
    mean, sd = at_size("wei", [0.9, 0.1], 100, late, initial_balls=[1, 3])
    assert (mean, sd**2) == (pytest.approx([25, 75]), pytest.approx([18.75, 18.75]))


@pytest.mark.parametrize(
    ("rule", "rates", "design", "plan"),
    [
        ("wei", [0.7, 0.7], {}, {}),
        ("wei", THREE, {"burn_in": 12, "initial_balls": [1, 2, 5]}, {}),
        ("wei", [0.9, 0.8], {}, {"drift": {"kind": "linear", "change": -0.4}}),
        ("graded", GRADES, GRADED, {}),
        ("custom", THREE, CYCLE, {}),
    ],
)
@pytest.mark.parametrize(("patients", "tolerance"), [(100, 1e-5), (2000, 0.01)])
def test_it_is_the_exact_recursion_where_there_is_one(
    rule, rates, design, plan, patients, tolerance
):
    """Beyond 128 patients a step holds several, which costs a little accuracy."""
    arms = 3 if rates is GRADES else len(rates)
    theory = compute_theory(protocol(rule, arms, {"planning": plan}, rates, **design), patients)
    assert theory.at_size.mean == pytest.approx(theory.exact.mean, rel=tolerance)
    assert theory.at_size.sd == pytest.approx(
        np.diag(theory.exact.covariance) ** 0.5, rel=tolerance
    )


def test_bai_hu_shen_meets_a_simulation_of_40000_trials():
    mean, sd = at_size("bai-hu-shen", [0.5, 0.3, 0.2], 100)
    assert mean == pytest.approx([45.21, 30.40, 24.40], rel=0.01)
    assert sd == pytest.approx([8.42, 7.67, 6.75], rel=0.05)


@pytest.mark.parametrize("seed", range(2 * len(SMOOTH)))
def test_generated_designs_meet_their_simulation(seed):
    """To 1% and 5%, and three standard errors of the simulation."""
    population, trials = generated(seed), 4000
    (mean, sd), (true_mean, true_sd, _) = (
        by_theory(population),
        by_simulation(population, trials, 0),
    )
    assert (np.abs(mean - true_mean) <= 0.01 * true_mean + 3 * true_sd / trials**0.5).all()
    assert sd == pytest.approx(true_sd, rel=0.05 + 3 / (2 * trials) ** 0.5)


@pytest.mark.parametrize(
    ("rule", "rates", "design"),
    [
        ("wei", [0.7, 0.4], {"update_every": 2}),
        ("bai-hu-shen", [0.5, 0.3, 0.2], {}),
        ("bai-hu-shen", THREE, {"control_share": 0.3, "update_every": 10}),
        ("wei", [0.95, 0.6], {"min_probability": 0.3}),
        ("doubly-adaptive-coin", [0.7, 0.4], {"burn_in": 20}),
    ],
)
def test_it_tends_to_the_limit_law(rule, rates, design):
    n, made = 10**6, protocol(rule, len(rates), {"control": "A"}, rates, **design)
    theory = compute_theory(made, n)
    assert np.array(theory.at_size.mean) / n == pytest.approx(theory.limit, abs=1e-3)
    assert np.array(theory.at_size.sd) / n == pytest.approx(theory.limit_sd(), rel=0.02)


@pytest.mark.parametrize("rule", [rule for rule in SMOOTH if rule not in ("graded", "custom")])
@pytest.mark.parametrize("rates", [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
def test_extreme_rates_give_figures_that_a_trial_could_have(rule, rates):
    for patients, missing in ((1, 0), (40, 0), (40, [1, 0])):
        mean, sd = by_theory(setting(rule, rates, patients, missing_rates=missing))
        assert mean.sum() == pytest.approx(patients)
        assert (sd**2 <= 1.01 * mean * (patients - mean) + 1e-6).all()


@pytest.mark.parametrize("rule", sorted(set(EVERY_RULE) - set(SMOOTH)))
def test_a_rule_with_no_figures_at_a_size_says_why(run, rule):
    Path("p.toml").write_text(toml(protocol(rule, 3, FACTORS, THREE)))
    found = run("theory", "p.toml", "--patients", 50, "--out", "t.html", "--json")
    assert found["at_size"] is None
    assert found["why_not_at_size"] in " ".join(run("theory", "p.toml").split())
    assert "There is no plot for this rule" in Path("t.html").read_text()


def test_theory_prints_and_plots_each_arms_figures(run):
    """Within a burn-in of 40, 20 patients give each arm 10, with an SD of 1.6."""
    Path("p.toml").write_text(toml(protocol("wei", ["old", "new"], rates=[0.4, 0.7], burn_in=40)))
    text = run("theory", "p.toml", "--patients", 20, "--out", "t.html")
    assert re.search(r"new +10\.0 +1\.6 +50\.0% +8\.0% +34\.3% to 65\.7%", text)
    page = " ".join(re.sub("<[^>]*>", " ", Path("t.html").read_text()).split())
    assert "20 50.0% (8.0%) 50.0% (8.0%) 200 " in page
    assert "Limit 33.3% 66.7%" in page
    late = run("theory", "p.toml", "--patients", 80, "--accrual", 1, "--delay", 500, "--json")
    assert late["at_size"]["mean"] == pytest.approx([40, 40])


@pytest.mark.parametrize("seed", [1037, 1169, 1198])
def test_late_responses_into_a_small_urn_are_followed(seed):
    """The first has uneven balls and a fixed delay; the others, strata with few patients."""
    population, trials = generated(seed), 20_000
    (mean, sd), (true_mean, true_sd, _) = (
        by_theory(population),
        by_simulation(population, trials, 0),
    )
    assert (np.abs(mean - true_mean) < 0.003 * true_mean + 3 * true_sd / trials**0.5).all()
    assert sd == pytest.approx(true_sd, rel=0.02 + 3 / (2 * trials) ** 0.5)
