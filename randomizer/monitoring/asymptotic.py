"""Asymptotic bands for shares."""

import math

import numpy as np
from scipy.special import ndtri

from randomizer.designs import Floats
from randomizer.theory.asymptotics import LimitLaw


def normal_band(
    law: LimitLaw, centre: Floats | None, covariance: Floats | None, patients: int, level: float
) -> Floats | None:
    """(K, 2): centre ± z·SD at this many patients, within [0, 1]; None if the law gives none."""
    if centre is None or covariance is None or patients < 2:
        return None
    scale = math.log(patients) ** law.log_power / patients
    half = ndtri((1 + level) / 2) * np.sqrt(np.maximum(np.diag(covariance), 0) * scale)
    band: Floats = np.clip(np.stack([centre - half, centre + half], axis=1), 0, 1)
    return band
