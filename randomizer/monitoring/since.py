"""What has changed since the last formal look, or without one, since the board last decided."""

from dataclasses import dataclass

import numpy as np

from randomizer.inference.contrasts import tested
from randomizer.ledger import events
from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.signals import occasion
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

_NO_CHANGE = (events.Looked, events.Decided, events.ReportOpened)


@dataclass(frozen=True)
class ArmThen:
    name: str
    patients: int
    responses: int
    figure: float | None
    """The rate or mean, or for a time the events."""
    z: float | None


@dataclass(frozen=True)
class Stage:
    when: str
    day: str
    arms: tuple[ArmThen, ...]


@dataclass(frozen=True)
class Since:
    before: Stage
    now: Stage
    patients: int
    """More than before, as are the `outcomes` on the primary endpoint."""
    outcomes: int
    corrected: int
    """Patients whose primary outcome was recorded before, and has been corrected since."""
    changes: tuple[str, ...]
    """Amendments, unblindings and the like."""


def since_of(trial: TrialHistory, view: View) -> Since | None:
    """A report is often printed just after a look. It then goes by the one before."""
    earlier = [x for x in trial.looks or trial.meetings if x.records != trial.now.records]
    if not earlier:
        return None
    then, primary = earlier[-1], trial.plan.primary
    known = [int(trial.analysis_set(primary, x).known.sum()) for x in (then, trial.now)]
    corrected = 0
    for old, new in zip(then.records, trial.now.records, strict=False):
        later = new.responses_to(primary.name)[len(old.responses_to(primary.name)) :]
        corrected += primary.name in old.outcomes and any(one.correction for one in later)
    changes = (entry.event for entry in trial.changes if entry.number > then.entry.number)
    return Since(
        before=_stage(trial, view, then),
        now=_stage(trial, view, trial.now),
        patients=len(trial.now.records) - len(then.records),
        outcomes=known[1] - known[0],
        corrected=corrected,
        changes=tuple(x.summary(not view.coded) for x in changes if not isinstance(x, _NO_CHANGE)),
    )


def _stage(trial: TrialHistory, view: View, then: Snapshot) -> Stage:
    patients, comparer = trial.analysis_set(trial.plan.primary, then), trial.comparer(view)
    z = tested(patients.contrast(comparer), view.reference)[:, 0]
    figures = patients.figures(patients.counted, comparer.arms)
    arms = []
    for arm, name in view.arms:
        counted = patients.counted & (patients.arms == arm)
        figure = int(patients.events[counted].sum()) if patients.scale.censors else figures[arm]
        sizes = (int((patients.arms == arm).sum()), int(counted.sum()))
        arms.append(ArmThen(name, *sizes, figure, None if np.isnan(z[arm]) else float(z[arm])))
    return Stage(occasion(trial, then), then.day, tuple(arms))
