"""Comparing success rates. Counts are (K, S, ...): by arm and stratum, then any batch."""

import numpy as np

from randomizer.designs import Floats


def pooled_z(successes: Floats, responses: Floats, control: int) -> Floats:
    """(K, ...): each arm against the control, summed over strata as Cochran's test does.

    With one stratum this is the usual pooled z. Where it is undefined it is 0: no rejection.
    """
    together = np.maximum(responses + responses[control], 1)
    rate = (successes + successes[control]) / together
    excess = (successes - responses * rate).sum(axis=1)
    variance = (responses * responses[control] / together * rate * (1 - rate)).sum(axis=1)
    z: Floats = excess * (variance > 0) / np.sqrt(variance + (variance <= 0))
    return z


def homogeneity(successes: Floats, responses: Floats) -> Floats:
    """Pearson's chi-square that all arms have one rate, strata pooled; 0 where undefined."""
    successes, responses = successes.sum(axis=1), responses.sum(axis=1)
    rate = successes.sum(axis=0) / np.maximum(responses.sum(axis=0), 1)
    variance = responses * rate * (1 - rate)
    terms = (successes - responses * rate) ** 2 / (variance + (variance <= 0))
    statistic: Floats = terms.sum(axis=0) * responses.all(axis=0)
    return statistic
