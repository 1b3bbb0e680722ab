"""Stopping boundaries in simulated trials."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from randomizer.designs import Floats, Ints
from randomizer.inference.boundaries import boundaries
from randomizer.inference.statistics import pooled_z
from randomizer.protocol.analysis import Monitoring
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.means import Mean

# Nominal levels to try, as multiples of the intended one.
_MULTIPLES = 2 ** np.linspace(-4, 1, 21)


def responses_at_looks(monitoring: Monitoring, patients: int) -> tuple[int, ...]:
    return tuple(sorted({max(round(fraction * patients), 1) for fraction in monitoring.looks}))


@dataclass(frozen=True)
class Looks:
    z: Floats
    """(L, B): the largest z of any arm against the control; −inf if the look was never reached."""
    enrolled: Floats


class LookWatch:
    """Takes each trial's looks as its responses reach them. The last has all that ever arrive."""

    def __init__(self, batch: Batch, at: tuple[int, ...]) -> None:
        self._batch, self._at = batch, np.array([*at[:-1], -1])
        self._looks = Looks(
            np.full((len(at), batch.size), -np.inf), np.zeros((len(at), batch.size))
        )
        self._taken = np.zeros(batch.size, dtype=np.intp)
        self._to_go = np.full(batch.size, self._at[0])
        batch.on_response = self._count

    def _count(self, trials: Ints) -> None:
        self._to_go[trials] -= 1
        if len(ready := np.flatnonzero(self._to_go == 0)):
            look = self._taken[ready]
            self._take(look, ready)
            self._to_go[ready], self._taken[ready] = self._at[look + 1] - self._at[look], look + 1

    def _take(self, look: Ints | int, trials: Ints) -> None:
        batch, control = self._batch, self._batch.design.protocol.control_index
        results = batch.by_stratum(batch.state.results)[..., trials]
        z = pooled_z(batch.design.successes(results), results.sum(axis=0), control)
        self._looks.z[look, trials] = np.delete(z, control, axis=0).max(axis=0)
        self._looks.enrolled[look, trials] = batch.enrolled

    def finish(self) -> Looks:
        self._take(-1, np.arange(self._batch.size))
        return self._looks


@dataclass(frozen=True)
class Stopping:
    """A trial stops when any arm crosses the boundary for benefit over the control."""

    information: list[float]
    boundaries: list[float]
    by_look: list[float]
    """The chance that the first crossing is at each look."""
    probability: float
    expected_size: float
    nominal_level: float
    true_level: float | None
    """Given when no arm differs from the control."""
    level_to_hold: float | None
    """The nominal level at which the true one would be the intended one."""
    standard_errors: dict[str, Any]


class StoppingTally:
    def __init__(self, population: Population, monitoring: Monitoring) -> None:
        self._patients, self._alpha = population.patients, monitoring.alpha
        at, others = responses_at_looks(monitoring, self._patients), len(population.success) - 1
        self._fractions = fractions = tuple(responses / self._patients for responses in at)
        self._is_null = population.like_control.sum() == others
        levels = self._alpha * np.array([1, *(_MULTIPLES if self._is_null else [])]) / others
        self._boundaries = np.array(
            [boundaries(monitoring.spending, level, fractions, fractions) for level in levels]
        )
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._levels = Mean()

    def add(self, looks: Looks) -> None:
        crossed = looks.z >= self._boundaries[:, :, None]
        self._levels.add(crossed.any(axis=1))
        first = crossed[0] & (crossed[0].cumsum(axis=0) == 1)
        self._means["by_look"].add(first)
        self._means["probability"].add(first.any(axis=0))
        saved = (first * (self._patients - looks.enrolled)).sum(axis=0)
        self._means["expected_size"].add(self._patients - saved)

    def result(self) -> Stopping:
        figures = {name: mean.result() for name, mean in self._means.items()}
        level, *tried = self._levels.result()[0]
        to_hold = None
        if tried and tried[0] <= self._alpha < tried[-1]:
            rising = np.maximum.accumulate(tried)
            to_hold = float(np.interp(self._alpha, rising, self._alpha * _MULTIPLES))
        return Stopping(
            information=list(self._fractions),
            boundaries=self._boundaries[0].tolist(),
            nominal_level=self._alpha,
            true_level=level if self._is_null else None,
            level_to_hold=to_hold,
            standard_errors={name: error for name, (_, error) in figures.items()},
            **{name: value for name, (value, _) in figures.items()},
        )
