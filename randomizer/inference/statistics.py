"""Tests and intervals that belong to no one endpoint's comparison of arms."""

import numpy as np
from scipy.special import ndtri

from randomizer.arrays import Floats, Ints


def homogeneity(successes: Floats, responses: Floats) -> Floats:
    """Pearson's chi-square that all arms have one rate, from (K, ...) counts; 0 where undefined."""
    rate = successes.sum(axis=0) / np.maximum(responses.sum(axis=0), 1)
    variance = responses * rate * (1 - rate)
    terms = (successes - responses * rate) ** 2 / (variance + (variance <= 0))
    statistic: Floats = terms.sum(axis=0) * responses.all(axis=0)
    return statistic


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment for making all of these comparisons."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def wilson(successes: int, responses: int, level: float) -> tuple[float, float] | None:
    if not responses:
        return None
    z = float(ndtri((1 + level) / 2))
    centre = (successes + z * z / 2) / (responses + z * z)
    half = z * (successes * (1 - successes / responses) + z * z / 4) ** 0.5 / (responses + z * z)
    return max(centre - half, 0.0), min(centre + half, 1.0)


def trend_z(scores: Floats, values: Floats, groups: Ints) -> float | None:
    """The permutation z for a linear relation of values to scores within groups, all (n,).

    With times and successes it is the stratified Cochran–Armitage test; with ranks, Wilcoxon's.
    """
    sizes = np.bincount(groups)
    x, y = (a - (np.bincount(groups, a) / np.maximum(sizes, 1))[groups] for a in (scores, values))
    variance = np.bincount(groups, x * x) * np.bincount(groups, y * y) / np.maximum(sizes - 1, 1)
    rounding = 1e-24 * (scores @ scores) * (values @ values)
    return float(x @ y / np.sqrt(variance.sum())) if variance.sum() > rounding else None
