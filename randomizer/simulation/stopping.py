"""What the guidelines for benefit, futility and harm would do to simulated trials."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from randomizer.inference.boundaries import NEVER
from randomizer.inference.looks import Looks, benefit_edges
from randomizer.protocol.analysis import Monitoring
from randomizer.scenarios.population import Population
from randomizer.simulation.looks import AtLook, information_at_looks
from randomizer.simulation.means import Mean

# Nominal levels to try, as multiples of the intended one.
_MULTIPLES = 2 ** np.linspace(-4, 1, 21)


@dataclass(frozen=True)
class Stopping:
    """An arm that signals harm or futility is out from then on. A trial stops when an arm that is
    still in crosses the boundary for benefit, or with a margin for non-inferiority, or when every
    arm is out."""

    information: list[float]
    boundaries: list[float]
    by_look: list[float]
    """The chance of stopping at each look because an arm crossed the boundary."""
    probability: float
    expected_size: float
    nominal_level: float
    """Of all the comparisons together."""
    true_level: float | None
    """When no arm differs from the control: the chance of crossing the boundary for benefit, if
    the other guidelines are never followed."""
    level_to_hold: float | None
    """The nominal level at which the true one would be the intended one."""
    standard_errors: dict[str, Any]
    futility_boundaries: list[float | None]
    futility_by_look: list[float]
    """The chance that at each look the last arm goes out, none of them for harm."""
    harm_z: float
    harm_by_look: list[float]
    """The same, with some arm out for harm."""
    futility_by_arm: list[float | None]
    """The chance that each arm goes out for futility."""
    harm_by_arm: list[float | None]
    own_clocks: bool = False
    """Whether some arm joins, and so has other boundaries than these."""


class StoppingTally:
    def __init__(self, population: Population, monitoring: Monitoring) -> None:
        self._patients, self._alpha = population.patients, monitoring.alpha
        protocol, at = population.protocol, information_at_looks(monitoring, self._patients)
        self._harm_z, arms = protocol.harm_guideline.z, len(protocol.arms)
        self._nominal = monitoring.alpha * protocol.share_of_level
        self._joins = bool(protocol.added)
        self._others = (np.arange(arms) != protocol.control_index)[:, None]
        self._fractions = fractions = tuple(information / at[-1] for information in at)
        self._plan = Looks(protocol, fractions, fractions)
        is_null = population.primary.like_control.sum() == arms - 1
        multiples = [1, *_MULTIPLES] if is_null else []
        self._tried = np.array(
            [benefit_edges(protocol, fractions, fractions, x) for x in multiples]
        )
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._levels = Mean()

    def add(self, looks: Sequence[AtLook]) -> None:
        if len(self._tried):
            z = np.array([look.evidence.z for look in looks])
            self._levels.add((z >= self._tried[..., None]).any(axis=(1, 2)))
        still_in = np.broadcast_to(self._others, looks[0].harm.shape)
        harmful, futile = np.zeros((2, *still_in.shape), dtype=bool)
        size, ends = np.full(still_in.shape[1], float(self._patients)), []
        for number, look in enumerate(looks):
            crossings = self._plan.crossings(number, look.evidence, look.used)
            going = still_in.any(axis=0)
            harmful |= still_in & look.harm
            futile |= still_in & ~harmful & crossings.futility
            won = (still_in & ~harmful & crossings.aim).any(axis=0)
            still_in = still_in & ~(harmful | futile | won)
            stops, harmed = going & ~still_in.any(axis=0), harmful.any(axis=0)
            ends.append([won, stops & ~won & ~harmed, stops & ~won & harmed])
            size[stops] = look.enrolled[stops]
        by_look, for_futility, for_harm = np.array(ends).swapaxes(0, 1)
        means = self._means
        means["by_look"].add(by_look)
        means["probability"].add(by_look.any(axis=0))
        means["futility_by_look"].add(for_futility)
        means["harm_by_look"].add(for_harm)
        means["futility_by_arm"].add(futile, self._others)
        means["harm_by_arm"].add(harmful, self._others)
        means["expected_size"].add(size)

    def result(self) -> Stopping:
        figures = {name: mean.result() for name, mean in self._means.items()}
        figures["true_level"], to_hold = (None, None), None
        if len(self._tried):
            (level, *tried), (error, *_) = self._levels.result()
            figures["true_level"] = (level, error)
            if tried[0] <= self._nominal < tried[-1]:
                rising = np.maximum.accumulate(tried)
                to_hold = float(np.interp(self._nominal, rising, self._alpha * _MULTIPLES))
        return Stopping(
            information=list(self._fractions),
            boundaries=list(self._plan.edges),
            futility_boundaries=[z if z > -NEVER else None for z in self._plan.futility_edges],
            harm_z=self._harm_z,
            own_clocks=self._joins,
            nominal_level=self._nominal,
            level_to_hold=to_hold,
            standard_errors={name: error for name, (_, error) in figures.items()},
            **{name: value for name, (value, _) in figures.items()},
        )
