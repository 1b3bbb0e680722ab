"""A random vector known by its mean and covariance, and the moments of functions of it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from randomizer.arrays import Floats, Ints

Function = Callable[[Floats], Floats]
"""From (size, B) points to (F, B) values."""
_REACH = 3**0.5
"""Differences over this many SDs are exact for a normal variable up to its fourth moment."""
_PAIRS = 128


class Line(NamedTuple):
    """The best straight line through a function of a random vector w: mean + δw·slopes."""

    mean: Floats
    slopes: Floats
    leftover: Floats
    """The (F, F) covariance of what the line leaves out, as far as that is known."""


class Moments:
    def __init__(self, size: int) -> None:
        self.mean, self.covariance = np.zeros(size), np.zeros((size, size))

    def add(
        self,
        target: slice,
        mean: Floats,
        sources: slice | Ints,
        slopes: Floats,
        noise: Floats | float = 0,
    ) -> None:
        """Add to `target` a step with this mean, which departs from it by δ(sources)·slopes and by
        a noise of that covariance, which is uncorrelated with all else."""
        shared = slopes.T @ self.covariance[sources]
        self.mean[target] += mean
        self.covariance[target] += shared
        self.covariance[:, target] += shared.T
        own = self.covariance[target, target] + shared[:, sources] @ slopes + noise
        self.covariance[target, target] = (own + own.T) / 2  # Else rounding errors would grow.

    def clear(self, target: slice) -> None:
        self.mean[target] = self.covariance[target] = self.covariance[:, target] = 0


def by_differences(
    function: Function, mean: Floats, covariance: Floats, *, tangent: bool = False
) -> Line:
    """To second order, for a function of counts that is nearly straight; or its `tangent`."""
    root, inverse = _axes(covariance)
    # No point is more than half way to a count of zero, where a rule may have a pole.
    room = (np.abs(root) / (np.abs(mean[:, None]) + 1e-3)).max(axis=0)
    reach = 0.5 / np.maximum(room, 0.5 / (1e-4 if tangent else _REACH))
    moves = root * reach
    values = function(mean[:, None] + np.hstack([moves, -moves, np.zeros((len(mean), 1))]))
    up, down, middle = values[:, : len(mean)], values[:, len(mean) : -1], values[:, -1]
    if not tangent:
        middle = middle + (up + down - 2 * middle[:, None]) @ (0.5 / reach**2)
    slopes = inverse @ ((up - down) / (2 * reach)).T
    return Line(middle, slopes, np.zeros((len(middle), len(middle))))


def by_quadrature(function: Function, mean: Floats, covariance: Floats) -> Line:
    """Averaged over the normal law, for a function with a kink or a sharp bend."""
    (root, inverse), points = _axes(covariance), _normal_points(len(mean))
    values = function(mean[:, None] + root @ points)
    middle = values.mean(axis=1)
    along = points @ values.T / points.shape[1]
    rest = values - middle[:, None] - along.T @ points
    return Line(middle, inverse @ along, rest @ rest.T / points.shape[1])


def square_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root


def _axes(covariance: Floats) -> tuple[Floats, Floats]:
    """A square root, and what turns slopes along its columns into slopes by the entries.

    Totals are often fixed, so directions with next to no variance are left out of both.
    """
    variances = covariance.diagonal()
    scale = np.sqrt(np.where(variances > 1e-10, variances, 1))[:, None]
    values, vectors = np.linalg.eigh(covariance / (scale * scale.T))
    kept = values > 1e-7
    vectors, sds = vectors[:, kept], np.sqrt(values[kept])
    return scale * (vectors * sds) @ vectors.T, (vectors / sds) @ vectors.T / scale


@cache
def _normal_points(size: int) -> Floats:
    """Fixed, evenly spread points whose mean is just 0 and whose covariance is just I."""
    primes = [p for p in range(2, 10 * size) if all(p % d for d in range(2, p))][:size]
    pairs = max(_PAIRS, 8 * size)
    half = ndtri((np.sqrt(primes)[:, None] * np.arange(1, pairs + 1) + 0.5) % 1)
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / pairs), half)
    return np.hstack([half, -half])
