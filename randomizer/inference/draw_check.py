"""Whether the arms drawn agree with the probabilities recorded.

For an arm and a tilt θ, the product over patients of exp(θX) / (1 + π(e^θ − 1)) is a martingale
with mean 1. So is its average over arms and tilts, which therefore ever reaches 100 in at most one
correctly run trial in a hundred, however often it is looked at.
"""

import numpy as np

from randomizer.arrays import Floats, Ints, one_hot

ALARM = 100.0
_TILTS = (-1.6, -0.8, -0.4, -0.2, 0.2, 0.4, 0.8, 1.6)


def evidence(arms: Ints, probabilities: Floats) -> Floats:
    """The martingale after each patient, (n,), from (n,) arms and (K, n) probabilities."""
    drawn, total = one_hot(arms, len(probabilities)), np.zeros(len(arms))
    for tilt in _TILTS:
        logs = np.cumsum(tilt * drawn - np.log1p(probabilities * np.expm1(tilt)), axis=1)
        total += np.exp(np.clip(logs, -600, 600)).mean(axis=0) / len(_TILTS)
    return total
