"""Lan–DeMets boundaries, by recursive integration over the paths that have not yet crossed.

At information t, z·√t is a Brownian motion with some drift: 0 if the arms are alike. With t as a
fraction of the planned information, the drift is the mean of z at the planned end.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from randomizer.arrays import Floats

NEVER = 40.0
"""The boundary of a look with no error to spend."""
Points = tuple[float, ...]


def spent(spending: str, alpha: float, fraction: float) -> float:
    """The one-sided error that may have been spent by this information fraction."""
    if spending == "pocock":
        return alpha * math.log(1 + (math.e - 1) * fraction)
    return float(2 * ndtr(ndtri(alpha / 2) / math.sqrt(fraction)))


class _Paths:
    """Those that are still between the boundaries, as they arrive at each look in turn."""

    def __init__(
        self, information: Sequence[float], drift: float = 0, start: float = 0, z: float = 0
    ) -> None:
        self._times, self._drift = [start, *information, math.inf], drift
        self._centre = z * math.sqrt(start)
        self._points, self._mass = np.array([self._centre]), np.ones(1)
        self._arrive()

    def _arrive(self) -> None:
        before, now = self._times[:2]
        self._centre += self._drift * (now - before)
        self._root, self._spread = math.sqrt(now), math.sqrt(1 - before / now)
        self._means = (self._points + self._drift * (now - before)) / self._root

    def above(self, z: float) -> float:
        return float(self._mass @ ndtr((self._means - z) / self._spread))

    def below(self, z: float) -> float:
        return float(self._mass @ ndtr((z - self._means) / self._spread))

    def go_on(self, low: float, high: float) -> None:
        """To the next look, with the paths whose z is between these at this one."""
        now, then = self._times[1:3]
        if then == math.inf:
            return
        middle = self._centre / self._root
        # The grid has to resolve both this step and the next, however close the looks are.
        finest = min(self._spread, math.sqrt(then / now - 1))
        z, weights = _simpson(max(low, middle - 7), min(high, middle + 9), finest)
        kernel = np.exp(-0.5 * ((z[:, None] - self._means) / self._spread) ** 2)
        self._mass = weights * (kernel @ self._mass) / (self._spread * math.sqrt(2 * math.pi))
        self._points = z * self._root
        del self._times[0]
        self._arrive()


def _simpson(low: float, high: float, scale: float) -> tuple[Floats, Floats]:
    pairs = int(np.clip(2 * (high - low) / scale, 100, 1200))
    points, step = np.linspace(low, max(high, low), 2 * pairs + 1, retstep=True)
    return points, np.array([1, *[4, 2] * (pairs - 1), 4, 1]) * step / 3


def _where(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return high


def _allowances(spending: str, error: float, fractions: Points) -> list[float]:
    so_far = np.maximum.accumulate([0, *(spent(spending, error, f) for f in fractions)])
    return list(np.diff(so_far))


@lru_cache(maxsize=512)
def boundaries(spending: str, alpha: float, information: Points, fractions: Points) -> Points:
    """The z to reach at each look. `information` sets the correlation, `fractions` the spending."""
    paths, found = _Paths(information), []
    for allowed in _allowances(spending, alpha, fractions):
        edge = _where(lambda z: -paths.above(z), -allowed, -8, NEVER) if allowed else NEVER
        found.append(edge)
        paths.go_on(-NEVER, edge)
    return tuple(found)


def futility_boundaries(
    spending: str, beta: float, drift: float, information: Points, fractions: Points, tops: Points
) -> Points:
    """The z at or below which each look finds futility, spending `beta` under this drift.

    `tops` are the boundaries for benefit. They take no account of these, which therefore do not
    bind. A last look has none.
    """
    paths, found = _Paths(information, drift), []
    allowances = _allowances(spending, beta, fractions)
    for allowed, fraction, top in zip(allowances, fractions, tops, strict=True):
        edge = _where(paths.below, allowed, -NEVER, top) if allowed and fraction < 1 else -NEVER
        found.append(edge)
        paths.go_on(edge, top)
    return tuple(found)


@lru_cache(maxsize=64)
def design_drift(spending: str, beta: float, fractions: Points, tops: Points) -> float:
    """The drift at which the planned looks, futility included, have a power of 1 − `beta`."""

    def power(drift: float) -> float:
        lows = futility_boundaries(spending, beta, drift, fractions, fractions, tops)
        return chance_to_cross(fractions, tops, drift, lows=lows)

    return _where(power, 1 - beta, 0, 16)


def chance_to_cross(
    information: Sequence[float],
    tops: Sequence[float],
    drift: float,
    *,
    start: float = 0,
    z: float = 0,
    lows: Sequence[float] | None = None,
) -> float:
    """That a path which has `z` at the information `start` crosses a top before any low."""
    paths, chance = _Paths(information, drift, start, z), 0.0
    for low, top in zip(lows or [-NEVER] * len(tops), tops, strict=True):
        chance += paths.above(top)
        paths.go_on(low, top)
    return min(chance, 1.0)
