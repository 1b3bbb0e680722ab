"""The board's decisions, and whether those to stop or pause were carried out."""

from dataclasses import dataclass
from typing import cast

from randomizer.ledger import events
from randomizer.ledger.entries import Entry
from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

HALTING = ("stop", "pause")


@dataclass(frozen=True)
class BoardDecision:
    entry: int
    day: str
    actor: str
    decision: str
    reason: str | None
    """None in a coded report."""
    patients_since: int
    outstanding: bool
    """Whether it is the latest, was to stop or pause, and has not been carried out."""


def decision_at(trial: TrialHistory, view: View, meeting: Snapshot) -> BoardDecision:
    entry = cast(Entry, meeting.decision)
    event = cast(events.Decided, entry.event)
    calls = meeting is trial.meetings[-1] and event.decision in HALTING
    return BoardDecision(
        entry=entry.number,
        day=meeting.day,
        actor=entry.actor,
        decision=event.decision,
        reason=None if view.coded else event.reason,
        patients_since=len(trial.records) - len(meeting.records),
        outstanding=calls and not _carried_out(trial, meeting, event.decision),
    )


def _carried_out(trial: TrialHistory, meeting: Snapshot, decision: str) -> bool:
    """It may be about one arm. Of late minutes, the order within their day is not known."""
    of_an_arm = events.ArmDropped | events.ArmSuspended
    steps = of_an_arm | events.Paused if decision == "pause" else events.ArmDropped
    is_late = meeting.entry is not meeting.decision
    return trial.standing.status != "open" or any(
        entry.at[:10] >= meeting.day if is_late else entry.number > meeting.entry.number
        for entry in trial.changes
        if isinstance(entry.event, steps)
    )
