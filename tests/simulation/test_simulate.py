import csv
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pypdf
import pytest

from randomizer import RandomizerError, compute_theory, simulate
from randomizer.simulation import chunks
from randomizer.simulation.batch import Batch
from tests.making import GRADED, protocol, toml

LEVELS = {"cured": [0.4, 0.2], "improved": [0.3, 0.3], "failed": [0.3, 0.5]}


def agrees(result, key, expected, slack=0.0, wider=1.0):
    """Within four standard errors, widened for an expected value that has an error of its own."""
    error = np.array(result.standard_errors[key]) * wider
    return (np.abs(np.array(getattr(result, key)) - expected) <= 4 * error + slack).all()


@pytest.mark.parametrize(
    ("made", "drift"),
    [
        (protocol("play-the-winner", 2, rates=[0.9, 0.8]), None),
        (protocol(rates=[0.7, 0.5, 0.3], burn_in=12), None),
        (protocol(rates=[0.7, 0.5, 0.3]), {"kind": "linear", "change": [-0.5, 0, 0.5]}),
        (protocol(rates=[0.7, 0.5, 0.3]), {"kind": "step", "change": [-0.5, 0, 0.5], "at": 0.2}),
        (protocol("graded", 2, rates=LEVELS, **GRADED), {"kind": "converging", "change": [0.5, 0]}),
    ],
)
def test_simulated_moments_agree_with_the_exact_ones(made, drift):
    exact = compute_theory(made, 60, conditions={"drift": drift}).exact
    found = simulate(made, 20_000, 60, 1, conditions={"drift": drift}).scenarios[0]
    assert agrees(found, "share_mean", np.array(exact.mean) / 60)
    assert agrees(found, "share_sd", np.sqrt(np.diag(exact.covariance)) / 60)


# Measured with the R packages grouprar and RARtrials, on 2,000 trials each.
R_ROWS = [
    ({"rule": "play-the-winner"}, 100, [0.649, 0.351], [0.083] * 2, 0.405, 0.84),
    ({"rule": "wei"}, 200, [0.465, 0.310, 0.225], [0.081, 0.067, 0.047], 0.452, 0.99),
    ({"rule": "bai-hu-shen"}, 200, [0.506, 0.304, 0.190], [0.087, 0.077, 0.059], 0.436, 0.99),
    ({"rule": "drop-the-loser"}, 100, [0.645, 0.355], [0.048] * 2, 0.408, 0.85),
    (
        {"rule": "doubly-adaptive-coin", "burn_in": 20},
        200,
        [0.570, 0.430],
        [0.025] * 2,
        0.428,
        0.99,
    ),
]


@pytest.mark.parametrize(("design", "n", "mean", "sd", "failures", "power"), R_ROWS)
def test_the_r_packages_figures_are_met(design, n, mean, sd, failures, power):
    made = protocol(
        arms=len(mean), rates=[0.7, 0.4] if len(mean) == 2 else [0.7, 0.5, 0.3], **design
    )
    found, wider = simulate(made, 20_000, n, 1).scenarios[0], np.sqrt(1 + 20_000 / 2000)
    for key, value in [("share_mean", mean), ("share_sd", sd), ("failure_rate", failures)]:
        assert agrees(found, key, value, 0.0005, wider), key
    assert agrees(found, "power", power, 0.005, wider)


def test_a_tiny_delay_does_not_hold_a_response_back_a_patient():
    delay = {"patients_per_day": 1, "delay": {"mean_days": 1e-6}}
    found = simulate(protocol("wei", 2, rates=[0.0, 1.0]), 20_000, 2, 1, conditions=delay)
    assert agrees(found.scenarios[0], "share_mean", [(1 / 2 + 1 / 3) / 2, (1 / 2 + 2 / 3) / 2])


@pytest.mark.parametrize(
    ("distribution", "in_time"),
    [("fixed", np.exp(-2)), ("exponential", 1 / 3), ("uniform", (1 - np.exp(-4)) / 4)],
)
def test_delays_follow_their_distribution_and_outcome(distribution, in_time):
    """A's failure is known at once, and B's success before the next patient with `in_time`."""
    delay = {"distribution": distribution, "mean_days": {"success": 4, "failure": 0}}
    conditions = {"patients_per_day": 0.5, "delay": delay}
    found = simulate(protocol("wei", 2, rates=[0.0, 1.0]), 100_000, 2, 1, conditions=conditions)
    share = (1 / 2 + 1 / 2 + (1 + in_time) / 12) / 2
    assert agrees(found.scenarios[0], "share_mean", [1 - share, share])


def test_missing_outcomes_feed_no_urn_and_still_count_as_failures():
    made = protocol("wei", 2, rates=[0.0, 1.0])
    found = simulate(made, 5000, 30, 1, conditions={"missing_rates": 1}).scenarios[0]
    assert agrees(found, "share_mean", 0.5)
    assert agrees(found, "failure_rate", 0.5)
    assert (found.power, found.bias) == (0, [None, None])


def test_figures_match_their_closed_forms_while_the_urn_cannot_adapt():
    made = protocol("wei", 2, rates=[0.2, 0.6], initial_balls=[1e6, 1e6])
    planned, null = simulate(made, 40_000, 3, 1).scenarios
    for key, value in [("empty_arm", 1 / 4), ("smallest_arm", 3 / 4), ("worse_arm_favoured", 0.5)]:
        assert agrees(planned, key, value), key
    assert agrees(planned, "bias", 0)
    assert agrees(planned, "failures_saved", 0)
    assert planned.share_quantiles["0.25"] == [1 / 3, 1 / 3]
    assert planned.standard_errors["empty_arm"] == pytest.approx((3 / 16 / 40_000) ** 0.5, 0.02)
    assert (null.success_rates, null.worse_arm_favoured) == ([0.2, 0.2], None)


def test_the_z_test_is_liberal_under_drift():
    drift = {"drift": {"kind": "linear", "change": 0.6}}
    found = simulate(protocol("wei", 2, rates=[0.2, 0.2]), 40_000, 200, 1, conditions=drift)
    assert agrees(found.scenarios[0], "type_one_error", 0.065, 0.0005, np.sqrt(2))


def test_the_sample_size_is_near_the_textbook_one_for_a_coin():
    made = protocol("wei", 2, rates=[0.3, 0.5], initial_balls=[1e6, 1e6])
    size = simulate(made, 4000, 10, 1, power=0.8).sample_size
    # The formula gives 93 an arm. One standard error of the power is worth 3 patients.
    assert abs(size.patients - 186) <= 12
    assert size.power_with_one_fewer < 0.8 <= size.power


def test_one_core_and_two_give_the_same_result():
    made = protocol("bai-hu-shen", rates=[0.7, 0.5, 0.3])
    assert simulate(made, 6000, 20, 5, cores=1) == simulate(made, 6000, 20, 5, cores=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trials": 0}, "number of trials"),
        ({"patients": -3}, "number of patients"),
        ({"seed": -1}, "seed"),
        ({"power": 1.0}, "power must be"),
        ({"power": 0.8, "conditions": {"success_rates": [0.5, 0.5]}}, "no arm's success rate"),
        ({"conditions": {"success_rates": [0.5]}}, "success_rates: expected 2 values"),
        ({"conditions": {"drift": {"kind": "step", "change": 0.6}}}, "arm 'B' to 1.1"),
        ({"conditions": {"delay": {"mean_days": 3}}}, "needs patients_per_day"),
        ({"out": "report.docx"}, "End it in .html"),
    ],
)
def test_impossible_requests_are_refused_by_name(keys, message):
    with pytest.raises(RandomizerError, match=message):
        simulate(protocol("wei", 2, rates=[0.3, 0.5]), **{"trials": 10, "patients": 10, **keys})


def test_the_commands_write_a_report_and_a_row_for_each_trial(run):
    top = {"scenarios": [{"name": "=1+1", "missing_rates": 0.2}]}
    Path("p.toml").write_text(toml(protocol("wei", 2, top, [0.3, 0.5])))
    assert "At this size, exactly" in run("theory", "p.toml", "--patients", 50)
    assert run("theory", "p.toml", "--patients", 9, "--rates", "0.9,0.9", "--json")["tau"] == 0.8
    options = ["--trials", 50, "--patients", 40, "--seed", 7, "--rates", "0.1,0.9"]
    found = run("simulate", "p.toml", *options, "--out", "s.pdf", "--csv", "s.csv", "--json")
    assert [s["name"] for s in found["scenarios"]] == ["planned", "=1+1", "rates 0.1,0.9", "null"]
    rows = list(csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines()))
    share = np.mean([int(row["patients_A"]) for row in rows[:50]]) / 40
    assert share == pytest.approx(found["scenarios"][0]["share_mean"][0])
    assert (len(rows), rows[50]["scenario"]) == (200, "'=1+1")
    text = " ".join(page.extract_text() for page in pypdf.PdfReader("s.pdf").pages)
    assert "Seed 7" in text
    assert "Theory beside simulation" in text


@pytest.mark.parametrize("rule", ["bai-hu-shen", "wei"])
def test_the_shortcuts_for_a_plain_urn_change_no_trial(rule, monkeypatch):
    top = {"planning": {"missing_rates": 0.1}}
    made = protocol(rule, top=top, rates=[0.7, 0.5, 0.3], burn_in=6, min_probability=0.2)
    simulate(made, 5100, 20, 0, csv="fast.csv")
    monkeypatch.setattr(chunks, "_TOGETHER", 1)
    monkeypatch.setattr(Batch, "counting_in_integers", lambda *_: nullcontext())
    simulate(made, 5100, 20, 0, csv="plain.csv")
    assert Path("fast.csv").read_bytes() == Path("plain.csv").read_bytes()
