"""Simulating and calibrating designs with decisions. Tolerances are four standard errors."""

import csv
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from randomizer import RefusedError, Trial, calibrate, compare, load_protocol, simulate
from randomizer.protocol.template import examples
from tests.decisions.designs import DESIGNS, DROPPING, gaps, thompson
from tests.decisions.following import error_rates
from tests.making import enrol, measuring, protocol, toml

CAPPED = DESIGNS["two arms, capped"][0]
SMALL = thompson(3, 60, 20, DROPPING, [0.2, 0.3, 0.7], min_probability=0.1)


@pytest.mark.parametrize("name", DESIGNS)
def test_it_agrees_with_an_independent_simulation(name):
    made, *expected = DESIGNS[name]
    trials = 400 if "lag" in name else 4000
    for found, theirs in zip(
        simulate(made, trials, seed=0, cores=1).scenarios, expected, strict=True
    ):
        assert np.abs(list(gaps(found.decisions, theirs, trials))).max() < 4


def test_a_trial_that_cannot_fail_stops_at_its_first_look_with_those_enrolled_by_then():
    late = {"planning": {"patients_per_day": 2, "delay": {"mean_days": 15}}}
    at_once, waiting = (
        simulate(thompson(2, 200, 40, DROPPING, [0, 1], top), 1000, seed=0).scenarios[0]
        for top in ({}, late)
    )
    assert (at_once.decisions.expected_patients, at_once.decisions.superiority_by_look[0]) == (
        40,
        1,
    )
    found = waiting.decisions
    assert abs(found.expected_patients - 70) < 4 * found.standard_errors["expected_patients"]
    assert (found.winner, found.wrong_winner, found.dropped) == ([0, 1], 0, [1, 0])
    assert (found.failures, waiting.bias) == (found.patients_by_arm[0], [0, 0])
    assert waiting.failure_rate == pytest.approx(waiting.share_mean[0])


@pytest.mark.parametrize(("against", "wrong"), [("all", [0, 1, 2]), ("control", [0])])
def test_of_two_equal_leaders_either_is_a_wrong_winner_only_among_all_arms(against, wrong):
    made = thompson(
        3, 90, 30, {"superiority": 0.9, "against": against}, [0.1, 0.8, 0.8], {"control": "A"}
    )
    found = simulate(made, 300, seed=0).scenarios[0].decisions
    assert found.superiority > 0.1
    assert found.wrong_winner == pytest.approx(sum(found.winner[arm] for arm in wrong))


def test_the_cores_do_not_change_the_result():
    one, two = (simulate(CAPPED, 5000, seed=3, cores=cores) for cores in (1, 2))
    assert one == two


def test_another_size_has_its_looks_in_proportion_and_a_size_can_be_found():
    assert simulate(SMALL, 5, 30, 0).scenarios[0].decisions.at == [10, 20, 30]
    size = simulate(CAPPED, 1500, seed=0, power=0.9).sample_size
    assert (size.aim, size.patients) == ("superiority", pytest.approx(150, abs=20))


def test_the_tables_and_rows_say_how_trials_end(run):
    Path("p.toml").write_text(toml(SMALL))
    words = ("simulate", "p.toml", "--trials", 200, "--seed", 1)
    text = " ".join(run(*words, "--csv", "t.csv", "--out", "s.html").split())
    planned, null = (x["decisions"] for x in run(*words, "--json")["scenarios"])
    assert f"Ends for superiority {planned['superiority']:.1%} (" in text
    assert f"C 70.0% {planned['winner'][2]:.1%} (" in text
    assert null["wrong_winner"] == null["superiority"]
    rows = list(csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines()))[:200]
    assert sum(row["winner"] == "C" for row in rows) == round(200 * planned["winner"][2])
    assert sum(row["look"] == "1" for row in rows) == round(200 * planned["superiority_by_look"][0])


def test_compare_follows_the_decisions_of_the_designs_that_have_them(run):
    Path("a.toml").write_text(toml(SMALL))
    Path("b.toml").write_text(toml(protocol("permuted-blocks")))
    deciding, fixed = compare(["a.toml", "b.toml"], 300, seed=0).designs
    found = deciding.scenarios[0]
    assert (found.power, fixed.scenarios[0].decisions) == (found.decisions.superiority, None)
    assert 1 / 3 < found.guessed_from_probabilities < 0.8
    text = " ".join(
        run("compare", "a.toml", "b.toml", "--trials", 300, "--seed", 0, "--out", "c.html").split()
    )
    assert f"C wins {found.decisions.winner[2]:.1%}" in text
    assert f" {found.decisions.failures:.1f} " in text.split("blocks")[0]


def test_calibration_finds_the_threshold_of_a_published_design(run):
    """That trial chose 0.986 for an error of 5%."""
    Path("p.toml").write_text(
        toml(CAPPED | {"decisions": CAPPED["decisions"] | {"superiority": 0.9}})
    )
    text = run("calibrate", "p.toml", "--trials", 6000, "--seed", 0)
    assert tomllib.loads(re.search(r"\[decisions]\n.*", text)[0]) == {
        "decisions": {"superiority": pytest.approx(0.986, abs=0.004)}
    }
    assert "Ran null: superiority = 0.9\n" in text
    assert "Warning: No scenario has a drift. With a large one" in " ".join(text.split())


def test_it_holds_the_error_in_the_worst_null_and_keeps_the_thresholds_in_step():
    decisions = {"superiority": [1, 0.999, 0.99], "inferiority": [0, 0.001, 0.01]}
    made = thompson(2, 120, 40, decisions, [0.2, 0.5], min_probability=0.1)
    made["scenarios"] = [{"name": "later is better", "drift": {"kind": "linear", "change": 0.4}}]
    found = calibrate(made, 0.1, 3000, 0)
    steady, drifting = found.nulls
    assert (drifting.scenario, found.unplanned_drifts) == ("later is better, null", ())
    assert steady.chance < drifting.chance == found.type_one_error
    assert found.type_one_error == pytest.approx(0.1, abs=4 * 2**0.5 * found.standard_error)
    high, low = found.values["superiority"], found.values["inferiority"]
    assert (np.add(high, low).tolist(), low[0], low[2] / low[1]) == (
        [1] * 3,
        0,
        pytest.approx(10, 0.01),
    )
    again = simulate(
        made | {"decisions": made["decisions"] | tomllib.loads(found.lines)["decisions"]},
        3000,
        seed=1,
    )
    assert again.scenarios[-1].decisions.superiority == pytest.approx(steady.chance)


def test_it_finds_the_nominal_level_of_a_boundary():
    """Five of Pocock's looks reject in 4.0% of these trials, at a nominal 2.5%."""
    top = {"monitoring": {"spending": "pocock", "looks": [0.2, 0.4, 0.6, 0.8]}, "max_patients": 100}
    found = calibrate(protocol("wei", 2, top, [0.8, 0.8]), seed=0, trials=8000)
    assert (found.target, found.lines.splitlines()[0]) == (0.025, "[monitoring]")
    assert 0.008 < found.values["alpha"] < 0.022
    assert found.type_one_error == pytest.approx(0.025, abs=4 * 2**0.5 * found.standard_error)


@pytest.mark.parametrize(
    ("name", "margin", "behind"), [("score", 3, 5), ("survival", 1.5, 200), ("function", 0.1, 0.32)]
)
def test_the_null_of_non_inferiority_is_at_the_margin(name, margin, behind):
    made = measuring(name, arms=2, top={"analysis": {"margin": margin}})
    found = simulate(made, 10, 20, 0).scenarios[1]
    assert (found.name, found.true_values[1]) == ("at the margin", pytest.approx(behind))


@pytest.mark.parametrize(
    ("made", "keys", "message"),
    [
        (protocol(rates=[0.5] * 3), {}, "nothing to calibrate"),
        (SMALL, {"alpha": 5}, "below 0.5"),
        (SMALL, {"alpha": 0.001, "trials": 100}, "needs 20,000 trials"),
        (
            thompson(2, 60, 20, {"superiority": 0.99, "inferiority": 0.2}, [0.5] * 2),
            {"trials": 500},
            "Inferiority can",
        ),
    ],
)
def test_a_calibration_that_cannot_be_is_refused(made, keys, message):
    with pytest.raises(RefusedError, match=message):
        calibrate(made, seed=0, **keys)


@pytest.mark.usefixtures("few_runs")
@pytest.mark.parametrize("name", examples())
@pytest.mark.long(but_every=6)
def test_each_example_is_created_simulated_and_reported_on(run, name):
    assert name in run("init", "--example", "list")
    run("init", "--example", name)
    assert (
        load_protocol("protocol.toml").name,
        run("create", "protocol.toml", "--json")["warnings"],
    ) == (name, [])
    planned = run(
        "simulate", "protocol.toml", "--trials", 100, "--seed", 0, "--out", "s.html", "--json"
    )["scenarios"][0]
    assert (planned["power_non_inferiority"] or planned["power_benefit"]) > 0.4
    trial = enrol(Trial.open(), 40, rates=(0.3, 0.5, 0.7, 0.5), lag=2)
    if trial.status().looks:
        run("look", "--final")
    assert run("report", "--out", "r.html", "--json")["audit_ok"]


def test_an_unknown_example_is_refused_with_the_names(run):
    assert "a-time" in run("init", "--example", "survival", status=1)
    assert not Path("protocol.toml").exists()


@pytest.mark.long
def test_the_band_and_the_reruns_hold_their_levels_in_trials_that_drop_arms():
    made = thompson(3, 90, 30, {"superiority": 0.999, "inferiority": 0.08}, [0.4] * 3, power=0.5)
    covered, alarm, rejected = error_rates(made, 150, 0, runs=600)
    assert max(1 - covered, alarm, rejected) < 0.05 + 4 * (0.05 * 0.95 / 150) ** 0.5
