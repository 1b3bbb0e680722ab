"""A patient's record, built up from the entries that name them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from randomizer.errors import IntegrityError
from randomizer.ledger.draws import to_probabilities
from randomizer.ledger.entries import Entry
from randomizer.ledger.events import Assigned, Corrected, PatientEvent, Responded
from randomizer.protocol import PENDING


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
    feeds: bool = True
    """Whether the response goes into the urn."""
    analysed: bool = True
    """Whether it goes into the comparison of arms."""
    corrected_factors: dict[str, str] = field(default_factory=dict)

    @property
    def true_factors(self) -> dict[str, str]:
        return self.factors | self.corrected_factors


def after(record: Allocation | None, entry: Entry) -> Allocation:
    """A patient's record once `entry`, which names them, is added to it."""
    event, stamp = entry.event, (entry.at, entry.actor, entry.receipt)
    if isinstance(event, Assigned):
        probabilities = to_probabilities(event.weights)
        return Allocation(
            event.number, event.patient, event.arm, event.factors, probabilities, event.date, *stamp
        )
    if record is None:
        raise IntegrityError(
            f"Entry {entry.number} names no known patient. Run `randomizer audit`."
        )
    if isinstance(event, Responded):
        correction = isinstance(event, Corrected)
        response = Response(
            record.patient, event.outcome, correction, event.reason, event.date, *stamp
        )
        outcome = None if event.outcome == PENDING else event.outcome
        return replace(record, outcome=outcome, responses=(*record.responses, response))
    return record


def records(entries: Iterable[Entry]) -> dict[str, Allocation]:
    """Each patient's record by ID, in order of allocation."""
    found: dict[str, Allocation] = {}
    for entry in entries:
        if isinstance(event := entry.event, PatientEvent):
            found[event.patient] = after(found.get(event.patient), entry)
    return found
