"""[analysis], [monitoring] and [harm]: how arms are compared, and when the trial may stop."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator

from randomizer.endpoints import Endpoint
from randomizer.inputs import limits
from randomizer.inputs.fields import Count, Label, Labels, Magnitude, Number, Section, require

PERIODS = 5
HARM_Z = -3.0
BETA = 0.2
_NEAR = 0.05
Spending = Literal["obrien-fleming", "pocock"]


class Analysis(Section):
    endpoint: Label | None = None
    """The primary one."""
    alpha: Annotated[Number, Field(ge=1e-6, le=0.5)] = 0.05
    """Two-sided, and split equally among the comparisons with the control."""
    comparisons: Annotated[Count, Field(ge=1, le=limits.ARMS)] | None = None
    """How many to split it among, to keep a share for arms that may be added."""
    test: Literal["pooled", "periods"] | None = None
    periods: Annotated[Count, Field(ge=1, le=50)] | None = None
    stratify_by: Labels | None = None
    margin: Annotated[Magnitude, Field(gt=0)] | None = None
    """Of non-inferiority: a difference, or for a time a hazard ratio."""

    def check(self, primary: Endpoint) -> None:
        key, scale = "analysis.margin", primary.scale.name
        if self.margin and scale == "rate":
            require(self.margin < 1, key, "expected a difference below 1, as in 0.1 for 10 points")
        if self.margin and scale == "hazard":
            require(self.margin > 1, key, "for a time, expected a hazard ratio above 1, as in 1.3")


def _below_the_control(z: float) -> float:
    if not -10 <= z <= -1:
        raise ValueError(f"expected a z from -10 to -1, since harm is a negative z, not {z:g}")
    return z


HarmZ = Annotated[Number, AfterValidator(_below_the_control)]


class Harm(Section):
    z: HarmZ = HARM_Z
    serious_events_z: HarmZ | None = None
    """The same as `z` unless it is given."""


class Monitoring(Section):
    spending: Spending
    alpha: Annotated[Number, Field(ge=1e-6, le=0.25)] = 0.025
    """One-sided, for benefit, and split equally among the comparisons with the control."""
    looks: Annotated[tuple[Annotated[Number, Field(gt=0, le=1)], ...], Field(max_length=20)] = (
        1.0,
    )
    """The planned information fractions. The last is always 1."""
    events: Annotated[Count, Field(ge=1)] | None = None
    """The planned information, when the primary endpoint is a time."""
    futility: Spending | None = None
    """How `beta` is spent on boundaries that do not bind."""
    beta: Annotated[Number, Field(ge=0.001, le=0.5)] | None = None

    @field_validator("looks")
    @classmethod
    def _rising_to_one(cls, looks: tuple[float, ...]) -> tuple[float, ...]:
        if list(looks) != sorted(set(looks)):
            raise ValueError("expected fractions that rise from one look to the next")
        return looks if 1 in looks else (*looks, 1.0)

    def check(self, primary: Endpoint, patients: int) -> None:
        if self.events:
            key = "monitoring.events"
            require(primary.scale.censors, key, "the primary endpoint is not a time")
            require(self.events <= patients, key, "expected at most max_patients")
        if self.beta:
            require(self.futility, "monitoring.beta", "say how it is spent, with `futility`")
        if self.futility:
            require(len(self.looks) > 1, "monitoring.futility", "it needs a look before the last")
            counted = self.events or not primary.scale.censors
            require(counted, "monitoring.futility", "for a time it needs monitoring.events")

    def to_come(self, reached: float) -> tuple[float, ...]:
        """The planned looks after one at this fraction. One that it came near counts as taken."""
        return tuple(
            x for x in self.looks if not reached or x > reached + _NEAR or x == 1 > reached
        )

    def scaled(self, patients: int, planned: int) -> Self:
        """For a trial of another size than was planned, with its events in proportion."""
        return self.but(events=-(-self.events * patients // planned)) if self.events else self
