"""How a stratum's responses arrive: which go missing, and what the delay depends on.

Time is counted in patients assigned. A patient's age is the number assigned after them, and a
response's lag is that age when it was recorded.
"""

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints.summaries import Counts
from randomizer.inference.statistics import trend_z
from randomizer.simulation.history import NEVER, NOT_YET, StratumHistory

_LIKELY, _CLEAR = 1.96, 2.58
"""The z at which a delay is taken to depend on a category's outcome; and on anything else."""
_QUANTILES = (np.arange(256) + 0.5) / 256


class Timing:
    def __init__(self, design: Design, history: StratumHistory) -> None:
        self.design, self.history = design, history
        self.is_category = isinstance(design.summary, Counts)
        n, outcomes = history.patients, history.outcomes
        self._ages = n - 1 - np.arange(n)
        self.observed = observed = (outcomes >= 0) & history.feeds
        lags = history.due - 1 - np.arange(n)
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
        self.lags = self._dependent(lags[donors], outcomes[donors], history.arms[donors])
        """(M or 1, K or 1, Q) equally likely lags by outcome and arm; None if neither matters."""
        self.horizon = 0
        """How long follow-up has gone on since the last patient."""

    @property
    def by_outcome(self) -> bool:
        return self.lags is not None and self.lags.shape[0] > 1

    @property
    def by_arm(self) -> bool:
        return self.lags is not None and self.lags.shape[1] > 1

    @property
    def unadapted(self) -> int:
        """How many patients were assigned before any response could have moved an allocation."""
        first = 1 if self.lags is not None else self.due.min(initial=self.history.patients)
        if self.design.at_looks:
            first = max(first, min(self.history.looks, default=self.history.patients))
        return max(int(first), self.design.burn_in)

    def _dependent(self, lags: Ints, outcomes: Ints, arms: Ints) -> Ints | None:
        ordered, everyone = np.sort(lags), np.ones(len(lags), dtype=bool)
        ranks = (ordered.searchsorted(lags) + ordered.searchsorted(lags, "right")) / 2

        def split(labels: Ints, size: int, within: Ints, needed: float) -> list[Bools]:
            """A group for each label if a rank test finds that it matters, or else one of all."""
            groups = [labels == label for label in range(size)]
            furthest = max(abs(trend_z(ranks, 1.0 * group, within) or 0) for group in groups)
            return groups if furthest >= needed else [everyone]

        def quantiles(*groups: Bools) -> Ints:
            sample = np.sort(lags[next(group for group in groups if group.any())])
            return np.asarray(sample[(_QUANTILES * len(sample)).astype(int)])

        of_arms = split(arms, self.design.arms, outcomes, _CLEAR)
        within, needed = arms * (len(of_arms) > 1), _LIKELY if self.is_category else _CLEAR
        of_outcomes = split(outcomes, self.history.classes, within, needed)
        if len(of_arms) == len(of_outcomes) == 1:
            return None
        return np.array([[quantiles(o & a, a, o, everyone) for a in of_arms] for o in of_outcomes])

    def rates(self, results: Floats) -> Floats:
        """(levels, M, K) outcome rates to simulate with, from the (C, K) responses so far.

        Where the delay depends on the outcome, those still pending lean towards the slow
        outcomes, so each is counted by the chance of each outcome given how long it has taken.
        """
        design, history, levels = self.design, self.history, self.design.covariate_levels

        def conditional(counts: Floats) -> Floats:
            smoothed = counts.reshape(levels, -1, design.arms) + 0.5 / levels
            normalised: Floats = smoothed / smoothed.sum(axis=1, keepdims=True)
            return normalised

        rates = conditional(results)
        if self.lags is None:
            return rates
        self._find_horizon(rates.mean(axis=(0, 2)), int(self.lags.max()))
        arms = history.arms[self._waiting]
        at = design.result(0 * arms, history.levels[:, self._waiting]) // history.classes
        still_out = self._later_than(arms, self._ages[self._waiting] + self.horizon).T + 1e-9
        for _ in range(25):
            chances, expected = rates[at, :, arms] * still_out, np.zeros_like(rates)
            chances /= chances.sum(axis=1, keepdims=True)
            np.add.at(expected.transpose(0, 2, 1), (at, arms), chances)
            rates = conditional(results + expected.reshape(results.shape))
        return rates

    def _find_horizon(self, rates: Floats, longest: int) -> None:
        """Far fewer waiting than the lags predict means that follow-up has gone on."""
        arms, waiting, ages = self.history.arms, self._waiting.sum(), np.arange(longest + 1)
        if waiting < rates @ self._later_than(arms, self._ages).sum(axis=1) / 2:
            shares = np.bincount(arms) / len(arms)
            each = [rates @ self._later_than(0 * ages + k, ages) for k in range(len(shares))]
            self.horizon = int(((shares @ each)[::-1].cumsum() > waiting).sum())

    def lags_of(self, outcome: Ints | int, arm: Ints | int, quantile: Ints | slice) -> Ints:
        lags = np.asarray(self.lags)
        return np.asarray(lags[outcome % lags.shape[0], arm % lags.shape[1], quantile])

    def _later_than(self, arms: Ints, ages: Ints) -> Floats:
        """(M, patients): the chance that each outcome would take longer."""
        later = np.zeros((self.history.classes, len(arms)))
        for outcome, arm in np.ndindex(self.history.classes, self.design.arms):
            row, theirs = self.lags_of(outcome, arm, slice(None)), arms == arm
            later[outcome, theirs] = 1 - row.searchsorted(ages[theirs], "right") / len(row)
        return later
