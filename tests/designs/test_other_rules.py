"""Each rule against an enumeration, a closed form or an independent calculation."""

import itertools
import random
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from randomizer import ProtocolError, compare, compute_theory, load_protocol, simulate
from randomizer.designs import Design
from randomizer.endpoints.rates import Beta
from tests.designs.test_urns import play
from tests.making import FACTORS, enrol, protocol, toml


def next_chances(made, *responses, **factors):
    design, state, _ = play(made, *responses)
    return design.probabilities(state, design.levels(factors))[:, 0]


@pytest.mark.parametrize(
    ("design", "share", "variance", "bound"),
    [
        ({"rule": "drop-the-loser"}, 2 / 3, 0.2716, 0.2716),
        ({"rule": "erade"}, 0.5695, 0.06367, 0.06367),
        ({"rule": "doubly-adaptive-coin"}, 0.5695, 0.12543, 0.06367),
        ({"rule": "play-the-winner"}, 2 / 3, 8 / 9, 0.2716),
        ({"rule": "complete", "ratio": [1, 3]}, 1 / 4, 3 / 16, 0),
    ],
)
def test_limits_and_lower_bounds_are_the_published_ones(design, share, variance, bound):
    theory = compute_theory(protocol(arms=2, rates=[0.7, 0.4], **design), 9)
    found = (theory.limit[0], theory.allocation_covariance[0][0], theory.lower_bound[0][0])
    assert found == pytest.approx((share, variance, bound), rel=1e-4, abs=1e-9)


def draws_from(balls, depth=14):
    """Drop-the-loser as its author runs it: the chance of each number of immigrations and arm."""
    reach = Fraction(1)
    for j in range(depth):
        total = 1 + sum(balls) + j * len(balls)
        yield from ((j, k, reach * (count + j) / total) for k, count in enumerate(balls))
        reach /= total


@pytest.mark.parametrize("balls", [(0, 0), (1, 1), (0, 3, 1), (70, 2, 0)])
def test_drop_the_loser_is_the_urn_with_its_immigration_ball(balls):
    design, size = Design(load_protocol(protocol("drop-the-loser", len(balls)))), 100_000
    for arm in range(len(balls)):
        state, law = design.start(size), {j: p for j, k, p in draws_from(balls) if k == arm}
        state.balls[...] = np.array(balls)[:, None]
        overall = float(sum(law.values()))
        assert design.probabilities(state, design.levels({}))[arm, 0] == pytest.approx(overall)
        design.assign(state, np.full(size, arm), (np.arange(size) + 0.5) / size, design.levels({}))
        added = state.balls - np.array(balls)[:, None] + (np.arange(len(balls)) == arm)[:, None]
        assert (added == added[0]).all()
        found = np.bincount(added[0].astype(int), minlength=14) / size
        assert_allclose(found, [float(p) / overall for p in law.values()], atol=1.1 / size)


def test_drop_the_loser_keeps_a_ball_out_until_a_success(create):
    trial = create("drop-the-loser", 2, initial_balls=[1000, 1000])
    enrol(trial, 2, lag=2)
    totals = [sum(trial.status().strata[0].balls)]
    for patient, outcome in [("P1", "failure"), ("P2", "success")]:
        trial.respond(patient, outcome)
        totals.append(sum(trial.status().strata[0].balls))
    assert totals == [1998, 1998, 1999]


SEQUENCE = [("A", "success"), ("A", "success"), ("A", "failure"), ("B", "failure")]
"""The estimates are 5/8 and 1/4, and the shares 3/4 and 1/4."""
TARGETS = {
    "urn": (8 / 3) / (8 / 3 + 4 / 3),
    "neyman": 15**0.5 / (15**0.5 + 12**0.5),
    "rsihr": 2.5**0.5 / (2.5**0.5 + 1),
}


@pytest.mark.parametrize(("target", "rho"), TARGETS.items())
def test_the_coin_and_erade_match_their_formulas(target, rho):
    up, down = rho * (rho / 0.75) ** 2, (1 - rho) * ((1 - rho) / 0.25) ** 2
    coin = next_chances(protocol("doubly-adaptive-coin", 2, target=target), *SEQUENCE)
    assert coin[0] == pytest.approx(up / (up + down))
    erade = next_chances(protocol("erade", 2, target=target, alpha=0.4), *SEQUENCE)
    assert_allclose(erade, [0.4 * rho, 1 - 0.4 * rho])


def test_the_coin_fills_an_empty_arm_first():
    assert next_chances(protocol("doubly-adaptive-coin"), *SEQUENCE).tolist() == [0, 0, 1]


@pytest.mark.parametrize("seed", range(12))
def test_thompsons_quadrature_agrees_with_adaptive_integration(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 3, 30, 1000, 100_000], 2 + seed % 4)
    successes, prior = rng.binomial(sizes, rng.choice([0, 0.05, 0.5, 1])), rng.choice([0.5, 1])
    a, b = successes + prior, sizes - successes + prior

    def best(k):
        def others_below(u):
            return np.delete(stats.beta.cdf(stats.beta.ppf(u, a[k], b[k]), a, b), k).prod()

        steps = stats.beta.cdf(stats.beta.ppf([[1e-6], [0.5], [1 - 1e-6]], a, b), a[k], b[k])
        return integrate.quad(
            others_below, 0, 1, points=np.unique(steps.round(7)), limit=200, epsabs=1e-7
        )[0]

    assert_allclose(
        Beta(np.array([a, b])[..., None], 1).chance_best()[:, 0],
        [*map(best, range(len(a)))],
        atol=1e-5,
    )


def test_thompson_tempers_the_probability_of_being_best():
    # Beta(2, 1) beats Beta(1, 2) five times in six.
    found = next_chances(protocol("thompson", 2, power=0.5), ("A", "success"), ("B", "failure"))
    assert found[0] == pytest.approx(5**0.5 / (5**0.5 + 1), abs=1e-5)


def test_unequal_ratios_are_realised(create):
    found = simulate(protocol("complete", rates=[0.5] * 3, ratio=[1, 2, 5]), 4000, 50, 1).scenarios[
        0
    ]
    error = 4 * np.array(found.standard_errors["share_mean"])
    assert (np.abs(found.share_mean - np.array([1, 2, 5]) / 8) < error).all()
    history = enrol(create("permuted-blocks", ratio=[1, 2, 5], block_sizes=[8]), 48).history()
    for start in range(0, 48, 8):
        assert Counter(r.arm for r in history[start : start + 8]) == {"A": 1, "B": 2, "C": 5}


def test_blocks_of_random_size_match_an_enumeration():
    """With sizes 2 and 4, the first two patients share an arm only in a block of 4, 1 time in 3."""
    made = protocol("permuted-blocks", 2, rates=[0.5] * 2, block_sizes=[2, 4])
    found = simulate(made, 40_000, 2, 1).scenarios[0]
    assert abs(found.empty_arm - 1 / 6) < 4 * found.standard_errors["empty_arm"]


def test_minimization_matches_pocock_and_simons_own_steps():
    made, chance, so_far = protocol("minimization", top=FACTORS), random.Random(0), []
    for _ in range(40):
        new = {name: chance.choice(levels) for name, levels in FACTORS["factors"].items()}
        imbalance = dict.fromkeys("ABC", 0)
        for arm, factor in itertools.product("ABC", new):
            alike = [other for other, _, levels in so_far if levels[factor] == new[factor]] + [arm]
            imbalance[arm] += np.ptp([alike.count(other) for other in "ABC"])
        firsts = Counter(min(order, key=imbalance.get) for order in itertools.permutations("ABC"))
        expected = [0.1 + 0.7 * firsts[arm] / 6 for arm in "ABC"]
        assert_allclose(next_chances(made, *so_far, **new), expected)
        so_far.append((chance.choice("ABC"), "success", new))


def test_a_fixed_control_share_leaves_the_rule_the_rest_above_the_floor():
    made = protocol(top={"control": "B"}, initial_balls=[9, 50, 1], control_share=0.4)
    assert_allclose(next_chances(made), [0.54, 0.4, 0.06])
    made["design"]["min_probability"] = 0.1
    assert_allclose(next_chances(made), [0.5, 0.4, 0.1])


def test_probabilities_are_updated_only_every_so_many_patients():
    chances = play(protocol("wei", 2, update_every=3), *[("A", "success")] * 7)[2]
    assert chances == pytest.approx([1 / 2] * 3 + [4 / 5] * 3 + [7 / 8])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"rule": "complete", "burn_in": 6}, "does not take this key"),
        ({"rule": "permuted-blocks", "block_sizes": [4]}, "multiples of 3"),
        ({"rule": "minimization"}, "needs a factor"),
        ({"rule": "drop-the-loser", "initial_balls": [1, 1, 0.5]}, "whole numbers"),
        ({"rule": "erade", "target": "best"}, "'urn', 'neyman', 'rsihr' or 'better'"),
        ({"control_share": 0.4}, "needs the key `control`"),
        ({"control_share": 0.8, "min_probability": 0.2}, "below min_probability"),
    ],
)
def test_settings_that_do_not_fit_the_rule_are_refused(design, message):
    with pytest.raises(ProtocolError, match=message):
        load_protocol(protocol(**design))


def test_compare_runs_every_design_on_the_first_ones_scenarios(run):
    designs = [
        protocol("complete", 2, rates=[0.3, 0.6]),
        protocol("permuted-blocks", 2, block_sizes=[4]),
    ]
    for number, made in enumerate(designs):
        Path(f"{number}.toml").write_text(toml(made))
    words = ["compare", "0.toml", "1.toml", "--patients", 40, "--trials", 2000, "--seed", 1]
    coin, blocks = run(*words, "--out", "c.html", "--json")["designs"]
    *steady, drifting = (one["success_rates"] for one in blocks["scenarios"])
    assert steady == [pytest.approx([0.3, 0.6]), pytest.approx([0.3, 0.3])]
    assert drifting in (pytest.approx([0.45, 0.45]), pytest.approx([0.15, 0.15]))
    assert coin["scenarios"][0]["guessed_from_counts"] == pytest.approx(0.5)
    # Blackwell and Hodges: in blocks of four the arm that is behind is right 17 times in 24.
    found = blocks["scenarios"][0]
    for key in ("guessed_from_counts", "guessed_from_probabilities"):
        assert abs(found[key] - 17 / 24) < 4 * found["standard_errors"][key]
    assert "Type I error with drift" in Path("c.html").read_text()
    assert "permuted-blocks" in run(*words)
    with pytest.raises(ProtocolError, match="first one's arms"):
        compare([designs[0], protocol()])
