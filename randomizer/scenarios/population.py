"""A scenario: who arrives, and how they do on each endpoint."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design
from randomizer.endpoints import Category, Endpoint
from randomizer.protocol import Protocol
from randomizer.protocol.adding import as_planned
from randomizer.protocol.planning import Planning
from randomizer.scenarios.categories import CategoryTruth
from randomizer.scenarios.measured import NumberTruth, TimeTruth
from randomizer.scenarios.truth import Arrivals, Levels, Truth

_TRUTHS: dict[str, type[Truth[Any]]] = {
    "category": CategoryTruth,
    "number": NumberTruth,
    "time": TimeTruth,
}


class Cells(NamedTuple):
    """The endpoint that feeds the rule as the theory takes it: a category, at some trends."""

    design: Design
    outcome_rates: Floats
    """(trends, L, M, K): at each level of the rule's covariate."""
    result_rates: Floats
    """(trends, C, K): the chance of each observed result. The rest go missing."""

    @property
    def key(self) -> bytes:
        return self.result_rates.tobytes() + self.design.rule.counts.numbers.tobytes()


class Population(Arrivals):
    def __init__(self, protocol: Protocol, scenario: Planning, name: str, patients: int) -> None:
        super().__init__(as_planned(protocol, scenario, patients), scenario, name, patients)
        self.feeding = self._truth(protocol.feeding)

    @property
    def arms_vary(self) -> bool:
        """Whether its patients differ in the arms that they could have had, drops aside."""
        protocol = self.protocol
        return bool(protocol.added or protocol.bars_arms or protocol.design.external)

    def _truth(self, endpoint: Endpoint) -> Truth[Any]:
        return _TRUTHS[endpoint.kind](self, endpoint)

    @cached_property
    def truths(self) -> dict[str, Truth[Any]]:
        """Of the endpoints that a simulation follows: the one that feeds the rule first, the
        primary one, and any other with a table."""
        protocol, found = self.protocol, {self.protocol.feeding.name: self.feeding}
        for name in (protocol.primary.name, *(self.scenario.endpoints or ())):
            if name not in found:
                found[name] = self._truth(protocol.by_name[name])
        return found

    @property
    def primary(self) -> Truth[Any]:
        return self.truths[self.protocol.primary.name]

    def association(self, name: str) -> float:
        """The correlation of doing well on this endpoint and on the one that feeds the rule."""
        own = self.truths[name].expected.association
        return (self.scenario.association if own is None else own) or 0.0

    @cached_property
    def _design(self) -> Design:
        return Design(self.protocol)

    def cells(self, levels: Levels, *trends: float) -> Cells:
        """Among the patients who have these levels; at the start of any drift by default."""
        stand_in, rates = self.feeding.as_category(levels, np.array(trends or [0.0]))
        by = self.protocol.design.by_level_of
        weights = self.weights(by, levels) if by else np.ones(1)
        seen = weights[:, None, None] * rates * (1 - self.feeding.missing)
        design = Design(self.protocol, stand_in) if stand_in else self._design
        return Cells(design, rates, seen.reshape(len(rates), -1, len(self.protocol.arms)))


def null_of(protocol: Protocol, scenario: Planning, name: str = "planned") -> Planning:
    """The same conditions, with every arm responding as the control does."""
    feeding = protocol.feeding
    if not scenario.given and isinstance(feeding, Category):
        even = (1 / len(feeding.outcomes),) * len(scenario.arms_after(protocol.arms))
        scenario = scenario.but(outcome_rates=dict.fromkeys(feeding.outcomes, even))
    truths = Population(protocol, scenario, name, 1).truths
    return scenario.with_each({name: truth.null() for name, truth in truths.items()}, feeding.name)
