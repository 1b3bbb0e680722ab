"""A formal look: from the arms' z so far to signals. Reports and the simulator both use it."""

from typing import NamedTuple, Self, cast

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.endpoints.scale import Contrast
from randomizer.inference.boundaries import (
    NEVER,
    Points,
    boundaries,
    design_drift,
    futility_boundaries,
)
from randomizer.inference.contrasts import against_margin, tested
from randomizer.protocol import Protocol
from randomizer.protocol.analysis import BETA, Monitoring


class Evidence(NamedTuple):
    """On the primary endpoint, by arm. NaN stands for no test."""

    z: Floats
    aim: Floats
    """The z for what the trial sets out to show: non-inferiority if it has a margin."""

    @classmethod
    def of(cls, protocol: Protocol, contrast: Contrast, control: int) -> Self:
        aim = against_margin(contrast, protocol.primary.scale, protocol.analysis.margin)
        return cls(tested(contrast, control), tested(aim, control))


class Crossings(NamedTuple):
    benefit: Bools
    aim: Bools
    futility: Bools


def benefit_edges(
    protocol: Protocol, information: Points, fractions: Points, multiple: float = 1
) -> Points:
    """At a `multiple` of the protocol's level, which is split among the comparisons."""
    monitoring = cast(Monitoring, protocol.monitoring)
    alpha = monitoring.alpha * multiple / (len(protocol.arms) - 1)
    return boundaries(monitoring.spending, alpha, information, fractions)


def planned_drift(protocol: Protocol) -> float | None:
    """The mean z at the planned end that the boundaries for futility are made for."""
    if not (monitoring := protocol.monitoring) or not monitoring.futility:
        return None
    tops = benefit_edges(protocol, monitoring.looks, monitoring.looks)
    return design_drift(monitoring.futility, monitoring.beta or BETA, monitoring.looks, tops)


class Looks:
    """A sequence of looks, with the boundaries of each."""

    def __init__(self, protocol: Protocol, information: Points, fractions: Points) -> None:
        """`information` is over that which was first planned. `fractions` set the spending."""
        monitoring = cast(Monitoring, protocol.monitoring)
        self.edges = benefit_edges(protocol, information, fractions)
        self.futility_edges: Points = (-NEVER,) * len(fractions)
        if monitoring.futility and (drift := planned_drift(protocol)):
            spending, beta = monitoring.futility, monitoring.beta or BETA
            self.futility_edges = futility_boundaries(
                spending, beta, drift, information, fractions, self.edges
            )

    def crossings(self, look: int, evidence: Evidence) -> Crossings:
        top, low = self.edges[look], self.futility_edges[look]
        z, aim = (np.clip(x, 1 - NEVER, NEVER - 1) for x in evidence)
        return Crossings(z >= top, aim >= top, (aim <= low) & (aim < top))
