"""Simulating numbers, times and associated endpoints. Tolerances are four standard errors."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from randomizer import ProtocolError, compare, compute_theory, load_protocol, simulate
from randomizer.designs import Design
from randomizer.inference.cells import Comparer
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import Cohort
from randomizer.simulation.patients import SimulatedPatients, generator
from tests.calibration import band_rates, measured, setting
from tests.making import measuring, toml


def near(result, key, expected):
    error = np.array(result.standard_errors[key], dtype=float)
    return (np.abs(np.subtract(getattr(result, key), expected)) <= 4 * error).all()


def run_batch(made, patients, size=4000):
    made = load_protocol(made)
    population, design = Population(made, made.planning, "planned", patients), Design(made)
    source, batch = SimulatedPatients(design, population, size, generator(0)), Batch(design, size)
    source.cohort = Cohort(len(population.truths), Comparer.of(made, patients), size, source.times)
    list(batch.run(source, patients))
    return batch, source.cohort


def test_the_power_on_a_number_is_the_t_tests():
    made = measuring("score", rule="permuted-blocks", arms=2, block_sizes=[2], plan={"sds": 6})
    made["endpoints"] = {"score": {"kind": "number", "better": "lower"}}
    planned, null = simulate(made, 8000, 60, 0).scenarios
    assert near(planned, "power", stats.nct(58, 4 / 6 * 15**0.5).sf(stats.t(58).ppf(0.975)))
    assert near(null, "type_one_error", 0.05)
    assert near(planned, "mean_value", 4)
    assert (planned.failure_rate, planned.true_values) == (None, [2, 6])


@pytest.mark.parametrize("association", [0, 0.5])
def test_values_in_a_range_have_the_stated_mean_and_sd(association):
    plan = {"means": [20, -18], "sds": [7, 5], "association": association}
    _, cohort = run_batch(measuring("score", "alive", arms=2, plan=plan), 10)
    for arm, (mean, sd) in enumerate([(20, 7), (-18, 5)]):
        values = cohort.numbers[0][cohort.arms == arm]
        assert abs(values.mean() - mean) < 4 * sd / len(values) ** 0.5
        assert abs(values.var() - sd**2) < 4 * ((values - mean) ** 2).std() / len(values) ** 0.5
        assert np.abs(values).max() <= 24


@pytest.mark.parametrize("other", ["alive", "function", "survival"])
def test_associated_endpoints_go_well_together(other):
    """A low score is good, as are a success, a high utility and a long time."""
    plan = {"association": 1, "means": [0, 0], "sds": 5}
    _, cohort = run_batch(measuring("score", other, arms=2, plan=plan), 1)
    score, later = cohort.numbers[:, cohort.arms == 0]
    assert (np.diff(later[np.argsort(score)]) <= 0).all()
    assert len(set(later)) > 1


def test_the_association_is_the_correlation_on_the_normal_scale():
    plan = {"association": 0.6, "follow_up_days": 1e6}
    _, cohort = run_batch(measuring("survival", "score", arms=2, plan=plan), 5)
    ranks = stats.spearmanr(*cohort.numbers[:, cohort.arms == 0]).statistic
    assert 2 * np.sin(np.pi * ranks / 6) == pytest.approx(-0.6, abs=4 * 0.7 / 10_000**0.5)


def test_the_trial_adapts_on_the_early_endpoint_and_is_judged_on_the_primary():
    plan = {"means": [-8, 8], "alive": {"success_rates": [0.2, 0.7]}}
    made = measuring("score", "alive", rule="graded", arms=2, plan=plan)
    found = simulate(made, 1000, 100, 0).scenarios[0]
    assert (found.share_mean[0] > 0.6, found.worse_arm_favoured > 0.95) == (True, True)
    assert near(found, "failure_rate", np.dot(found.share_mean, [0.8, 0.3]))
    assert found.power_by_endpoint["alive"] == found.power


def test_events_and_power_on_a_time_follow_the_formulas():
    """Schoenfeld's is itself approximate, and gets a point more."""
    plan = {"median_days": [200, 280], "patients_per_day": 1}
    made = measuring("survival", rule="permuted-blocks", arms=2, block_sizes=[2], plan=plan)
    planned, null = simulate(made, 3000, 300, 0).scenarios
    events = 150 * (2 - 0.5**2 - 0.5 ** (400 / 280))
    assert near(planned, "events", events)
    expected = stats.norm.cdf(np.log(1.4) * events**0.5 / 2 - 1.96)
    assert abs(planned.power - expected) < 4 * planned.standard_errors["power"] + 0.01
    assert near(null, "type_one_error", 0.05)


def test_follow_up_ends_so_long_after_the_last_patient():
    plan = {"median_days": [1e6] * 2, "patients_per_day": 0.5, "days_after_accrual": 10}
    _, cohort = run_batch(measuring("survival", arms=2, plan=plan), 21)
    first, last = np.median(cohort.numbers[0, -1]), cohort.numbers[0, 0].mean()
    assert (first, last) == (10, pytest.approx(10 + 20 * 2, abs=4 * 2 * (20 / 4000) ** 0.5))


def test_the_rule_knows_follow_up_only_as_of_each_patients_last_visit():
    plan = {"median_days": [1e6] * 2, "patients_per_day": 0.1, "visit_days": 30}
    batch, cohort = run_batch(measuring("survival", arms=2, plan=plan), 12, 50)
    visits = np.minimum((cohort.arrivals[-1] - cohort.arrivals) * 10, 400) // 30
    assert (batch.state.results[2].sum(axis=0) >= 30 * visits.sum(axis=0)).all()
    assert batch.state.results[2].sum() < 1.3 * 30 * visits.sum()
    batch.follow_up()
    assert batch.state.results[2].sum(axis=0) == pytest.approx(cohort.numbers[0].sum(axis=0))
    assert (batch.state.results[0].sum(axis=0) == 12).all()


@pytest.mark.parametrize("names", [("score",), ("survival",), ("score", "function")])
def test_boundaries_hold_their_level(names):
    monitoring = {"spending": "pocock", "looks": [0.3, 0.6]}
    monitoring |= {"events": 80} if names == ("survival",) else {}
    top = {"monitoring": monitoring, "max_patients": 160}
    made = measuring(*names, arms=2, top=top, plan={"patients_per_day": 0.2})
    null = simulate(made, 6000, 160, 0).scenarios[-1].stopping
    assert abs(null.true_level - 0.025) < 4 * null.standard_errors["probability"]
    assert min(null.by_look) > 0


def test_a_named_endpoint_is_known_when_it_is_due():
    made = measuring("score", rule="graded", arms=2, plan={"patients_per_day": 1})
    made["endpoints"] = {"score": made["endpoints"]["score"] | {"due_days": 1000}}
    assert compute_theory(made, 100).at_size.sd == pytest.approx([5, 5])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"means": [20, 0], "sds": 14}, "No values from -24 to 24 have that mean and an SD of 14"),
        ({"drift": {"kind": "linear", "change": 30}}, "drift and effects take the mean of arm 'A'"),
        ({"alive": {"missing_rates": 0.1}}, r"for 'alive'. Give .* under \[planning.alive\]"),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(plan, message):
    with pytest.raises(ProtocolError, match=message):
        simulate(measuring("score", "alive", arms=2, plan=plan), 10, 10)


@pytest.mark.parametrize(
    ("name", "heading", "column"),
    [("score", "Mean", "mean_B"), ("function", "Mean", "mean_B"), ("survival", "Events", "days_B")],
)
def test_each_kind_is_simulated_compared_and_written_out(run, name, heading, column):
    for rule in ("erade", "complete"):
        made = measuring(name, rule=rule, arms=2, top={"max_patients": 40})
        Path(f"{rule}.toml").write_text(toml(made))
    text = run("simulate", "erade.toml", "--trials", 50, "--out", "s.html", "--csv", "s.csv")
    assert load_protocol("erade.toml").directions[0] in " ".join(text.split())
    assert "fail" not in text
    assert float(next(csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines()))[column])
    assert heading in run(
        "compare", "erade.toml", "complete.toml", "--trials", 50, "--out", "c.html"
    )
    run("theory", "erade.toml", "--out", "t.html")
    with pytest.raises(ProtocolError, match="must have the first one's endpoints"):
        compare(["erade.toml", measuring("alive", arms=2)], 10)


def test_a_sample_size_is_found_for_a_number_in_any_unit():
    """64 on each arm, for half an SD."""
    made = measuring("score", arms=2, plan={"means": [1e-6, 0], "sds": 2e-6})
    made["max_patients"] = 100
    assert simulate(made, 4000, seed=0, power=0.8).sample_size.patients == pytest.approx(129, abs=9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_simulation_does_not_depend_on_the_unit(unit):
    def simulated(unit):
        made = measuring("score", rule="erade", plan={"means": [unit, unit, 0], "sds": unit})
        made["endpoints"] = {"score": {"kind": "number", "better": "lower"}}
        found = simulate(made | {"design": made["design"] | {"burn_in": 9}}, 300, 40, 0).scenarios[
            0
        ]
        return [found.power, found.type_one_error, found.worse_arm_favoured, *found.share_mean]

    assert simulated(unit) == pytest.approx(simulated(1))


VISITS = {"patients_per_day": 0.1, "visit_days": 200}


@pytest.mark.parametrize(
    ("population", "events", "bands"),
    [
        (measured("score", "graded", 40), {}, ["simulated", "corrected"]),
        (measured("survival", "erade", 40, plan=VISITS, burn_in=8), {}, ["simulated"]),
        (setting("wei", [0.2, 0.4], 50), {"lags": (22, 0)}, ["simulated", "corrected"]),
    ],
    ids=["a number", "a time in pieces", "one arm's outcomes come later"],
)
@pytest.mark.long(but_every=3)
def test_the_bands_cover_sound_trials(population, events, bands):
    found = band_rates(population, 150, 0, runs=300, **events)
    for band in bands:
        assert found[band][0].min() > 0.95 - 4 * (0.95 * 0.05 / 150) ** 0.5
        assert found[band][1].max() < 0.2
