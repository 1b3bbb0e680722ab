"""What a file's columns are called, and what their cells mean in one trial."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from randomizer.endpoints import Category
from randomizer.errors import ProtocolError, RefusedError
from randomizer.exchange.table import Column, Table, same_code
from randomizer.inputs.text import clean_patient_id, fold, listing, match, quote
from randomizer.protocol import Protocol
from randomizer.protocol.importing import ImportSettings
from randomizer.protocol.reading import validate

Options = Mapping[str, Any]
"""Keys and values as the protocol's [import] table has them."""

_PEOPLE = ("patient", "participant", "subject", "study subject", "record")
_ALLOCATION = ("allocation", "randomization", "randomisation")
_PLAIN: Mapping[str, Sequence[Sequence[str]]] = {
    "patient": [["id", "usubjid", "subjid", *_PEOPLE, *(f"{who} id" for who in _PEOPLE)]],
    "outcome": [["outcome", "response"]],
    "outcome_date": [["outcome date", "response date", "date of outcome"]],
    "event": [["event"]],
    "censored": [["censored", "cnsr"]],
    "arm": [["arm", "treatment", "allocation", "group"]],
    "allocation_date": [
        [form.format(what) for what in _ALLOCATION for form in ("{} date", "date of {}")],
        ["date"],
    ],
    "kit": [["kit", "code", "kit code", "kit id", "kit number"]],
    "lot": [["lot", "batch", "lot number", "batch number", "lot no", "batch no"]],
    "expiry": [["expires", "expiry", "expiry date", "expiration date", "use by"]],
    "site": [["site", "centre", "center"]],
    "term": [["term", "event", "adverse event", "preferred term"], ["aedecod"], ["aeterm"]],
    "serious": [["serious", "sae", "aeser"]],
    "grade": [["grade", "aetoxgr", "ctcae grade", "toxicity grade"]],
    "event_date": [["date", "onset", "onset date", "start date", "aestdtc"]],
}


VALUE_COLUMNS = ("outcome_column", "outcome_date_column", "event_column", "censored_column")
"""The keys of [import] that describe one endpoint."""


class Layout:
    """The protocol's [import] table under the options of one import."""

    def __init__(self, protocol: Protocol, options: Options, *, outcomes: bool = True) -> None:
        """The protocol's sheet and filter describe its `outcomes` file, and no other."""
        self.protocol = protocol
        given = {key: value for key, value in options.items() if value not in (None, {})}
        try:
            self._given = validate(ImportSettings, given, "An option")
        except ProtocolError as error:
            raise RefusedError(str(error)) from None
        base = protocol.importing if outcomes else protocol.importing.but(where={}, sheet=None)
        asked = self._given.endpoint
        if asked and base.endpoint and protocol.endpoint(asked).name != base.endpoint:
            base = base.but(codes={}, **dict.fromkeys(VALUE_COLUMNS))
        changes = {key: getattr(self._given, key) for key in given}
        for key in ("codes", "arm_codes", "factor_columns"):
            changes[key] = getattr(base, key) | changes.get(key, {})
        self.settings = base.but(**changes)

    def column(
        self, key: str, option: str = "", *, required: bool = True, also: str = ""
    ) -> Column:
        what, option = key.replace("_", " "), option or f"--{key.replace('_', '-')}-column"
        name, plain = (
            getattr(self.settings, f"{key}_column"),
            [*_PLAIN[key], *[[also]] * bool(also)],
        )
        if name is None:
            return Column(what, option, plain, required)
        # Other files than the protocol had in mind may name their patients plainly.
        if key == "patient" and self._given.patient_column is None:
            return Column(what, option, [[name], *plain])
        return Column(
            what, option, [[name]], required or bool(getattr(self._given, f"{key}_column"))
        )

    @property
    def maps_outcomes(self) -> bool:
        """Whether the user gave codes for outcomes, and so expects the file to have some."""
        return bool({*map(fold, self._given.codes.values())} & {*map(fold, self.outcomes)})

    @property
    def expects_outcomes(self) -> bool:
        return self.maps_outcomes or self._given.endpoint is not None

    @property
    def outcomes(self) -> list[str]:
        """Of every endpoint that is a category."""
        endpoints = self.protocol.by_name.values()
        return [name for one in endpoints if isinstance(one, Category) for name in one.outcomes]

    @property
    def words(self) -> list[str]:
        protocol, settings = self.protocol, self.settings
        levels = [level for levels in protocol.factors.values() for level in levels]
        return [*settings.codes, *settings.arm_codes, *self.outcomes, *protocol.arms, *levels]


class Codes:
    """From a file's codes to the protocol's names. A name stands for itself."""

    def __init__(
        self, what: str, names: Sequence[str], codes: Mapping[str, str], option: str
    ) -> None:
        self._what, self._names, self._option = what, names, option
        given: dict[str, str] = {}
        for code, name in ((code, match(name, names, what)) for code, name in codes.items()):
            if given.setdefault(same_code(code), name) != name:
                raise RefusedError(f"The code {quote(code)} is given two meanings. Give it one.")
        self._meanings = {same_code(name): name for name in names} | given

    def read(self, table: Table, row: int, key: str, cell: str) -> str | None:
        if cell and same_code(cell) not in self._meanings:
            hint = f" Say what it means with {self._option}." if self._option else ""
            table.problem(
                row, key, f"{quote(cell)} is no known {self._what} ({listing(self._names)}).{hint}"
            )
        return self._meanings.get(same_code(cell)) if cell else None


def _as_number(patient: str) -> str:
    """What a spreadsheet makes of an ID that it takes for a number: 007 is 7, and 1.10 is 1.1."""
    if parts := re.fullmatch(r"0*([0-9]+)(\.[0-9]+)?", patient):
        return parts[1] + (parts[2] or "").rstrip("0").rstrip(".")
    return patient


class Ids:
    """From a file's patient IDs to the trial's."""

    def __init__(self, table: Table, known: Iterable[str], width: int | None) -> None:
        self._table, self._width = table, width
        self._known = {fold(patient): patient for patient in known}
        self._padded = defaultdict(list)
        for key, patient in self._known.items():
            if _as_number(key) != key:
                self._padded[_as_number(key)].append(patient)
        cells = [values["patient"] for _, values in table.rows if values["patient"]]
        self._zeros_kept = any(_as_number(cell) != cell for cell in cells)
        self._all_decimal = all(re.fullmatch(r"[0-9]+[.,]0+", cell) for cell in cells)

    def __contains__(self, patient: str) -> bool:
        return fold(patient) in self._known

    def read(self, row: int, cell: str) -> str | None:
        """The trial's spelling of a known ID, a new ID as it stands, or None after a problem."""
        try:
            return self._read(clean_patient_id(cell))
        except RefusedError as error:
            self._table.problem(row, "patient", str(error) if cell else "The patient ID is blank.")
            return None

    def _read(self, patient: str) -> str:
        if patient not in self and (whole := re.fullmatch(r"([0-9]+)[.,]0+", patient)):
            number = whole[1].zfill(self._width or 0)
            if self._all_decimal or number in self or number in self._padded:
                patient = whole[1]
        if patient not in self and patient.startswith("'") and patient[1:] in self:
            patient = patient[1:]
        if self._width and patient.isdecimal():
            patient = patient.zfill(self._width)
        elif (others := self._padded.get(patient)) and not (
            patient in self and (self._zeros_kept or self._width)
        ):
            remedy = (
                f"give --id-width {len(others[0])}"
                if others[0].isdecimal()
                else "export IDs as text"
            )
            raise RefusedError(
                f"{quote(patient)} may be {listing(others)} with its zeros removed by a "
                f"spreadsheet. If so, {remedy}." + " If not, give --id-width 1." * (patient in self)
            )
        dated = not self._table.decoded.text and re.fullmatch(r"\d{4}-\d\d-\d\d(T.*)?", patient)
        if patient not in self and (
            dated or re.fullmatch(r"[0-9]([.,][0-9]+)?e\+[0-9]+", fold(patient))
        ):
            raise RefusedError(
                f"A spreadsheet has made a number or date of {quote(patient)}. Export IDs as text."
            )
        return self._known.get(fold(patient), patient)
