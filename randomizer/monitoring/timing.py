"""How a stratum's responses arrive: which go missing, and whether the delay depends on the outcome.

Time is counted in patients assigned. A patient's age is the number assigned after them, and a
response's lag is that age when it was recorded.
"""

import numpy as np

from randomizer.designs import Design, Floats, Ints
from randomizer.inference.statistics import trend_z
from randomizer.simulation.history import NEVER, NOT_YET, StratumHistory

_DEPENDS = 1.96
_QUANTILES = (np.arange(256) + 0.5) / 256


class Timing:
    def __init__(self, design: Design, history: StratumHistory) -> None:
        self.design, self.history = design, history
        n, outcomes = history.patients, history.outcomes
        self._ages = n - 1 - np.arange(n)
        lags, observed = history.due - 1 - np.arange(n), (outcomes >= 0) & history.feeds
        longest = lags[observed].max() if observed.any() else n
        # An outcome that is later than every other has been is as good as missing.
        overdue = (outcomes == NOT_YET) & (self._ages > longest)
        self.lost = ((outcomes == NEVER) | overdue) & history.feeds
        self._waiting = (outcomes == NOT_YET) & ~overdue & history.feeds
        usual = int(np.median(lags[observed])) if observed.any() else 0
        self.due: Ints = np.where(overdue, np.arange(n) + 1 + usual, history.due)
        self.due[~history.feeds] = n + 1
        by_arm = [np.bincount(history.arms, mask, design.arms) for mask in (self.lost, observed)]
        self.missing_rates: Floats = by_arm[0] / np.maximum(by_arm[0] + by_arm[1], 1)
        self.mature = self._ages >= min(longest, n // 2)
        """Those who have had the time to give any outcome."""
        donors = observed & self.mature
        self.lags_by_outcome = self._by_outcome(lags[donors], outcomes[donors])
        """(M, Q) equally likely lags for each outcome; None if the outcome makes no difference."""
        self.horizon = 0
        """How long follow-up has gone on since the last patient."""

    @property
    def unadapted(self) -> int:
        """How many patients were assigned before any response could have moved an allocation."""
        first = (
            1 if self.lags_by_outcome is not None else self.due.min(initial=self.history.patients)
        )
        return max(int(first), self.design.burn_in_per_arm * self.design.arms)

    def _by_outcome(self, lags: Ints, outcomes: Ints) -> Ints | None:
        ordered, one_group = np.sort(lags), np.zeros(len(lags), dtype=np.intp)
        ranks = (ordered.searchsorted(lags) + ordered.searchsorted(lags, "right")) / 2
        classes = [outcomes == m for m in range(self.design.outcomes)]
        if all(abs(trend_z(ranks, 1.0 * mask, one_group) or 0) < _DEPENDS for mask in classes):
            return None
        samples = [np.sort(lags[mask]) if mask.any() else ordered for mask in classes]
        return np.array([sample[(_QUANTILES * len(sample)).astype(int)] for sample in samples])

    def rates(self, results: Floats) -> Floats:
        """(levels, M, K) outcome rates to simulate with, from the (C, K) responses so far.

        Where the delay depends on the outcome, those still pending lean towards the slow
        outcomes, so each is counted by the chance of each outcome given how long it has taken.
        """
        design, history, lags = self.design, self.history, self.lags_by_outcome

        def conditional(counts: Floats) -> Floats:
            rates = design.estimates(counts).reshape(-1, design.outcomes, design.arms)
            normalised: Floats = rates / rates.sum(axis=1, keepdims=True)
            return normalised

        rates = conditional(results)
        if lags is None:
            return rates
        mean_rates = rates.mean(axis=(0, 2))
        if self._waiting.sum() < mean_rates @ self._later_than(lags, self._ages).sum(axis=1) / 2:
            beyond = mean_rates @ self._later_than(lags, np.arange(lags.max() + 1))
            self.horizon = int((beyond[::-1].cumsum() > self._waiting.sum()).sum())
        arms = history.arms[self._waiting]
        levels = design.result(0 * arms, history.levels[:, self._waiting]) // design.outcomes
        still_out = self._later_than(lags, self._ages[self._waiting] + self.horizon).T + 1e-9
        for _ in range(25):
            chances, expected = rates[levels, :, arms] * still_out, np.zeros_like(rates)
            chances /= chances.sum(axis=1, keepdims=True)
            np.add.at(expected.transpose(0, 2, 1), (levels, arms), chances)
            rates = conditional(results + expected.reshape(results.shape))
        return rates

    @staticmethod
    def _later_than(lags: Ints, ages: Ints) -> Floats:
        return np.array([1 - row.searchsorted(ages, "right") / len(row) for row in lags])
