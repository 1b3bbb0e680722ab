"""An endpoint with named outcomes, which utilities may put in order."""

from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats
from randomizer.endpoints.endpoint import MISSING, PENDING, Endpoint, Value
from randomizer.endpoints.means import Means
from randomizer.endpoints.rates import Rates
from randomizer.endpoints.scale import Scale
from randomizer.endpoints.summaries import Counts
from randomizer.inputs import limits
from randomizer.inputs.fields import Labels, Magnitude, among, require
from randomizer.inputs.text import fold, match, quote


class Category(Endpoint):
    kind: str = "category"
    outcomes: Annotated[Labels, Field(max_length=limits.OUTCOMES)] = ("success", "failure")
    success_outcomes: Labels = ()
    utilities: tuple[Magnitude, ...] | None = None

    def completed(self, worth: Mapping[str, float]) -> Self:
        """With the successes spelled out where the rule's scores or the names leave no doubt."""
        if self.success_outcomes or self.utilities:
            return self
        if set(self.outcomes) == {"success", "failure"} and not worth:
            return self.but(success_outcomes=("success",))
        return self.but(success_outcomes=best_of(worth))

    def check(self, prefix: str) -> None:
        for outcome in self.outcomes:
            reserved = fold(outcome) in (MISSING, PENDING)
            expected = f"{quote(outcome)} is reserved; use another name"
            require(not reserved, f"{prefix}outcomes", expected)
        key = f"{prefix}success_outcomes"
        among(self.success_outcomes, self.outcomes, key, "outcomes")
        if self.utilities is not None:
            size, where = len(self.outcomes), f"{prefix}utilities"
            require(len(self.utilities) == size, where, f"expected {size}, one per outcome")
            require(len(set(self.utilities)) > 1, where, "expected outcomes that differ in worth")
            if slight := self.slighted(self.worth):
                raise ValueError(f"{key}: {slight[0]} has a higher utility than {slight[1]}")
        require(self.successes, key, "say which outcomes are good, or give utilities")
        some = len(self.successes) < len(self.outcomes)
        require(some, key, "expected some of the outcomes, but not all")

    @property
    def successes(self) -> tuple[str, ...]:
        return self.success_outcomes or best_of(self.worth)

    @property
    def worth(self) -> dict[str, float]:
        """Each outcome's utility, if it has one."""
        return dict(zip(self.outcomes, self.utilities or (), strict=False))

    @property
    def ranked(self) -> list[str]:
        """The best outcome first."""
        return sorted(self.outcomes, key=lambda outcome: -self.number(Value(outcome)))

    def slighted(self, worth: Mapping[str, float]) -> tuple[str, str] | None:
        """A failure that is worth more than some success, and that success; both quoted."""
        failures = [outcome for outcome in worth if outcome not in self.successes]
        if not (failures and self.successes):
            return None
        best, least = (
            max(failures, key=worth.__getitem__),
            min(self.successes, key=worth.__getitem__),
        )
        return (quote(best), quote(least)) if worth[best] > worth[least] + 1e-12 else None

    @property
    def scale(self) -> Scale:
        return Means(1) if self.utilities else Rates(1)

    @property
    def good(self) -> str:
        if self.utilities:
            worth = ", ".join(f"{outcome} ({self.worth[outcome]:g})" for outcome in self.ranked)
            return f"From best to worst, with utilities: {worth}."
        others = ", ".join(outcome for outcome in self.outcomes if outcome not in self.successes)
        return f"Counted as good: {', '.join(self.successes)}. Not good: {others}."

    def good_in(self, labels: Mapping[str, str]) -> str:
        keys = ("outcomes", "success_outcomes")
        return self.but(**{k: tuple(labels.get(x, x) for x in getattr(self, k)) for k in keys}).good

    @property
    def measure(self) -> str:
        return "Mean utility" if self.utilities else "Success"

    def summary(self, levels: int = 1) -> Counts:
        numbers = [[self.number(Value(outcome))] for outcome in self.outcomes] * levels
        is_success = [outcome in self.successes for outcome in self.outcomes] * levels
        return Counts(self.scale, np.array(numbers), np.array(is_success), levels=levels)

    def _read(self, given: object) -> str:
        text = f"{given:g}" if isinstance(given, Real) and not isinstance(given, bool) else given
        what = f"outcome for {quote(self.name)}" if self.named else "outcome"
        return match(text, (*self.outcomes, MISSING), what)  # type: ignore[arg-type]

    def number(self, value: Value) -> float:
        if self.utilities:
            return self.utilities[self.outcomes.index(value.outcome)]
        return float(value.outcome in self.success_outcomes)

    def result(self, value: Value, level: int = 0) -> int:
        return level * len(self.outcomes) + self.outcomes.index(value.outcome)

    @property
    def worst(self) -> float:
        return min(self.utilities or (0.0,))

    def why_no_score(self) -> str | None:
        return None if self.utilities else "its outcomes have no utilities, and no design.scores"

    def score(self, numbers: Floats) -> Floats:
        """Utilities from 0 to 1 are the scores themselves. Others are stretched to that."""
        low, high = min(self.utilities or ()), max(self.utilities or ())
        return numbers if low >= 0 and high <= 1 else (numbers - low) / (high - low)

    def why_no_success(self) -> str | None:
        unsaid = self.utilities and not self.success_outcomes
        return "it has utilities but no success_outcomes" if unsaid else None


def best_of(worth: Mapping[str, float]) -> tuple[str, ...]:
    return tuple(name for name, value in worth.items() if value >= max(worth.values()) - 1e-12)
