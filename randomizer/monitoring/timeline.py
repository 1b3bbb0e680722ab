"""When each arm was open, and what an arm that was added started with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from randomizer.ledger import events
from randomizer.ledger.entries import Entry
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol import Protocol
from randomizer.trial.arms import open_arms, waits_for_kits
from randomizer.trial.standing import Standing

OPEN, SOME_SITES, SUSPENDED = "open", "open at some sites", "suspended"
WAITING, DROPPED = "waiting for kits", "dropped"


@dataclass(frozen=True)
class Span:
    state: str
    day: str
    """On which it began."""
    after: int
    until: int
    """The trial's patients when it began, and when it ended or at the cut-off."""
    closed_at: tuple[str, ...] = ()
    """The sites, if it was open at some."""


@dataclass(frozen=True)
class ArmTimeline:
    name: str
    added: bool
    alpha: float | None
    """The two-sided level of its comparison, if there were one analysis. None for the control."""
    could_have: int
    """The patients to whom it was open."""
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class ModelUpdate:
    entry: int
    day: str
    after: int
    """Patients."""
    actor: str
    proposer: str | None
    """If it needed approval. The `actor` gave that."""
    sha256: str | None
    data: str | None
    """The receipt that the model's data were as of."""


def timeline_of(trial: TrialHistory, view: View) -> Iterator[ArmTimeline]:
    """Nothing for a trial whose arms have been open to everyone throughout."""
    protocol = trial.plan.protocol
    for arm, name in view.arms if trial.arms_vary or trial.standing.dropped else ():
        spans: list[Span] = []
        for entry, standing, then in trial.standings:
            if arm < len(then.arms):
                span = replace(_span(entry, standing, then, arm), until=len(trial.records))
                if not spans or (span.state, span.closed_at) != (
                    spans[-1].state,
                    spans[-1].closed_at,
                ):
                    spans[-1:] = [*(replace(last, until=span.after) for last in spans[-1:]), span]
        yield ArmTimeline(
            name=name,
            added=arm >= protocol.first_arms,
            alpha=None
            if arm == view.reference
            else protocol.analysis.alpha / protocol.split_for(arm),
            could_have=int(trial.roll.allowed[arm].sum()),
            spans=tuple(spans),
        )


def _span(entry: Entry, standing: Standing, protocol: Protocol, arm: int) -> Span:
    state, closed = OPEN, tuple[str, ...]()
    if arm in standing.dropped:
        state = DROPPED
    elif waits_for_kits(standing, protocol, arm):
        state = WAITING
    elif standing.platform:
        closed = tuple(x for x in protocol.sites if not open_arms(standing, protocol, x)[arm])
        if closed:
            state, closed = (SUSPENDED, ()) if closed == protocol.sites else (SOME_SITES, closed)
    return Span(state, entry.at[:10], standing.patients, standing.patients, closed)


def updates_of(trial: TrialHistory) -> Iterator[ModelUpdate]:
    actors = {entry.number: entry.actor for entry in trial.changes}
    for entry, standing, _ in trial.standings:
        if isinstance(event := entry.event, events.ProbabilitiesSet):
            who = (entry.actor, actors.get(event.proposal or 0))
            yield ModelUpdate(
                entry.number, entry.at[:10], standing.patients, *who, event.sha256, event.data
            )
