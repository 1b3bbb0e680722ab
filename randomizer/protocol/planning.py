"""The [planning] table: the response rates that a trial was planned on."""

from collections.abc import Sequence

from randomizer.protocol.fields import Label, Probability, Section, one_per_arm, require
from randomizer.protocol.text import listing, quote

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


class Planning(Rates):
    pass
