"""Splitting a simulation into chunks, and running them on any number of cores.

A chunk's size and seed follow from the request alone, so the cores do not change the result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from randomizer.designs import Design, Floats, State
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.looks import Looks, LookWatch, responses_at_looks
from randomizer.simulation.patients import SimulatedPatients, generator

# Large enough that Python's own time is small, and small enough to stay in the processor's cache.
_SMALLEST, _LARGEST = 2_500, 12_500
_BYTES = 100e6
# Below this many patients in all, starting other processes takes longer than the work.
_WORTH_SHARING = 4e7


@dataclass(frozen=True)
class Chunk:
    """How each of B trials ended, with every outcome followed up."""

    assigned: Floats
    """(K, B)."""
    responses: Floats
    """(K, S, B)."""
    successes: Floats
    failures: Floats
    """(B,), unobserved ones included."""
    looks: Looks | None
    guessed: Floats | None
    """(2, B): the share of allocations guessed from the probabilities, and from the counts."""


def strata_of(population: Population) -> int:
    return math.prod(len(population.mix[f]) for f in population.protocol.design.stratify_by)


def chunk_size(design: Design, population: Population, trials: int, parts: int) -> int:
    """A seed's results depend on it, so it does not depend on the number of cores."""
    state = sum(array.nbytes for array in design.start().arrays.values())
    waiting = 32 * (population.patients + 2) if population.scenario.delay else 0
    fits = int(_BYTES // (4 * state * strata_of(population) + waiting))
    return max(1, min(fits, _LARGEST, max(trials // parts, _SMALLEST)))


def _watch_guesses(batch: Batch) -> Floats:
    """The expected right guesses of one who knows the probabilities, and of one who always names
    the arm that is furthest behind in the stratum."""
    right = np.zeros((2, batch.size))
    ratio = np.array(batch.design.protocol.design.ratio or [1])[:, None]

    def guess(state: State, probabilities: Floats) -> None:
        counts = state.assigned / ratio
        behind = counts == counts.min(axis=0)
        right[0] += probabilities.max(axis=0)
        right[1] += (probabilities * behind).sum(axis=0) / behind.sum(axis=0)

    batch.on_draw = guess
    return right


def run_chunk(population: Population, size: int, seed: int, index: int, guessing: bool) -> Chunk:
    design = Design(population.protocol)
    source = SimulatedPatients(design, population, size, generator(seed, index))
    batch = Batch(design, size, strata_of(population))
    guessed = _watch_guesses(batch) if guessing else None
    monitoring = population.protocol.monitoring
    watch = monitoring and LookWatch(batch, responses_at_looks(monitoring, population.patients))
    for _ in batch.run(source, population.patients):
        pass
    batch.follow_up()
    results = batch.by_stratum(batch.state.results)
    responses, successes = results.sum(axis=0), design.successes(results)
    return Chunk(
        assigned=batch.by_stratum(batch.state.assigned).sum(axis=1),
        responses=responses,
        successes=successes,
        failures=(responses - successes).sum(axis=(0, 1)) + source.unseen_failures,
        looks=watch.finish() if watch else None,
        guessed=None if guessed is None else guessed / population.patients,
    )


def chunks(
    population: Population, trials: int, seed: int, cores: int | None, guessing: bool, parts: int
) -> Iterator[Chunk]:
    """In order. With `cores` None, a large simulation uses them all."""
    design = Design(population.protocol)
    size = chunk_size(design, population, trials, parts)
    jobs = (
        (population, min(size, trials - start), seed, index, guessing)
        for index, start in enumerate(range(0, trials, size))
    )
    slowness = 8 if population.scenario.delay or strata_of(population) > 1 else 1
    slowness *= 50 if design.rule.costly else 1
    small = trials * population.patients * slowness < _WORTH_SHARING
    if cores == 1 or trials <= size or (cores is None and small):
        yield from (run_chunk(*job) for job in jobs)
        return
    from joblib import Parallel, cpu_count, delayed

    workers = min(cores or cpu_count(), -(-trials // size))
    with Parallel(workers, return_as="generator", max_nbytes=None) as parallel:
        # A few at a time, or finished chunks would pile up behind a slow reader.
        while some := list(islice(jobs, 16 * workers)):
            yield from parallel(delayed(run_chunk)(*job) for job in some)


def example_shares(population: Population, trials: int, seed: int) -> tuple[list[int], Floats]:
    """Some trials' running shares: the numbers of patients, and (points, K, trials) shares."""
    design, patients = Design(population.protocol), population.patients
    source = SimulatedPatients(design, population, trials, generator(seed, 0, 1))
    batch, every = Batch(design, trials, strata_of(population)), -(-patients // 150)
    path = {
        number: batch.by_stratum(batch.state.assigned).sum(axis=1) / number
        for number, _ in enumerate(batch.run(source, patients), 1)
        if number % every == 0 or number == patients
    }
    return list(path), np.array(list(path.values()))
