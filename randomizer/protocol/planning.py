"""[planning] and [[scenarios]]: the patients that a trial expects. They affect no allocation."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from randomizer.endpoints import Category, Endpoint, Measure, Time
from randomizer.inputs import limits
from randomizer.inputs.fields import (
    Label,
    Magnitude,
    Number,
    Probability,
    Section,
    among,
    distinct,
    one_per_arm,
    require,
)
from randomizer.inputs.text import listing, quote
from randomizer.protocol.platform import PlannedArm

RateTable = tuple[tuple[float, ...], ...]
"""The probability of each outcome (rows) on each arm (columns)."""
Factors = Mapping[str, Sequence[str]]
_CENTRES = ("success_rates", "outcome_rates", "means", "median_days")
_KEYS_OF = {
    "category": ("success_rates", "outcome_rates"),
    "number": ("means", "sds"),
    "time": ("median_days", "follow_up_days", "days_after_accrual", "visit_days"),
}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _tabled(value: Any) -> Any:
    return value if isinstance(value, dict) else {ALL_OUTCOMES: value}


ALL_OUTCOMES = "*"
# One number stands for every arm.
Changes = Annotated[tuple[Magnitude, ...], BeforeValidator(_listed)]
Days = Annotated[Number, Field(ge=0, le=1e6)]
Span = Annotated[Days, Field(gt=0)]


class Drift(Section):
    """At patient i of n the rates, means or medians are higher by `change` times a factor.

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


class Expected(Section):
    """How patients are expected to do on one endpoint."""

    success_rates: tuple[Probability, ...] | None = None
    outcome_rates: dict[Label, tuple[Probability, ...]] | None = None
    means: tuple[Magnitude, ...] | None = None
    sds: (
        Annotated[tuple[Annotated[Magnitude, Field(gt=0)], ...], BeforeValidator(_listed)] | None
    ) = None
    median_days: tuple[Span, ...] | None = None
    follow_up_days: Span | None = None
    days_after_accrual: Days | None = None
    visit_days: Span | None = None
    effects: dict[Label, dict[Label, Changes]] | None = None
    drift: Drift | None = None
    delay: Delay | None = None
    missing_rates: Annotated[tuple[Probability, ...], BeforeValidator(_listed)] | None = None
    association: Annotated[Number, Field(ge=-1, le=1)] | None = None

    @property
    def given(self) -> bool:
        return any(getattr(self, key) is not None for key in _CENTRES)

    def stated(self, keys: Sequence[str]) -> dict[str, Any]:
        """What these settings would change in others."""
        kept = {key: value for key in keys if (value := getattr(self, key)) is not None}
        return kept | {key: getattr(self, key) for key in _CENTRES if self.given}

    def table(self, endpoint: Category) -> RateTable:
        if self.outcome_rates is not None:
            return tuple(self.outcome_rates[outcome] for outcome in endpoint.outcomes)
        won = self.success_rates or ()
        lost = tuple(1 - rate for rate in won)
        return tuple(
            won if outcome in endpoint.successes else lost for outcome in endpoint.outcomes
        )

    def check_for(
        self, endpoint: Endpoint, arms: Sequence[str], factors: Factors, key: str
    ) -> None:
        own = _KEYS_OF[endpoint.kind]
        for name in (name for keys in _KEYS_OF.values() for name in keys if name not in own):
            expected = f"{quote(endpoint.name)} is a {endpoint.kind}, which takes {', '.join(own)}"
            require(getattr(self, name) is None, f"{key}.{name}", expected)
        for name in ("success_rates", "means", "median_days"):
            if (values := getattr(self, name)) is not None:
                one_per_arm(values, arms, f"{key}.{name}")
        if isinstance(endpoint, Category):
            self._check_rates(arms, endpoint.outcomes, key)
        if isinstance(endpoint, Measure) and self.means:
            require(self.sds, f"{key}.sds", "means need their SDs")
        by_arm = {"missing_rates": self.missing_rates, "sds": self.sds}
        by_arm["drift.change"] = self.drift.change if self.drift else None
        among(self.effects or (), factors, f"{key}.effects", "factors")
        for factor, effects in (self.effects or {}).items():
            among(effects, factors[factor], f"{key}.effects.{factor}", "levels")
            by_arm |= {f"effects.{factor}.{level}": change for level, change in effects.items()}
        for name, values in by_arm.items():
            if values is not None and len(values) != 1:
                one_per_arm(values, arms, f"{key}.{name}")
        if self.delay:
            outcomes = endpoint.outcomes if isinstance(endpoint, Category) else ()
            named = set(self.delay.mean_days) in ({ALL_OUTCOMES}, set(outcomes or [ALL_OUTCOMES]))
            each = f", or one for each of {listing(outcomes)}" if outcomes else ""
            require(named, f"{key}.delay.mean_days", f"expected one number{each}")

    def _check_rates(self, arms: Sequence[str], outcomes: Sequence[str], key: str) -> None:
        if self.success_rates is not None:
            require(not self.outcome_rates, key, "give success_rates or outcome_rates, not both")
            where = f"{key}.success_rates"
            require(len(outcomes) == 2, where, "with more than two outcomes, give outcome_rates")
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


class Planning(Expected):
    """Its own rates are those of the endpoint that feeds the rule. Each other has a table."""

    mix: dict[Label, tuple[Probability, ...]] | None = None
    patients_per_day: Annotated[Number, Field(ge=1e-6, le=1e6)] | None = None
    endpoints: dict[Label, Expected] | None = None
    joins: Annotated[tuple[PlannedArm, ...], Field(max_length=limits.ARMS)] | None = None
    """Every list by arm has a value for each of these, after those of the protocol's arms."""
    yes_rates: dict[Label, Probability] | None = None
    """By question: the share of the patients for whom the answer is yes."""

    @model_validator(mode="before")
    @classmethod
    def _gather_tables(cls, data: Any) -> Any:
        """[planning.NAME] is short for [planning.endpoints.NAME]."""
        if not isinstance(data, dict) or not isinstance(data.get("endpoints") or {}, dict):
            return data
        tables = {
            key: table
            for key, table in data.items()
            if key not in cls.model_fields
            and isinstance(table, dict)
            and table.keys() & Expected.model_fields.keys()
        }
        rest = {key: value for key, value in data.items() if key not in tables}
        return rest | {"endpoints": (data.get("endpoints") or {}) | tables} if tables else data

    def under(self, base: "Planning | None") -> "Planning":
        """These settings, with those of `base` where they are silent."""
        base, tables = base or Planning(), {}
        for name, table in (self.endpoints or {}).items():
            old = (base.endpoints or {}).get(name, Expected())
            tables[name] = old.but(**table.stated([*Expected.model_fields]))
        changes = self.stated([*Planning.model_fields])
        return base.but(**changes | {"endpoints": (base.endpoints or {}) | tables or None})

    def arms_after(self, arms: Sequence[str]) -> tuple[str, ...]:
        """These, and then those that are still to join."""
        return (*arms, *(one.arm for one in self.joins or () if one.arm not in arms))

    def for_any_arms(self) -> Self:
        """Without what is by arm."""
        by_arm = dict.fromkeys((*_CENTRES, "sds", "effects", "drift", "missing_rates"))
        tables = {name: table.but(**by_arm) for name, table in (self.endpoints or {}).items()}
        return self.but(**by_arm, endpoints=tables or None, joins=None)

    def of(self, name: str, feeding: str) -> Expected:
        return self if name == feeding else (self.endpoints or {}).get(name, Expected())

    def with_each(self, changes: Mapping[str, Mapping[str, Any]], feeding: str) -> Self:
        """With these changes to the expectations, by endpoint."""
        others = {n: self.of(n, feeding).but(**c) for n, c in changes.items() if n != feeding}
        tables = (self.endpoints or {}) | others
        return self.but(**changes.get(feeding, {}), endpoints=tables or None)

    def delay_of(self, endpoint: Endpoint, expected: Expected | None = None) -> Delay | None:
        """The stated one, or else the days until a named endpoint is due. A time comes as late as
        it is long, and its delay is on top of that."""
        delay = (expected or self).delay
        if delay or isinstance(endpoint, Time) or not (self.patients_per_day and endpoint.named):
            return delay
        return Delay(mean_days={ALL_OUTCOMES: float(days)}) if (days := endpoint.due_days) else None

    def check(
        self,
        arms: Sequence[str],
        endpoints: Mapping[str, Endpoint],
        feeding: str,
        factors: Factors,
        key: str,
    ) -> None:
        joins, arms = self.joins or (), self.arms_after(arms)
        in_order = [one.at for one in joins] == sorted(one.at for one in joins)
        require(in_order, f"{key}.joins", "expected the arms in the order in which they join")
        distinct(arms)
        among(self.mix or (), factors, f"{key}.mix", "factors")
        for factor, weights in (self.mix or {}).items():
            where, size = f"{key}.mix.{factor}", len(factors[factor])
            require(len(weights) == size, where, f"expected {size} shares, one per level")
            require(abs(sum(weights) - 1) <= 1e-6, where, "expected shares that add up to 1")
        among(self.endpoints or (), endpoints, key, "endpoints")
        own = f"this endpoint feeds the rule, so its keys go in {key} itself"
        require(feeding not in (self.endpoints or ()), f"{key}.{feeding}", own)
        if self.association is not None:
            require(len(endpoints) > 1, f"{key}.association", "there is only one endpoint")
        for name, endpoint in endpoints.items():
            expected, where = self.of(name, feeding), key if name == feeding else f"{key}.{name}"
            expected.check_for(endpoint, arms, factors, where)
            for timed in ("delay", "days_after_accrual", "visit_days"):
                fits = self.patients_per_day or getattr(expected, timed) is None
                what = "a delay" if timed == "delay" else "it"
                require(fits, f"{where}.{timed}", f"{what} needs patients_per_day")


class Scenario(Planning):
    name: Label
