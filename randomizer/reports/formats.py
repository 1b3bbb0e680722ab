"""Numbers and times as people read them. A value that does not exist is a dash."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

ABSENT = "–"


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ABSENT
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−")


def percent(value: float | None, digits: int = 1) -> str:
    return ABSENT if value is None else f"{number(100 * value, digits)}%"


def estimate(value: float, error: float) -> str:
    """With its Monte Carlo standard error in brackets."""
    return f"{number(value, 1)} ({number(error, 2)})"


def share_estimate(share: float, error: float) -> str:
    return f"{percent(share)} ({number(100 * error, 2)})"


def interval(bounds: Sequence[float] | None) -> str:
    return ABSENT if bounds is None else f"{percent(bounds[0])} to {percent(bounds[1])}"


def decimals(*values: float | None) -> int:
    """Enough to show the least of these that is not zero to three figures."""
    least = min((abs(value) for value in values if value), default=1)
    return min(max(2 - math.floor(math.log10(least)), 0), 15)


def span(bounds: Sequence[float] | None, digits: int) -> str:
    return ABSENT if bounds is None else " to ".join(number(end, digits) for end in bounds)


def measured(value: float | None, measure: str, like: Sequence[float | None] = ()) -> str:
    """A rate as a percentage; anything else to the decimals that suit the largest of its `like`."""
    if measure == "Success":
        return percent(value)
    return number(value, decimals(max((abs(x or 0) for x in (value, *like)), default=0)))


def count(how_many: int, noun: str, plural: str | None = None) -> str:
    return f"{how_many:,} {noun if how_many == 1 else plural or noun + 's'}"


def moment(at: str) -> str:
    """An entry's time, to the second."""
    return f"{at[:10]} {at[11:19]} UTC"


def chance(value: float | None) -> str:
    """Never a flat 0% or 100%, which would read as certain."""
    if value is not None and not 0.005 <= value < 0.995:
        return "under 1%" if value < 0.5 else "over 99%"
    return percent(value, 0)


def p_value(value: float | None) -> str:
    return "<0.0001" if value is not None and value < 0.0001 else number(value, 4)


def probability(value: float | None) -> str:
    return ">0.9999" if value is not None and value > 0.9999 else p_value(value)


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return os.fspath(value)


def to_json(result: Any) -> str:
    return json.dumps(result, default=_plain, allow_nan=False)
