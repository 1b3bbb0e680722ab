"""Simulated patients, drawn from a scenario."""

import numpy as np

from randomizer.designs import Design, Floats, Ints
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Arrival, Reply


def generator(seed: int, *stream: int) -> np.random.Generator:
    """An independent stream for each seed and place, whichever process asks for it."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


class SimulatedPatients:
    def __init__(
        self, design: Design, population: Population, size: int, rng: np.random.Generator
    ) -> None:
        self.design, self.population, self.size, self.rng = design, population, size, rng
        protocol = population.protocol
        self.unseen_failures = np.zeros(size)
        self._factors = list(protocol.factors)
        self._edges = [np.cumsum(weights)[:-1] for weights in population.mix.values()]
        self._no_levels = np.zeros((0, 1), dtype=np.intp)
        self._binary = population.is_success.tolist() == [True, False]
        self._may_miss = bool(population.missing.any())
        self._delay = delay = population.scenario.delay
        if delay:
            # Time is counted in mean gaps between patients. Each trial gets a stretch of its
            # own on one axis, so that one search serves them all.
            rate = population.scenario.patients_per_day or 1
            self._means = rate * np.array([delay.mean(outcome) for outcome in protocol.outcomes])
            self._times = rng.exponential(size=(size, population.patients + 1))
            np.cumsum(self._times, out=self._times.reshape(-1))
            self._starts = np.arange(size) * (population.patients + 1)

    def arrive(self, number: int) -> Arrival:
        rng, size = self.rng, self.size
        chance = rng.random(size) if self.design.rule.needs_chance else None
        arrival = Arrival(self._no_levels, rng.random(size), chance)
        if self._factors:
            arrival.levels = np.array(
                [e.searchsorted(rng.random(size), "right") for e in self._edges]
            )
            if by := [self._factors.index(f) for f in self.design.protocol.design.stratify_by]:
                sizes = [len(self._edges[f]) + 1 for f in by]
                arrival.stratum = np.ravel_multi_index(tuple(arrival.levels[by]), sizes)
        return arrival

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply:
        population, index = self.population, arm.astype(np.intp)
        rates = population.success + population.trend[number] * population.change
        success: Floats = rates.take(index, mode="clip")
        for factor, effects in population.effects.items():
            success += effects[arrival.levels[self._factors.index(factor)], index]
        failed = self.rng.random(self.size) >= success
        outcome = failed.view(np.int8) if self._binary else self._outcome(failed, index)
        reply = Reply(self.design.result(outcome, arrival.levels), number + 1)
        if self._may_miss:
            reply.seen = self.rng.random(self.size) >= population.missing[index]
            self.unseen_failures += failed & ~reply.seen
        if self._delay:
            reply.due = self._due(number, self._means[outcome], self._delay.distribution)
        return reply

    def _outcome(self, failed: np.ndarray, arm: Ints) -> Ints:
        """Which of the successes, or which of the failures."""
        population = self.population
        weights = population.split[:, arm] * (population.is_success[:, None] != failed)
        edges = weights.cumsum(axis=0)
        outcome: Ints = (self.rng.random(self.size) * edges[-1] >= edges[:-1]).sum(axis=0)
        return outcome

    def _due(self, number: int, delay: Floats, distribution: str) -> Ints:
        if distribution == "exponential":
            delay = delay * self.rng.exponential(size=self.size)
        elif distribution == "uniform":
            delay = delay * 2 * self.rng.random(self.size)
        arrived = self._times.reshape(-1).searchsorted(self._times[:, number] + delay, "right")
        due: Ints = np.minimum(arrived - self._starts, self.population.patients + 1)
        return due
