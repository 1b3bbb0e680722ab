"""Lan–DeMets boundaries, by recursive integration over the paths that have not yet crossed."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from randomizer.arrays import Floats

NEVER = 40.0
"""The boundary of a look with no error to spend."""


def spent(spending: str, alpha: float, fraction: float) -> float:
    """The one-sided error that may have been spent by this information fraction."""
    if spending == "pocock":
        return alpha * math.log(1 + (math.e - 1) * fraction)
    return float(2 * ndtr(ndtri(alpha / 2) / math.sqrt(fraction)))


@lru_cache(maxsize=512)
def boundaries(
    spending: str, alpha: float, information: tuple[float, ...], fractions: tuple[float, ...]
) -> tuple[float, ...]:
    """The z to reach at each look. `information` sets the correlation, `fractions` the spending."""
    points, mass, before, used, found = np.zeros(1), np.ones(1), 0.0, 0.0, []
    steps = np.diff([0, *information, math.inf])
    for look, (now, fraction) in enumerate(zip(information, fractions, strict=True)):
        allowed = spent(spending, alpha, fraction) - used
        carried, spread = points * math.sqrt(before / now), math.sqrt(steps[look] / now)
        low, high = -8.0, NEVER
        for _ in range(40 if allowed > 0 else 0):
            middle = (low + high) / 2
            crossing = mass @ ndtr((carried - middle) / spread)
            low, high = (middle, high) if crossing > allowed else (low, middle)
        found.append(high)
        # The grid has to resolve both this step and the next, however close the looks are.
        points, weights = _simpson(min(high, 9), math.sqrt(min(steps[look : look + 2]) / now))
        kernel = np.exp(-0.5 * ((points[:, None] - carried) / spread) ** 2)
        mass = weights * (kernel @ mass) / (spread * math.sqrt(2 * math.pi))
        before, used = now, used + max(allowed, 0)
    return tuple(found)


def _simpson(top: float, scale: float) -> tuple[Floats, Floats]:
    pairs = int(np.clip(2 * (top + 7) / scale, 100, 1200))
    points, step = np.linspace(-7, top, 2 * pairs + 1, retstep=True)
    return points, np.array([1, *[4, 2] * (pairs - 1), 4, 1]) * step / 3
