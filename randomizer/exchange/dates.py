"""Dates as people and programs write them. Day and month are never guessed."""

import datetime as dt
import re
from collections.abc import Iterable

from randomizer.errors import RefusedError
from randomizer.exchange.table import Table
from randomizer.inputs.text import fold, quote
from randomizer.trial.writer import clean_date

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_TIME = re.compile(r"(t|,? +|(?<=[0-9]{4}):)[0-9]{1,2}:[0-9]{2}.*")
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
# Castor writes a missing date as the first of January in one of these years, or by name.
_MISSING_YEARS = range(2995, 3000)


def _readings(cell: str) -> dict[str, dt.date]:
    """The date under each order that fits; under "any" if the order is plain from the text."""
    text = _TIME.sub("", fold(cell))
    if re.fullmatch("[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall("[0-9]+|[a-z]+", re.sub("(?<=[0-9])(st|nd|rd|th)", "", text))
    if len(parts) != 3 or max(map(len, parts)) > 9:
        return {}
    orders = {"any": _ORDERS["ymd"]} if len(parts[0]) == 4 and parts[0].isdigit() else _ORDERS
    for place, part in enumerate(parts):
        months = [n for n, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part)]
        if months:
            parts[place] = str(months[0])
            orders = orders if "any" in orders else {"any": _ORDERS["dmy" if place else "mdy"]}
    found = {}
    for order, places in orders.items():
        year, month, day = (parts[place] for place in places)
        try:
            if len(year) in (2, 4) and len(day) <= 2:
                century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
                found[order] = dt.date(century + int(year), int(month), int(day))
        except ValueError:
            continue
    return found


class Dates:
    """One file's dates, which all have one order."""

    def __init__(self, table: Table, keys: Iterable[str], order: str | None) -> None:
        self.table, keys = table, [key for key in keys if key in table.headers]
        cells = {values[key] for _, values in table.rows for key in keys} - {""}
        self._readings = {cell: _readings(cell) for cell in cells}
        self._orders = {order} if order else set(_ORDERS)
        open_to_doubt = [set(r) for r in self._readings.values() if r and "any" not in r]
        fitting = self._orders.intersection(*open_to_doubt)
        if not fitting and not order:
            message = (
                "Some dates have the day first and others the month. Write them as YYYY-MM-DD."
            )
            table.problem(None, keys[0], message)
        self._orders, self._given = fitting or self._orders, f" in the order {order}" * bool(order)

    def read(self, row: int, key: str, cell: str, *, future: bool = False) -> str | None:
        if not cell or cell.startswith("##USER_MISSING_"):
            return None
        found = {d for order, d in self._readings[cell].items() if order in ("any", *self._orders)}
        try:
            if not found:
                raise RefusedError(
                    f"{quote(cell)} is not a date{self._given}. Write it as YYYY-MM-DD."
                )
            if len(found) > 1:
                raise RefusedError(
                    f"The day and month of {quote(cell)} cannot be told apart. Give --date-order "
                    "dmy, mdy or ymd."
                )
            date = found.pop()
            if date.year in _MISSING_YEARS:
                return None
            return date.isoformat() if future else clean_date(date)
        except RefusedError as error:
            self.table.problem(row, key, str(error))
            return None
