"""Effects beside the difference, each weighted over the same cells, with its standard error."""

import math

import numpy as np

from randomizer.arrays import Floats
from randomizer.endpoints.means import squares_about_mean

Estimate = tuple[float, float]


def log_risk_ratio(arm: Floats, control: Floats) -> Estimate | None:
    """Mantel and Haenszel's, with Greenland and Robins' variance. Each array is (2, cells): the
    patients who had the outcome, and the rest. None if the ratio is 0 or infinite."""
    (a, _), (c, _), ours, theirs = arm, control, arm.sum(axis=0), control.sum(axis=0)
    n = np.maximum(ours + theirs, 1)
    top, bottom = (a * theirs / n).sum(), (c * ours / n).sum()
    if not (top and bottom):
        return None
    variance = ((ours * theirs * (a + c) - a * c * n) / n**2).sum() / (top * bottom)
    return math.log(top / bottom), math.sqrt(variance)


def log_odds_ratio(arm: Floats, control: Floats) -> Estimate | None:
    """The same for the odds, with the variance of Robins, Breslow and Greenland."""
    (a, b), (c, d) = arm, control
    n = np.maximum(a + b + c + d, 1)
    r, s, p, q = a * d / n, b * c / n, (a + d) / n, (b + c) / n
    top, bottom = r.sum(), s.sum()
    if not (top and bottom):
        return None
    variance = p @ r / top**2 + (p @ s + q @ r) / (top * bottom) + q @ s / bottom**2
    return math.log(top / bottom), math.sqrt(variance / 2)


def standardised_difference(difference: Estimate, arm: Floats, control: Floats) -> Estimate | None:
    """A difference of means in SDs, pooled within the cells that have both arms, from (3, cells)
    moments. The standard error allows for that SD being estimated."""
    arm, control = (moments[:, arm[0] * control[0] > 0] for moments in (arm, control))
    squares = sum(squares_about_mean(moments).sum() for moments in (arm, control))
    degrees = sum(np.maximum(moments[0] - 1, 0).sum() for moments in (arm, control))
    if not squares:
        return None
    size, error = (part / math.sqrt(squares / degrees) for part in difference)
    return size, math.sqrt(error**2 + size**2 / (2 * degrees))
