"""Cox's hazard ratio of one arm against the control, in each of B trials."""

import numpy as np

from randomizer.arrays import Floats, ratio
from randomizer.endpoints.skew import without_skew

WIDEST = 30.0
"""A log hazard ratio this far out stands for an infinite one."""
_TOLERANCE, _MOST_STEPS = 1e-11, 100


class Cox:
    """Every ratio here is a logarithm."""

    def __init__(self, odds: Floats, on_arm: Floats, *, wald: bool) -> None:
        """From `RiskSets.odds`."""
        self._odds, self._on_arm = odds, on_arm
        self._events = events = np.rint(on_arm.sum(axis=0))
        finite = (events > 0) & (events < np.count_nonzero(odds, axis=0))
        self._wald = wald & finite
        self._peak = np.where(finite, 0.0, np.where(events > 0, WIDEST, -WIDEST))
        for _ in range(_MOST_STEPS):
            score, information = self._slope(self._peak)
            step = ratio(score, information * finite)
            if np.abs(step).max() < _TOLERANCE:
                break
            # Newton's step, shortened so that it cannot pass the peak.
            self._peak += np.sign(step) * np.log1p(np.abs(step))
        self.estimate: Floats = np.where(finite, self._peak, np.nan)
        """NaN if the ratio would be 0 or infinite."""
        self.error: Floats = ratio(1.0 * finite, np.sqrt(information))

    def test_at(self, difference: float) -> tuple[Floats, Floats]:
        """Where it is not Wald's, it is the score test without its skew."""
        score, information = self._slope(difference)
        shares = (odds := self._odds * np.exp(difference)) / (1 + odds)
        skew = ((1 - 2 * shares) * (self._on_arm - shares)).sum(axis=0)
        error = ratio(np.ones_like(score), np.sqrt(information))
        by_score = without_skew(score * error, ratio(skew, information))
        return np.where(self._wald, ratio(self._peak - difference, self.error), by_score), error

    def _slope(self, log_ratio: Floats | float) -> tuple[Floats, Floats]:
        """The score and the information."""
        odds = self._odds * np.exp(log_ratio)
        shares = odds / (1 + odds)
        return self._events - shares.sum(axis=0), (shares / (1 + odds)).sum(axis=0)
