"""A formal look: from the arms' z so far to signals. Reports and the simulator both use it."""

from itertools import accumulate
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


def joined_at(protocol: Protocol, arm: int) -> float:
    """The part of the information that was first planned which came before an arm."""
    return protocol.added[arm - protocol.first_arms].since if arm >= protocol.first_arms else 0.0


def _own_clock(information: Points, fractions: Points, start: float) -> tuple[Points, Points]:
    """For an arm that joined at `start`: the same of its own, at the looks that came after."""
    if not start:
        return information, fractions
    later = [(x - start, x / f - start) for x, f in zip(information, fractions, strict=True)]
    later = [(so_far, planned) for so_far, planned in later if so_far > 1e-9]
    spent = accumulate((so_far / planned for so_far, planned in later), max)
    return tuple(so_far / later[0][1] for so_far, _ in later), tuple(spent)


def _edges(protocol: Protocol, arm: int, clock: tuple[Points, Points], multiple: float) -> Points:
    monitoring = cast(Monitoring, protocol.monitoring)
    alpha = monitoring.alpha * multiple / protocol.split_for(arm)
    return boundaries(monitoring.spending, alpha, *clock) if clock[0] else ()


def benefit_edges(
    protocol: Protocol, information: Points, fractions: Points, multiple: float = 1
) -> Floats:
    """(looks, K), at a `multiple` of the protocol's level, which is split among the comparisons."""
    tops = np.full((len(fractions), len(protocol.arms)), NEVER)
    for arm, own in enumerate(tops.T):
        clock = _own_clock(information, fractions, joined_at(protocol, arm))
        own[len(own) - len(clock[0]) :] = _edges(protocol, arm, clock, multiple)
    return tops


def planned_drift(protocol: Protocol, arm: int = 0) -> float | None:
    """The mean z at the planned end that the boundaries for futility are made for."""
    if not (monitoring := protocol.monitoring) or not monitoring.futility:
        return None
    tops = _edges(protocol, arm, (monitoring.looks, monitoring.looks), 1)
    return design_drift(monitoring.futility, monitoring.beta or BETA, monitoring.looks, tops)


class Looks:
    """A sequence of looks, with the boundaries of each.

    An added arm has its own level, and spends it by the information that has come since it joined.
    """

    def __init__(self, protocol: Protocol, information: Points, fractions: Points) -> None:
        """`information` is over that which was first planned. `fractions` set the spending."""
        monitoring = cast(Monitoring, protocol.monitoring)
        self.tops = benefit_edges(protocol, information, fractions)
        self.lows, self._means = np.full_like(self.tops, -NEVER), np.zeros_like(self.tops)
        for arm, own in enumerate(self.lows.T):
            clock = _own_clock(information, fractions, joined_at(protocol, arm))
            if monitoring.futility and clock[0] and (drift := planned_drift(protocol, arm)):
                later, beta = slice(-len(clock[0]), None), monitoring.beta or BETA
                tops = tuple(self.tops[later, arm].tolist())
                own[later] = futility_boundaries(monitoring.futility, beta, drift, *clock, tops)
                self._means[later, arm] = drift * np.sqrt(clock[0])
        self.edges: Points = tuple(self.tops[:, 0].tolist())
        """Those of the first arms, as are `futility_edges`."""
        self.futility_edges: Points = tuple(self.lows[:, 0].tolist())

    def lows_at(self, look: int, used: Floats | float) -> Floats:
        """(K, B), if z has `used` only that share of the look's responses, since the rest are not
        due. An arm that works then has a lower mean z, and the boundary falls by as much."""
        return np.asarray(
            self.lows[look, :, None] - self._means[look, :, None] * (1 - np.sqrt(used))
        )

    def crossings(self, look: int, evidence: Evidence, used: Floats | float = 1) -> Crossings:
        top, low = self.tops[look, :, None], self.lows_at(look, used)
        z, aim = (np.clip(x, 1 - NEVER, NEVER - 1) for x in evidence)
        return Crossings(z >= top, aim >= top, (aim <= low) & (aim < top))
