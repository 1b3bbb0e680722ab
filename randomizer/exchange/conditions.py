"""Keeping only the rows that the user's conditions hold for."""

import datetime as dt
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from randomizer.errors import RefusedError
from randomizer.exchange.cells import is_nothing, same_code, spellings
from randomizer.exchange.dates import Dates
from randomizer.exchange.headers import Column
from randomizer.exchange.numbers import Numbers
from randomizer.exchange.table import Table
from randomizer.inputs.text import listing, quote
from randomizer.protocol.importing import ImportSettings

_ORDERED = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Reading(NamedTuple):
    column: str
    sign: str
    value: str


class Condition(NamedTuple):
    text: str
    readings: Sequence[Reading]
    """A header may hold a sign too, so the file decides. The longest header comes first."""

    @property
    def key(self) -> str:
        return f"where {self.text}"

    @property
    def column(self) -> Column:
        names = [[reading.column] for reading in self.readings]
        return Column("filter", "--where", names, exact=len(names))

    def among(self, header: Sequence[str]) -> Reading:
        return next(
            x for x in self.readings if Column("", "", [[x.column]], exact=1).places(header)
        )


def conditions_of(where: Mapping[str, str] | Sequence[str]) -> list[Condition]:
    if isinstance(where, Mapping):
        return [Condition(f"{name}={x}", [Reading(name, "=", x)]) for name, x in where.items()]
    return [Condition(text, _readings(text)) for text in where]


def _readings(text: str) -> list[Reading]:
    signs = [sign for sign in re.finditer("[!<>]=|[<>=]", text) if text[: sign.start()].strip()]
    if not signs:
        raise RefusedError(
            f"The condition {quote(text)} needs a column, a value, and between them one of "
            "= != < <= > >="
        )
    return [Reading(text[: x.start()].strip(), x[0], text[x.end() :].strip()) for x in signs[::-1]]


def keep_rows(table: Table, condition: Condition, settings: ImportSettings) -> None:
    key, (_, sign, value) = condition.key, condition.among(table.header)

    def is_equal(_: int, cell: str) -> bool:
        return (same_code(value) in spellings(cell)) == (sign == "=")

    holds = _comparison(table, key, sign, value, settings) if sign in _ORDERED else is_equal
    kept = []
    for row, values in table.rows:
        if holds(row, values[key]):
            kept.append((row, values))
        else:
            table.leave_out(row, f"Not where {condition.text}")
    if table.rows and not kept:
        seen = listing(dict.fromkeys(values[key] for _, values in table.rows))
        what = quote(value if sign == "=" else f"{sign} {value}")
        table.problem(None, key, f"No row has {what}. The file has {seen}.")
    table.rows = kept


def _comparison(
    table: Table, key: str, sign: str, value: str, settings: ImportSettings
) -> Callable[[int, str], bool]:
    """Of numbers, or of dates. A blank is neither less nor more."""
    limit: Any
    try:
        is_date = bool(re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}", value))
        limit = dt.date.fromisoformat(value).isoformat() if is_date else _finite(value)
    except ValueError:
        raise RefusedError(
            f"{sign} compares with a number such as 2.5 or a date as YYYY-MM-DD, not with "
            f"{quote(value)}."
        ) from None
    dates = Dates(table, [key] * is_date, settings.date_order)
    numbers = Numbers((x[key] for _, x in table.rows), settings.decimal_mark, None, is_time=False)

    def holds(row: int, cell: str) -> bool:
        found: Any = None
        try:
            if is_date:
                found = dates.read(row, key, cell, future=True)
            elif not is_nothing(cell):
                found = _finite(numbers.read(cell, fractions=True))
        except (ValueError, RefusedError):
            message = f"{quote(cell)} is not plainly a number, so --where cannot compare it."
            table.problem(row, key, f"{message} Give --decimal-mark or --recode.")
        return found is not None and _ORDERED[sign](found, limit)

    return holds


def _finite(text: str) -> float:
    if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", text):
        raise ValueError(text)
    return float(text)
