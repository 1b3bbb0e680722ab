"""[planning] and [[scenarios]]: the patients that a trial expects. They affect no allocation."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from randomizer.inputs.fields import (
    Label,
    Number,
    Probability,
    Section,
    among,
    one_per_arm,
    require,
)
from randomizer.inputs.text import listing, quote

RateTable = tuple[tuple[float, ...], ...]
"""The probability of each outcome (rows) on each arm (columns)."""


class Rates(Section):
    success_rates: tuple[Probability, ...] | None = None
    outcome_rates: dict[Label, tuple[Probability, ...]] | None = None

    @property
    def given(self) -> bool:
        return self.success_rates is not None or self.outcome_rates is not None

    def check_rates(self, arms: Sequence[str], outcomes: Sequence[str], key: str) -> None:
        if self.success_rates is not None:
            require(
                self.outcome_rates is None, key, "give success_rates or outcome_rates, not both"
            )
            where = f"{key}.success_rates"
            require(len(outcomes) == 2, where, "with more than two outcomes, give outcome_rates")
            one_per_arm(self.success_rates, arms, where)
        if self.outcome_rates is not None:
            where = f"{key}.outcome_rates"
            named = set(self.outcome_rates) == set(outcomes)
            require(named, where, f"expected the outcomes {listing(outcomes)}")
            for outcome, rates in self.outcome_rates.items():
                one_per_arm(rates, arms, f"{where}.{outcome}")
            for k, arm in enumerate(arms):
                total = sum(rates[k] for rates in self.outcome_rates.values())
                expected = f"the rates on arm {quote(arm)} add up to {total:g}, not to 1"
                require(abs(total - 1) <= 1e-6, where, expected)

    def table(self, outcomes: Sequence[str], successes: Sequence[str]) -> RateTable:
        if self.outcome_rates is not None:
            return tuple(self.outcome_rates[outcome] for outcome in outcomes)
        rates = self.success_rates or ()
        return tuple(rates if o in successes else tuple(1 - p for p in rates) for o in outcomes)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _tabled(value: Any) -> Any:
    return value if isinstance(value, dict) else {ALL_OUTCOMES: value}


ALL_OUTCOMES = "*"
# One number stands for every arm.
Changes = Annotated[tuple[Annotated[Number, Field(ge=-1, le=1)], ...], BeforeValidator(_listed)]
Days = Annotated[Number, Field(ge=0, le=1e6)]


class Drift(Section):
    """At patient i of n the success rates are higher by `change` times a factor.

    The factor is (i−1)/(n−1) if linear, 1 once i > at·n for a step, and i^−power if converging.
    """

    kind: Literal["linear", "step", "converging"]
    change: Changes
    at: Probability = 0.5
    power: Annotated[Number, Field(gt=0, le=10)] = 1.0


class Delay(Section):
    mean_days: Annotated[dict[Label, Days], BeforeValidator(_tabled)]
    distribution: Literal["fixed", "uniform", "exponential"] = "fixed"

    def mean(self, outcome: str) -> float:
        return self.mean_days.get(outcome, self.mean_days.get(ALL_OUTCOMES, 0.0))


class Planning(Rates):
    mix: dict[Label, tuple[Probability, ...]] | None = None
    effects: dict[Label, dict[Label, Changes]] | None = None
    drift: Drift | None = None
    patients_per_day: Annotated[Number, Field(ge=1e-6, le=1e6)] | None = None
    delay: Delay | None = None
    missing_rates: Annotated[tuple[Probability, ...], BeforeValidator(_listed)] | None = None

    def under(self, base: "Planning | None") -> "Planning":
        """These settings, with those of `base` where they are silent."""
        own = {key: getattr(self, key) for key in Planning.model_fields}
        kept = {key: value for key, value in own.items() if value is not None}
        if self.given:
            kept |= {key: own[key] for key in Rates.model_fields}
        return (base or Planning()).but(**kept)

    def check(
        self,
        arms: Sequence[str],
        outcomes: Sequence[str],
        factors: Mapping[str, Sequence[str]],
        key: str,
    ) -> None:
        self.check_rates(arms, outcomes, key)
        among(self.mix or (), factors, f"{key}.mix", "factors")
        for factor, weights in (self.mix or {}).items():
            where, size = f"{key}.mix.{factor}", len(factors[factor])
            require(len(weights) == size, where, f"expected {size} shares, one per level")
            require(abs(sum(weights) - 1) <= 1e-6, where, "expected shares that add up to 1")
        by_arm = {"missing_rates": self.missing_rates}
        by_arm["drift.change"] = self.drift.change if self.drift else None
        among(self.effects or (), factors, f"{key}.effects", "factors")
        for factor, effects in (self.effects or {}).items():
            among(effects, factors[factor], f"{key}.effects.{factor}", "levels")
            by_arm |= {f"effects.{factor}.{level}": change for level, change in effects.items()}
        for name, values in by_arm.items():
            if values is not None and len(values) != 1:
                one_per_arm(values, arms, f"{key}.{name}")
        if self.delay:
            require(self.patients_per_day, f"{key}.delay", "a delay needs patients_per_day")
            named = set(self.delay.mean_days) in ({ALL_OUTCOMES}, set(outcomes))
            expected = f"expected one number, or one for each of {listing(outcomes)}"
            require(named, f"{key}.delay.mean_days", expected)


class Scenario(Planning):
    name: Label
