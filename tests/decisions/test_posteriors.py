"""Posterior probabilities against SciPy, and the predictive one against enumeration."""

import numpy as np
import pytest
from scipy import stats

from randomizer.endpoints.hazards import Hazards
from randomizer.endpoints.means import Means
from randomizer.endpoints.rates import Beta, Rates
from tests.reports.pages import add

LEVELS = (np.arange(40_000) + 0.5) / 40_000


def rates(counts, prior):
    laws = [stats.beta(won + prior[0], lost + prior[1]) for won, lost in counts]
    return Rates(1).posterior(np.array(counts, float).T[..., None], prior), laws


def means(sign, *sizes):
    values = [np.random.default_rng(n).normal(size=n) for n in sizes]
    moments = np.array([[len(x), x.sum(), x @ x] for x in values]).T[..., None]
    laws = [stats.t(len(x) - 1, sign * x.mean(), stats.sem(x)) for x in values]
    return Means(sign).posterior(moments, None), laws


def times(counts):
    """Shorter is better, so the merit is the log hazard."""
    moments = np.array([[events, events, days] for events, days in counts], float).T[..., None]
    laws = [stats.loggamma(events + 0.5, -np.log(days + 9)) for events, days in counts]
    return Hazards(-1).posterior(moments, (0.5, 9)), laws


CASES = {
    "rates": (rates([(60, 40), (66, 35), (300, 190)], (1, 1)), 0.08),
    "no successes": (rates([(0, 12), (0, 400)], (0.5, 0.5)), 0.01),
    "no failures": (rates([(9, 0), (4000, 0), (0, 0)], (0.5, 0.5)), 0.3),
    "means": (means(-1, 30, 200, 12), 0.5),
    "few values": (means(1, 2, 3, 5000), 2),
    "times": (times([(40, 4000), (0, 100), (900, 80_000)]), 0.4),
}


@pytest.mark.parametrize("case", CASES)
def test_probabilities_with_a_margin_agree_with_scipy(case):
    (posterior, laws), margin = CASES[case]
    within = 0
    for worst in laws:
        x = worst.ppf(LEVELS)
        others = [law.cdf(x + margin) - law.cdf(x) for law in laws if law is not worst]
        within += np.prod(others, axis=0).mean()
    ahead = laws[1].sf(laws[0].ppf(LEVELS) + margin).mean()
    assert posterior.chance_within(margin)[0] == pytest.approx(within, abs=3e-5)
    assert posterior.of([0, 1]).chance_ahead(margin)[0] == pytest.approx(ahead, abs=3e-5)


def test_trials_of_one_batch_get_what_each_would_alone():
    counts = np.random.default_rng(0).integers(0, 9, (2, 3, 300)) + 0.5
    together = Beta(counts, 1)
    for b in (0, 127, 128, 299):
        alone = Beta(counts[..., [b]], 1)
        assert together.chance_within(0.3)[b] == pytest.approx(alone.chance_within(0.3)[0])
        assert together.chance_best()[:, b] == pytest.approx(alone.chance_best()[:, 0])


def test_a_prior_on_a_number_counts_as_earlier_patients():
    earlier, values = np.array([1.0, 2, 6]), np.array([4.0, 9])

    def moments(x):
        return np.array([len(x), x.sum(), x @ x])[:, None, None]

    found = Means(1).posterior(moments(values), (3, earlier.mean(), earlier.std(ddof=1)))
    assert found.parameters == pytest.approx(moments(np.append(earlier, values)))


def test_six_of_fourteen_against_one_of_fifteen(create, run):
    add(create("thompson", 2), A=(1, 15), B=(6, 14))
    assert run("analyze", "--json")["probability_best"] == pytest.approx([0.0139, 0.9861], abs=5e-5)
    assert "the best open arm: A 0.0139; B 0.9861." in " ".join(run("analyze").split())


@pytest.mark.parametrize(
    ("a", "b", "n"), [(20, 26, 50), (20, 30, 50), (20, 20, 50), (3, 8, 20), (30, 42, 80)]
)
def test_the_predictive_probability_is_near_the_enumerated_one(create, a, b, n):
    decisions = {"at": [200], "against": "control", "superiority": 0.975}
    trial = add(create("complete", 2, {"decisions": decisions, "control": "A"}), A=(a, n), B=(b, n))
    rest, chances = 200 - 2 * n, []
    # Complete randomization splits the rest binomially. These are seven equally likely splits.
    for on_a in stats.binom(rest, 0.5).ppf((np.arange(7) + 0.5) / 7).astype(int):
        more = np.array([[on_a], [rest - on_a]])
        won = np.indices(more[:, 0] + 1).reshape(2, -1)
        so_far = np.array([[a], [b]])
        weights = stats.betabinom(more, so_far + 1, n - so_far + 1).pmf(won).prod(axis=0)
        final = Beta(np.array([so_far + won, n + more - so_far - won]) + 1.0, 1)
        chances.append(weights @ (final.chance_best()[1] > 0.975))
    assert trial.report().posterior.arms[1].predictive == pytest.approx(np.mean(chances), abs=0.02)


def test_the_predictive_probability_allows_for_winning_as_the_last_arm_left(create):
    def predicted(**thresholds):
        trial = create("complete", 2, {"decisions": {"at": [200], **thresholds}})
        return add(trial, A=(20, 50), B=(28, 50)).report().posterior.arms[1].predictive

    assert predicted(superiority=0.999, inferiority=0.02) == predicted(superiority=0.98)
