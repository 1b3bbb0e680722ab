"""Means of numbers or utilities. The moments are the count, the sum and the sum of squares."""

from typing import Any

import numpy as np

from randomizer.arrays import Floats, ratio
from randomizer.endpoints.quadrature import chance_largest, panels
from randomizer.endpoints.scale import Contrast, Observed, Prior, Scale, standardised

_ROUNDING = 1e-13
"""A sum of squares about the mean that is less than this part of the plain one is rounding."""
_HEAVY = 8
"""With fewer degrees of freedom, Student's tails need more panels."""
_EDGES = {False: np.array([1.6, 3.6, 6.4]), True: np.array([1, 1.8, 2.5, 3.2, 4, 5, 6.4])}


def squares_about_mean(moments: Floats) -> Floats:
    count, total, squares = moments
    about = squares - ratio(total * total, count)
    return np.asarray(about * (about.real > _ROUNDING * squares.real + 1e-24) * (count.real > 1.5))


def mean_and_variance(moments: Floats) -> tuple[Floats, Floats]:
    """An arm with no value takes the mean of all the values, and one with no two that differ takes
    their variance. With nothing to take, those are 0 and 1."""
    count, everyone = moments[0], moments.sum(axis=1, keepdims=True)
    mean = np.where(count.real > 0.5, ratio(moments[1], count), ratio(everyone[1], everyone[0]))
    own, shared = (ratio(squares_about_mean(m), m[0] - 1) for m in (moments, everyone))
    return mean, np.where(own != 0, own, shared + (shared == 0))


def student_chance_largest(mean: Floats, error: Floats, degrees: Floats, heavy: bool) -> Floats:
    """For independent variables mean + error·t, (K, B). On the asinh scale tails are short."""
    centre, unit = mean.mean(axis=0), error.max(axis=0) + np.ptp(mean, axis=0)
    mean, error = (mean - centre) / unit, error / unit
    reach = error * np.sqrt(degrees * np.expm1(_EDGES[heavy][:, None, None] ** 2 / degrees))
    points, half = panels(np.arcsinh(np.concatenate([mean - reach, [mean], mean + reach])))
    mean, error, degrees = (x[:, None, None] for x in (mean, error, degrees))
    log_density = np.log1p(((np.sinh(points) - mean) / error) ** 2 / degrees) * (-(degrees + 1) / 2)
    return chance_largest(np.exp(log_density) * (np.cosh(points) / error), half)


class Means(Scale):
    name = "mean"
    takes_prior = False

    def features(self, numbers: Any, events: Any) -> Floats:
        return np.array([np.ones_like(numbers), numbers, numbers * numbers], dtype=float)

    def target_weights(self, target: str, moments: Floats, arms: Floats) -> Floats:
        mean, variance = mean_and_variance(moments)
        if target == "neyman":
            return np.sqrt(variance)
        centre, spread = ((x * arms).sum(axis=0) / arms.sum() for x in (mean, variance))
        lead = self.sign * (mean - centre) / np.sqrt(spread)
        # With two arms, the odds of the better one are e to the power of the effect size.
        return np.asarray(1 + 1e-9 + np.tanh(lead))

    def chance_best(self, moments: Floats, prior: Prior) -> Floats:
        """Under the reference prior. Arms are equal until each has two values, and some differ."""
        mean, variance = mean_and_variance(moments)
        count, chances = moments[0], np.full(mean.shape, 1 / len(mean))
        ready = (count.min(axis=0) > 1.5) & (squares_about_mean(moments.sum(axis=1)) > 0)
        for heavy in (False, True):
            some = np.flatnonzero(ready & ((count.min(axis=0) <= _HEAVY) == heavy))
            if len(some):
                n, best = count[:, some], self.sign * mean[:, some]
                error = np.sqrt(variance[:, some] / n)
                chances[:, some] = student_chance_largest(best, error, np.maximum(n - 1, 1), heavy)
        return chances

    def estimates(self, moments: Floats) -> Floats:
        mean, variance = mean_and_variance(moments)
        return np.array([mean, np.sqrt(variance)])

    def terms(self, observed: Observed, arms: int, control: int) -> Floats:
        """Measured from one of the values, so that a large mean costs no digits."""
        numbers = np.broadcast_to(observed.numbers, observed.known.shape)[observed.known]
        origin = numbers[0] if len(numbers) else 0
        return self.terms_of(self.moments_by_cell(observed, arms, origin), control)

    def terms_of(self, moments: Floats, control: int) -> Floats:
        """Cells are weighted as for a rate. Each arm keeps its own variance, so one cell gives
        Welch's test."""
        size, mean = moments[0], ratio(moments[1], moments[0])
        weight = ratio(size * size[control], size + size[control])
        spread = np.array([squares_about_mean(moments), np.maximum(size - 1, 0)])
        terms = [weight * (mean - mean[control]), weight]
        terms += [ratio(weight**2, size), *spread]
        terms += [ratio(weight**2, size[control]), *spread[:, [control] * len(size)]]
        return np.asarray(np.array(terms).sum(axis=2))

    def contrast(self, terms: Floats, small_cells: bool) -> Contrast:
        score, weight = terms[:2]
        factor, squares, degrees = terms[2::3], terms[3::3], terms[4::3]
        parts = factor * ratio(squares, degrees) * degrees.all(axis=0)
        variance = parts.sum(axis=0)
        welch = ratio(variance**2, ratio(parts**2, degrees).sum(axis=0))
        error = ratio(np.sqrt(variance), weight)
        return Contrast(
            z=standardised(self.sign * score, variance),
            defined=variance > 0,
            difference=np.where(weight > 0, ratio(score, weight), np.nan),
            error=error,
            null_error=error,
            degrees=np.maximum(welch, 1),
        )
