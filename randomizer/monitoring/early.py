"""Warnings that the outcomes which are known first may not be like the rest."""

from collections.abc import Iterator

from randomizer.arrays import Floats, Ints
from randomizer.inference.cells import in_backlog
from randomizer.inference.statistics import trend_z
from randomizer.monitoring.analysis_set import AnalysisSet
from randomizer.monitoring.posterior import thresholds_met
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

MANY = 0.2
"""A share of the patients."""
LIKELY = 1.96


def early_outcomes(trial: TrialHistory, view: View) -> Iterator[str]:
    """For an endpoint whose due days cannot be used. A time has a warning of its own."""
    patients = trial.analysis_set(trial.plan.primary)
    pending, endpoint = int(patients.pending.sum()), patients.endpoint
    if patients.scale.censors or not (pending and patients.counted.any()):
        return
    lean = "If some outcomes, such as deaths, are known sooner, they lean to those."
    if not patients.due.any():
        so_far = _so_far(patients, view)
        yield f"No outcome is due yet, so the figures rest on those known early. {lean}{so_far}"
        return
    if (early := int(patients.early.sum())) > MANY * patients.counted.sum():
        so_far = _so_far(patients, view)
        which = (
            "The table of results leaves" if trial.plan.protocol.decisions else "The figures leave"
        )
        yield f"{which} out {early:,} outcomes known before they are due.{so_far}"
    settled = ~in_backlog(patients.pending)
    recent = patients.counted & ~settled
    z = trend_z(1.0 * recent[patients.counted], *_counted(patients))
    if abs(z or 0) >= LIKELY:
        lean = "Some outcomes seem to be known sooner than others here, so they lean to those."
    elif not recent.any() or (patients.pending & patients.due).sum() < MANY * len(settled):
        return
    figures = patients.figures(patients.counted & settled, len(view.arms))
    by_arm = [
        f"{name} {patients.in_words(x)}" for k, name in view.arms if (x := figures[k]) is not None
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


def _so_far(patients: AnalysisSet, view: View) -> str:
    if (bad := patients.bad_so_far) is None:
        return ""
    on = ((name, patients.analysed & (patients.arms == arm)) for arm, name in view.arms)
    each = ", ".join(f"{name} {bad[theirs].sum():,} of {theirs.sum():,}" for name, theirs in on)
    worst = "a bad" if patients.scale.name == "rate" else "the worst"
    return f" Of all those randomized, {worst} outcome is recorded for: {each}."


def _counted(patients: AnalysisSet) -> tuple[Floats, Ints]:
    return patients.numbers[patients.counted], patients.arms[patients.counted]


def early_in_the_posterior(trial: TrialHistory, view: View) -> Iterator[str]:
    """A posterior takes every known outcome, though the comparisons wait until it is due."""
    if not trial.plan.protocol.decisions:
        return
    if early := int(trial.analysis_set(trial.plan.primary).early.sum()):
        yield (
            f"The posterior includes the outcomes known before they are due ({early:,}). It can "
            "favour an arm whose bad outcomes only come later, so check it against the table of "
            "results."
        )
    for number, then in enumerate(trial.looks, 1):
        found, if_due = (
            {x for side in view.sides for x in thresholds_met(trial, then, side, early=early)}
            for early in (True, False)
        )
        if lost := view.in_words(found - if_due):
            yield f"On only the outcomes that were due, look {number} would not have found {lost}."
