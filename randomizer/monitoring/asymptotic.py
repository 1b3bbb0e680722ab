"""Normal bands for shares."""

import math

import numpy as np
from scipy.special import ndtri

from randomizer.arrays import Floats
from randomizer.theory.asymptotics import LimitLaw


def normal_band(centre: Floats, sd: Floats, level: float) -> Floats:
    """(K, 2): centre ± z·SD, within [0, 1]."""
    half = ndtri((1 + level) / 2) * sd
    band: Floats = np.clip(np.stack([centre - half, centre + half], axis=1), 0, 1)
    return band


def limit_band(
    law: LimitLaw, centre: Floats | None, covariance: Floats | None, patients: int, level: float
) -> Floats | None:
    """By the limit law at this many patients; None if it gives none."""
    if centre is None or covariance is None or patients < 2:
        return None
    scale = math.log(patients) ** law.log_power / patients
    return normal_band(centre, np.sqrt(np.maximum(np.diag(covariance), 0) * scale), level)
