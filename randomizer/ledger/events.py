"""What can happen to a trial: the typed bodies of ledger entries, and their effects."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field

Hex256 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Weight = Annotated[int, Field(ge=0, le=2**53 - 1)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, defer_build=True)


class Event(Record):
    """The body of an entry. A field at its default is left out, so new fields change no hash."""

    kind: ClassVar[str]
    after_lock: ClassVar[bool] = False
    """Whether a locked trial still takes it, because it changes no data."""
    reason: str | None = None
    date: str | None = None
    """The day on which the thing happened, when that is not the day it was recorded."""

    def summary(self, unblinded: bool) -> str:
        return self.kind.replace("_", " ").capitalize()


class Created(Event):
    kind = "created"
    protocol: dict[str, Any]
    factor_order: tuple[str, ...]
    public_key: Hex256
    draw_commitment: Hex256


class PatientEvent(Event):
    patient: str


class Assigned(PatientEvent):
    kind = "assigned"
    number: int
    arm: str
    factors: dict[str, str]
    weights: tuple[Weight, ...]
    draw: Hex256


class Responded(PatientEvent):
    kind = "responded"
    outcome: str


class Corrected(Responded):
    kind = "corrected"


class Paused(Event):
    kind = "paused"


class Resumed(Event):
    kind = "resumed"


class Closed(Event):
    kind = "closed"


class Locked(Event):
    kind = "locked"


class Looked(Event):
    """A formal look at the stopping boundaries. Its information is responses over planned."""

    kind = "looked"
    after_lock = True
    responses: int
    planned: int
    final: bool = False

    def summary(self, unblinded: bool) -> str:
        return f"{'Final' if self.final else 'Formal'} look, at {self.responses:,} responses"


def _kinds(event: type[Event]) -> dict[str, type[Event]]:
    found = {event.kind: event} if "kind" in vars(event) else {}
    for subclass in event.__subclasses__():
        found |= _kinds(subclass)
    return found


EVENTS: Mapping[str, type[Event]] = _kinds(Event)


class UrnRecord(Record):
    """One stratum's state after an entry."""

    stratum: int
    state: dict[str, list[float]]
    generating_matrix: list[list[float]] | None = None


class Effect(Record):
    """What an event changed. The audit recomputes it from the events alone."""

    standing: str
    urns: tuple[UrnRecord, ...] = ()
    added: list[float] | None = None
    removed: list[float] | None = None
