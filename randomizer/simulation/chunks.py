"""Splitting a simulation into chunks, and running them on any number of cores.

A chunk's size and seed follow from the request alone, so the cores do not change the result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design, State
from randomizer.endpoints.scale import Contrast
from randomizer.inference.cells import Comparer
from randomizer.scenarios.measured import TimeTruth
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import BYTES_PER_PATIENT, Cohort
from randomizer.simulation.looks import AtLook, information_at_looks, looks_of
from randomizer.simulation.patients import SimulatedPatients, generator, takes_time

# Large enough that Python's own time is small, and small enough to stay in the processor's cache.
_SMALLEST, _LARGEST = 2_500, 12_500
_BUFFER = 2048
"""NumPy casts masks to floats so many at a time. The default outgrows the first-level cache."""
_BYTES = 100e6
_MOST_VISITS = 200
# Below this many patients in all, starting other processes takes longer than the work.
_WORTH_SHARING = 4e7


@dataclass(frozen=True)
class Chunk:
    """How each of B trials ended, with every outcome followed up."""

    assigned: Floats
    """(K, B)."""
    moments: Floats
    """(F, K, B), of the primary endpoint."""
    total: Floats
    """(B,): the sum of all patients' numbers on it, unobserved ones included."""
    contrasts: dict[str, Contrast]
    """By endpoint."""
    looks: list[AtLook]
    guessed: Floats | None
    """(2, B): the share of allocations guessed from the probabilities, and from the counts."""


def strata_of(population: Population) -> int:
    protocol = population.protocol
    return math.prod(len(protocol.factors[name]) for name in protocol.design.stratify_by)


def _needs_cohort(population: Population) -> bool:
    """Whether the comparisons need more than the summary that the rule ends with."""
    protocol = population.protocol
    other_cells = protocol.analysis.test == "periods" or (
        protocol.compared_by != protocol.design.stratify_by
    )
    other_values = len(population.truths) > 1 or protocol.primary.scale.censors
    return other_cells or other_values or protocol.monitoring is not None


def _pieces(population: Population) -> float:
    """About how many records a patient's response takes while it waits, by their size."""
    truth, per_day = population.feeding, population.scenario.patients_per_day or 1
    if not (isinstance(truth, TimeTruth) and (every := truth.expected.visit_days)):
        return 1 if truth.endpoint.kind == "category" else 2
    visits = min(truth.follow_up, population.patients / per_day, 3 * truth.base.max()) / every
    if visits > _MOST_VISITS:
        raise truth.refusal(f"visit_days gives a patient over {_MOST_VISITS} visits. Raise it")
    return float(3 * (1 + visits))


def chunk_size(design: Design, population: Population, trials: int, parts: int) -> int:
    """A seed's results depend on it, so it does not depend on the number of cores."""
    state = sum(array.nbytes for array in design.start().arrays.values())
    each = 32 * _pieces(population) if takes_time(population) else 0
    waiting = each * (population.patients + 2)
    if _needs_cohort(population):
        comparer = Comparer.of(population.protocol, population.patients)
        cells = comparer.strata * (comparer.periods if comparer.by_period else 1)
        waiting += BYTES_PER_PATIENT * (
            len(population.truths) * population.patients + cells * design.arms
        )
    fits = int(_BYTES // (4 * state * strata_of(population) + waiting))
    return max(1, min(fits, _LARGEST, max(trials // parts, _SMALLEST)))


def _watch_guesses(batch: Batch) -> Floats:
    """The expected right guesses of one who knows the probabilities, and of one who always names
    the arm that is furthest behind in the stratum."""
    right = np.zeros((2, batch.size))

    def guess(state: State, probabilities: Floats) -> None:
        counts = state.assigned / batch.design.rule.ratio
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
    protocol, patients, truths = population.protocol, population.patients, population.truths
    comparer, looks = Comparer.of(protocol, patients), []
    if _needs_cohort(population):
        source.cohort = Cohort(len(truths), comparer, size, source.times)
    with np.errstate():  # It puts the buffer's size back.
        np.setbufsize(_BUFFER)
        for _ in batch.run(source, patients):
            pass
    scale, primary = protocol.primary.scale, protocol.primary.name
    if cohort := source.cohort:
        observed = {name: cohort.at_end(place) for place, name in enumerate(truths)}
        contrasts = {
            name: comparer.compare(truth.endpoint.scale, observed[name])
            for name, truth in truths.items()
        }
        moments = scale.moments_by_cell(observed[primary], design.arms)
        total = observed[primary].numbers.sum(axis=0)
        if protocol.monitoring:
            looks = looks_of(
                cohort, population, information_at_looks(protocol.monitoring, patients)
            )
    else:
        batch.follow_up()
        moments = batch.moments()
        contrasts = {primary: comparer.contrast(scale, scale.terms_of(moments, design.control))}
        total = scale.count_and_total(moments)[1].sum(axis=(0, 1)) + source.unseen
    return Chunk(
        assigned=batch.by_stratum(batch.state.assigned).sum(axis=1),
        moments=moments.sum(axis=2),
        total=total,
        contrasts=contrasts,
        looks=looks,
        guessed=None if guessed is None else guessed / patients,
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
    is_plain = not (takes_time(population) or _needs_cohort(population))
    slowness = 1 if is_plain and strata_of(population) == 1 else 8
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
