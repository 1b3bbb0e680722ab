"""Stopping boundaries in simulated trials."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.endpoints.scale import Contrast
from randomizer.inference.contrasts import deviates
from randomizer.inference.looks import Looks
from randomizer.protocol.analysis import Monitoring
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import Cohort
from randomizer.simulation.means import Mean

# Nominal levels to try, as multiples of the intended one.
_MULTIPLES = 2 ** np.linspace(-4, 1, 21)


def information_at_looks(monitoring: Monitoring, patients: int) -> tuple[int, ...]:
    """Responses, or a time's events."""
    planned = monitoring.events or patients
    return tuple(sorted({max(round(fraction * planned), 1) for fraction in monitoring.looks}))


@dataclass(frozen=True)
class AtLooks:
    z: Floats
    """(L, B): the largest z of any arm against the control; −inf if the look was never reached."""
    enrolled: Floats


def _largest(contrast: Contrast, control: int) -> Floats:
    return np.asarray(np.delete(deviates(contrast), control, axis=0).max(axis=0))


class LookWatch:
    """Takes each trial's looks as its responses reach them. The last has all that ever arrive."""

    def __init__(self, batch: Batch, at: tuple[int, ...]) -> None:
        self._batch, self._at, shape = batch, np.array([*at[:-1], -1]), (len(at), batch.size)
        self._looks = AtLooks(np.full(shape, -np.inf), np.zeros(shape))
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
        scale, control = self._batch.design.summary.scale, self._batch.design.control
        contrast = scale.contrast(scale.terms_of(self._batch.moments(trials), control))
        self._looks.z[look, trials] = _largest(contrast, control)
        self._looks.enrolled[look, trials] = self._batch.enrolled

    def finish(self) -> AtLooks:
        self._take(-1, np.arange(self._batch.size))
        return self._looks


def looks_of(cohort: Cohort, population: Population, at: tuple[int, ...]) -> AtLooks:
    """The same, afterwards. A last look whose information never comes has all that ever arrives."""
    protocol, scale = population.protocol, population.protocol.primary.scale
    primary, control = list(population.truths).index(protocol.primary.name), protocol.control_index
    per_day = population.scenario.patients_per_day if scale.censors else None
    times, z = cohort.when_known(primary, at), []
    for time in times:
        observed = cohort.at_time(primary, time, per_day)
        z.append(_largest(scale.compare(observed, len(protocol.arms), control), control))
    reached = np.isfinite(times) | (np.arange(len(at)) == len(at) - 1)[:, None]
    enrolled = np.array([(cohort.arrivals <= time).sum(axis=0) for time in times], dtype=float)
    return AtLooks(np.where(reached, z, -np.inf), enrolled)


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
        at, arms = information_at_looks(monitoring, self._patients), len(population.protocol.arms)
        self._fractions = fractions = tuple(information / at[-1] for information in at)
        self._is_null = population.primary.like_control.sum() == arms - 1
        multiples = [1, *(_MULTIPLES if self._is_null else [])]
        self._plans = [Looks(monitoring, arms, fractions, fractions, x) for x in multiples]
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._levels = Mean()

    def add(self, looks: AtLooks) -> None:
        crossed = np.array([plan.signals(looks.z).benefit for plan in self._plans])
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
            boundaries=list(self._plans[0].edges),
            nominal_level=self._alpha,
            true_level=level if self._is_null else None,
            level_to_hold=to_hold,
            standard_errors={name: error for name, (_, error) in figures.items()},
            **{name: value for name, (value, _) in figures.items()},
        )
