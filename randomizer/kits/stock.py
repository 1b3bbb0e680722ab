"""Which kits a trial has, and when one may be added or used."""

from collections.abc import Callable

from randomizer.errors import RefusedError
from randomizer.inputs.text import fold, quote
from randomizer.ledger import events
from randomizer.ledger.store import Kit
from randomizer.protocol import SITE, Protocol


class Stock:
    def __init__(self, stored: Callable[[str], Kit | None] = lambda key: None) -> None:
        self.kits: dict[str, Kit] = {}
        """By folded code. Over a database, only those that have been looked at."""
        self._stored = stored

    def find(self, code: str) -> Kit | None:
        key = fold(code)
        if key not in self.kits and key.isprintable() and (kit := self._stored(key)):
            self.kits[key] = kit
        return self.kits.get(key)

    def known(self, code: str) -> Kit:
        if kit := self.find(code):
            return kit
        raise RefusedError(f"Unknown kit: {quote(code)}. Check the code.")

    def add(self, event: events.KitsAdded, protocol: Protocol, entry: int) -> None:
        if not protocol.double_blind:
            raise RefusedError("Kits are for a protocol with double_blind = true.")
        for code, arm, site in event.kits:
            if self.find(code) or arm not in protocol.arms or site not in protocol.sites:
                raise RefusedError(f"The kit {quote(code)} is there already, or does not fit.")
            self.kits[fold(code)] = Kit(code, arm, site, entry)

    def use(self, code: str, entry: int) -> Kit:
        kit = self.known(code)
        if kit.used_by is not None:
            raise RefusedError(f"The kit {quote(kit.code)} has been used or removed already.")
        self.kits[fold(code)] = kit._replace(used_by=entry)
        return kit

    def dispense(self, event: events.Allocated, protocol: Protocol, entry: int) -> None:
        if event.kit is not None:
            kit = self.use(event.kit, entry)
            if (kit.arm, kit.site) != (event.arm, event.factors.get(SITE, "")):
                raise RefusedError(f"The kit {quote(kit.code)} is not of that arm and site.")
        elif protocol.double_blind and isinstance(event, events.Assigned):
            raise RefusedError("An allocation in a double-blind trial needs a kit.")
