"""What is recorded of how a patient did: a category, a number or a time.

An Endpoint reads a value, says which way is good, and turns the value into a number. Its Scale does
the statistics on those numbers: rates, means or hazards. Its Summary is what a rule keeps of them.
"""

from typing import Any

from randomizer.endpoints.category import Category
from randomizer.endpoints.endpoint import MISSING, PENDING, SOLE, Endpoint, Value
from randomizer.endpoints.measured import Measure, Time
from randomizer.inputs.fields import key_error
from randomizer.inputs.text import listing, quote

KINDS: dict[str, type[Endpoint]] = {"category": Category, "number": Measure, "time": Time}


def endpoint_of(table: Any) -> Any:
    """The endpoint that a table of the protocol describes."""
    if not isinstance(table, dict):
        return table
    if "name" in table:
        raise key_error("name", "an endpoint is named by its table; other words go in `label`")
    if (kind := table.get("kind")) not in list(KINDS):
        given = "" if kind is None else f", not {quote(kind)}"
        raise key_error("kind", f"expected one of {listing(KINDS)}{given}")
    return KINDS[kind].model_validate(table)


__all__ = ["MISSING", "PENDING", "SOLE", "Category", "Endpoint", "Measure", "Time", "Value"]
