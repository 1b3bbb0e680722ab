"""Sound simulated trials, put through the code that a report runs."""

from collections import defaultdict

import numpy as np

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.monitoring.asymptotic import normal_band
from randomizer.monitoring.checks import draws_disagree
from randomizer.monitoring.corrected import fitted_shares
from randomizer.monitoring.finite import ALARM, departure_p, finite_spreads
from randomizer.monitoring.rerandomization import rerandomization
from randomizer.monitoring.timing import Timing
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.history import NEVER, NOT_YET, Step, StratumHistory
from randomizer.simulation.patients import SimulatedPatients, generator
from tests.making import protocol


def setting(rule, rates, patients, design=None, top=None, **conditions):
    top = {"planning": conditions, "control": "A", **(top or {})}
    arms = len(next(iter(rates.values())) if isinstance(rates, dict) else rates)
    made = load_protocol(protocol(rule, arms, top, rates, **design or {}))
    return Population(made, made.planning, rule, patients)


class Recorded(SimulatedPatients):
    """The first `elsewhere` patients are given the arms in turn."""

    elsewhere = 0

    def arrive(self, number):
        arrival = super().arrive(number)
        arrival.given_arm = number % self.design.arms if number < self.elsewhere else None
        return arrival

    def respond(self, number, arm, arrival):
        reply = super().respond(number, arm, arrival)
        result = np.where(True if reply.seen is None else reply.seen, reply.result, NEVER)
        stratum = 0 if arrival.stratum is None else arrival.stratum
        self.replies.append(np.broadcast_arrays(result, reply.due, stratum, *arrival.levels))
        return reply


class Biased(Design):
    """Doubles one arm's odds, but records the probabilities that it should have used."""

    def probabilities(self, state, levels):
        self.recorded = super().probabilities(state, levels)
        weights = self.recorded * (1 + (np.arange(self.arms) == self.favoured))[:, None]
        return weights / weights.sum(axis=0)


def stratified_trials(population, size, seed, favoured=None, drop=None, elsewhere=0):
    """For each trial, each stratum's history and its states halfway and just after the last
    patient. `drop` is a number of patients, and the arm that is dropped then."""
    design, n = (Design if favoured is None else Biased)(population.protocol), population.patients
    design.favoured, strata = favoured, len(population.protocol.strata)
    source, batch = Recorded(design, population, size, generator(seed)), Batch(design, size, strata)
    source.replies, source.elsewhere, steps, halfway = [], elsewhere, [], None
    for chances, arm in batch.run(source, n):
        steps.append((getattr(design, "recorded", chances), arm))
        if drop and len(steps) == drop[0]:
            design.drop(batch.state, drop[1])
        if len(steps) == n // 2 and strata == 1:
            halfway = batch.state.take(np.arange(size))
    chances, arms = (np.array(column) for column in zip(*steps, strict=True))
    replies = np.array(source.replies).transpose(2, 1, 0)

    def stratum_of(b, stratum):
        ours = np.flatnonzero(replies[b, 2] == stratum)
        (results, due, _), levels = replies[b][:3, ours], replies[b][3:, ours]
        results = np.where(due > n, NOT_YET, results)
        due, everyone = np.where(due > n, len(ours) + 1, ours.searchsorted(due)), ours >= 0
        order = [(i + 0.5, Step("assign", i)) for i in range(len(ours))]
        order += [(due[i], Step("observe", i, x)) for i, x in enumerate(results) if x >= 0]
        order += [(ours.searchsorted(drop[0]) + 0.25, Step("drop", drop[1]))] if drop else []
        history = StratumHistory(
            steps=[step for _, step in sorted(order)],
            levels=levels,
            arms=arms[ours, b].astype(np.intp),
            by_design=ours >= elsewhere,
            probabilities=chances[ours, :, b].T,
            outcomes=np.where(results >= 0, results % design.outcomes, results),
            classes=design.outcomes,
            scale=design.summary.scale,
            numbers=design.summary.numbers[np.maximum(results, 0), 0],
            events=everyone,
            due=due,
            feeds=everyone,
            analysed=everyone,
        )
        states = {n // 2: halfway.take(np.array([b]))} if halfway else {}
        return history, states | {len(ours): batch.state.take(np.array([stratum * size + b]))}

    for b in range(size):
        found = (stratum_of(b, stratum) for stratum in range(strata))
        yield [(history, states) for history, states in found if history.by_design.any()]


def trials(population, size, seed, favoured=None):
    """Of an unstratified design: each trial's history and last state."""
    for [(history, states)] in stratified_trials(population, size, seed, favoured):
        yield history, states[history.patients]


def band_rates(population, size, seed, runs=None, **events):
    """Means over trials and strata, by name. Each band gives (2, K): whether it covered each arm,
    and its half-width. The alarms give how often they were raised."""
    design, found = Design(population.protocol), defaultdict(list)

    def note(name, band, observed):
        low, high = band.T
        covered = (low - 1e-6 <= observed) & (observed <= high + 1e-6)
        found[name].append([covered, (high - low) / 2])

    for b, strata in enumerate(stratified_trials(population, size, seed, **events)):
        finals, rng = [], generator(seed, b)
        for history, states in strata:
            timing, n = Timing(design, history), history.patients
            spreads, corrected = finite_spreads(timing, states, rng, runs), {}
            if not design.rule.why_not_smooth:
                corrected = fitted_shares(timing, states[n].results[..., 0], list(states))
            for patients, of in ((p, of) for p in spreads for of in range(len(spreads[p]))):
                what = ("", " urn")[of] + ("" if patients == n else " halfway")
                spread = spreads[patients][of]
                note(f"simulated{what}", spread.band(0.95), spread.observed)
                if corrected:
                    shares = corrected[patients][of]
                    band = normal_band(shares.mean, shares.fitted_sd, 0.95)
                    note(f"corrected{what}", band, spread.observed)
            finals.append(spreads[n][0])
        found["allocation alarm"].append(departure_p(finals) <= ALARM)
        arms = np.concatenate([h.arms[h.by_design] for h, _ in strata])
        chances = np.hstack([h.probabilities[:, h.by_design] for h, _ in strata])
        found["draw alarm"].append(draws_disagree(arms, chances)[1])
    return {name: np.mean(values, axis=0) for name, values in found.items()}


def draw_alarms(population, size, seed, favoured):
    some = trials(population, size, seed, favoured)
    return np.mean([draws_disagree(h.arms, h.probabilities)[1] for h, _ in some])


def rejections(population, size, seed, runs=999):
    """How often the second arm is found better than the first, and different, at the 5% level."""
    design, tails = Design(population.protocol), []
    for b, (history, _) in enumerate(trials(population, size, seed)):
        tails.append(rerandomization(design, [[history]], 0, "z", runs, seed + 1 + b)[0][0, :, 1])
    return np.mean(np.array(tails)[:, 0] <= 0.05), np.mean(2 * np.min(tails, axis=1) <= 0.05)
