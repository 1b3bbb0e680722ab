"""Comparing success rates. Counts are (K, S, ...): by arm and stratum, then any batch."""

import numpy as np
from scipy.special import ndtri

from randomizer.designs import Floats, Ints


def cochran_terms(successes: Floats, responses: Floats, control: int) -> Floats:
    """(2, K, ...): each arm's successes beyond those expected against the control, and their
    variance. Both add up over strata."""
    together = np.maximum(responses + responses[control], 1)
    rate = (successes + successes[control]) / together
    variance = responses * responses[control] / together * rate * (1 - rate)
    return np.array([successes - responses * rate, variance])


def standardised(terms: Floats) -> Floats:
    """The z of (2, ...) terms. Where it is undefined it is 0: no rejection."""
    excess, variance = terms
    z: Floats = excess * (variance > 0) / np.sqrt(variance + (variance <= 0)) + 0.0
    return z


def pooled_z(successes: Floats, responses: Floats, control: int) -> Floats:
    """(K, ...): each arm against the control. With one stratum this is the usual pooled z."""
    return standardised(cochran_terms(successes, responses, control).sum(axis=2))


def homogeneity(successes: Floats, responses: Floats) -> Floats:
    """Pearson's chi-square that all arms have one rate, strata pooled; 0 where undefined."""
    successes, responses = successes.sum(axis=1), responses.sum(axis=1)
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
    return float(x @ y / np.sqrt(variance.sum())) if variance.sum() > 1e-12 else None
