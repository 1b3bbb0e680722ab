"""Targets and posteriors for numbers and times, against independent calculations."""

import numpy as np
import pytest
from scipy import integrate, stats

from randomizer import Trial, compute_theory, simulate
from randomizer.endpoints.hazards import Hazards
from randomizer.endpoints.means import Means
from tests.making import measuring, protocol

NUMBERS = {"A": [1, 2, 6], "B": [4, 9, 5, 14]}
TIMES = {"A": [(10, False), (30, False), (20, True)], "B": [(50, False), (70, True)]}


def next_chances(kind, better, rule, values, **design):
    top = {"endpoints": {"x": {"kind": kind, "better": better}}}
    trial = Trial.create(protocol(rule, len(values), top, **design), f"{better}.db")
    for arm, theirs in values.items():
        for number, value in enumerate(theirs):
            trial.enter(f"{arm}{number}", arm, "By hand")
            days, censored = value if kind == "time" else (value, False)
            trial.respond(f"{arm}{number}", days, censored=censored)
    return trial.status().strata[0].probabilities


def test_neymans_target_follows_the_sds():
    sds = np.array([np.std(values, ddof=1) for values in NUMBERS.values()])
    found = next_chances(
        "number", "lower", "doubly-adaptive-coin", NUMBERS, gamma=0, target="neyman"
    )
    assert found == pytest.approx(sds / sds.sum())


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_the_better_arm_gets_odds_of_e_to_the_effect_size(better, sign):
    a, b = next_chances("number", better, "doubly-adaptive-coin", NUMBERS, gamma=0, target="better")
    spread = np.mean([np.var(values, ddof=1) for values in NUMBERS.values()]) ** 0.5
    assert b / a == pytest.approx(np.exp(sign * 5 / spread))


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("target", ["better", "neyman"])
def test_a_times_targets_follow_the_mean_times(better, target):
    """There are 3 events in 180 days, so each arm is given half an event in 30 days."""
    a, b = next_chances("time", better, "doubly-adaptive-coin", TIMES, gamma=0, target=target)
    longer = (150 / 1.5) / (90 / 2.5)
    expected = longer * ((2.5 / 4) / (1.5 / 3)) ** 0.5
    if target == "better":
        expected = longer if better == "higher" else 1 / longer
    assert b / a == pytest.approx(expected)


def test_thompson_on_a_time_is_a_beta_tail():
    """For Gamma(a, b) hazards, b·λ over the sum of the two is Beta."""
    b_lower = stats.beta(1 + 2, 2 + 2).cdf((120 + 40) / (120 + 40 + 60 + 40))
    for better, expected in [("higher", b_lower), ("lower", 1 - b_lower)]:
        found = next_chances("time", better, "thompson", TIMES, prior=[2, 40])
        assert found[1] == pytest.approx(expected, abs=1e-6)


def test_thompson_on_a_number_waits_for_two_values_on_each_arm():
    assert next_chances("number", "lower", "thompson", NUMBERS | {"C": [0]}) == [1 / 3] * 3
    assert next_chances("number", "higher", "thompson", {"A": [3, 3], "B": [3, 3]}) == [0.5] * 2


def chance_largest(laws):
    """By adaptive quadrature over each one's quantiles."""

    def of(k):
        def others_below(u):
            return np.prod([law.cdf(laws[k].ppf(u)) for law in laws if law is not laws[k]])

        marks = [laws[k].cdf(law.ppf(u)) for law in laws for u in (0.01, 0.5, 0.99)]
        return integrate.quad(
            others_below, 0, 1, points=marks, epsabs=1e-7, limit=200, full_output=1
        )[0]

    return [of(k) for k in range(len(laws))]


@pytest.mark.parametrize(
    ("counts", "means", "sds"),
    [
        ([2, 2], [0, 1], [1, 3]),
        ([2, 3, 500], [5, 0, 1], [0.1, 4, 2]),
        ([8, 9, 30], [1e4, 1e4 + 1, 1e4], [1, 2, 3]),
        ([9, 5000, 40], [3e-9, 1e-9, 2e-9], [4e-9, 1e-9, 3e-9]),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_means_posterior_is_students_t(counts, means, sds, sign):
    n, mean, sd = np.array([counts, means, sds], dtype=float)
    moments = np.array([n, n * mean, (n - 1) * sd**2 + n * mean**2])[..., None]
    laws = [stats.t(*parts) for parts in zip(n - 1, sign * mean, sd / n**0.5, strict=True)]
    assert Means(sign).posterior(moments, None).chance_best()[:, 0] == pytest.approx(
        chance_largest(laws), abs=1e-5
    )


def test_a_hazards_posterior_is_gamma():
    events, days = np.array([0.0, 3, 900]), np.array([40.0, 500, 100_000])
    found = (
        Hazards(-1)
        .posterior(np.array([events + 5, events, days])[..., None], (0.5, 2))
        .chance_best()
    )
    laws = [stats.gamma(a + 0.5, scale=1 / (b + 2)) for a, b in zip(events, days, strict=True)]
    assert found[:, 0] == pytest.approx(chance_largest(laws), abs=1e-5)


def test_the_coin_on_a_number_meets_a_peers_figures():
    """grouprar 0.1.0, from 1,000 trials. Each may be off by three of its standard errors."""
    top = {"endpoints": {"x": {"kind": "number", "better": "higher"}}}
    top["planning"] = {"means": [13, 15], "sds": [4, 2.5]}
    made = protocol("doubly-adaptive-coin", 2, top, burn_in=20, target="neyman")
    found = simulate(made, 20_000, 88, seed=0).scenarios[0]
    assert found.share_mean[0] == pytest.approx(0.618, abs=3 * 0.051 / 1000**0.5)
    assert found.share_sd[0] == pytest.approx(0.051, abs=3 * 0.051 / 2000**0.5)
    assert found.power == pytest.approx(0.816, abs=3 * (0.816 * 0.184 / 1000) ** 0.5)


def test_neymans_variance_on_normal_values_is_hu_and_zhangs():
    """Var(N₁)/n = (v(1−v) + 2(1+γ)s)/(1+2γ), where s = v(1−v)/2 is the lower bound."""
    top = {"endpoints": {"x": {"kind": "number", "better": "higher"}}}
    top["planning"] = {"means": [13, 15], "sds": [4, 2.5]}
    theory, v = (
        compute_theory(protocol("doubly-adaptive-coin", 2, top, target="neyman"), 100),
        4 / 6.5,
    )
    assert (theory.limit[0], theory.lower_bound[0][0]) == pytest.approx((v, v * (1 - v) / 2))
    assert theory.allocation_covariance[0][0] == pytest.approx(4 * v * (1 - v) / 5)


def test_a_graded_urn_on_a_number_is_the_one_on_outcomes_with_those_scores():
    """Scores of 11/24 ± 1/6 and 3/8 ± 5/48, which have the planned means and SDs."""
    scores = {"good": [11 / 24 + 1 / 6, 3 / 8 + 5 / 48], "poor": [11 / 24 - 1 / 6, 3 / 8 - 5 / 48]}
    theirs = compute_theory(protocol("graded", 2, rates=[0.5, 0.5], scores=scores), 80)
    ours = compute_theory(measuring("score", rule="graded", arms=2), 80)
    assert ours.limit == pytest.approx([15 / 28, 13 / 28])
    assert ours.allocation_covariance[0] == pytest.approx(theirs.allocation_covariance[0])
    assert ours.exact.covariance[0] == pytest.approx(theirs.exact.covariance[0])
