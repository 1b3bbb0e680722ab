"""The simulated band: the trial's own design, run at its estimates and in its own order.

A sound trial's shares follow from its estimates, and a report knows those. So each run's shares are
moved, by regression, to where they would be had the run ended with this trial's estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.designs import Design, Floats, Ints, State
from randomizer.designs.state import one_hot
from randomizer.designs.urns import Urn
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Arrival, Batch, Reply
from randomizer.theory.limits import limit_shares

RUNS = 2_000
COSTLY_RUNS = 1_500
ALARM = 0.04
"""Below 5%, because a bootstrap's own error comes on top of it."""


@dataclass(frozen=True)
class Spread:
    """One quantity by arm: what was observed, and what sound trials like this one give."""

    observed: Floats
    simulated: Floats
    """(K, B), moved so that each run is as if it had this trial's estimates."""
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
    timing: Timing, states: Mapping[int, State], rng: np.random.Generator, runs: int | None = None
) -> dict[int, list[Spread]]:
    """At each number of patients in `states`: the shares' spread, then any urn's."""
    design, history, final = timing.design, timing.history, states[timing.history.patients]
    runs = runs or (COSTLY_RUNS if design.rule.costly else RUNS)
    source = OwnPatients(timing, timing.rates(final.results[..., 0]), runs, rng)
    batch, drops, simulated = Batch(design, runs), history.drops, {}
    steps = batch.run(source, history.patients)
    for patients in range(history.patients + 1):
        if patients:
            next(steps)
        for arm in (arm for at, arm in drops if at == patients):
            design.drop(batch.state, arm)
        if patients and patients in states:
            simulated[patients] = _shares(design, batch.state)
    lost = np.bincount(history.arms, timing.lost, design.arms)[:, None].astype(float)
    gaps = _estimates(design, batch.state, source.lost) - _estimates(design, final, lost)
    regression = _Regression(gaps, only_near=design.rule.steep)
    found: dict[int, list[Spread]] = {}
    for patients, (shares, *urn) in simulated.items():
        # Until the rule has used a response, the shares owe nothing to the estimates.
        follows = design.protocol.design.adaptive and patients > timing.unadapted
        moved = [regression.moved(shares) if follows else shares[:, regression.runs]]
        moved += map(regression.moved, urn)
        observed = _shares(design, states[patients])
        found[patients] = [
            Spread(ours[:, 0], theirs, 1 / patients)
            for ours, theirs in zip(observed, moved, strict=True)
        ]
    return found


def _shares(design: Design, state: State) -> list[Floats]:
    """Of the patients, then of any urn, (K, B)."""
    shares = [state.assigned / state.assigned.sum(axis=0)]
    return [*shares, design.rule.composition(state)] if isinstance(design.rule, Urn) else shares


def _estimates(design: Design, state: State, lost: Floats) -> Floats:
    """What each trial's report would know of the rates, (·, B)."""
    responses, rates = state.results.sum(axis=0) + 0.5, design.estimates(state.results)
    known = [rates.reshape(-1, state.batch), lost / (responses + lost)]
    # These rules keep so near their estimated target that a straight line would not do.
    if design.rule.law == "efficient":
        limit = limit_shares(design, rates * responses / (responses + lost), state.open)
        known += [] if limit is None else [limit]
    return np.vstack(known)


class _Regression:
    """On `gaps`, (·, B): how far each run's estimates are from the real trial's."""

    def __init__(self, gaps: Floats, only_near: bool) -> None:
        spread = gaps.std(axis=1)
        gaps = gaps[spread > 1e-9] / spread[spread > 1e-9, None]
        nearest = np.argsort((gaps**2).sum(axis=0), kind="stable")
        self.runs = np.sort(nearest[: len(nearest) // 3] if only_near else nearest)
        self._gaps = gaps[:, self.runs]
        self._centred = self._gaps - self._gaps.mean(axis=1, keepdims=True)
        products = self._centred @ self._centred.T
        self._inverse = np.linalg.pinv(products, rcond=1e-9, hermitian=True)
        # What is left after fitting a line is a little smaller than the errors themselves.
        used = np.trace(self._inverse @ products)
        self._stretch = np.sqrt(len(self.runs) / (len(self.runs) - used))

    def moved(self, shares: Floats) -> Floats:
        shares = shares[:, self.runs]
        shares = shares - ((shares - shares[:, :1]) @ self._centred.T) @ self._inverse @ self._gaps
        middle = shares.mean(axis=1, keepdims=True)
        stretched: Floats = middle + (shares - middle) * self._stretch
        return stretched
