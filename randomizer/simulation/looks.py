"""What each formal look would have seen, in simulated trials."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.endpoints import Category
from randomizer.endpoints.rates import Rates
from randomizer.endpoints.scale import Contrast
from randomizer.inference.cells import in_backlog, spared_so_far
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
    used: Floats
    """(B,): the share of the known primary outcomes that are due, and so are in z."""


def looks_of(cohort: Cohort, population: Population, at: tuple[int, ...]) -> list[AtLook]:
    """A last look whose information never comes has all that ever arrives."""
    primary = list(population.truths).index(population.protocol.primary.name)
    *interim, last = cohort.when_known(primary, at)
    looks = [_look(cohort, population, time, np.isfinite(time)) for time in interim]
    return [*looks, _look(cohort, population, last, np.ones(len(last), dtype=bool))]


def _look(cohort: Cohort, population: Population, time: Floats, reached: Bools) -> AtLook:
    protocol, comparer = population.protocol, cohort.comparer
    per_day = population.scenario.patients_per_day if cohort.takes_time else None
    every_z, contrasts = [], dict[str, Contrast]()
    compare = partial(comparer.compare, intervals=False)
    for place, (name, truth) in enumerate(population.truths.items()):
        endpoint = truth.endpoint
        then = cohort.at_time(place, endpoint, time, per_day)
        counted, is_primary = then.counted, name == protocol.primary.name
        if is_primary:
            used = counted.known.sum(axis=0) / np.maximum(then.known.known.sum(axis=0), 1)
        contrasts[name] = compare(endpoint.scale, counted, intervals=comparer.margin and is_primary)
        tests = [contrasts[name]]
        if isinstance(endpoint, Category) and then.pending.any():
            recent = in_backlog(then.pending) if then.due.all() else ~then.due
            spared = spared_so_far(endpoint, then.known, then.pending, recent)
            tests.append(compare(Rates(1), spared))
        elif not then.due.all():
            tests.append(compare(endpoint.scale, then.known))
        every_z += [tested(one, comparer.control) for one in tests]
    evidence = Evidence.of(protocol, contrasts[protocol.primary.name], comparer.control)
    return AtLook(
        Evidence(*(np.where(reached, z, np.nan) for z in evidence)),
        (np.array(every_z) <= protocol.harm_guideline.z).any(axis=0) & reached,
        (cohort.arrivals <= time).sum(axis=0, dtype=float),
        used,
    )
