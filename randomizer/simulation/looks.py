"""What each formal look would have seen, in simulated trials."""

from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.inference.contrasts import tested
from randomizer.inference.looks import Evidence
from randomizer.protocol.analysis import Monitoring
from randomizer.scenarios.population import Population
from randomizer.simulation.cohort import Cohort


def information_at_looks(monitoring: Monitoring, patients: int) -> tuple[int, ...]:
    """Responses, or a time's events."""
    planned = monitoring.events or patients
    return tuple(sorted({max(round(fraction * planned), 1) for fraction in monitoring.looks}))


@dataclass(frozen=True)
class AtLook:
    """Arrays are (K, B). A trial that never reaches the look has no test at it."""

    evidence: Evidence
    harm: Bools
    """On any endpoint that is simulated."""
    enrolled: Floats
    """(B,)."""


def looks_of(cohort: Cohort, population: Population, at: tuple[int, ...]) -> list[AtLook]:
    """A last look whose information never comes has all that ever arrives."""
    primary = list(population.truths).index(population.protocol.primary.name)
    *interim, last = cohort.when_known(primary, at)
    looks = [_look(cohort, population, time, np.isfinite(time)) for time in interim]
    return [*looks, _look(cohort, population, last, np.ones(len(last), dtype=bool))]


def _look(cohort: Cohort, population: Population, time: Floats, reached: Bools) -> AtLook:
    protocol, comparer = population.protocol, cohort.comparer
    per_day = population.scenario.patients_per_day if cohort.takes_time else None
    contrasts = {
        name: [
            comparer.compare(truth.endpoint.scale, observed)
            for observed in cohort.at_time(place, truth.endpoint, time, per_day)
        ]
        for place, (name, truth) in enumerate(population.truths.items())
    }
    every_z = [tested(one, comparer.control) for some in contrasts.values() for one in some]
    evidence = Evidence.of(protocol, contrasts[protocol.primary.name][0], comparer.control)
    return AtLook(
        Evidence(*(np.where(reached, z, np.nan) for z in evidence)),
        (np.array(every_z) <= protocol.harm_guideline.z).any(axis=0) & reached,
        (cohort.arrivals <= time).sum(axis=0, dtype=float),
    )
