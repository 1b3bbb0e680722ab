"""A stratum's own patients as a source for the simulator, with new draws and new outcomes."""

import numpy as np

from randomizer.arrays import Floats, Ints, one_hot, ratio
from randomizer.endpoints.stand_in import Sample
from randomizer.endpoints.summaries import Results
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Arrival, Reply


class OwnPatients:
    """For a category, whose outcomes are drawn at (levels, M, K) rates."""

    def __init__(self, timing: Timing, rates: Floats, size: int, rng: np.random.Generator) -> None:
        self.timing, self.size, self.rng = timing, size, rng
        self.design, self.history = timing.design, timing.history
        self.edges = rates.cumsum(axis=1)[:, :-1]
        self.lost = np.zeros((self.design.arms, size))
        self._may_miss = bool(timing.missing_rates.any())

    def arrive(self, number: int) -> Arrival:
        history, random = self.history, self.rng.random
        chance = random(self.size) if self.design.rule.needs_chance else None
        given = None if history.by_design[number] else int(history.arms[number])
        levels, allowed = history.levels[:, number, None], history.allowed_to(number)
        return Arrival(levels, random(self.size), chance, None, given, allowed)

    def _draw(self, arm: Ints, arrival: Arrival) -> tuple[Ints, Results]:
        """Each patient's outcome, or its class, and what it adds to the summary."""
        design = self.design
        level = 0 if design.covariate is None else arrival.levels[design.covariate, 0]
        passed = self.rng.random(self.size) >= self.edges[level].take(arm, axis=1, mode="clip")
        outcome = passed.sum(axis=0, dtype=np.int8)
        return outcome, design.result(outcome, arrival.levels)

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply:
        timing, n, index = self.timing, self.history.patients, arm.astype(np.intp)
        outcome, result = self._draw(index, arrival)
        reply = Reply(result, int(timing.due[number]))
        if timing.lags is not None and self.history.feeds[number]:
            quantile = self.rng.integers(timing.lags.shape[-1], size=self.size)
            due = number + 1 + timing.lags_of(outcome, index, quantile)
            reply.due = np.where(due <= n + timing.horizon, np.minimum(due, n), n + 1)
        if self._may_miss:
            reply.seen = self.rng.random(self.size) >= timing.missing_rates[index]
            self.lost += one_hot(arm, self.design.arms) & (~reply.seen & (reply.due <= n))
        return reply

    def real_results(self, final: Floats) -> Floats:
        """The real trial's summary, over the same responses as the runs get."""
        return final


def own_values(timing: Timing, by: int) -> tuple[Sample, Sample, Ints]:
    """The values known `by` so many patients: as counted, as each arm's distribution, and by class.

    An arm's distribution is its own values, and one more that is spread over everyone's.
    """
    history, arms = timing.history, timing.design.arms
    used = np.flatnonzero(timing.observed & (history.due <= by))
    if not len(used):
        numbers, events = np.array([[1.0], [2.0]]), np.ones((2, 1), dtype=bool)
        even = np.full((2, arms), 0.5)
        return (
            Sample(numbers, events, 0 * even),
            Sample(numbers, events, even),
            np.zeros(2, np.intp),
        )
    own, classes = one_hot(history.arms[used], arms).T.astype(float), history.outcomes[used]
    counted = Sample(history.numbers[used, None], history.events[used, None], own)
    weights = own + 1 / len(used)
    if timing.lags is not None:
        in_class = one_hot(classes, history.classes)
        rates = timing.rates(in_class @ own)[0]
        weights = (
            weights * ratio(rates, in_class @ weights)[classes] if timing.by_outcome else weights
        )
    return counted, counted._replace(weights=weights / weights.sum(axis=0)), classes


class Donors:
    """Picks one of G donors for each patient, by (G, K) weights for each arm."""

    def __init__(self, weights: Floats) -> None:
        self._size, arms = weights.shape
        running = weights.cumsum(axis=0)
        self._edges = (running / running[-1] + np.arange(arms)).T.ravel()

    def pick(self, arm: Ints, rng: np.random.Generator) -> Ints:
        place = self._edges.searchsorted(arm + rng.random(len(arm)), "right") - arm * self._size
        return np.asarray(np.minimum(place, self._size - 1))


class OwnValues(OwnPatients):
    """For a number or a time, each of which is drawn from those that the arm has had."""

    def __init__(self, timing: Timing, size: int, rng: np.random.Generator) -> None:
        _, sample, self._classes = own_values(timing, timing.history.patients)
        super().__init__(timing, sample.weights[None], size, rng)
        self._donors = Donors(sample.weights)
        self._features = timing.history.scale.features(sample.numbers, sample.events)[..., 0]

    def _draw(self, arm: Ints, arrival: Arrival) -> tuple[Ints, Results]:
        donor = self._donors.pick(arm, self.rng)
        return self._classes[donor], self._features[:, donor]
