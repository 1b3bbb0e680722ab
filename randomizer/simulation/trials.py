"""A batch of trials in a scenario, with all that their looks and their analysis need."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.inference.cells import Comparer
from randomizer.inference.grouped import Grouped
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import Cohort
from randomizer.simulation.looks import information_at_looks
from randomizer.simulation.modelled import Modelling, consult
from randomizer.simulation.patients import SimulatedPatients, takes_time
from randomizer.simulation.steering import FromTheRule, Steering

_AT_ONCE = 200
"""So many trials are summed at a time, to bound the working space."""


def strata_of(population: Population) -> int:
    protocol = population.protocol
    return math.prod(len(protocol.factors[name]) for name in protocol.design.stratify_by)


def needs_cohort(population: Population) -> bool:
    """Whether the looks or the comparisons need more than the rule's own summary."""
    protocol, several = population.protocol, len(population.truths) > 1
    if population.arms_vary:
        return True
    if protocol.decisions:
        return several or takes_time(population)
    other_cells = protocol.analysis.test == "periods" or (
        protocol.compared_by != protocol.design.stratify_by
    )
    other_test = protocol.primary.scale.censors or bool(protocol.analysis.margin)
    return other_cells or other_test or several or bool(protocol.monitoring)


class FromTheCohort:
    """Knowledge for a look at an endpoint that does not feed the rule, or at a time. Everyone's
    follow-up of a time is brought up to date for it."""

    def __init__(self, source: SimulatedPatients, batch: Batch) -> None:
        self._source, self._batch, self._cohort = source, batch, cast(Cohort, source.cohort)
        self._population = population = source.population
        self.primary = list(population.truths).index(population.protocol.primary.name)
        self._arriving = np.zeros((population.patients + 2, batch.size), dtype=np.int32)
        self._known, self._seen = np.zeros(batch.size), 0

    def information(self) -> Floats:
        cohort, trials = self._cohort, np.arange(self._batch.size)
        for number in range(self._seen, self._batch.enrolled):
            at = (self.primary, number)
            due = self._source.due(number, cohort.late[at])
            self._arriving[due, trials] += cohort.seen[at] & cohort.events[at]
            self._known += self._arriving[number + 1]
        self._seen = self._batch.enrolled
        return self._known

    def now(self, trials: Ints) -> Floats:
        times, enrolled = self._source.times, self._batch.enrolled
        return np.full(len(trials), enrolled) if times is None else times[trials, enrolled]

    def moments(self, trials: Ints) -> Grouped:
        return self.moments_at(self.now(trials), trials)

    def moments_at(self, time: Floats, trials: Ints) -> Grouped:
        some = self._cohort.of(trials, self._batch.enrolled)
        if some.groups is None:
            return Grouped.together(self._by(some, time, self.primary, 0 * some.cells, 1)[:, :, 0])
        sets = some.sets
        return Grouped(self._by(some, time, self.primary, some.groups, sets.shape[1]), sets)

    def _by(self, some: Cohort, time: Floats, place: int, cells: Ints, size: int) -> Floats:
        """(F, K, size, trials), of the endpoint with this place."""
        endpoint = list(self._population.truths.values())[place].endpoint
        per_day = self._population.scenario.patients_per_day if some.takes_time else None
        known = some.at_time(place, endpoint, time, per_day).known
        known = replace(known, cells=cells[: len(known.arms)])
        found = endpoint.scale.moments_by_cell(known, self._batch.design.arms)
        return np.pad(found, [(0, 0), (0, 0), (0, size - found.shape[2]), (0, 0)])

    def fresher_results(self, trials: Ints) -> Floats | None:
        if not (self._cohort.takes_time and self._batch.design.summary.scale.censors):
            return None
        some = self._cohort.of(trials, self._batch.enrolled)
        strata = 0 * some.cells if some.strata is None else some.strata
        found = self._by(some, self.now(trials), 0, strata, self._batch.strata)
        return found.reshape(*found.shape[:2], -1)


class Trials:
    def __init__(
        self,
        population: Population,
        size: int,
        rng: np.random.Generator,
        modelling: Modelling | None = None,
    ) -> None:
        self.population, protocol, self._modelling = population, population.protocol, modelling
        design, self.comparer = Design(protocol), Comparer.of(protocol, population.patients)
        self.source = source = SimulatedPatients(design, population, size, rng)
        self.batch = batch = Batch(design, size, strata_of(population))
        source.batch = batch if population.arms_vary else None
        if needs_cohort(population):
            source.cohort = Cohort(len(population.truths), self.comparer, size, source.times)
            if design.at_looks and batch.strata > 1:
                source.cohort.strata = np.zeros((population.patients, size), np.int16)
            if modelling:
                source.cohort.keep_for_a_model(len(protocol.factors))
        self.steering: Steering | None = None
        self._later: FromTheCohort | None = None
        if at := self._steered_at():
            self._later = FromTheCohort(source, batch) if source.cohort else None
            in_pieces = source.times is not None and protocol.primary.scale.censors
            alike = protocol.primary.name == protocol.feeding.name and not in_pieces
            alike = alike and not population.arms_vary
            knowledge = FromTheRule(batch) if alike or not self._later else self._later
            self.steering = Steering(protocol, batch, at, knowledge)
            self.steering.after_look = self._consult if modelling else None
        self.assigned = np.zeros((design.arms, size))
        """When each trial stopped."""
        self._results, self._unseen = (
            np.zeros((design.results, *self.assigned.shape)),
            np.zeros(size),
        )

    def _steered_at(self) -> tuple[int, ...]:
        protocol, patients = self.population.protocol, self.population.patients
        if self._modelling and self._modelling.looks:
            return tuple(sorted({max(round(x * patients), 1) for x in self._modelling.looks}))
        if protocol.monitoring and (protocol.design.update_at_looks or self._modelling):
            return information_at_looks(protocol.monitoring, patients)
        return protocol.decisions.at if protocol.decisions else ()

    def _consult(self, trials: Ints) -> None:
        if self._modelling and self._later and (cohort := self.source.cohort):
            for trial, time in zip(trials.tolist(), self._later.now(trials).tolist(), strict=True):
                consult(self._modelling.model, self.population, self.batch, cohort, trial, time)

    def _let_arms_join(self) -> None:
        """After any look at the same number of patients."""
        batch, protocol = self.batch, self.population.protocol
        for arm, added in enumerate(protocol.added, protocol.first_arms):
            if added.after == batch.enrolled:
                batch.design.open(batch.state, arm)

    def run(self) -> Iterator[int]:
        """Yields the number of patients so far."""
        batch, patients = self.batch, self.population.patients
        self._let_arms_join()
        for _, _, *stopped in (self.steering or batch).run(self.source, patients):
            for trials in filter(len, stopped):
                self._keep(trials)
            if batch.design.added:
                self._let_arms_join()
            yield batch.enrolled
        self._keep(np.flatnonzero(self.steering.going) if self.steering else slice(None))
        if self.steering and self.population.protocol.decisions:
            self._look_after_enrolment(self.steering, self._steered_at())

    def _keep(self, trials: Ints | slice) -> None:
        state, by_stratum = self.batch.state, self.batch.by_stratum
        self.assigned[:, trials] = by_stratum(state.assigned)[..., trials].sum(axis=1)
        self._results[..., trials] = by_stratum(state.results)[..., trials].sum(axis=2)
        self._unseen[trials] = self.source.unseen[trials]

    def _look_after_enrolment(self, steering: Steering, at: tuple[int, ...]) -> None:
        """As the last responses come in. If too few ever do, the last look has them all."""
        later, cohort, batch = self._later, self.source.cohort, self.batch
        if not len(waiting := np.flatnonzero(steering.going & (steering.taken < len(at)))):
            return
        times = np.full((len(at), batch.size), np.inf)
        if later and cohort:
            times[:, waiting] = cohort.of(waiting, batch.enrolled).when_known(later.primary, at)
        for number, time in enumerate(times, 1):
            comes = np.isfinite(time) | (number == len(at))
            if len(trials := np.flatnonzero(steering.going & (steering.taken < number) & comes)):
                steering.taken[trials] = number
                if later:
                    steering.decide(trials, later.moments_at(time[trials], trials))
                else:
                    steering.decide(trials, FromTheRule(batch).moments(trials))

    def followed_up(self, patients: Ints) -> tuple[Floats, Floats]:
        """Of the primary endpoint, for so many patients of each trial: the (F, K, B) moments, and
        the sum of their numbers, unobserved ones included."""
        scale, design = self.population.protocol.primary.scale, self.batch.design
        if not (self._later and self.source.cohort):
            moments = design.summary.moments(self._results)
            return moments, scale.count_and_total(moments)[1].sum(axis=0) + self._unseen
        parts = []
        for trials in np.array_split(np.arange(len(patients)), -(-len(patients) // _AT_ONCE)):
            observed = self.source.cohort.of(trials, patients.max()).at_end(self._later.primary)
            enrolled = np.arange(len(observed.arms))[:, None] < patients[trials]
            theirs = replace(observed, known=observed.known & enrolled, cells=0 * observed.cells)
            moments = scale.moments_by_cell(theirs, design.arms)[:, :, 0]
            parts.append((moments, (observed.numbers * enrolled).sum(axis=0)))
        moments, totals = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        return moments, totals
