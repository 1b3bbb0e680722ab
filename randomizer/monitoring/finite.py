"""The simulated band: the trial's own design, run at its estimates and in its own order.

A correctly run trial's shares follow from its estimates, and a report knows those. So each run's
shares are moved, by regression, to where they would be had the run ended with this trial's
estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design, State
from randomizer.designs.rule import LONG_RUN
from randomizer.monitoring.follow_up import OwnCourses, comes_in_pieces
from randomizer.monitoring.own_patients import OwnPatients, OwnValues
from randomizer.monitoring.timing import Timing
from randomizer.simulation.batch import Batch
from randomizer.theory.limits import limit_shares

RUNS = 2_000
COSTLY_RUNS = 1_500
ALARM = 0.04
"""Below 5%, because a bootstrap's own error comes on top of it."""


@dataclass(frozen=True)
class Spread:
    """One quantity by arm: what was observed, and what correctly run trials like this one give."""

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
    """How often correctly run trials have any arm of any stratum as far out as this one has."""
    furthest = np.max([spread.distances() for spread in spreads], axis=0)
    return float((furthest >= furthest[0] - 1e-12).mean())


def _source(timing: Timing, final: State, runs: int, rng: np.random.Generator) -> OwnPatients:
    if timing.is_category:
        return OwnPatients(timing, timing.rates(final.results[..., 0]), runs, rng)
    return (OwnCourses if comes_in_pieces(timing) else OwnValues)(timing, runs, rng)


def finite_spreads(
    timing: Timing, states: Mapping[int, State], rng: np.random.Generator, runs: int | None = None
) -> dict[int, list[Spread]]:
    """At each number of patients in `states`: the shares' spread, then any urn's."""
    design, history, final = timing.design, timing.history, states[timing.history.patients]
    runs = runs or (COSTLY_RUNS if design.rule.costly else RUNS)
    source = _source(timing, final, runs, rng)
    batch, simulated = Batch(design, runs), {}
    steps = batch.run(source, history.patients)
    for patients in range(history.patients + 1):
        if patients:
            next(steps)
        for kind, arm, _ in history.changes.get(patients, ()):
            if kind == "look":
                design.look(batch.state)
            else:
                (design.open if kind == "open" else design.drop)(batch.state, arm)
        if patients and patients in states:
            simulated[patients] = _shares(design, batch.state)
    lost = np.bincount(history.arms, timing.lost, design.arms)[:, None].astype(float)
    real = State({**final.arrays, "results": source.real_results(final.results)}, final.open)
    gaps = _estimates(design, batch.state, source.lost) - _estimates(design, real, lost)
    regression = _Regression(gaps, only_near=design.rule.steep)
    found: dict[int, list[Spread]] = {}
    for patients, (shares, *urn) in simulated.items():
        # Until the rule has used a response, the shares owe nothing to the estimates.
        follows = design.settings.adaptive and patients > timing.unadapted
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
    return [*shares, design.urn.composition(state)] if design.urn else shares


def _estimates(design: Design, state: State, lost: Floats) -> Floats:
    """What each trial's report would know of the rates, (·, B)."""
    summary = design.summary
    responses, rates = summary.responses(state.results) + 0.5, summary.estimates(state.results)
    known = [rates.reshape(-1, state.batch), lost / (responses + lost)]
    # These rules keep so near their estimated target that a straight line would not do.
    if design.rule.law == "efficient" and not design.at_looks:
        seen = rates * responses / (responses + lost)
        is_rate = summary.scale.name == "rate"
        limit = limit_shares(design, seen if is_rate else state.results / LONG_RUN, state.open)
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
