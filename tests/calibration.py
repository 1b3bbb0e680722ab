"""Sound simulated trials, put through the code that a report runs."""

from collections import defaultdict

import numpy as np

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.endpoints.scale import Observed
from randomizer.inference.cells import Comparer
from randomizer.monitoring.asymptotic import normal_band
from randomizer.monitoring.checks import draws_disagree
from randomizer.monitoring.corrected import fitted_shares, why_not_corrected
from randomizer.monitoring.finite import ALARM, departure_p, finite_spreads
from randomizer.monitoring.overall import Portion, overall_bands
from randomizer.monitoring.rerandomization import Rerunner
from randomizer.monitoring.timing import Timing
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.history import (
    NEVER,
    NOT_YET,
    SIZE_CLASSES,
    Step,
    StratumHistory,
    size_classes,
)
from randomizer.simulation.patients import SimulatedPatients, generator
from tests.making import measuring, protocol


def setting(rule, rates, patients, design=None, top=None, **conditions):
    top = {"planning": conditions, "control": "A", **(top or {})}
    arms = len(next(iter(rates.values())) if isinstance(rates, dict) else rates)
    made = load_protocol(protocol(rule, arms, top, rates, **design or {}))
    return Population(made, made.planning, rule, patients)


def measured(name, rule, patients, arms=2, plan=None, **design):
    """A setting with one of the tests' ENDPOINTS."""
    made = load_protocol(measuring(name, rule=rule, arms=arms, plan=plan, **design))
    return Population(made, made.planning, rule, patients)


class Recorded(SimulatedPatients):
    """The first `elsewhere` patients are given the arms in turn."""

    elsewhere = 0
    lags = None
    """By arm, in patients: in place of the scenario's delay."""

    def arrive(self, number):
        arrival = super().arrive(number)
        arrival.given_arm = number % self.design.arms if number < self.elsewhere else None
        return arrival

    def respond(self, number, arm, arrival):
        reply = super().respond(number, arm, arrival)
        if self.lags:
            reply.due = np.minimum(
                number + 1 + np.take(self.lags, arm), self.population.patients + 1
            )
        stratum = 0 if arrival.stratum is None else arrival.stratum
        self.places.append(np.broadcast_arrays(arm, stratum, *arrival.levels)[1:])
        self.replies.append([reply, *reply.further])
        return reply

    def records(self, patient, b):
        """Each with its due slot and the result so far; or one that is missing, with None."""
        found, total = [], 0
        for piece in self.replies[patient]:
            due = int(np.broadcast_to(piece.due, self.size)[b])
            if piece.seen is None or piece.seen[b]:
                total = total + piece.result[..., b]
                found.append((due, tuple(total.tolist()) if total.ndim else int(total)))
        return found or [(due, None)]


class Biased(Design):
    """Doubles one arm's odds, but records the probabilities that it should have used."""

    def probabilities(self, state, levels, allowed=None):
        self.recorded = super().probabilities(state, levels, allowed)
        weights = self.recorded * (1 + (np.arange(self.arms) == self.favoured))[:, None]
        return weights / weights.sum(axis=0)


def _values(design, patients, latest):
    outcomes, numbers, events = (
        np.full(patients, NOT_YET),
        np.zeros(patients),
        np.ones(patients, bool),
    )
    outcomes[[i for i, result in latest.items() if result is None]] = NEVER
    known = sorted(i for i, result in latest.items() if result is not None)
    results, classes = np.array([latest[i] for i in known]), SIZE_CLASSES
    if design.endpoint.kind == "category":
        results, classes = results.astype(int), design.outcomes
        outcomes[known], numbers[known] = results % classes, design.summary.numbers[results, 0]
    elif known:
        censors = design.summary.scale.censors
        numbers[known], events[known] = results[:, 1 + censors], results[:, int(censors)] > 0
        outcomes[known] = size_classes(numbers[known], events[known])
    return {"outcomes": outcomes, "classes": classes, "numbers": numbers, "events": events}


def stratified_trials(population, size, seed, favoured=None, drop=None, elsewhere=0, lags=None):
    """For each trial, each stratum's history and its states halfway and just after the last
    patient. `drop` is a number of patients, and the arm that is dropped then."""
    design, n = (Design if favoured is None else Biased)(population.protocol), population.patients
    design.favoured, strata = favoured, len(population.protocol.strata)
    source, batch = Recorded(design, population, size, generator(seed)), Batch(design, size, strata)
    source.replies, source.places, source.elsewhere, steps, halfway = [], [], elsewhere, [], None
    source.lags = lags
    for chances, arm in batch.run(source, n):
        steps.append((getattr(design, "recorded", chances), arm))
        if drop and len(steps) == drop[0]:
            design.drop(batch.state, drop[1])
        if len(steps) == n // 2 and strata == 1:
            halfway = batch.state.take(np.arange(size))
    chances, arms = (np.array(column) for column in zip(*steps, strict=True))
    places = np.array(source.places).transpose(2, 1, 0)

    def stratum_of(b, stratum):
        ours = np.flatnonzero(places[b, 0] == stratum)
        order = [(i + 0.5, 0, Step("assign", i)) for i in range(len(ours))]
        order += [(ours.searchsorted(drop[0]) + 0.25, 0, Step("drop", drop[1]))] if drop else []
        due, latest = np.full(len(ours), len(ours) + 1), {}
        for i, patient in enumerate(ours):
            for slot, result in (record for record in source.records(patient, b) if record[0] <= n):
                due[i] = min(due[i], at := ours.searchsorted(slot))
                if latest.get(i) is not None:
                    order.append((at, len(order), Step("take_back", i, latest[i])))
                if result is not None:
                    order.append((at, len(order), Step("observe", i, result)))
                latest[i] = result
        everyone = ours >= 0
        history = StratumHistory(
            steps=[step for *_, step in sorted(order)],
            levels=places[b][1:, ours],
            arms=arms[ours, b].astype(np.intp),
            by_design=ours >= elsewhere,
            probabilities=chances[ours, :, b].T,
            scale=design.summary.scale,
            due=due,
            feeds=everyone,
            **_values(design, len(ours), latest),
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
        portions, rng = [], generator(seed, b)
        for history, states in strata:
            timing, n = Timing(design, history), history.patients
            spreads, corrected = finite_spreads(timing, states, rng, runs), {}
            if not why_not_corrected(timing):
                corrected = fitted_shares(timing, states[n].results[..., 0], list(states))
            for patients, of in ((p, of) for p in spreads for of in range(len(spreads[p]))):
                what = ("", " urn")[of] + ("" if patients == n else " halfway")
                spread = spreads[patients][of]
                note(f"simulated{what}", spread.band(0.95), spread.observed)
                if corrected:
                    shares = corrected[patients][of]
                    band = normal_band(shares.mean, shares.fitted_sd, 0.95)
                    note(f"corrected{what}", band, spread.observed)
            fitted = corrected[n][0] if corrected else None
            portions.append(Portion(states[n].assigned[:, 0], spreads[n][0], fitted))
        found["allocation alarm"].append(departure_p([p.spread for p in portions]) <= ALARM)
        overall, assigned = overall_bands(portions, 0.95), sum(p.assigned for p in portions)
        for name in ("simulated", "corrected"):
            if (band := getattr(overall, name)) is not None:
                note(f"{name} overall", band, assigned / assigned.sum())
        arms = np.concatenate([h.arms[h.by_design] for h, _ in strata])
        chances = np.hstack([h.probabilities[:, h.by_design] for h, _ in strata])
        found["draw alarm"].append(draws_disagree(arms, chances)[1])
    return {name: np.mean(values, axis=0) for name, values in found.items()}


def draw_alarms(population, size, seed, favoured):
    some = trials(population, size, seed, favoured)
    return np.mean([draws_disagree(h.arms, h.probabilities)[1] for h, _ in some])


def rejections(population, size, seed, runs=999, drop=None):
    """How often the second arm is found better than the first, and different, at the 5% level."""
    design, tails, n = Design(population.protocol), [], population.patients
    comparer, places = Comparer.of(population.protocol, n), np.arange(n)
    for b, [(history, _)] in enumerate(stratified_trials(population, size, seed, drop=drop)):
        cells = comparer.cells(places, history.levels, 1 * (places >= drop[0]) if drop else 0)
        values = (history.numbers, history.events, history.outcomes >= 0)
        compared = [(history.scale, Observed.of_one_trial(*values, history.arms, cells))]
        rerunner = Rerunner(design, [(history, places)], compared, comparer)
        tails.append(rerunner.tails(runs, seed + 1 + b)[0, :, 1])
    return np.mean(np.array(tails)[:, 0] <= 0.05), np.mean(2 * np.min(tails, axis=1) <= 0.05)
