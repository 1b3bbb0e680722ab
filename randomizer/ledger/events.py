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
    reason: str | None = None
    date: str | None = None
    """The day on which the thing happened, when that is not the day it was recorded."""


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


EVENTS: Mapping[str, type[Event]] = {
    event.kind: event
    for event in (Created, Assigned, Responded, Corrected, Paused, Resumed, Closed, Locked)
}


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
