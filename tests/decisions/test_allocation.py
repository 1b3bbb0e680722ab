"""Caps, control shares, Thompson's weights, and probabilities that change only at looks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from randomizer import Trial
from randomizer.designs.safeguards import between
from tests.making import measuring
from tests.reports.pages import add, give

RESULTS = {"A": (4, 10), "B": (9, 20), "C": (8, 10)}
LAWS = [stats.beta(won + 1, n - won + 1) for won, n in RESULTS.values()]
X = (np.arange(20_000) + 0.5) / 20_000


def best(laws):
    below = np.array([law.cdf(X) for law in laws])
    return np.array(
        [(law.pdf(X) * np.delete(below, k, 0).prod(0)).mean() for k, law in enumerate(laws)]
    )


def next_chances(trial):
    return np.array(trial.status().strata[0].probabilities)


def in_proportion(weights):
    return pytest.approx(np.divide(weights, np.sum(weights)), abs=1e-5)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=7), st.floats(0, 1), st.floats(0, 1))
def test_a_floor_and_a_cap_scale_the_other_arms_by_one_factor(weights, low, high):
    arms, weights = len(weights), np.add(weights, 1e-6)
    weights, floor, cap = weights / weights.sum(), 0.999 * low / arms, 1.001 / arms + high / 2
    factor = optimize.brentq(lambda x: np.clip(np.exp(x) * weights, floor, cap).sum() - 1, -30, 30)
    found = between(weights[:, None], floor, cap, (True,) * arms)[:, 0]
    assert found == pytest.approx(np.clip(np.exp(factor) * weights, floor, cap), abs=1e-7)


def test_a_cap_gives_way_when_too_few_arms_are_left_for_it(create):
    trial = add(create("thompson", max_probability=0.4), **RESULTS)
    assert next_chances(trial).max() == pytest.approx(0.4)
    trial.drop_arm("A", "Supply")
    assert next_chances(trial) == pytest.approx([0, 0.5, 0.5])


@pytest.mark.parametrize(
    ("keys", "weights"),
    [
        ({"weights": "mean"}, [law.mean() for law in LAWS]),
        ({"weights": "information"}, np.sqrt(best(LAWS) * [x.var() for x in LAWS] / [11, 21, 11])),
        ({"power": "n/2N"}, best(LAWS) ** (40 / 200)),
        ({"control_share": "sqrt"}, [2**0.5 / 2, *best(LAWS[1:])]),
        ({"control_share": "match"}, [best(LAWS[1:]).max(), *best(LAWS[1:])]),
        (
            {"prior": [[1, 1], [21, 1], [1, 5]]},
            best([LAWS[0], stats.beta(30, 12), stats.beta(9, 7)]),
        ),
    ],
)
def test_thompsons_keys_follow_their_formulas(create, keys, weights):
    trial = add(create("thompson", top={"control": "A", "max_patients": 100}, **keys), **RESULTS)
    trial.raise_size(500, "It leaves N alone")
    assert next_chances(trial) == in_proportion(weights)


def test_a_dropped_arm_takes_its_prior_with_it_and_the_control_gets_more(create):
    keys = {"prior": [[1, 1], [50, 1], [1, 1], [3, 1]], "control_share": "sqrt"}
    trial = create("thompson", 4, {"control": "A"}, **keys)
    trial.drop_arm("B", "Supply")
    assert next_chances(trial) == in_proportion([2**0.5 / 2, 0, 0.25, 0.75])


def test_weights_by_the_mean_favour_the_better_arm_whichever_way_that_is():
    score = Trial.create(measuring("score", rule="thompson", arms=2, weights="mean"), "a.db")
    assert next_chances(give(score, A=[10, 14], B=[-10, -14])) == in_proportion([12, 36])
    time = measuring("survival", rule="thompson", arms=2, weights="mean", prior=[1, 10])
    assert next_chances(give(Trial.create(time), A=[10], B=[50])) == in_proportion([20, 60])


def test_probabilities_keep_to_the_last_looks_data_even_when_an_arm_is_dropped_later(create):
    top = {"decisions": {"at": [40, 80], "superiority": 0.999}}
    trial = add(create("thompson", top=top, update_at_looks=True), **RESULTS)
    assert next_chances(trial) == in_proportion([1, 1, 1])
    trial.look()
    assert next_chances(add(trial, B=(9, 9))) == in_proportion(best(LAWS))
    trial.drop_arm("C", "Supply")
    assert next_chances(trial) == in_proportion([*best(LAWS[:2]), 0])
    trial.assign("N")
    assert trial.audit().findings == ()


def test_an_urn_can_change_at_the_looks_of_a_boundary(create):
    top = {"monitoring": {"spending": "pocock", "looks": [0.5]}, "max_patients": 40}
    trial = add(create("wei", 2, top, update_at_looks=True), A=(6, 6), B=(2, 2))
    assert next_chances(trial) == in_proportion([1, 1])
    trial.look()
    assert next_chances(add(trial, B=(5, 5))) == in_proportion([7, 3])
