"""A patient's record, built up from the entries that name them."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from randomizer.errors import IntegrityError
from randomizer.ledger import events
from randomizer.ledger.draws import to_probabilities
from randomizer.ledger.entries import Entry
from randomizer.protocol import MISSING, PENDING, SITE


@dataclass(frozen=True, slots=True)
class Response:
    """One recorded response, or a correction of one."""

    patient: str
    outcome: str
    correction: bool
    reason: str | None
    date: str | None
    at: str
    actor: str
    receipt: str
    repeated: bool = False
    """True when this had been recorded already, so that the call changed nothing."""


@dataclass(frozen=True, slots=True)
class Note:
    """Anything else that is recorded of a patient, such as a flag."""

    kind: str
    what: str
    reason: str | None
    date: str | None
    at: str
    actor: str
    receipt: str


@dataclass(frozen=True, slots=True)
class Allocation:
    """A patient's arm, how it was drawn, and what has been recorded since."""

    number: int
    patient: str
    arm: str
    factors: dict[str, str]
    probabilities: tuple[float, ...] | None
    date: str | None
    at: str
    actor: str
    receipt: str
    outcome: str | None = None
    """None while pending."""
    responses: tuple[Response, ...] = ()
    repeated: bool = False
    """True when the patient had been assigned already, so that no draw was made."""
    origin: str = "drawn"
    """Or "elsewhere"."""
    kit: str | None = None
    flags: tuple[str, ...] = ()
    corrected_factors: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    @property
    def true_factors(self) -> dict[str, str]:
        return self.factors | self.corrected_factors

    @property
    def day(self) -> str:
        """When the patient was allocated."""
        return self.date or self.at[:10]

    @property
    def outcome_day(self) -> str | None:
        """The latest date given for the outcome, or else the day it was first recorded."""
        given = [response.date for response in self.responses if response.date]
        return self.outcome and (given[-1] if given else self.responses[0].at[:10])

    @property
    def site(self) -> str:
        return self.true_factors.get(SITE, "")

    @property
    def unblinded(self) -> bool:
        return any(note.kind == "unblinded" for note in self.notes)

    @property
    def analysed(self) -> bool:
        """Everyone counts on the arm they were given, but one person counts once."""
        return _is_analysed(self.flags)


def _is_analysed(flags: Container[str]) -> bool:
    return "duplicate" not in flags


def count_analysed(patients: Iterable[Any]) -> int:
    """The observed outcomes that count, among anything with an `outcome` and `flags`."""
    return sum(p.outcome not in (None, MISSING) and _is_analysed(p.flags) for p in patients)


def origin_of(event: events.Allocated) -> str:
    return "drawn" if isinstance(event, events.Assigned) else "elsewhere"


def after(record: Allocation | None, entry: Entry) -> Allocation:
    """A patient's record once `entry`, which names them, is added to it."""
    event, stamp = entry.event, (entry.at, entry.actor, entry.receipt)
    if isinstance(event, events.Allocated):
        probabilities = to_probabilities(event.weights) or None
        facts = (event.number, event.patient, event.arm, event.factors, probabilities, event.date)
        record = Allocation(*facts, *stamp, origin=origin_of(event), kit=event.kit)
        if isinstance(event, events.Assigned):
            return record
    if record is None:
        raise IntegrityError(
            f"Entry {entry.number} names no known patient. Run `randomizer audit`."
        )
    if isinstance(event, events.Responded):
        correction = isinstance(event, events.Corrected)
        response = Response(
            record.patient, event.outcome, correction, event.reason, event.date, *stamp
        )
        outcome = None if event.outcome == PENDING else event.outcome
        return replace(record, outcome=outcome, responses=(*record.responses, response))
    if isinstance(event, events.Flagged):
        record = replace(record, flags=tuple(sorted(set(record.flags) ^ {event.flag})))
    elif isinstance(event, events.KitReplaced):
        record = replace(record, kit=event.kit)
    elif isinstance(event, events.FactorCorrected):
        true = record.true_factors | {event.factor: event.level}
        record = replace(record, corrected_factors=dict(true.items() - record.factors.items()))
    note = Note(event.kind, event.summary(False), event.reason, event.date, *stamp)
    return replace(record, notes=(*record.notes, note))


def records(entries: Iterable[Entry]) -> dict[str, Allocation]:
    """Each patient's record by ID, in order of allocation."""
    found: dict[str, Allocation] = {}
    for entry in entries:
        if isinstance(event := entry.event, events.PatientEvent):
            found[event.patient] = after(found.get(event.patient), entry)
    return found
