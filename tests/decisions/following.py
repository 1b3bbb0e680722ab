"""Simulated trials that follow their decisions, put through a report's band and reruns."""

from dataclasses import astuple

import numpy as np

from randomizer import load_protocol
from randomizer.designs import Design, State
from randomizer.endpoints.scale import Observed
from randomizer.inference.cells import Comparer
from randomizer.monitoring.finite import ALARM, departure_p, finite_spreads
from randomizer.monitoring.rerandomization import Deciding, Rerunner
from randomizer.monitoring.timing import Timing
from randomizer.scenarios.population import Population
from randomizer.simulation.history import Step, StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.trials import Trials


def histories(made, size, seed):
    """Each trial's as it ends, with its last state. Every response is a success or not, at once."""
    population = Population(made, made.planning, "", made.max_patients)
    trials, steps = Trials(population, size, generator(seed)), [[] for _ in range(size)]
    state, steering = trials.batch.state, trials.steering
    results, taken, allowed = (
        state.results.copy(),
        steering.taken.copy(),
        np.ones(state.assigned.shape, bool),
    )
    seen = []
    for patients in trials.run():
        seen.append(
            np.divmod((state.results - results).reshape(-1, size).argmax(axis=0), len(made.arms))
        )
        now = allowed if state.allowed is None else state.allowed
        for b in np.flatnonzero(patients <= steering.ends.patients):
            steps[b] += [
                Step("assign", patients - 1),
                Step("observe", patients - 1, int(seen[-1][0][b])),
            ]
            steps[b] += [Step("look", 0)] * int(steering.taken[b] > taken[b])
            steps[b] += [Step("drop", arm) for arm in np.flatnonzero(allowed[:, b] & ~now[:, b])]
            if patients == steering.ends.patients[b]:
                outcomes, arms = np.array(seen)[..., b].T
                final = State(state.take(np.array([b])).arrays, tuple(now[:, b].tolist()))
                yield _history(made, steps[b], outcomes, arms), final
        results, taken, allowed = state.results.copy(), steering.taken.copy(), now.copy()


def _history(made, steps, outcomes, arms):
    n, everyone = len(arms), arms >= 0
    values = (outcomes, 2, made.primary.scale, 1.0 - outcomes, everyone, np.arange(n) + 1, everyone)
    return StratumHistory(steps, np.zeros((0, n), int), arms, everyone, np.zeros((0, n)), *values)


def error_rates(made, size, seed, runs=None):
    """The least that an arm's 95% band covers, the allocation alarm's rate, and how often the
    reruns find the second arm better than the first at 5%."""
    made, found = load_protocol(made), []
    design, comparer = Design(made), Comparer.of(made, made.max_patients)
    for b, (history, state) in enumerate(histories(made, size, seed)):
        n, places = history.patients, np.arange(history.patients)
        [spread, *_] = finite_spreads(
            Timing(design, history), {n: state}, generator(seed, b), runs
        )[n]
        low, high = spread.band(0.95).T
        cells = comparer.cells(places, history.levels, sum(places >= at for at in history.looks))
        observed = Observed.of_one_trial(
            history.numbers, history.events, history.feeds, history.arms, cells
        )
        looks = [
            (j, Observed(*(x[:at] for x in astuple(observed))))
            for j, at in enumerate(sorted(history.looks))
        ]
        rerunner = Rerunner(
            design,
            [(history, places)],
            [(history.scale, observed)],
            comparer,
            deciding=Deciding(made, looks),
        )
        covered = (low - 1e-6 <= spread.observed) & (spread.observed <= high + 1e-6)
        found.append(
            [departure_p([spread]) <= ALARM, rerunner.tails(199, b)[0, 0, 1] <= 0.05, *covered]
        )
    alarm, rejected, *covered = np.mean(found, axis=0)
    return min(covered), alarm, rejected
