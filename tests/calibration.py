"""Sound simulated trials, put through the code that a report runs."""

import numpy as np

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.monitoring.checks import draws_disagree
from randomizer.monitoring.comparisons import rerandomization
from randomizer.monitoring.finite import ALARM, departure_p, finite_spreads
from randomizer.monitoring.timing import Timing
from randomizer.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.history import NEVER, NOT_YET, History, Step
from randomizer.simulation.patients import SimulatedPatients, generator
from tests.making import protocol


def setting(rule, rates, patients, design=None, **conditions):
    made = protocol(rule, len(rates), {"planning": conditions}, rates, **design or {})
    made = load_protocol(made)
    return Population(made, made.planning, rule, patients)


class Recorded(SimulatedPatients):
    def respond(self, number, arm, arrival):
        reply = super().respond(number, arm, arrival)
        seen = True if reply.seen is None else reply.seen
        self.replies.append(np.broadcast_arrays(np.where(seen, reply.result, NEVER), reply.due))
        return reply


class Biased(Design):
    """Doubles one arm's odds, but records the probabilities that it should have used."""

    def probabilities(self, state, levels):
        self.recorded = super().probabilities(state, levels)
        weights = self.recorded * (1 + (np.arange(self.arms) == self.favoured))[:, None]
        return weights / weights.sum(axis=0)


def trials(population, size, seed, favoured=None):
    """Each trial's history and state, cut off just after its last patient."""
    design, n = (Design if favoured is None else Biased)(population.protocol), population.patients
    design.favoured = favoured
    source, batch = Recorded(design, population, size, generator(seed)), Batch(design, size)
    source.replies = []
    steps = [(getattr(design, "recorded", p), arm) for p, arm in batch.run(source, n)]
    chances, arms = (np.array(column) for column in zip(*steps, strict=True))
    outcomes, due = np.array(source.replies).transpose(1, 2, 0)
    outcomes, everyone = np.where(due > n, NOT_YET, outcomes), np.ones(n, dtype=bool)
    for b in range(size):
        order = [(i + 0.5, Step("assign", i)) for i in range(n)]
        order += [(due[b, i], Step("observe", i, x)) for i, x in enumerate(outcomes[b]) if x >= 0]
        history = History(
            steps=[step for _, step in sorted(order)],
            levels=np.zeros((0, n), dtype=np.intp),
            arms=arms[:, b].astype(np.intp),
            by_design=everyone,
            probabilities=chances[:, :, b].T,
            outcomes=outcomes[b],
            due=due[b],
            feeds=everyone,
            analysed=everyone,
        )
        yield history, batch.state.take(np.array([b]))


def band_rates(population, size, seed, **keys):
    """Each arm's coverage, then the rates of the allocation alarm and of the draw alarm."""
    design, n, rows = Design(population.protocol), population.patients, []
    for b, (history, state) in enumerate(trials(population, size, seed)):
        timing = Timing(design, history)
        spread = finite_spreads(timing, {n: state}, generator(seed, b), **keys)[n][0]
        low, high = spread.band(0.95).T
        covered = (low <= spread.observed) & (spread.observed <= high)
        alarms = (
            departure_p([spread]) <= ALARM,
            draws_disagree(history.arms, history.probabilities)[1],
        )
        rows.append([*covered, *alarms])
    *coverage, allocation, draws = np.mean(rows, axis=0)
    return np.array(coverage), allocation, draws


def draw_alarms(population, size, seed, favoured):
    some = trials(population, size, seed, favoured)
    return np.mean([draws_disagree(h.arms, h.probabilities)[1] for h, _ in some])


def rejections(population, size, seed, runs=999):
    """How often the second arm is found better than the first, and different, at the 5% level."""
    design, tails = Design(population.protocol), []
    for b, (history, _) in enumerate(trials(population, size, seed)):
        tails.append(rerandomization(design, [history], 0, "z", runs, seed + 1 + b)[0][:, 1])
    return np.mean(np.array(tails)[:, 0] <= 0.05), np.mean(2 * np.min(tails, axis=1) <= 0.05)
