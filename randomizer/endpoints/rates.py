"""Success rates. A success is the number 1, and the moments are the successes and failures."""

from typing import Any

import numpy as np

from randomizer.arrays import Bools, Floats, ratio
from randomizer.endpoints.posterior import Posterior, tail_lengths
from randomizer.endpoints.quadrature import SDS, TAILS, chance_largest, panels
from randomizer.endpoints.scale import (
    Contrast,
    Fit,
    Method,
    Observed,
    Prior,
    Scale,
    prior_array,
    standardised,
)
from randomizer.endpoints.score_test import ScoreTest

_EDGE = 1e-14
"""A density may be infinite at 0 or 1, so this much is left out at each end."""


class Beta(Posterior):
    """The parameters are a and b."""

    @property
    def centre(self) -> Floats:
        return self.mean_and_variance()[0]

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        mean = self.parameters[0] / self.patients()
        return mean, mean * (1 - mean) / (self.patients() + 1)

    def patients(self) -> Floats:
        return np.asarray(self.parameters.sum(axis=0))

    def integrate_best(self) -> Floats:
        """On the logit scale each density is smooth."""
        a, b = self.parameters
        mode, sd = np.log(a / b), np.sqrt(1 / a + 1 / b)
        edges = np.concatenate([mode - SDS * sd - TAILS / a, [mode], mode + SDS * sd + TAILS / b])
        logit, half = panels(edges)
        log_total = np.log1p(np.exp(logit))
        a, b, mode = (x[:, None, None] for x in (a, b, mode))
        density = np.exp(a * (logit - mode) - (a + b) * (log_total - np.log1p(a / b)))
        return chance_largest(density, half)

    def edges(self, reach: Floats) -> Floats:
        a, b = self.parameters
        beyond = reach * np.sqrt(1 / a + 1 / b) + tail_lengths(reach) / np.where(reach > 0, b, -a)
        return np.asarray(1 / (1 + b / a * np.exp(-beyond)))

    def density(self, merit: Floats) -> Floats:
        (a, b), mean = self.parameters[:, :, None, None], self.centre[:, None, None]
        rate = np.clip(merit, _EDGE, 1 - _EDGE)
        logs = (a - 1) * (np.log(rate) - np.log(mean)) + (b - 1) * (
            np.log1p(-rate) - np.log1p(-mean)
        )
        return np.asarray(np.exp(logs) * (rate == merit))

    def is_rough(self) -> Bools:
        return np.asarray(((self.parameters < 3) & (self.parameters % 1 > 0)).any(axis=0))


class Rates(Scale):
    name = "rate"
    widest = 1.0
    targets = ("rsihr", "urn", "neyman")
    default_prior = (1.0, 1.0)

    def features(self, numbers: Any, events: Any) -> Floats:
        return np.array([numbers, 1 - numbers], dtype=float)

    def target_weights(self, target: str, moments: Floats, arms: Floats) -> Floats:
        successes, failures = moments + 0.5
        rate = successes / (successes + failures)
        if target == "urn":
            return np.asarray((successes + failures) / failures)
        return np.asarray(np.sqrt(rate if target == "rsihr" else rate * (1 - rate)))

    def posterior(self, moments: Floats, prior: Prior) -> Posterior:
        return Beta(moments + prior_array(prior or self.default_prior), 1)

    def count_and_total(self, moments: Floats) -> tuple[Floats, Floats]:
        return moments[0] + moments[1], moments[0]

    def estimates(self, moments: Floats) -> Floats:
        return np.array([(moments[0] + 0.5) / (moments.sum(axis=0) + 1)])

    def terms_of(self, moments: Floats, control: int) -> Floats:
        """From (2, K, S, B) counts: the score; its variance by Cochran, with n in the denominator,
        and by Mantel and Haenszel, with n − 1; their weight; and Sato's two sums."""
        won, lost = moments
        size = won + lost
        together = np.maximum(size + size[control], 1)
        rate, weight = (won + won[control]) / together, size * size[control] / together
        variance = weight * rate * (1 - rate)
        unbiased = variance * together / np.maximum(together - 1, 1)
        cross = size**2 * won[control] - size[control] ** 2 * won
        p = (cross / together + weight * (size[control] - size) / 2) / together
        q = (won * lost[control] + won[control] * lost) / (2 * together)
        terms = (won - size * rate, variance, unbiased, weight, p, q)
        return np.array([term.sum(axis=1) for term in terms])

    def contrast(self, terms: Floats, method: Method) -> Contrast:
        score, plain, unbiased, weight, p, q = terms
        variance, difference = unbiased if method.small_cells else plain, ratio(score, weight)
        return Contrast(
            z=standardised(score, variance),
            defined=variance > 0,
            difference=np.where(weight > 0, difference, np.nan),
            error=ratio(np.sqrt(np.maximum(difference * p + q, 0)), weight),
            null_error=ratio(np.sqrt(variance), weight),
            sparse=variance < 1,
        )

    def fitted(self, test: Contrast, observed: Observed, control: int, method: Method) -> Contrast:
        """The interval is the score test's where there is a margin, so that the two agree; and
        where a side has one outcome in each cell, since Sato's variance then has nothing of it."""
        counts = self.moments_by_cell(observed, len(test.z))
        fits: dict[int, Fit] = {
            arm: ScoreTest(counts[:, arm], counts[:, control], small_cells=method.small_cells)
            for arm in set(range(len(test.z))) - {control}
        }
        present, mixed = counts.sum(axis=0) > 0, counts.prod(axis=0) > 0
        both_vary = (mixed & present[control]).any(axis=1) & (mixed[control] & present).any(axis=1)
        return test._replace(fits=fits, inverted=method.margin | ~both_vary)

    def effect(self, difference: float) -> float:
        return min(max(difference, -1.0), 1.0)

    def extremes(self, numbers: Floats) -> tuple[tuple[float, bool], tuple[float, bool]]:
        return (0.0, True), (1.0, True)
