"""Simulated patients, drawn from a scenario."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints import Category
from randomizer.scenarios.measured import TimeTruth
from randomizer.scenarios.population import Population
from randomizer.scenarios.truth import Drawn, Truth
from randomizer.simulation.batch import Arrival, Batch, Reply
from randomizer.simulation.cohort import Cohort, Followed
from randomizer.simulation.eligibility import Screening


def generator(seed: int, *stream: int) -> np.random.Generator:
    """An independent stream for each seed and place, whichever process asks for it."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


def takes_time(population: Population) -> bool:
    """Whether some response comes later than the next patient may."""
    truths = population.truths.values()
    late = any(truth.delay or truth.endpoint.scale.censors for truth in truths)
    return late and bool(population.scenario.patients_per_day)


class SimulatedPatients:
    def __init__(
        self, design: Design, population: Population, size: int, rng: np.random.Generator
    ) -> None:
        self.design, self.population, self.size, self.rng = design, population, size, rng
        self.unseen = np.zeros(size)
        """The sum of the numbers that went missing, on the endpoint that feeds the rule."""
        self.cohort: Cohort | None = None
        """If set, it is given every patient."""
        self.batch: Batch | None = None
        """It must be set if the patients differ in the arms that they could have."""
        self.rate = population.scenario.patients_per_day or 1.0
        self._factors = list(design.factors)
        self._screening = Screening(population, rng)
        self._no_levels = np.zeros((0, 1), dtype=np.intp)
        self._feeding, *self._others = population.truths.values()
        self._associated = any(population.association(t.endpoint.name) for t in self._others)
        self.times: Floats | None = None
        """(B, n + 1): when each patient arrives, in mean gaps between patients."""
        if takes_time(population):
            # Each trial gets a stretch of its own on one axis, so that one search serves them all.
            self.times = rng.exponential(size=(size, population.patients + 1))
            np.cumsum(self.times, out=self.times.reshape(-1))
            self._starts = np.arange(size) * (population.patients + 1)

    def arrive(self, number: int) -> Arrival:
        rng, size = self.rng, self.size
        chance = rng.random(size) if self.design.rule.needs_chance else None
        arrival = Arrival(self._no_levels, rng.random(size), chance)
        if self.batch and self.population.protocol.bars_arms:
            arrival.levels, arrival.allowed = self._screening.eligible(self.batch.open_arms(), size)
        elif self._factors:
            arrival.levels = self._screening.levels(size)
        if by := self.design.settings.stratify_by:
            theirs = tuple(arrival.levels[self._factors.index(factor)] for factor in by)
            arrival.stratum = np.ravel_multi_index(
                theirs, [len(self.design.factors[f]) for f in by]
            )
        return arrival

    def _could_have(self, arrival: Arrival) -> Bools | None:
        """(K, B or 1). The arms that decisions drop are never compared again, and are left in."""
        if self.batch is None:
            return None
        if self.design.settings.external and arrival.probabilities is not None:
            return arrival.probabilities > 0
        is_open = np.array(self.batch.state.open)[:, None]
        return is_open if arrival.allowed is None else is_open & arrival.allowed

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply:
        index, luck = arm.astype(np.intp), self.rng.random(self.size) if self._associated else None
        followed = self._follow(self._feeding, number, index, arrival, luck)
        if followed.seen is not None:
            self.unseen += followed.numbers * ~followed.seen
        if self.cohort:
            others = [
                self._follow(truth, number, index, arrival, self._linked(truth, luck))
                for truth in self._others
            ]
            self.cohort.add(number, arm, arrival, [followed, *others], self._could_have(arrival))
        if followed.outcome is not None:
            result = self.design.result(followed.outcome, arrival.levels)
            return Reply(result, self.due(number, followed.late), followed.seen)
        first, *further = self._pieces(number, followed)
        first.further = further
        return first

    def _linked(self, truth: Truth[Any], luck: Floats | None) -> Floats | None:
        """By a Gaussian copula."""
        if luck is None:
            return None
        rho, noise = (
            self.population.association(truth.endpoint.name),
            self.rng.normal(size=len(luck)),
        )
        return np.asarray(ndtr(rho * ndtri(np.maximum(luck, 1e-300)) + (1 - rho**2) ** 0.5 * noise))

    def _follow(
        self, truth: Truth[Any], number: int, arm: Ints, arrival: Arrival, luck: Floats | None
    ) -> Followed:
        centre: Floats = (truth.base + truth.trend[number] * truth.change).take(arm, mode="clip")
        for factor, effects in truth.effects.items():
            centre += effects[arrival.levels[self._factors.index(factor)], arm]
        if luck is None:
            drawn = truth.draw_alone(centre, arm, self.rng)
        else:
            drawn = truth.draw(centre, arm, luck)
        followed = Followed(*drawn)
        if truth.expected.missing_rates and truth.missing.any():
            followed.seen = self.rng.random(self.size) >= truth.missing[arm]
        followed.late = self._delay(truth, drawn)
        if isinstance(truth, TimeTruth):
            self._censor(truth, number, followed)
        return followed

    def _delay(self, truth: Truth[Any], drawn: Drawn) -> Floats | None:
        if not (delay := truth.delay):
            return None
        outcomes = truth.endpoint.outcomes if isinstance(truth.endpoint, Category) else [""]
        means = self.rate * np.array([delay.mean(outcome) for outcome in outcomes])
        late: Floats = means[
            np.zeros(self.size, np.intp) if drawn.outcome is None else drawn.outcome
        ]
        if delay.distribution == "exponential":
            return late * self.rng.exponential(size=self.size)
        return late * 2 * self.rng.random(self.size) if delay.distribution == "uniform" else late

    def _censor(self, truth: TimeTruth, number: int, followed: Followed) -> None:
        longest: Floats | float = truth.follow_up
        if self.times is not None and (after := truth.expected.days_after_accrual) is not None:
            to_last = (self.times[:, -2] - self.times[:, number]) / self.rate
            longest = np.minimum(longest, to_last + after)
        followed.events = followed.numbers <= longest
        followed.numbers = np.minimum(followed.numbers, longest)
        if self.times is not None:
            reporting = 0 if followed.late is None else followed.late
            followed.late = followed.numbers * self.rate + reporting

    def _pieces(self, number: int, followed: Followed) -> Iterator[Reply]:
        """A number; or a time, with a piece for each visit before it while enrolment lasts."""
        whole = self.design.summary.scale.features(followed.numbers, followed.events)
        every, due = self._feeding.expected.visit_days, self.due(number, followed.late)
        going = np.ones(self.size, dtype=bool) if followed.seen is None else followed.seen
        for visit in range(1, 2**31) if every and followed.late is not None else ():
            to_go = followed.numbers - visit * (every or 0)
            when = self.due(number, np.maximum(np.asarray(followed.late) - to_go * self.rate, 0))
            going = going & (to_go > 0) & (when < self.population.patients)
            if not going.any():
                break
            piece = np.array([[visit == 1], [0], [every]], dtype=float) * going
            whole -= piece
            yield Reply(piece, when, going)
        yield Reply(whole, due, followed.seen)

    def due(self, number: int, late: Floats | None) -> int | Ints:
        """How many patients have been assigned when this one's response is recorded."""
        if late is None or self.times is None:
            return number + 1
        arrived = self.times.reshape(-1).searchsorted(self.times[:, number] + late, "right")
        due: Ints = np.minimum(arrived - self._starts, self.population.patients + 1)
        return due
