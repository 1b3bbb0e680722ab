"""Reasons not to take the first page's figures as they stand."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.inference.contrasts import critical_z
from randomizer.inference.looks import Evidence
from randomizer.inference.statistics import trend_z
from randomizer.monitoring.analysis_set import AnalysisSet
from randomizer.monitoring.checks import DriftCheck
from randomizer.monitoring.comparisons import uncompared
from randomizer.monitoring.looks import looks_of
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.sensitivity import contrasts_under
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

_MANY = 0.2
"""A share of the patients."""
_LIKELY = 1.96
_DRIFT_P = 0.05


def cautions_of(
    trial: TrialHistory, view: View, drift: DriftCheck, safety: Safety | None
) -> Iterator[str]:
    for entry, known in trial.raises:
        if known and not trial.plan.protocol.decisions:
            yield (
                f"The planned size was raised on {entry.at[:10]}, with {known:,} of the outcomes "
                "recorded. If the results played any part in that, p-values and boundaries "
                "overstate the evidence."
            )
    yield from _disagreements(trial, view)
    yield from _drift(trial, view, drift)
    yield from _early_outcomes(trial, view)
    yield from _fragile(trial, view)
    patients = trial.analysis_set(trial.plan.primary)
    alone, counted = uncompared(patients, trial.comparer(view)), int(patients.counted.sum())
    if counted > alone > _MANY * counted:
        yield (
            f"Of the {counted:,} patients with an outcome, {alone:,} have nobody to be compared "
            "with in their stratum or period. The differences and tests leave them out."
        )
    if safety and not safety.marks_seriousness:
        yield (
            "The listing does not say which adverse events were serious, so the guideline for harm "
            "could not be run on them."
        )


def _z(z: float) -> str:
    return "none" if np.isnan(z) else f"{round(z, 2) + 0.0:.2f}".replace("-", "−")


def _findings(trial: TrialHistory, evidence: Evidence) -> Bools:
    """(·, K): all that one analysis would conclude of each arm."""
    protocol, z, aim = trial.plan.protocol, evidence.z[:, 0], evidence.aim[:, 0]
    critical = critical_z(protocol)
    return np.array([z > critical, z < -critical, aim > critical, z <= protocol.harm_guideline.z])


def _disagreements(trial: TrialHistory, view: View) -> Iterator[str]:
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    found: dict[tuple[frozenset[int], str], str] = {}
    by_period = trial.comparer(view).by_period

    def note(arm: int, control: int, when: str, own: float, other: float, what: str = "z") -> None:
        pooled, periods = (other, own) if by_period else (own, other)
        line = f"{view.name(arm)} {when} ({what} pooled {_z(pooled)}, by period {_z(periods)})"
        found.setdefault((frozenset((arm, control)), when), line)

    aim = "z against the margin" if protocol.analysis.margin else "z"
    for side in view.sides:
        comparer, control = trial.comparer(side), side.reference
        own, other = (
            Evidence.of(protocol, patients.contrast(x), control) for x in (comparer, comparer.other)
        )
        differ = _findings(trial, own) != _findings(trial, other)
        for arm, _ in side.others:
            if differ[[0, 1, 3], arm].any():
                note(arm, control, "at this cut-off", own.z[arm, 0], other.z[arm, 0])
            elif differ[2, arm]:
                note(arm, control, "at this cut-off", own.aim[arm, 0], other.aim[arm, 0], aim)
        for (number, look), (arm, name) in product(
            enumerate(looks_of(trial, side), 1), side.others
        ):
            z, other_z = look.aim_z.get(name, np.nan), look.other_z.get(name, np.nan)
            if look.boundary and (z >= look.boundary) != (other_z >= look.boundary):
                note(arm, control, f"at look {number}", z, other_z, aim)
    if found:
        go_by = (
            "The guidelines go by the test by period, which a drift in the patients barely moves."
        )
        if protocol.decisions:
            go_by = "The posterior probabilities pool all the patients, as the pooled test does."
        elif not by_period:
            go_by = (
                "The guidelines go by the pooled test, which a drift in the patients can bias. "
                "Check them against the test by period before acting."
            )
        yield f"The two tests disagree about {'; '.join(found.values())}. {go_by}"


def _drift(trial: TrialHistory, view: View, drift: DriftCheck) -> Iterator[str]:
    if drift.p is None or drift.p >= _DRIFT_P:
        return
    what = "Success rates" if trial.plan.primary.scale.name == "rate" else "Outcomes"
    if trial.plan.protocol.decisions:
        yield (
            f"{what} seem to be changing over time. The posterior probabilities do not allow for "
            "that, so check them against the test by period and the re-randomization test."
        )
    elif trial.comparer(view).by_period:
        yield (
            f"{what} seem to be changing over time. The comparisons allow for that, but each "
            "arm's own figures do not."
        )
    else:
        yield (
            f"{what} seem to be changing over time. That can bias the pooled test and its "
            "boundaries, so rely on the test by period and the re-randomization test."
        )


def _early_outcomes(trial: TrialHistory, view: View) -> Iterator[str]:
    """For an endpoint whose due days cannot be used. A time has a warning of its own."""
    patients = trial.analysis_set(trial.plan.primary)
    pending, endpoint = int(patients.pending.sum()), patients.endpoint
    if patients.scale.censors or not (pending and patients.counted.any()):
        return
    lean = "If some outcomes, such as deaths, are known sooner, they lean to those."
    if not patients.due.any():
        yield f"No outcome is due yet, so the figures rest on those that are known early. {lean}"
        return
    settled = np.arange(len(patients.pending)) < _backlog_start(patients)
    recent = patients.counted & ~settled
    z = trend_z(1.0 * recent[patients.counted], *_counted(patients))
    if abs(z or 0) >= _LIKELY:
        lean = "Some outcomes seem to be known sooner than others here, so they lean to those."
    elif not recent.any() or (patients.pending & patients.due).sum() < _MANY * len(settled):
        return
    figures = patients.figures(patients.counted & settled, len(view.arms))
    form = ".1%" if patients.scale.name == "rate" else ".3g"
    by_arm = [
        f"{name} {figures[arm]:{form}}" for arm, name in view.arms if figures[arm] is not None
    ]
    yield (
        f"The figures leave out the patients whose outcome is pending ({pending:,}). {lean}"
        + (
            f" Among the first {int(settled.sum()):,} patients, who have had more time, the "
            f"{'rates' if endpoint.scale.name == 'rate' else 'means'} are: {', '.join(by_arm)}."
            if by_arm
            else ""
        )
    )


def _backlog_start(patients: AnalysisSet) -> int:
    """The place from which pending outcomes are most concentrated."""
    excess = patients.pending - patients.pending.mean()
    return int(np.argmax(excess[::-1].cumsum()[::-1]))


def _counted(patients: AnalysisSet) -> tuple[Floats, Ints]:
    return patients.numbers[patients.counted], patients.arms[patients.counted]


def _fragile(trial: TrialHistory, view: View) -> Iterator[str]:
    """A finding that the unknown outcomes could take away."""
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    found: dict[frozenset[int], tuple[str, str, int]] = {}
    for side in view.sides:
        control = side.reference
        stands = _findings(
            trial, Evidence.of(protocol, patients.contrast(trial.comparer(side)), control)
        )
        for adds, goes, size, contrast in contrasts_under(trial, side):
            lost = stands & ~_findings(trial, Evidence.of(protocol, contrast, control))
            for arm, name in side.others:
                if goes and lost[:3, arm].any():
                    found.setdefault(frozenset((arm, control)), (name, adds, size))
    for adds, what in (("missing", "missing"), ("unknown", "pending and missing")):
        if some := [(name, size) for name, kind, size in found.values() if kind == adds]:
            yield (
                f"The result for {', '.join(name for name, _ in some)} is nominally significant, "
                f"but would not be if the {what} outcomes ({some[0][1]:,}) all went against it."
            )
