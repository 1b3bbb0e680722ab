"""The columns of a file that hold endpoints' values, and each patient's value from them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from randomizer.endpoints import MISSING, PENDING, Category, Endpoint, Value
from randomizer.errors import RefusedError
from randomizer.exchange.cells import VALUE_COLUMNS, Codes, Layout
from randomizer.exchange.dates import Dates
from randomizer.exchange.table import Column, Table, same_code
from randomizer.inputs.text import fold, listing, quote

_STATES = ("event", "censored")
_YES, _NO = ("1", "yes", "y", "true"), ("0", "no", "n", "false")
_MISSING_CODES = {*map(str, range(-99, -94)), "-999", "-9999"}
"""Data-capture systems write these for a value that is missing."""
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")


class Found(NamedTuple):
    row: int
    endpoint: Endpoint
    value: Value
    date: str | None


class Wanted:
    """One endpoint's columns. If it is not `alone` in the import, they go by its name."""

    def __init__(self, endpoint: Endpoint, alone: bool) -> None:
        self.endpoint, self.alone = endpoint, alone
        self.value, self.date, self.event, self.censored = (
            key if alone else f"{key} {endpoint.name}"
            for key in ("outcome", "outcome_date", "event", "censored")
        )

    def columns(self, layout: Layout, required: bool, date_option: str) -> dict[str, Column]:
        name, columns = self.endpoint.name, {}
        own = {
            self.value: (
                "outcome",
                [[name], *([label] for label in [self.endpoint.label] if label)],
            ),
            self.date: ("outcome_date", [[f"{name}_date"]]),
        }
        if self.endpoint.scale.censors:
            own |= {
                key: (x, [[f"{name}_{x}"]])
                for key, x in zip((self.event, self.censored), _STATES, strict=True)
            }
        elif layout.settings.event_column or layout.settings.censored_column:
            raise RefusedError(f"Only a time has events and censoring, and {quote(name)} is none.")
        for key, (what, names) in own.items():
            if not self.alone:
                columns[key] = Column(names[0][0], "--endpoint", names, required=False)
                continue
            option = date_option if what == "outcome_date" else ""
            column = layout.column(
                what, option, required=required and what == "outcome", also="date" * bool(option)
            )
            if self.endpoint.named and not getattr(layout.settings, f"{what}_column"):
                column = Column(
                    column.what, column.option, [*names, *column.names], column.required
                )
            columns[key] = column
        return columns


def _suits_any_endpoint(code: str, meaning: str) -> bool:
    """99 for a missing score is a real day of death, so such a code needs its endpoint named."""
    code = same_code(code)
    if code in _MISSING_CODES:
        return fold(meaning) in (MISSING, PENDING, code)
    return fold(meaning) in (MISSING, PENDING) and not any(map(str.isdigit, code))


def wanted_in(layout: Layout) -> list[Wanted]:
    """The endpoint that is named, or the only one; or else every one that the file has."""
    protocol, settings = layout.protocol, layout.settings
    codes = [
        pair for pair in settings.codes.items() if fold(pair[1]) not in map(fold, protocol.arms)
    ]
    of_one = any(getattr(settings, key) for key in VALUE_COLUMNS)
    of_one = of_one or not all(_suits_any_endpoint(*pair) for pair in codes)
    if settings.endpoint or of_one or len(protocol.by_name) == 1:
        return [Wanted(protocol.endpoint(settings.endpoint), alone=True)]
    return [Wanted(endpoint, alone=False) for endpoint in protocol.by_name.values()]


class Outcomes:
    """Each patient's one value on an endpoint, gathered from however many rows they have."""

    def __init__(
        self, table: Table, wanted: Wanted, codes: Mapping[str, str], dates: Dates
    ) -> None:
        self.table, self.wanted, self.endpoint, self._dates = table, wanted, wanted.endpoint, dates
        self.found: dict[str, Found] = {}
        if isinstance(self.endpoint, Category):
            names = (*self.endpoint.outcomes, MISSING, PENDING)
            ours = {c: x for c, x in codes.items() if wanted.alone or fold(x) in (MISSING, PENDING)}
            self._outcomes = Codes("outcome", names, ours, "--map CODE=OUTCOME")
            return
        states = {
            code: x
            for code, x in codes.items()
            if self.endpoint.scale.censors and fold(x) in _STATES
        }
        self._meanings = {
            same_code(code): meaning for code, meaning in codes.items() if code not in states
        }
        self._doubtful = self._perhaps_thousands()
        if self.endpoint.scale.censors:
            self._state_key, self._states = self._states_column(states)

    def _perhaps_thousands(self) -> set[str]:
        """Cells such as 1.200 in a text file, if none shows the point to be a decimal one and the
        others, or days, make whole numbers likely."""
        cells = {cells[self.wanted.value] for _, cells in self.table.rows}
        pointed = {cell for cell in cells if "." in cell and same_code(cell) not in self._meanings}
        whole = self.endpoint.scale.censors or any(cell.lstrip("-").isdigit() for cell in cells)
        grouped = whole and self.table.decoded.text and all(map(_GROUPED.fullmatch, pointed))
        return pointed if grouped else set()

    def _states_column(self, given: Mapping[str, str]) -> tuple[str, Codes]:
        keys = [
            key for key in (self.wanted.event, self.wanted.censored) if key in self.table.headers
        ]
        if len(keys) != 1:
            problem = "columns for both events and" if keys else "no column that tells events from"
            name = self.endpoint.name
            raise RefusedError(
                f"The file has {problem} censored times of {quote(name)}. It needs just one. Name "
                "it with --event-column (1 is an event) or --censored-column (1 is censored), or "
                f"call it {name}_event or {name}_censored."
            )
        yes, no = _STATES if keys[0] == self.wanted.event else _STATES[::-1]
        # Beside a coding of the user's own, the usual one would be a guess.
        codes = given or dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, no)
        return keys[0], Codes("status", _STATES, codes, "--map CODE=event and --map CODE=censored")

    def read(self, row: int, patient: str | None, cells: Mapping[str, str]) -> None:
        value = self._value(row, cells)
        if not cells[self.wanted.value] or (value and value.outcome == PENDING):
            return
        date = self._dates.read(row, self.wanted.date, cells.get(self.wanted.date, ""))
        if patient is None or value is None:
            return
        new = Found(row, self.endpoint, value, date)
        old = self.found.setdefault(patient, new)
        sooner = old.value == value and date is not None and (old.date is None or date < old.date)
        if sooner or self.endpoint.follows(old.value, value):
            self.found[patient] = new
        elif old.value != value and not self.endpoint.follows(value, old.value):
            there, here = (quote(self.endpoint.describe(one.value)) for one in (old, new))
            message = (
                f"Patient {quote(patient)} is {there} in row {old.row}, but {here} here. If the "
                "rows are visits, choose with --where COLUMN=VALUE."
            )
            self.table.problem(row, self.wanted.value, message)

    def _value(self, row: int, cells: Mapping[str, str]) -> Value | None:
        key, table = self.wanted.value, self.table
        if isinstance(self.endpoint, Category):
            outcome = self._outcomes.read(table, row, key, cells[key])
            return None if outcome is None else Value(outcome)
        code, value = same_code(cells[key]), None
        try:
            if code in _MISSING_CODES - self._meanings.keys():
                raise RefusedError(
                    f"{quote(cells[key])} is often a code for a missing value. Give --map "
                    f"{code}=missing, or --map {code}={code} if it is a real one."
                )
            if (cell := cells[key]) in self._doubtful:
                raise RefusedError(
                    f"The point in {quote(cell)} may mark thousands. Export numbers without such "
                    f"marks, or give --endpoint and --map {cell}={cell} if it is a decimal point."
                )
            if code:
                value = self.endpoint.read(self._meanings.get(code, cells[key]), correction=True)
        except RefusedError as error:
            table.problem(row, key, str(error))
            return None
        return self._with_state(row, value, cells) if self.endpoint.scale.censors else value

    def _with_state(self, row: int, value: Value | None, cells: Mapping[str, str]) -> Value | None:
        cell = cells[self._state_key]
        if (
            value is None
            and cell
            and self._states.read(self.table, row, self._state_key, cell) == "event"
        ):
            self.table.problem(row, self.wanted.value, "The event has no time.")
        if value is None or not value.observed:
            return value
        if not cell:
            self.table.problem(
                row, self._state_key, "It is blank, so the time may be censored or not."
            )
        state = self._states.read(self.table, row, self._state_key, cell)
        return None if state is None else Value(value.outcome, state == "censored")


def outcomes_in(
    table: Table, wanted: list[Wanted], codes: Mapping[str, str], dates: Dates
) -> list[Outcomes]:
    """A reader for each endpoint that the file has a column for."""
    if absent := [w.endpoint.name for w in wanted if not w.alone and w.value not in table.headers]:
        table.notes.append(f"No column is named after the endpoints {listing(absent)}.")
    return [Outcomes(table, one, codes, dates) for one in wanted if one.value in table.headers]
