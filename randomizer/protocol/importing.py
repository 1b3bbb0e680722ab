"""The [import] table: how the trial's data-capture system writes its exports."""

from typing import Annotated, Literal

from pydantic import Field

from randomizer.inputs.fields import Label, Section


class ImportSettings(Section):
    """A column is given by its header, or by its place as "#3"."""

    patient_column: Label | None = None
    endpoint: Label | None = None
    event_column: Label | None = None
    censored_column: Label | None = None
    outcome_column: Label | None = None
    outcome_date_column: Label | None = None
    arm_column: Label | None = None
    allocation_date_column: Label | None = None
    kit_column: Label | None = None
    lot_column: Label | None = None
    expiry_column: Label | None = None
    site_column: Label | None = None
    term_column: Label | None = None
    serious_column: Label | None = None
    grade_column: Label | None = None
    event_date_column: Label | None = None
    factor_columns: dict[Label, Label] = Field(default_factory=dict)
    codes: dict[Label, Label] = Field(default_factory=dict)
    arm_codes: dict[Label, Label] = Field(default_factory=dict)
    where: dict[Label, Label] = Field(default_factory=dict)
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    id_width: Annotated[int, Field(strict=True, ge=1, le=100)] | None = None
