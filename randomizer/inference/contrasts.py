"""From an arm's contrast with the control to a p-value and an interval."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from randomizer.arrays import Floats
from randomizer.endpoints.scale import Contrast, Scale
from randomizer.protocol import Protocol

_FURTHEST = 37.0
"""Beyond this a normal tail is too small for a float."""


def deviates(contrast: Contrast) -> Floats:
    """The normal z with the same p-value, which is what a boundary or a critical value is for."""
    if contrast.degrees is None:
        return contrast.z
    size = np.minimum(-ndtri(stdtr(contrast.degrees, -np.abs(contrast.z))), _FURTHEST)
    return np.asarray(np.sign(contrast.z) * size + 0.0)


def against_margin(contrast: Contrast, scale: Scale, margin: float | None) -> Contrast:
    """The test that an arm is worse than the control by less than the margin, if there is one."""
    if margin is None:
        return contrast
    z, error = contrast.test_at(-scale.favour * scale.allowance(margin))
    return contrast._replace(z=scale.favour * z, defined=error > 0, null_error=error)


def tested(contrast: Contrast, control: int) -> Floats:
    """The normal z, but NaN for the control and where there is no test. NaN meets no threshold."""
    z = np.where(contrast.defined, deviates(contrast), np.nan)
    z[control] = np.nan
    return z


def critical_z(protocol: Protocol) -> Floats:
    """(K, 1), for one analysis, with the level split between the sides and among the arms."""
    splits = np.array([[protocol.split_for(arm)] for arm in range(len(protocol.arms))])
    return np.asarray(-ndtri(protocol.analysis.alpha / 2 / splits))


def z_of(level: float) -> float:
    """For an interval at this level."""
    return float(ndtri((1 + level) / 2))


def half_width(error: float, degrees: float | None, z: float) -> float:
    """Of an interval that reaches a normal z, or Student's t with the same tail."""
    return float(
        error * (z if degrees is None else -stdtrit(degrees, float(ndtr(-min(z, _FURTHEST)))))
    )
