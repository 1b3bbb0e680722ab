"""What to do about a simulated level that is not the nominal one."""

from collections.abc import Iterator

from randomizer.reports.formats import percent

_ERRORS = 2
"""A gap of fewer standard errors than this may be the simulation's own noise."""


def level_advice(
    nominal: float, simulated: float, error: float, to_hold: float | None, *, arms_join: bool
) -> Iterator[str]:
    if abs(simulated - nominal) <= _ERRORS * error:
        yield "The two differ by no more than the simulation's noise."
    elif to_hold:
        yield f"A nominal {percent(to_hold, 2)} would hold the intended level."
        if arms_join:  # A nominal level is then more than the protocol's key.
            factor = to_hold / nominal
            yield f"That is the total of all arms: multiply monitoring.alpha by {factor:.2f}."
