"""New kits: making their codes, checking a list of them, and the entries that add them."""

import secrets
from collections.abc import Iterable, Sequence

from randomizer.errors import RefusedError
from randomizer.inputs import limits
from randomizer.inputs.text import clean, match, quote
from randomizer.kits.stock import Stock
from randomizer.ledger import events
from randomizer.ledger.entries import Entry
from randomizer.ledger.store import Kit
from randomizer.protocol import Protocol

Listed = tuple[str, str, str | None]
"""A kit's code, arm and site, as a user gives them."""
# An assignment reads the entry that added its kit, so entries are kept small.
_PER_ENTRY = 100
# No vowels, and nothing that is easily taken for something else.
_LETTERS = "BCDFGHJKMNPQRTVWXY"


def generated(
    stock: Stock, arms: Sequence[str], sites: Sequence[str], per_arm: int
) -> list[Listed]:
    most = limits.KITS_AT_ONCE // (len(arms) * len(sites))
    if not 1 <= per_arm <= most:
        raise RefusedError(f"The number of kits per arm must be from 1 to {most:,}.")
    made: dict[str, tuple[str, str]] = {}
    for place in [(arm, site) for site in sites for arm in arms] * per_arm:
        while (code := _code()) in made or stock.find(code):
            pass
        made[code] = place
    return [(code, *place) for code, place in made.items()]


def _code() -> str:
    """It starts with letters, so that a spreadsheet keeps it as text."""
    return "".join(secrets.choice(_LETTERS) for _ in range(3)) + f"-{secrets.randbelow(10**4):04}"


def new_kit(stock: Stock, protocol: Protocol, listed: Listed) -> tuple[str, str, str] | None:
    """The kit as the protocol spells it; None if the trial has just that kit already."""
    code = clean(listed[0], "kit's code", 50)
    kit = (code, match(listed[1], protocol.arms, "arm"), protocol.site(listed[2]))
    if (known := stock.find(code)) and known[1:3] != kit[1:]:
        raise RefusedError(f"The kit {quote(code)} is there already, with another arm or site.")
    return None if known else kit


def additions(stock: Stock, protocol: Protocol, kits: Iterable[Listed]) -> list[events.KitsAdded]:
    """For those of the kits that are new."""
    fresh = sorted(filter(None, (new_kit(stock, protocol, kit) for kit in kits)))
    starts = range(0, len(fresh), _PER_ENTRY)
    return [events.KitsAdded(kits=tuple(fresh[start : start + _PER_ENTRY])) for start in starts]


def all_kits(entries: Iterable[Entry]) -> tuple[Kit, ...]:
    """In order of code."""
    kits: dict[str, Kit] = {}
    for entry in entries:
        if isinstance(event := entry.event, events.KitsAdded):
            kits |= {kit[0]: Kit(*kit, entry.number) for kit in event.kits}
        elif code := getattr(event, "kit", None):
            kits[code] = kits[code]._replace(used_by=entry.number)
    return tuple(sorted(kits.values()))
