"""How the primary result moves with the outcomes that are not in it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Bools
from randomizer.endpoints.scale import Contrast
from randomizer.inference.contrasts import z_of
from randomizer.monitoring.effects import Result, result_of
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View


@dataclass(frozen=True)
class Assumption:
    adds: str
    """early: the outcomes known before they are due. missing. unknown: pending and missing."""
    goes: str | None
    """against the arm, or for it; None for outcomes that are known."""
    patients: int
    results: dict[str, Result]
    compared: dict[str, int]
    """By arm: how many of those patients are in its comparison with the control."""


def contrasts_under(
    trial: TrialHistory, view: View
) -> Iterator[tuple[str, str | None, Bools, Contrast]]:
    """Against an arm, its unknown outcomes are the worst there are, and the control's the best."""
    patients, comparer = trial.analysis_set(trial.plan.primary), trial.comparer(view)
    if not patients.counted.any():
        return
    if patients.early.any():
        yield "early", None, patients.early, patients.contrast(comparer, patients.known)
    worst, best = patients.scale.extremes(patients.numbers[patients.known])

    def filled(known: Bools, unknown: Bools, against: bool) -> Contrast:
        badly = (patients.arms == view.reference) != against
        numbers, events = (
            np.where(badly, low, high) for low, high in zip(worst, best, strict=True)
        )
        observed = trial.roll.observed(
            comparer,
            np.where(unknown, numbers, patients.numbers),
            np.where(unknown, events, patients.events),
            known | unknown,
        )
        return comparer.compare(patients.scale, observed)

    groups = []
    if patients.missing.any():
        groups.append(("missing", patients.counted, patients.missing))
    if patients.pending.any():
        groups.append(("unknown", patients.known, patients.missing | patients.pending))
    for adds, known, unknown in groups:
        for goes in ("against", "for"):
            yield adds, goes, unknown, filled(known, unknown, goes == "against")


def sensitivity_of(trial: TrialHistory, view: View, level: float) -> Iterator[Assumption]:
    scale, reach = trial.plan.primary.scale, z_of(level)
    for adds, goes, those, contrast in contrasts_under(trial, view):
        results = {name: result_of(scale, contrast, arm, reach) for arm, name in view.others}
        pairs = ((name, trial.roll.in_pair(arm, view.reference)) for arm, name in view.others)
        compared = {name: int(those[pair].sum()) for name, pair in pairs}
        yield Assumption(adds, goes, int(those.sum()), results, compared)
