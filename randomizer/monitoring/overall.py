"""Each arm's share of the whole trial, with bands that are summed over the strata."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from randomizer.arrays import Floats
from randomizer.monitoring.asymptotic import normal_band
from randomizer.monitoring.finite import Spread
from randomizer.theory.expansion import Shares


class Portion(NamedTuple):
    """One stratum's patients."""

    assigned: Floats
    """(K,)."""
    spread: Spread | None
    """None if the design drew none of them."""
    fitted: Shares | None


class Bands(NamedTuple):
    """Each band is (K, 2)."""

    simulated: Floats | None
    expected: Floats | None
    corrected: Floats | None


def overall_bands(portions: Sequence[Portion], level: float) -> Bands:
    """Strata are drawn independently, so their runs add up, and so do their variances."""
    assigned = np.sum([portion.assigned for portion in portions], axis=0)
    total, drawn = assigned.sum(), [(p.assigned.sum(), p) for p in portions if p.spread]
    if not drawn:
        return Bands(None, None, None)
    given = assigned - sum(portion.assigned for _, portion in drawn)
    runs = sum(n * p.spread.simulated for n, p in drawn if p.spread) + given[:, None]
    simulated = Spread(assigned / total, runs / total, 1 / total).band(level)
    fits = [(n, portion.fitted) for n, portion in drawn if portion.fitted]
    if len(fits) < len(drawn):
        return Bands(simulated, None, None)
    expected = (given + sum(n * fit.mean for n, fit in fits)) / total
    sd = np.sqrt(sum((n * fit.fitted_sd) ** 2 for n, fit in fits)) / total
    return Bands(simulated, expected, normal_band(expected, sd, level))
