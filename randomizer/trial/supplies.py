"""Supplying a double-blind trial with kits."""

import secrets
from collections.abc import Iterable

from randomizer.errors import RefusedError
from randomizer.ledger import events
from randomizer.ledger.store import Kit
from randomizer.protocol import limits
from randomizer.protocol.text import clean, clean_reason, fold, match, quote
from randomizer.trial.engine import LiveTrial
from randomizer.trial.patients import Allocation
from randomizer.trial.writer import Writer

# An assignment reads the entry that added its kit, so entries are kept small.
_PER_ENTRY = 100
# No vowels, and nothing that is easily taken for something else.
_LETTERS = "BCDFGHJKMNPQRTVWXY"


class SuppliedTrial(LiveTrial):
    def generate_kits(self, per_arm: int, site: str | None = None) -> tuple[Kit, ...]:
        """Make kits with random codes for each open arm, at one site or at each. Unblinded."""
        with self._writing() as writer:
            protocol, stock = writer.register.plan.protocol, writer.register.stock
            dropped = writer.register.standing.dropped
            arms = [arm for k, arm in enumerate(protocol.arms) if k not in dropped]
            sites = protocol.sites if site is None else [protocol.site(site)]
            most = limits.KITS_AT_ONCE // (len(arms) * len(sites))
            if not 1 <= per_arm <= most:
                raise RefusedError(f"The number of kits per arm must be from 1 to {most:,}.")
            made: dict[str, tuple[str, str]] = {}
            for place in [(arm, where) for where in sites for arm in arms] * per_arm:
                while (code := _code()) in made or stock.find(code):
                    pass
                made[code] = place
            return add_kits(writer, [(code, *place) for code, place in made.items()])

    def add_kits(self, kits: Iterable[tuple[str, str, str | None]]) -> tuple[Kit, ...]:
        """Add kits by code, arm and site. Returns those that were not there already."""
        with self._writing() as writer:
            return add_kits(writer, kits)

    def remove_kit(self, code: str, reason: str) -> str:
        """Take a lost, damaged or expired kit out of stock. Returns the entry's receipt."""
        with self._writing() as writer:
            code = writer.register.stock.known(code).code
            return writer.append(events.KitRemoved(kit=code, reason=clean_reason(reason))).receipt

    def replace_kit(self, patient: str, kit: str, reason: str) -> Allocation:
        """Give a patient another kit of their arm, for one that is lost or damaged.

        Naming the old `kit` makes a repeat harmless.
        """
        with self._writing() as writer:
            return writer.replace_kit(patient, kit, reason)

    def kits(self) -> tuple[Kit, ...]:
        """Every kit that has been added, in order of code. Unblinded."""
        with self._reading(long=True) as register:
            kits: dict[str, Kit] = {}
            for entry in register.all_entries():
                if isinstance(event := entry.event, events.KitsAdded):
                    kits |= {kit[0]: Kit(*kit, entry.number) for kit in event.kits}
                elif code := getattr(event, "kit", None):
                    kits[code] = kits[code]._replace(used_by=entry.number)
            return tuple(sorted(kits.values()))


def _code() -> str:
    """It starts with letters, so that a spreadsheet keeps it as text."""
    return "".join(secrets.choice(_LETTERS) for _ in range(3)) + f"-{secrets.randbelow(10**4):04}"


def new_kit(writer: Writer, code: str, arm: str, site: str | None) -> tuple[str, str, str] | None:
    """The kit as the protocol spells it; None if the trial has just that kit already."""
    protocol, code = writer.register.plan.protocol, clean(code, "kit's code", 50)
    kit = (code, match(arm, protocol.arms, "arm"), protocol.site(site))
    if (known := writer.register.stock.find(code)) and known[1:3] != kit[1:]:
        raise RefusedError(f"The kit {quote(code)} is there already, with another arm or site.")
    return None if known else kit


def add_kits(
    writer: Writer, kits: Iterable[tuple[str, str, str | None]], reason: str | None = None
) -> tuple[Kit, ...]:
    fresh = sorted(filter(None, (new_kit(writer, *kit) for kit in kits)))
    for start in range(0, len(fresh), _PER_ENTRY):
        writer.append(
            events.KitsAdded(kits=tuple(fresh[start : start + _PER_ENTRY]), reason=reason)
        )
    return tuple(writer.register.stock.kits[fold(kit[0])] for kit in fresh)
