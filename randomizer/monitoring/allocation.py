"""Each arm's share of a stratum's patients and of its urn, against the bands."""

from dataclasses import dataclass

import numpy as np

from randomizer.designs import Floats, State
from randomizer.designs.urns import Urn
from randomizer.monitoring.asymptotic import normal_band
from randomizer.monitoring.course import Course
from randomizer.monitoring.finite import Spread, finite_spreads
from randomizer.monitoring.timing import Timing
from randomizer.monitoring.view import View
from randomizer.population import Population
from randomizer.simulation.patients import generator
from randomizer.theory.asymptotics import LimitLaw, limit_law
from randomizer.theory.spectrum import eigenvalues

Band = tuple[float, float]
_POINTS = 32


@dataclass(frozen=True)
class Share:
    name: str
    count: float
    """Patients, or balls."""
    share: float | None
    limit: float | None
    asymptotic_band: Band | None
    finite_band: Band | None
    planned_band: Band | None


@dataclass(frozen=True)
class Moment:
    patients: int
    arms: tuple[Share, ...]
    urn: tuple[Share, ...] | None
    generating_matrix: list[list[float]] | None
    tau: float | None


@dataclass(frozen=True)
class StratumReport(Moment):
    """At the cut-off."""

    name: str
    notes: tuple[str, ...]
    over_time: tuple[Moment, ...]
    probabilities: dict[int, list[float]]
    """Those with which the stratum's i-th patient was drawn, for up to 200 patients."""


class StratumMonitor:
    def __init__(
        self, course: Course, number: int, view: View, level: float, over_time: bool
    ) -> None:
        self.course, self.number, self.view, self.level = course, number, view, level
        self.design, self.history = course.plan.design, course.history(number)
        self.timing, n = Timing(self.design, self.history), self.history.patients
        sizes = _spaced(n, _POINTS) if over_time and n else [n]
        self.states = {size: course.state(number, size, self.history) for size in sizes}
        self.laws = {size: self._fitted_law(state) for size, state in self.states.items()}
        self.planned = self._planned_law()
        self.spreads: dict[int, list[Spread]] = {}
        if self.history.by_design.any():
            rng, has_limit = generator(course.seed, 1, number), self.laws[n].limit is not None
            self.spreads = finite_spreads(self.timing, self.states, rng, has_limit=has_limit)

    def _fitted_law(self, state: State) -> LimitLaw:
        observed = 1 - self.timing.lost.sum() / (self.history.patients + 1)
        return limit_law(
            self.design, self.design.estimates(state.results)[..., 0] * observed, state.open
        )

    def _planned_law(self) -> LimitLaw | None:
        protocol = self.design.protocol
        if self.view.coded or not (protocol.planning and protocol.planning.given):
            return None
        planning = protocol.planning.but(drift=None, missing_rates=None)
        population = Population(protocol, planning, "planned", 1)
        return limit_law(
            self.design, population.result_rates(0, self.course.plan.levels_of(self.number))
        )

    def _obstacle(self, patients: int) -> str | None:
        """Why no limit law describes the first so many patients."""
        if not self.history.by_design[:patients].all():
            return "Some allocations were made elsewhere, and not by this design."
        if any(at < patients for at, _ in self.history.drops):
            return "An arm was dropped on the way."
        return "There are too few patients." if patients < 2 else None

    def _moment(self, patients: int) -> Moment:
        state, law, plan = self.states[patients], self.laws[patients], self.planned or LimitLaw("")
        spreads, size = self.spreads.get(patients, []), 0 if self._obstacle(patients) else patients
        finite = [*(spread.band(self.level) for spread in spreads), None, None]
        arms = self._shares(
            state.assigned,
            state.assigned / patients if patients else None,
            law.limit,
            normal_band(law, law.limit, law.fitted_covariance, size, self.level),
            finite[0],
            normal_band(plan, plan.limit, plan.allocation_covariance, size, self.level),
        )
        urn = None
        if isinstance(self.design.rule, Urn):
            urn = self._shares(
                state.balls,
                self.design.rule.composition(state),
                law.urn_limit,
                normal_band(law, law.urn_limit, law.fitted_urn_share_covariance, size, self.level),
                finite[1],
                normal_band(plan, plan.urn_limit, plan.urn_share_covariance, size, self.level),
            )
        recorded = self.course.strata[self.number].urns[patients].generating_matrix
        if recorded is None:
            return Moment(patients, arms, urn, None, None)
        order, live = [arm for arm, _ in self.view.arms], np.flatnonzero(state.open)
        values = eigenvalues(np.array(recorded)[np.ix_(live, live)]).real
        tau = float(values[1] / values[0]) if values[0] > 1e-12 else None
        return Moment(patients, arms, urn, np.array(recorded)[np.ix_(order, order)].tolist(), tau)

    def _shares(
        self, counts: Floats, shares: Floats | None, limit: Floats | None, *bands: Floats | None
    ) -> tuple[Share, ...]:
        return tuple(
            Share(
                name,
                int(counts[k, 0]) if counts[k, 0].is_integer() else float(counts[k, 0]),
                None if shares is None else float(shares[k, 0]),
                None if limit is None else float(limit[k]),
                *(
                    None if band is None else (float(band[k, 0]), float(band[k, 1]))
                    for band in bands
                ),
            )
            for k, name in self.view.arms
        )

    def report(self) -> StratumReport:
        history, moments = self.history, tuple(self._moment(size) for size in self.states)
        order, last = [arm for arm, _ in self.view.arms], moments[-1]
        shown = [i for i in _spaced(history.patients, 200) if history.by_design[i - 1]]
        return StratumReport(
            **vars(last),
            name=self.course.plan.name_of(self.number),
            notes=tuple(self._notes(last)),
            over_time=moments if len(moments) > 1 else (),
            probabilities={i: history.probabilities[order, i - 1].tolist() for i in shown},
        )

    def _notes(self, last: Moment) -> list[str]:
        law, notes = self.laws[last.patients], []
        if not last.patients:
            return ["There are no patients yet."]
        if not self.spreads:
            return ["All allocations were made elsewhere, so no band applies."]
        rest = "The verdict rests on the finite-sample band."
        if reason := self._obstacle(last.patients) or law.reason:
            notes.append(f"There is no asymptotic band. {reason} {rest}")
        elif law.fitted_covariance is not None and not law.fitted_covariance.any():
            notes.append(
                f"This rule keeps so near its target that the asymptotic band has no width. {rest}"
            )
        elif any(_far_apart(arm.asymptotic_band, arm.finite_band) for arm in last.arms):
            notes.append(f"The asymptotic band is a poor guide at this size. {rest}")
        if law.limit is None:
            notes.append(
                "With no limit to fit, the finite-sample band is the range of the simulated shares "
                "themselves, and may cover more than its level."
            )
        if self.planned and self.planned.reason:
            notes.append(f"There is no planned band. At the planning rates: {self.planned.reason}")
        if self.timing.lags_by_outcome is not None:
            notes.append(
                "Some outcomes seem to come sooner than others. The simulation allows for that."
            )
        return notes


def _spaced(patients: int, points: int) -> list[int]:
    sizes = np.linspace(0, patients, points + 1).round().astype(int).tolist()
    return sorted(set(sizes) - {0})


def _far_apart(asymptotic: Band | None, finite: Band | None) -> bool:
    """Whether an edge is off by more than a quarter of the finite-sample band's half-width."""
    if asymptotic is None or finite is None:
        return False
    return bool(np.abs(np.subtract(asymptotic, finite)).max() > (finite[1] - finite[0]) / 8)
