"""Simulated trials follow the guidelines, and power means benefit. Tolerances are four errors."""

import pytest
from scipy.stats import norm

from randomizer import RefusedError, compare, load_protocol, simulate
from randomizer.inference.looks import Looks, planned_drift
from tests.making import protocol

FUTILITY = {"spending": "pocock", "alpha": 0.05, "looks": [0.4, 0.65], "futility": "pocock"}


def blocks(rates, **top):
    return protocol("permuted-blocks", len(rates), top, rates, block_sizes=[len(rates)])


def near(found, key, expected, place=None):
    value, error = getattr(found, key), found.standard_errors[key]
    if place is not None:
        value, error = value[place], error[place]
    return abs(value - expected) < 4 * error


def test_futility_boundaries_match_rpacts():
    made = load_protocol(blocks([0.5, 0.5], monitoring=FUTILITY | {"beta": 0.1}))
    plan = Looks(made, made.monitoring.looks, made.monitoring.looks)
    assert plan.edges == pytest.approx([1.9405, 2.0328, 1.9734], abs=0.001)
    assert plan.futility_edges[:2] == pytest.approx([0.5448, 1.0899], abs=0.001)


def test_at_the_designs_drift_futility_spends_beta():
    top = {"monitoring": FUTILITY | {"beta": 0.1}}
    lead = planned_drift(load_protocol(blocks([0.5, 0.5], **top))) / 1000**0.5
    planned, null = simulate(
        blocks([0.5 - lead / 2, 0.5 + lead / 2], **top), 2000, 1000, 0
    ).scenarios
    assert near(planned.stopping, "probability", 0.9)
    assert near(planned.stopping, "futility_by_look", 0.0523, 0)
    assert near(null.stopping, "futility_by_look", norm.cdf(0.5448), 0)
    assert near(null.stopping, "true_level", 0.05)
    assert null.stopping.probability < null.stopping.true_level


def test_futility_spends_no_more_when_failures_are_known_before_they_are_due():
    top = {"monitoring": FUTILITY | {"beta": 0.1}, "outcome_due_days": 28}
    lead = planned_drift(load_protocol(blocks([0.5, 0.5], **top))) / 1000**0.5
    delay = {"distribution": "fixed", "mean_days": {"success": 28, "failure": 2}}
    top["planning"] = {"patients_per_day": 12, "delay": delay}
    planned = simulate(blocks([0.5 - lead / 2, 0.5 + lead / 2], **top), 2000, 1000, 0).scenarios[0]
    assert near(planned.stopping, "futility_by_look", 0.0523, 0)


def test_a_harmful_arm_stops_the_trial_and_is_not_counted_as_power():
    made = blocks([0.8, 0.2], monitoring={"spending": "obrien-fleming", "looks": [0.5]})
    found = simulate(made, 300, 200, 0).scenarios[0]
    assert (found.power, found.power_harm, found.power_benefit) == (1, 1, 0)
    assert (found.stopping.harm_by_look, found.stopping.expected_size) == ([1, 0], 100)
    with pytest.raises(RefusedError, match="no arm's .* is better than that of the control, 'A'"):
        simulate(made, 300, power=0.8)


def test_a_size_allows_for_the_boundaries():
    """Five of Pocock's looks need about a fifth more patients than one."""
    looks = {"spending": "pocock", "looks": [0.2, 0.4, 0.6, 0.8]}
    once, often = (
        simulate(blocks([0.3, 0.5], **top), 3000, 20, 0, power=0.8).sample_size
        for top in ({}, {"monitoring": looks})
    )
    assert 1.1 < often.patients / once.patients < 1.35
    assert (once.with_boundaries, often.with_boundaries) == (False, True)


def test_a_size_is_found_for_rare_failures():
    made = protocol("complete", 2, rates=[0.996, 0.999])
    assert 7000 < simulate(made, 500, 20, 0, power=0.8).sample_size.patients < 10_000


def test_with_a_margin_the_size_is_for_non_inferiority(run):
    """The formula gives 2 × 2.8² × 2 × 0.21 / 0.15² = 293."""
    size = simulate(
        blocks([0.7, 0.7], analysis={"margin": 0.15}), 3000, 20, 0, power=0.8
    ).sample_size
    assert (size.aim, size.patients) == ("non_inferiority", pytest.approx(293, abs=25))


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


def test_non_inferiority_holds_its_level_at_high_rates(run):
    """A test with the interval's own variance rejects in 3.7%."""
    planned, behind, null = simulate(
        blocks([0.98, 0.98], analysis={"margin": 0.1}), 20_000, 200, 0
    ).scenarios
    assert (behind.name, behind.true_values) == ("at the margin", pytest.approx([0.98, 0.88]))
    assert (
        behind.power_non_inferiority < 0.025 + 2 * behind.standard_errors["power_non_inferiority"]
    )
    assert planned.power_non_inferiority == null.power_non_inferiority > 0.9


def test_simulated_early_deaths_raise_harm_before_the_survivors_are_due():
    plan = {"patients_per_day": 1, "delay": {"mean_days": {"success": 400, "failure": 2}}}
    top = {"monitoring": {"spending": "pocock", "looks": [0.2]}, "outcome_due_days": 400}
    found = simulate(blocks([0.95, 0.4], planning=plan, **top), 200, 200, 0).scenarios[0].stopping
    assert found.harm_by_look == [1, 0]
