"""Means of numbers or utilities. The moments are the count, the sum and the sum of squares."""

from typing import Any

import numpy as np

from randomizer.arrays import Bools, Floats, ratio
from randomizer.endpoints.posterior import Posterior
from randomizer.endpoints.quadrature import chance_largest, panels
from randomizer.endpoints.scale import (
    Contrast,
    Method,
    Observed,
    Prior,
    Scale,
    prior_array,
    standardised,
)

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


class Student(Posterior):
    """Of a normal mean, under the reference prior. The parameters are the moments."""

    @property
    def ready(self) -> Bools:
        """An arm needs two values, and some must differ."""
        varies = squares_about_mean(self.parameters.sum(axis=1)) > 0
        return np.asarray((self.patients() > 1.5) & varies)

    def _shape(self) -> Floats:
        """(3, K, B): the merit's centre, scale and degrees of freedom."""
        (mean, variance), n = mean_and_variance(self.parameters), self.patients()
        error = np.sqrt(variance / np.maximum(n, 1))
        return np.array([self.sign * mean, error, np.maximum(n - 1, 1)])

    @property
    def centre(self) -> Floats:
        return np.asarray(self._shape()[0])

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """With under four values the variance is infinite, and is taken as it is with four."""
        centre, error, degrees = self._shape()
        return self.sign * centre, error**2 * (1 + 2 / np.maximum(degrees - 2, 1))

    def patients(self) -> Floats:
        return np.asarray(self.parameters[0])

    def integrate_best(self) -> Floats:
        """Arms are equal until all are ready."""
        shape, ready = self._shape(), self.ready.all(axis=0)
        chances, rough = np.full(shape.shape[1:], 1 / shape.shape[1]), self.is_rough().any(axis=0)
        for heavy in (False, True):
            if len(some := np.flatnonzero(ready & (rough == heavy))):
                centre, error, degrees = shape[..., some]
                chances[:, some] = student_chance_largest(centre, error, degrees, heavy)
        return chances

    def edges(self, reach: Floats) -> Floats:
        centre, error, degrees = self._shape()
        t = np.sign(reach) * np.sqrt(degrees * np.expm1(reach**2 / degrees))
        return np.asarray(centre + error * t)

    def density(self, merit: Floats) -> Floats:
        centre, error, degrees = self._shape()[:, :, None, None]
        return np.asarray((1 + ((merit - centre) / error) ** 2 / degrees) ** (-(degrees + 1) / 2))

    def is_rough(self) -> Bools:
        return self.patients() <= _HEAVY


class Means(Scale):
    name = "mean"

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

    def posterior(self, moments: Floats, prior: Prior) -> Posterior:
        """A prior stands for so many earlier patients, with that mean and SD."""
        if prior:
            n, mean, sd = prior_array(prior)
            moments = moments + np.array([n, n * mean, n * mean**2 + np.maximum(n - 1, 0) * sd**2])
        return Student(moments, self.sign)

    def why_not_prior(self, prior: tuple[float, ...]) -> str | None:
        if len(prior) == 3 and (prior[0] == 0 or (2 <= prior[0] <= 10_000 and prior[2] > 0)):
            return None
        return (
            "a number or a utility takes [patients, mean, SD], with an SD above 0 and from 2 to "
            "10,000 patients, or 0 for none"
        )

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
        Welch's test. It comes only from cells with both arms, since other patients may differ."""
        size, mean = moments[0], ratio(moments[1], moments[0])
        weight = ratio(size * size[control], size + size[control])
        spread = np.array([squares_about_mean(moments), np.maximum(size - 1, 0)])
        terms = [weight * (mean - mean[control]), weight]
        terms += [ratio(weight**2, size), *(spread * (weight > 0))]
        terms += [ratio(weight**2, size[control]), *(spread[:, [control]] * (weight > 0))]
        return np.asarray(np.array(terms).sum(axis=2))

    def contrast(self, terms: Floats, method: Method) -> Contrast:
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
