"""What to say of a simulated level that is above the nominal one."""

from collections.abc import Iterator

from randomizer.reports.formats import percent

_ERRORS = 3
"""An excess of fewer standard errors than this may be the simulation's own noise."""


def is_too_high(nominal: float, simulated: float, error: float) -> bool:
    return simulated - nominal > _ERRORS * error


def level_advice(
    nominal: float, simulated: float, error: float, to_hold: float | None, *, arms_join: bool
) -> Iterator[str]:
    """Never to loosen a boundary: its readers may have seen results, and a margin shares it."""
    if simulated > nominal and not is_too_high(nominal, simulated, error):
        yield "That excess may be the simulation's noise."
    elif simulated > nominal and to_hold:
        yield f"A nominal {percent(to_hold, 2)} would hold the intended level."
        if arms_join:  # A nominal level is then more than the protocol's key.
            factor = to_hold / nominal
            yield f"That is the total of all arms: multiply monitoring.alpha by {factor:.2f}."
