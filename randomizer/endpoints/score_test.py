"""The score test of a difference or a ratio of two rates, over cells, in each of B trials."""

import numpy as np

from randomizer.arrays import Floats, ratio


class ScoreTest:
    """Miettinen and Nurminen's, with Mantel and Haenszel's weights. At a difference of 0 it is
    the test of no difference, so a verdict and an interval from it cannot disagree with that."""

    def __init__(self, arm: Floats, control: Floats, *, small_cells: bool) -> None:
        """Each is (2, S, B): successes and failures. With `small_cells`, n − 1 stands for n."""
        sizes = np.array([arm.sum(axis=0), control.sum(axis=0)])
        together = sizes.sum(axis=0)
        self._weight = ratio(sizes[0] * sizes[1], together)
        self._unbiased = together / np.maximum(together - 1, 1) if small_cells else 1
        self._sizes = np.maximum(sizes, 1)
        self._rates = np.array([arm[0], control[0]]) / self._sizes

    def test_at(self, difference: float) -> tuple[Floats, Floats]:
        ours = self._likeliest(difference)
        spread = self._spread(np.array([ours, ours - difference]), 1)
        score = (self._weight * (self._rates[0] - self._rates[1] - difference)).sum(axis=0)
        return ratio(score, spread), ratio(spread, self._weight.sum(axis=0))

    def z_at_ratio(self, times: float, *, of_failures: bool) -> Floats:
        """The same test, that the arm's rate is so many times the control's."""
        rates, sizes = 1 - self._rates if of_failures else self._rates, self._sizes
        ours, theirs = counts = rates * sizes
        a, b = times * sizes.sum(axis=0), times * (sizes[0] + theirs) + sizes[1] + ours
        c = counts.sum(axis=0)
        control = 2 * c / (b + np.sqrt(np.maximum(b**2 - 4 * a * c, 0)))
        score = (self._weight * (rates[0] - times * rates[1])).sum(axis=0)
        return ratio(score, self._spread(np.array([times * control, control]), times))

    def _spread(self, rates: Floats, times: float) -> Floats:
        """The SD of the weighted sum of the arm's rates, less `times` the control's."""
        ours, theirs = rates * (1 - rates) / self._sizes
        variance = self._weight**2 * (ours + times**2 * theirs) * self._unbiased
        return np.asarray(np.sqrt(np.maximum(variance.sum(axis=0), 0)))

    def _likeliest(self, difference: float) -> Floats:
        """The arm's rate in each cell, given the difference. The likelihood's slope is 0 at the
        middle root of x³ + bx² + cx + d."""
        share = self._sizes[0] / self._sizes.sum(axis=0)
        ours, pooled = share * self._rates[0], (self._rates * self._sizes).sum(axis=0)
        pooled /= self._sizes.sum(axis=0)
        b = -(1 + pooled + difference * (1 + share))
        c = pooled + difference * (2 * ours + 1 + share * difference)
        d = -ours * difference * (1 + difference)
        radius = np.sqrt(np.maximum(b**2 / 9 - c / 3, 0))
        cosine = np.clip(ratio(b * c / 6 - b**3 / 27 - d / 2, radius**3), -1, 1)
        return np.asarray(2 * radius * np.cos((np.arccos(cosine) - 2 * np.pi) / 3) - b / 3)
