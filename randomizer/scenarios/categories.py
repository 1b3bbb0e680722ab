"""A scenario's outcomes on an endpoint that is a category."""

from typing import Any

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.endpoints import Category
from randomizer.scenarios.truth import Drawn, Levels, Truth


class CategoryTruth(Truth[Category]):
    """The successes share the success rate, and the other outcomes the rest, in the proportions
    that the scenario gives them."""

    keys = "success_rates or outcome_rates"
    centre_name = "success rate"

    def _base(self) -> Floats:
        endpoint, table = self.endpoint, np.array(self.expected.table(self.endpoint))
        summary = endpoint.summary()
        self.is_success, self.numbers = summary.is_success, summary.numbers[:, 0]
        self.split = np.zeros_like(table)
        for group in (self.is_success, ~self.is_success):
            part = table[group] + (table[group].sum(axis=0) == 0)
            self.split[group] = part / part.sum(axis=0)
        self._binary = self.is_success.tolist() == [True, False] and not endpoint.utilities
        self._ranked = np.lexsort((-self.numbers, ~self.is_success))
        return np.asarray(table[self.is_success].sum(axis=0) / table.sum(axis=0))

    def _flaw(self, centre: float, arm: int) -> str | None:
        return None if -1e-9 <= centre <= 1 + 1e-9 else "Keep it from 0 to 1"

    def rates(self, success: Floats, split: Floats) -> Floats:
        """Of each outcome, at these success rates."""
        success = np.clip(success, 0, 1)
        return split * np.where(self.is_success[:, None], success, 1 - success)

    def draw(self, centre: Floats, arm: Ints, luck: Floats) -> Drawn:
        if self._binary:
            won = luck < centre
            return Drawn(won, (~won).view(np.int8))  # type: ignore[arg-type]
        edges = self.rates(centre, self.split[:, arm])[self._ranked].cumsum(axis=0)
        outcome = self._ranked[(luck * edges[-1] >= edges[:-1]).sum(axis=0)]
        return Drawn(self.numbers[outcome], outcome)

    def as_category(self, levels: Levels, trends: Floats) -> tuple[None, Floats]:
        protocol, groups = self.arrivals.protocol, [levels]
        if by := protocol.design.by_level_of:
            groups = [{**levels, by: level} for level in protocol.factors[by]]
        rates = [[self.rates(self.centres(t, at), self.split) for at in groups] for t in trends]
        return None, np.array(rates)

    def figure(self, centre: Floats) -> Floats:
        success = np.clip(centre, 0, 1)
        if not self.endpoint.utilities:
            return success
        good, bad = ((self.numbers * x) @ self.split for x in (self.is_success, ~self.is_success))
        return np.asarray(success * good + (1 - success) * bad)

    def spread(self) -> float:
        return float(np.ptp(self.numbers)) / 2

    def variances(self) -> Floats:
        rates = self.rates(self.centres(float(self.trend.mean())), self.split)
        return np.asarray(self.numbers**2 @ rates - (self.numbers @ rates) ** 2)

    def _large_changes(self, control: int) -> tuple[float, float]:
        return min(0.3, 1 - self.base[control]), -min(0.3, self.base[control])

    def as_control(self) -> dict[str, Any]:
        rows = zip(self.endpoint.outcomes, self.expected.table(self.endpoint), strict=True)
        rates = {outcome: self._controls(row) for outcome, row in rows}
        return {"success_rates": None, "outcome_rates": rates}
