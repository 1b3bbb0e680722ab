"""Finite-sample bands: the trial's own design, simulated at its estimates in its own order.

A band is the fitted limit plus the quantiles of how far simulated trials end from their own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.designs import Design, Floats, Ints, State
from randomizer.designs.state import one_hot
from randomizer.designs.urns import Urn
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Arrival, Batch, Reply
from randomizer.theory.limits import limit_shares, urn_shares

RUNS = 2_000
ALARM = 0.04
"""Below 5%, because a bootstrap's own error comes on top of it."""


@dataclass(frozen=True)
class Spread:
    """One quantity by arm: what was observed, and what sound trials like this one give."""

    observed: Floats
    simulated: Floats
    """(K, B), moved so that each run's fitted limit falls on this trial's."""
    step: float
    """What one patient is worth on this scale."""

    def band(self, level: float) -> Floats:
        """(K, 2)."""
        edges = np.quantile(self.simulated, [(1 - level) / 2, (1 + level) / 2], axis=1)
        return np.clip(edges.T, 0, 1)

    def distances(self) -> Floats:
        """How far out the furthest arm is, in half-widths of its band: observed, then each run."""
        low, middle, high = np.quantile(self.simulated, [0.025, 0.5, 0.975], axis=1)[:, :, None]
        gap = np.column_stack([self.observed, self.simulated]) - middle
        widths = np.where(gap > 0, high - middle, middle - low) + self.step / 2
        furthest: Floats = (np.abs(gap) / widths).max(axis=0)
        return furthest


def departure_p(spreads: Sequence[Spread]) -> float:
    """How often sound trials have any arm of any stratum as far out as this one has."""
    furthest = np.max([spread.distances() for spread in spreads], axis=0)
    return float((furthest >= furthest[0] - 1e-12).mean())


class OwnPatients:
    """The trial's own patients, with new draws and new outcomes."""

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
        return Arrival(history.levels[:, number, None], random(self.size), chance, None, given)

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply:
        design, timing, n, index = (
            self.design,
            self.timing,
            self.history.patients,
            arm.astype(np.intp),
        )
        level = 0 if design.covariate is None else arrival.levels[design.covariate, 0]
        passed = self.rng.random(self.size) >= self.edges[level].take(index, axis=1, mode="clip")
        outcome = passed.sum(axis=0, dtype=np.int8)
        reply = Reply(design.result(outcome, arrival.levels), int(timing.due[number]))
        if (lags := timing.lags_by_outcome) is not None and self.history.feeds[number]:
            due = number + 1 + lags[outcome, self.rng.integers(lags.shape[1], size=self.size)]
            reply.due = np.where(due <= n + timing.horizon, np.minimum(due, n), n + 1)
        if self._may_miss:
            reply.seen = self.rng.random(self.size) >= timing.missing_rates[index]
            self.lost += one_hot(arm, design.arms) & (~reply.seen & (reply.due <= n))
        return reply


def finite_spreads(
    timing: Timing,
    states: Mapping[int, State],
    rng: np.random.Generator,
    *,
    has_limit: bool = True,
    runs: int = RUNS,
) -> dict[int, list[Spread]]:
    """At each number of patients in `states`: the shares' spread, then the urn's if there is one.

    Without a limit to fit, the simulated shares are taken as they are, which gives wide bands.
    """
    design, history = timing.design, timing.history
    rates = timing.rates(states[history.patients].results[..., 0])
    batch, source, drops = Batch(design, runs), OwnPatients(timing, rates, runs, rng), history.drops
    found: dict[int, list[Spread]] = {}
    steps = batch.run(source, history.patients)
    for patients in range(history.patients + 1):
        if patients:
            next(steps)
        for arm in (arm for at, arm in drops if at == patients):
            design.drop(batch.state, arm)
        if patients and patients in states:
            lost = np.bincount(history.arms[:patients], timing.lost[:patients], design.arms)
            # Within the burn-in the shares do not depend on the estimates.
            fitted = has_limit and patients > design.burn_in_per_arm * design.arms
            ours = _measures(design, states[patients], lost[:, None].astype(float), fitted)
            theirs = _measures(design, batch.state, source.lost, fitted)
            found[patients] = [
                Spread(value[:, 0], values - centres + centre, 1 / patients)
                for (value, centre), (values, centres) in zip(ours, theirs, strict=True)
            ]
    return found


def _measures(
    design: Design, state: State, lost: Floats, has_limit: bool
) -> list[tuple[Floats, Floats]]:
    """The shares and the urn's composition, each with its limit at the state's own estimates."""
    responses = state.results.sum(axis=0) + 0.5
    rates = design.estimates(state.results) * (responses / (responses + lost))
    limit = limit_shares(design, rates, state.open, tolerance=1e-4) if has_limit else None
    nothing = np.zeros((1, 1))
    measures = [(state.assigned / state.assigned.sum(axis=0), nothing if limit is None else limit)]
    if isinstance(design.rule, Urn):
        centre = nothing if limit is None else urn_shares(design, limit, rates, state.open)
        measures.append((design.rule.composition(state), centre))
    return measures
