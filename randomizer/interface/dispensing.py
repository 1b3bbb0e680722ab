"""The methods of a Trial for the kits of a double-blind one."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat

from randomizer.inputs.text import clean_reason
from randomizer.interface.supply import TrialSupply
from randomizer.kits import supply
from randomizer.ledger import events
from randomizer.ledger.store import Kit
from randomizer.trial import arms, dispensing
from randomizer.trial.engine import Engine
from randomizer.trial.patients import Allocation
from randomizer.trial.writer import Day


class Dispensing:
    engine: Engine

    def generate_kits(
        self, per_arm: int, site: str | None = None, *, lot: str | None = None, expires: Day = None
    ) -> tuple[Kit, ...]:
        """Make kits with random codes for each arm in use, at one site or all. Unblinded.

        With [supply] they go to the depot, and need a `lot` and the day on which it `expires`.
        """
        with self.engine.writing() as writer:
            state, protocol = writer.trial_state, writer.protocol
            treated = [x for x in protocol.arms if arms.is_treated(state.standing, protocol, x)]
            places = [site or ""] if site or protocol.supply else protocol.sites
            made = supply.generated(state.stock, treated, places, per_arm)
            return writer.add_kits(zip(made, repeat(supply.Lot.read(lot, expires))))

    def add_kits(
        self, kits: Iterable[supply.Listed], *, lot: str | None = None, expires: Day = None
    ) -> tuple[Kit, ...]:
        """Add kits by code, arm and site. Returns those that were not there already."""
        with self.engine.writing() as writer:
            return writer.add_kits(zip(kits, repeat(supply.Lot.read(lot, expires))))

    def remove_kit(self, code: str, reason: str) -> str:
        """Take a lost, damaged or expired kit out of stock. Returns the entry's receipt."""
        with self.engine.writing() as writer:
            code = writer.trial_state.stock.known(code).code
            return writer.append(events.KitRemoved(kit=code, reason=clean_reason(reason))).receipt

    def replace_kit(
        self, patient: str, kit: str, reason: str, *, beyond_limit: bool = False
    ) -> Allocation:
        """Give a patient another kit of their arm, for one that is lost or damaged.

        Naming the old `kit` makes a repeat harmless. The trial unit may go `beyond_limit`.
        """
        with self.engine.writing() as writer:
            return dispensing.replace_kit(writer, patient, kit, reason, beyond_limit)

    def dispense(self, patient: str, visit: str) -> Allocation:
        """Give a patient the kit for one of the protocol's visits. A repeat gives no other."""
        with self.engine.writing() as writer:
            return dispensing.dispense(writer, patient, visit)

    def kits(self) -> tuple[Kit, ...]:
        """Every kit that has been added, in order of code. Unblinded."""
        kits = self.supply.inventory()
        return tuple(Kit(x.code, x.arm or "", x.site or "", x.entry, x.used_by) for x in kits)

    @property
    def supply(self) -> TrialSupply:
        """The depot, the shipments and the accounts of its kits."""
        return TrialSupply(self.engine)
