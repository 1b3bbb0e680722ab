"""Kaplan–Meier curves, and Cox's hazard ratio."""

import math

import numpy as np

from randomizer.arrays import Bools, Floats, Ints

_WIDEST = 30.0
"""A log hazard ratio beyond this is taken to be infinite."""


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


def cox(days: Floats, events: Bools, treated: Bools, cells: Ints) -> tuple[float, float] | None:
    """The log hazard ratio of the treated and its standard error, with Efron's method for ties.

    Each cell has its own baseline. None if the likelihood has no finite maximum.
    """
    ours, others = np.hstack(
        [np.zeros((2, 0)), *(_risk_sets(days[at], events[at], treated[at]) for at in _each(cells))]
    )
    observed = float((events & treated).sum())

    def shares(log_ratio: float) -> Floats:
        return np.asarray(ours / (ours + others * math.exp(-log_ratio)))

    low, high = -_WIDEST, _WIDEST
    if not shares(low).sum() + 1e-6 < observed < shares(high).sum() - 1e-6:
        return None
    while high - low > 1e-12:
        middle = (low + high) / 2
        low, high = (middle, high) if shares(middle).sum() < observed else (low, middle)
    return low, float(shares(low) @ (1 - shares(low))) ** -0.5


def _each(cells: Ints) -> list[Bools]:
    return [cells == cell for cell in np.unique(cells)]


def _risk_sets(days: Floats, events: Bools, treated: Bools) -> Floats:
    """(2, events): the treated and the others at risk. Those who tie leave a fraction at a time."""
    distinct, place = np.unique(days, return_inverse=True)
    groups = (treated, ~treated)
    at_risk = np.array([np.bincount(place, x, len(distinct))[::-1].cumsum()[::-1] for x in groups])
    happened = np.array([np.bincount(place, x & events, len(distinct)) for x in groups])
    day = np.sort(place[events])
    gone = (np.arange(len(day)) - day.searchsorted(day)) / happened.sum(axis=0)[day]
    return np.asarray(at_risk[:, day] - gone * happened[:, day])
