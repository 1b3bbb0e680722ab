"""[analysis] and [monitoring]: how arms are compared, and when the trial may stop."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from randomizer.inputs.fields import Count, Label, Number, Section


class Analysis(Section):
    endpoint: Label | None = None
    """The primary one."""
    alpha: Annotated[Number, Field(ge=1e-6, le=0.5)] = 0.05
    """Two-sided, and split equally among the comparisons with the control."""


class Monitoring(Section):
    spending: Literal["obrien-fleming", "pocock"]
    alpha: Annotated[Number, Field(ge=1e-6, le=0.25)] = 0.025
    """One-sided, for benefit, and split equally among the comparisons with the control."""
    looks: Annotated[tuple[Annotated[Number, Field(gt=0, le=1)], ...], Field(max_length=20)] = (
        1.0,
    )
    """The planned information fractions. The last is always 1."""
    events: Annotated[Count, Field(ge=1)] | None = None
    """The planned information, when the primary endpoint is a time."""

    @field_validator("looks")
    @classmethod
    def _rising_to_one(cls, looks: tuple[float, ...]) -> tuple[float, ...]:
        if list(looks) != sorted(set(looks)):
            raise ValueError("expected fractions that rise from one look to the next")
        return looks if 1 in looks else (*looks, 1.0)
