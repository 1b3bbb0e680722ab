"""Kaplan–Meier curves."""

import numpy as np

from randomizer.arrays import Bools, Floats


def kaplan_meier(days: Floats, events: Bools) -> tuple[Floats, Floats]:
    """Each day with an event, and the share who are still free of it just after."""
    distinct, place, leaving = np.unique(days, return_inverse=True, return_counts=True)
    happened = np.bincount(place, events, len(distinct))
    free = np.cumprod(1 - happened / leaving[::-1].cumsum()[::-1])
    return distinct[happened > 0], free[happened > 0]


def median_of(days: Floats, free: Floats) -> float | None:
    """Where a curve is at just a half for a while, the middle of that stretch."""
    reached, passed = days[free <= 0.5 + 1e-12], days[free < 0.5 - 1e-12]
    if not len(reached):
        return None
    return float((reached[0] + passed[0]) / 2 if len(passed) else reached[0])
