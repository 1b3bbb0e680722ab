"""A category that stands in for a number or a time, so that one theory serves every endpoint.

The allocation's mean and covariance depend on an arm's values only through their first four
moments. Three outcomes can have just those moments. A time gets three for its events, and three for
its censored times.
"""

from typing import NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats, ratio
from randomizer.endpoints.scale import Scale
from randomizer.endpoints.summaries import Counts


class Sample(NamedTuple):
    """Each arm's distribution, as weighted values: (G, K), or (G, 1) if the same for all."""

    numbers: Floats
    events: Bools
    weights: Floats


def three_points(numbers: Floats, weights: Floats) -> Floats:
    """(3, K): the mean, and a point on each side that lets the weights match four moments."""
    weights = ratio(weights, weights.sum(axis=0))
    mean = (weights * numbers).sum(axis=0)
    sd = np.sqrt((weights * (numbers - mean) ** 2).sum(axis=0))
    sd = np.maximum(sd, 1e-5 * np.abs(mean) + 1e-9)
    skew, kurtosis = ((weights * ((numbers - mean) / sd) ** power).sum(axis=0) for power in (3, 4))
    # Two values alone have the least kurtosis there is, and would leave the middle point empty.
    reach = np.sqrt(np.maximum(kurtosis, skew**2 + 1.05) - 0.75 * skew**2)
    return np.array([mean + sd * (skew / 2 - reach), mean, mean + sd * (skew / 2 + reach)])


def weights_at(points: Floats, numbers: Floats, weights: Floats) -> Floats:
    """(3, K): weights at the points with the same total, sum and sum of squares (Lagrange's)."""
    found = []
    for own, a, b in (np.roll(points, -place, axis=0) for place in range(3)):
        found.append((weights * (numbers - a) * (numbers - b)).sum(axis=0) / (own - a) / (own - b))
    return np.where(np.abs(found) > 1e-9 * weights.sum(axis=0), found, 0)


class StandIn:
    def __init__(self, scale: Scale, sample: Sample) -> None:
        self._groups = (True, False) if scale.censors else (True,)
        self._points = [
            three_points(sample.numbers, sample.weights * (sample.events == event))
            for event in self._groups
        ]
        numbers, events = np.vstack(self._points), np.repeat(self._groups, 3)[:, None]
        self.summary = Counts(scale, numbers, np.zeros(len(numbers), dtype=bool), events)

    def counts(self, sample: Sample) -> Floats:
        """(C, K): the sample as counts of the stand-in's outcomes, or as their rates."""
        return np.vstack(
            [
                weights_at(points, sample.numbers, sample.weights * (sample.events == event))
                for event, points in zip(self._groups, self._points, strict=True)
            ]
        )
