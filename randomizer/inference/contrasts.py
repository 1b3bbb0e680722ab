"""From an arm's contrast with the control to a p-value and an interval."""

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from randomizer.arrays import Floats
from randomizer.endpoints.scale import Contrast

_FURTHEST = 37.0
"""Beyond this a normal tail is too small for a float."""


def deviates(contrast: Contrast) -> Floats:
    """The normal z with the same p-value, which is what a boundary or a critical value is for."""
    if contrast.degrees is None:
        return contrast.z
    size = np.minimum(-ndtri(stdtr(contrast.degrees, -np.abs(contrast.z))), _FURTHEST)
    return np.asarray(np.sign(contrast.z) * size + 0.0)


def margin(error: float, degrees: float | None, level: float) -> float:
    """Half the width of an interval, by Student's t or else the normal law."""
    upper = (1 + level) / 2
    return float(error * (ndtri(upper) if degrees is None else stdtrit(degrees, upper)))
