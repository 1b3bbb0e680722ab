"""The [import] table: how the trial's data-capture system writes its exports."""

from typing import Annotated, Literal

from pydantic import Field

from randomizer.inputs.fields import Label, Section, either, is_list

Doubt = Literal[
    "fractions",
    "ids",
    "long-cells",
    "mixed-dates",
    "row-order",
    "same-day",
    "short-rows",
    "sites",
    "start-dates",
    "unticked",
    "visits",
]
"""What stops an import until the user accepts it. docs/files.md says what each means."""
NO_ARM = "none"
"""What an arm's code means for a patient who was never randomized."""
_Equalities = dict[Label, Label]
_Conditions = tuple[Label, ...]
_Text = Annotated[str, Field(strict=True, max_length=200)]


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
    where: Annotated[_Equalities | _Conditions, either(is_list, _Conditions, _Equalities)] = Field(
        default_factory=dict
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    id_width: Annotated[int, Field(strict=True, ge=1, le=100)] | None = None
    recode: dict[Label, dict[Label, _Text]] | None = None
    accept: tuple[Doubt, ...] | None = None
    decimal_mark: Literal[".", ","] | None = None
    unit: Label | None = None
    start_column: Label | None = None
    verbatim_column: Label | None = None

    def fits_format_1(self, arms: tuple[str, ...]) -> bool:
        later: list[object] = [self.recode, self.accept, self.decimal_mark, self.unit]
        later += [self.start_column, self.verbatim_column]
        as_before = isinstance(self.where, dict) and set(self.arm_codes.values()) <= set(arms)
        return as_before and all(value is None for value in later)
