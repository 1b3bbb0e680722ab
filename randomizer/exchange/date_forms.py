"""The ways in which people and programs write a date."""

import datetime as dt
import re
import unicodedata
from collections import defaultdict
from functools import cache

from randomizer.inputs.text import fold

ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
PLAIN = "any"
"""In place of an order, for a date whose own text shows it."""
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_LANGUAGES = (
    "af ar bg ca cs da de de_AT el es et fi fr he hr hu id is it lt lv ms nb nl pl pt ro ru sk sl "
    "sr sr_Latn sv sw tr uk"
)
_TIME = re.compile(r"(t|,? +|; ?|(?<=[0-9]{4}):)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(.*)")
_FILLERS = re.compile(
    r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b|(?<=[0-9])(st|nd|rd|th|er)\b"
    r"|\b(of|del?)\b|[年月日년월일]|\bг\.?$"
)
_UNKNOWN = r"(?:unk?|uk|nk|uu+|xx+|\?+|0+|-*)"


def _unaccented(word: str) -> str:
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", fold(word))))


@cache
def _other_months() -> dict[str, set[int]]:
    from babel import Locale

    found = defaultdict(set)
    for language in _LANGUAGES.split():
        for widths in Locale.parse(language).months.values():
            for width in ("wide", "abbreviated"):
                for number, name in widths[width].items():
                    found[_unaccented(name.split()[-1].removeprefix("d’"))].add(number)
    found["mrz"].add(3)  # As Windows has it.
    return found


@cache
def months_called(word: str) -> frozenset[int]:
    """More than one if languages disagree: listopad is November in Polish, October in Croatian."""
    if len(word := _unaccented(word)) < 3:
        return frozenset()
    if english := [n for n, name in enumerate(_MONTHS, 1) if name.startswith(word)]:
        return frozenset(english)
    others = _other_months()
    begun = (n for name, numbers in others.items() if name.startswith(word) for n in numbers)
    return frozenset(others.get(word) or begun)


def readings(cell: str) -> dict[str, dt.date]:
    """The date under each order that fits."""
    text = _FILLERS.sub(" ", _TIME.sub("", fold(cell))).strip()
    if re.fullmatch("[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    if len(parts) != 3 or max(map(len, parts)) > 15:
        return {}
    orders = {PLAIN: ORDERS["ymd"]} if len(parts[0]) == 4 and parts[0].isdigit() else ORDERS
    for place, part in enumerate(parts):
        if part.isalpha() and len(months := months_called(part)) == 1:
            parts[place] = str(min(months))
            orders = orders if PLAIN in orders else {PLAIN: ORDERS["dmy" if place else "mdy"]}
    found = {}
    for order, places in orders.items():
        year, month, day = (parts[place] for place in places)
        try:
            if len(year) in (2, 4) and len(day) <= 2:
                century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
                found[order] = dt.date(century + int(year), int(month), int(day))
        except (ValueError, OverflowError):
            continue
    return found


def time_of_day(cell: str) -> int | None:
    """In seconds; from midnight in UTC if it has a time zone."""
    found = _TIME.search(f" {fold(cell)}")
    zone = r"(?:\.[0-9]+)? ?([ap]m|) ?(?:z|utc|([-+])([0-9]{2}):?([0-9]{2}))?"
    if not (found and (rest := re.fullmatch(zone, found[5]))):
        return None
    hour = int(found[2]) % 12 + 12 * (rest[1] == "pm") if rest[1] else int(found[2])
    ahead = int(rest[2] + "60") * (60 * int(rest[3]) + int(rest[4])) if rest[2] else 0
    return 3600 * hour + 60 * int(found[3]) + int(found[4] or 0) - ahead


def earliest(cell: str) -> str | None:
    """The first day that a date with an unknown day or month could be. None for any other text."""
    text, year, month = fold(cell), "(?P<year>(?:19|20)[0-9]{2})", r"(?P<month>[^\W\d]+|[0-9]{1,2})"
    for form in (
        f"{year}(?:-{_UNKNOWN}(?:-{_UNKNOWN})?)?",
        f"{year}-{_UNKNOWN}-(?P<day>[0-9]{{2}})",
        f"{year}[-/]{month}(?:[-/]{_UNKNOWN})?",
        f"{_UNKNOWN}[-/. ]?{_UNKNOWN}[-/. ]?{year}",
        f"(?:{_UNKNOWN}[-/. ]?)?{month}[-/. ]{year}",
        rf"{_UNKNOWN}(?P<month>[a-z]{{3}}){year}",
        f"{month}[-/.]{_UNKNOWN}[-/.]{year}",
    ):
        if len(text) < 30 and (found := re.fullmatch(form, text)):
            parts = {"month": "1", "day": "1"} | found.groupdict()
            months = months_called(parts["month"]) or [parts["month"]]
            if len(months) == 1 and readings(
                day := f"{parts['year']}-{min(months)}-{parts['day']}"
            ):
                return day
    return None
