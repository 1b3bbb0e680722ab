"""Each arm's share of a stratum's patients and of its urn, against the bands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import State
from randomizer.errors import ProtocolError
from randomizer.monitoring.asymptotic import limit_band, normal_band
from randomizer.monitoring.corrected import fit_of, fitted_shares, planned_shares, why_not_corrected
from randomizer.monitoring.finite import Spread, finite_spreads
from randomizer.monitoring.overall import Portion, overall_bands
from randomizer.monitoring.timing import Timing
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.scenarios.population import Population
from randomizer.simulation.patients import generator
from randomizer.theory.asymptotics import LimitLaw, limit_law
from randomizer.theory.expansion import Shares
from randomizer.theory.spectrum import eigenvalues

Band = tuple[float, float]
_POINTS = 32
_FEW_STRATA = 6
"""Summed over more, the corrected band is too narrow."""
_PATIENTS, _URN = 0, 1
"""The two things that an arm has a share of, in the order in which their bands come."""


@dataclass(frozen=True)
class Share:
    name: str
    count: float
    """Patients, or balls."""
    share: float | None
    limit: float | None
    asymptotic_band: Band | None
    """By the limit law."""
    finite_band: Band | None
    """By simulation."""
    planned_band: Band | None
    expected: float | None
    """The corrected band's centre."""
    corrected_band: Band | None

    def is_outside(self, band: Band | None) -> bool:
        return band is not None and not band[0] - 1e-6 <= (self.share or 0) <= band[1] + 1e-6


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
    limit_notes: tuple[str, ...]
    """Those of `notes` that concern the limit band."""
    widest: float | None
    """The width of the widest arm's simulated 95% band."""
    bands_differ: bool
    """Whether the corrected band is far enough from the simulated one not to be relied on."""
    over_time: tuple[Moment, ...]
    probabilities: dict[int, list[float]]
    """Those with which the stratum's i-th patient was drawn, for up to 200 patients."""


class StratumMonitor:
    def __init__(
        self, trial: TrialHistory, number: int, view: View, level: float, over_time: bool
    ) -> None:
        self.trial, self.number, self.view, self.level = trial, number, view, level
        self.design, self.history = trial.plan.design, trial.history(number)
        self.timing, n = Timing(self.design, self.history), self.history.patients
        self.why_not_corrected = why_not_corrected(self.timing)
        burn_in = min(self.design.burn_in, n) or n
        sizes = sorted({*_spaced(n, _POINTS), burn_in}) if over_time and n else [n]
        self.states = {size: trial.state(number, size, self.history) for size in sizes}
        self.laws = {size: self._fitted_law(size, state) for size, state in self.states.items()}
        self.spreads: dict[int, list[Spread]] = {}
        self.fitted: dict[int, list[Shares]] = {}
        self.planned: dict[int, list[Shares]] = {}
        self.planned_law: LimitLaw | None = None
        """Only for a rule whose shares have no mean and SD at known rates."""
        if self.history.by_design.any() and not self.design.settings.external:
            rng = generator(trial.seed, 1, number)
            self.spreads = finite_spreads(self.timing, self.states, rng)
            self._expand(sizes)

    @property
    def _arms_vary(self) -> bool:
        return self.history.arms_vary or bool(self.design.added)

    def _expand(self, sizes: list[int]) -> None:
        timing, plan = self.timing, self._plan()
        if not self.why_not_corrected:
            self.fitted = fitted_shares(timing, self.states[sizes[-1]].results[..., 0], sizes)
        if plan is None:
            return
        design, rates, seen = plan.cells(self.trial.plan.levels_of(self.number))
        if self.why_not_corrected or design.rule.steep:
            self.planned_law = limit_law(design, seen[0])
        else:
            self.planned = planned_shares(timing, rates[0], sizes, design)

    def _fitted_law(self, patients: int, state: State) -> LimitLaw:
        if self._arms_vary:
            return LimitLaw("outside", "The patients have not all had the same arms open to them.")
        design, observed = self.design, 1 - self.timing.lost.sum() / (self.history.patients + 1)
        if self.timing.is_category:
            rates = design.summary.estimates(state.results)[..., 0]
        else:
            design, (rates,), _ = fit_of(self.timing, state.results[..., 0], patients)
        return limit_law(design, rates * observed, state.open)

    def _plan(self) -> Population | None:
        protocol = self.trial.plan.protocol
        if self.view.coded or not (protocol.planning and protocol.planning.given):
            return None
        if self._arms_vary or protocol.planning.joins:
            return None
        planning = protocol.planning.but(drift=None, missing_rates=None)
        try:
            return Population(protocol, planning, "planned", 1)
        except ProtocolError as error:  # A faulty plan must not keep a board from its report.
            self.planned_law = LimitLaw("outside", str(error))
            return None

    @property
    def _closed(self) -> str:
        return "dropped or suspended" if self.trial.standing.platform else "dropped"

    def _obstacle(self, patients: int) -> str | None:
        """Why no limit law describes the first so many patients."""
        if not self.history.by_design[:patients].all():
            return "Some allocations were made elsewhere, and not by this design."
        if any(at < patients for at, _ in self.history.drops):
            return f"An arm was {self._closed} on the way."
        return "There are too few patients." if patients < 2 else None

    def _moment(self, patients: int) -> Moment:
        state, urn = self.states[patients], None
        drawn = state.assigned / patients if patients else None
        arms = self._shares(patients, _PATIENTS, state.assigned, drawn)
        if rule := self.design.urn:
            urn = self._shares(patients, _URN, state.balls, rule.composition(state))
        recorded = self.trial.strata[self.number].urns[patients].generating_matrix
        if recorded is None:
            return Moment(patients, arms, urn, None, None)
        order, live = [arm for arm, _ in self.view.arms], np.flatnonzero(state.open)
        matrix = np.pad(recorded, (0, len(order) - len(recorded)))  # For arms added since.
        values = eigenvalues(matrix[np.ix_(live, live)]).real
        tau = float(values[1] / values[0]) if values[0] > 1e-12 else None
        return Moment(patients, arms, urn, matrix[np.ix_(order, order)].tolist(), tau)

    def _shares(
        self, patients: int, of: int, counts: Floats, shares: Floats | None
    ) -> tuple[Share, ...]:
        law, level = self.laws[patients], self.level
        limit, covariance = law.limit, law.fitted_covariance
        if of == _URN:
            limit, covariance = law.urn_limit, law.fitted_urn_share_covariance
        size = 0 if self._obstacle(patients) else patients
        asymptotic = limit_band(law, limit, covariance, size, level)
        simulated = self.spreads[patients][of].band(level) if self.spreads else None
        expected = corrected = planned = None
        if self.fitted:
            expected = self.fitted[patients][of].mean
            corrected = normal_band(expected, self.fitted[patients][of].fitted_sd, level)
        if self.planned:
            as_planned = self.planned[patients][of]
            planned = normal_band(as_planned.mean, as_planned.sd, level)
        elif plan := self.planned_law:
            planned = limit_band(plan, plan.limit, plan.allocation_covariance, size, level)
        return tuple(
            Share(
                name=name,
                count=int(counts[k, 0]) if counts[k, 0].is_integer() else float(counts[k, 0]),
                share=None if shares is None else float(shares[k, 0]),
                limit=None if limit is None else float(limit[k]),
                asymptotic_band=_band_of(k, asymptotic),
                finite_band=_band_of(k, simulated),
                planned_band=_band_of(k, planned),
                expected=None if expected is None else float(expected[k]),
                corrected_band=_band_of(k, corrected),
            )
            for k, name in self.view.arms
        )

    @property
    def portion(self) -> Portion:
        n = self.history.patients
        spread, fitted = self.spreads.get(n), self.fitted.get(n)
        return Portion(
            self.states[n].assigned[:, 0],
            spread[_PATIENTS] if spread else None,
            fitted[_PATIENTS] if fitted else None,
        )

    def report(self) -> StratumReport:
        history, moments = self.history, tuple(self._moment(size) for size in self.states)
        order, last = [arm for arm, _ in self.view.arms], moments[-1]
        shown = [i for i in _spaced(history.patients, 200) if history.by_design[i - 1]]
        final = self.spreads[history.patients][_PATIENTS] if self.spreads else None
        limit_notes = tuple(self._limit_notes(last)) if final else ()
        return StratumReport(
            **vars(last),
            name=self.trial.plan.name_of(self.number),
            notes=(*self._notes(last), *limit_notes),
            limit_notes=limit_notes,
            widest=float(np.ptp(final.band(0.95), axis=1).max()) if final else None,
            bands_differ=_bands_differ(last),
            over_time=moments if len(moments) > 1 else (),
            probabilities={i: history.probabilities[order, i - 1].tolist() for i in shown},
        )

    def _notes(self, last: Moment) -> list[str]:
        if not last.patients:
            return ["There are no patients yet."]
        if self.design.settings.external:
            return []
        if not self.spreads:
            return ["All allocations were made elsewhere, so no band applies."]
        notes = []
        if self.why_not_corrected:
            notes.append(self.why_not_corrected)
        elif _bands_differ(last):
            notes.append(
                "The two bands differ, as they can when a share is far from even or rests on few "
                "responses. Go by the simulated band."
            )
        if self.planned_law and self.planned_law.reason:
            reason = self.planned_law.reason
            notes.append(f"There is no planned band. At the planning rates: {reason}")
        if self.timing.by_outcome:
            notes.append("Some outcomes seem to come sooner than others. The bands allow for that.")
        if self.timing.by_arm:
            notes.append("Outcomes seem to come sooner on some arms. The bands allow for that.")
        if elsewhere := int((~self.history.by_design).sum()):
            notes.append(f"The bands take the allocations made elsewhere ({elsewhere:,}) as given.")
        for patients, arm in () if self.trial.standing.platform else self.history.drops:
            notes.append(f"{self.view.name(arm)} was dropped after {patients:,} of these patients.")
        return notes

    def _limit_notes(self, last: Moment) -> list[str]:
        law = self.laws[last.patients]
        if reason := self._obstacle(last.patients) or law.reason:
            return [f"There is no limit band. {reason}"]
        if law.fitted_covariance is not None and not law.fitted_covariance.any():
            return ["This rule keeps so near its target that the limit band has no width."]
        if any(_far_apart(a.asymptotic_band, a.finite_band, last.patients) for a in last.arms):
            return ["The trial is still far from its limit, so do not judge it by the limit band."]
        return []


@dataclass(frozen=True)
class Overall:
    """All the strata together."""

    arms: tuple[Share, ...]
    band: str | None
    """The name of the one to go by."""

    def band_of(self, arm: Share) -> Band | None:
        return arm.corrected_band if self.band == "corrected_band" else arm.finite_band


def overall_of(portions: Sequence[Portion], view: View, level: float) -> Overall:
    bands, assigned = overall_bands(portions, level), np.sum([p.assigned for p in portions], axis=0)
    total = int(assigned.sum())
    arms = tuple(
        Share(
            name=name,
            count=int(assigned[k]),
            share=float(assigned[k] / total) if total else None,
            limit=None,
            asymptotic_band=None,
            finite_band=_band_of(k, bands.simulated),
            planned_band=None,
            expected=None if bands.expected is None else float(bands.expected[k]),
            corrected_band=_band_of(k, bands.corrected),
        )
        for k, name in view.arms
    )
    if bands.simulated is None:
        return Overall(arms, None)
    differ = bands.corrected is None or _bands_differ(Moment(total, arms, None, None, None))
    many = sum(portion.spread is not None for portion in portions) > _FEW_STRATA
    return Overall(arms, "finite_band" if differ or many else "corrected_band")


def _band_of(arm: int, bands: Floats | None) -> Band | None:
    return None if bands is None else (float(bands[arm, 0]), float(bands[arm, 1]))


def _spaced(patients: int, points: int) -> list[int]:
    sizes = np.linspace(0, patients, points + 1).round().astype(int).tolist()
    return sorted(set(sizes) - {0})


def _bands_differ(at: Moment) -> bool:
    return any(_far_apart(arm.corrected_band, arm.finite_band, at.patients) for arm in at.arms)


def _far_apart(normal: Band | None, simulated: Band | None, patients: int) -> bool:
    """Whether an edge is off by more than a quarter of the simulated half-width, and a patient."""
    if normal is None or simulated is None:
        return False
    allowed = max((simulated[1] - simulated[0]) / 8, 1 / patients)
    return bool(np.abs(np.subtract(normal, simulated)).max() > allowed)
