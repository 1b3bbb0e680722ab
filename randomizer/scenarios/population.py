"""A scenario as arrays: who arrives, and how they respond. Theory and simulation share it."""

from collections.abc import Mapping

import numpy as np

from randomizer.designs import Bools, Floats
from randomizer.errors import ProtocolError
from randomizer.inputs.text import quote
from randomizer.protocol import Protocol
from randomizer.protocol.planning import Planning


class Population:
    """Drift and effects add to an arm's success rate. The successes share that rate, and the
    other outcomes the rest, in the proportions that the scenario gives them."""

    def __init__(self, protocol: Protocol, scenario: Planning, name: str, patients: int) -> None:
        self.protocol, self.scenario, self.name, self.patients = protocol, scenario, name, patients
        if not scenario.given:
            raise ProtocolError(
                f"The scenario {quote(name)} has no rates. Give success_rates or outcome_rates "
                "under [planning], or use --rates."
            )
        arms = len(protocol.arms)
        table = np.array(scenario.table(protocol.outcomes, protocol.success_outcomes))
        self.is_success = np.isin(protocol.outcomes, protocol.success_outcomes)
        self.success: Floats = table[self.is_success].sum(axis=0) / table.sum(axis=0)
        self.split = np.zeros_like(table)
        for group in (self.is_success, ~self.is_success):
            part = table[group] + (table[group].sum(axis=0) == 0)
            self.split[group] = part / part.sum(axis=0)
        self.missing = np.zeros(arms) + (scenario.missing_rates or 0)
        self.change = np.zeros(arms) + (scenario.drift.change if scenario.drift else 0)
        self.mix: dict[str, Floats] = {}
        self.effects: dict[str, Floats] = {}
        """(levels, K), for the factors that have any."""
        for factor, levels in protocol.factors.items():
            weights = np.array((scenario.mix or {}).get(factor) or [1.0] * len(levels))
            self.mix[factor] = weights / weights.sum()
            if given := (scenario.effects or {}).get(factor):
                self.effects[factor] = np.array([np.zeros(arms) + given.get(x, 0) for x in levels])
        self.trend = self.trend_at(np.arange(1.0, patients + 1))
        self._check_range()

    def trend_at(self, number: Floats) -> Floats:
        """The multiple of the drift's change that the patients with these numbers get, from 1."""
        drift = self.scenario.drift
        if drift is None:
            return np.zeros(len(number))
        if drift.kind == "linear":
            return np.asarray((np.minimum(number, self.patients) - 1) / max(self.patients - 1, 1))
        if drift.kind == "step":
            return np.where(np.minimum(number, self.patients) > drift.at * self.patients, 1.0, 0.0)
        return np.asarray(number**-drift.power)

    def _check_range(self) -> None:
        parts = [np.outer([0, self.trend.max()], self.change), *self.effects.values()]
        for extreme in (np.min, np.max):
            rates = self.success + sum(extreme(part, axis=0) for part in parts)
            for arm, rate in zip(self.protocol.arms, rates, strict=True):
                if not -1e-9 <= rate <= 1 + 1e-9:
                    raise ProtocolError(
                        f"In the scenario {quote(self.name)}, drift and effects take the success "
                        f"rate of arm {quote(arm)} to {rate:.3g}. Keep it from 0 to 1."
                    )

    def success_rates(self, trend: float, levels: Mapping[str, str] | None = None) -> Floats:
        """(K,), among patients who have these levels, at one point of the trend."""
        rates = self.success + trend * self.change
        for factor, effects in self.effects.items():
            rates = rates + self._weights(factor, levels or {}) @ effects
        return np.clip(rates, 0, 1)

    def _weights(self, factor: str, levels: Mapping[str, str]) -> Floats:
        if factor not in levels:
            return self.mix[factor]
        return np.array([float(x == levels[factor]) for x in self.protocol.factors[factor]])

    def share_of(self, levels: Mapping[str, str]) -> float:
        return float(np.prod([self.mix[name] @ self._weights(name, levels) for name in levels]))

    def outcome_rates(self, trend: float, levels: Mapping[str, str]) -> Floats:
        """(L, M, K): each outcome's chance at each level of the rule's covariate, if it has one."""
        covariate, groups, tables = self.protocol.design.covariate, [levels], []
        if covariate:
            groups = [{**levels, covariate: level} for level in self.protocol.factors[covariate]]
        for group in groups:
            success = self.success_rates(trend, group)
            tables.append(self.split * np.where(self.is_success[:, None], success, 1 - success))
        return np.array(tables)

    def result_rates(self, trend: float, levels: Mapping[str, str]) -> Floats:
        """(C, K): the chance of each observed result, among patients who have these levels."""
        covariate = self.protocol.design.covariate
        weights = self._weights(covariate, levels) if covariate else np.ones(1)
        rates = weights[:, None, None] * self.outcome_rates(trend, levels) * (1 - self.missing)
        return np.asarray(rates.reshape(-1, len(self.missing)))

    @property
    def mean_success(self) -> Floats:
        """(K,): each arm's success rate if every patient of the trial were given it."""
        return self.success_rates(float(self.trend.mean()))

    @property
    def like_control(self) -> Bools:
        """(K,): the other arms whose success rate is the control's, for every patient."""
        control = self.protocol.control_index
        parts = np.vstack([self.success, self.change, *self.effects.values()])
        same: Bools = (np.abs(parts - parts[:, [control]]) < 1e-12).all(axis=0)
        same[control] = False
        return same


def null_of(protocol: Protocol, scenario: Planning) -> Planning:
    """The same conditions, with every arm responding as the control does."""
    k, arms, outcomes = protocol.control_index, len(protocol.arms), protocol.outcomes

    def control(values: tuple[float, ...]) -> tuple[float, ...]:
        return values if len(values) == 1 else (values[k],)

    rates = dict.fromkeys(outcomes, (1 / len(outcomes),) * arms)
    if scenario.given:
        table = scenario.table(outcomes, protocol.success_outcomes)
        rates = {outcome: control(row) * arms for outcome, row in zip(outcomes, table, strict=True)}
    return scenario.but(
        success_rates=None,
        outcome_rates=rates,
        drift=scenario.drift and scenario.drift.but(change=control(scenario.drift.change)),
        effects={
            factor: {level: control(change) for level, change in effects.items()}
            for factor, effects in (scenario.effects or {}).items()
        },
    )
