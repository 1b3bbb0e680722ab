"""A site's own kits and shipments, as its blinded staff may see and handle them."""

from collections.abc import Sequence
from dataclasses import dataclass

from randomizer.errors import RefusedError
from randomizer.inputs.text import fold, match, quote
from randomizer.kits.inventory import Account, KitRecord, Shipment, accounts_of
from randomizer.ledger.events import WRITE_OFFS
from randomizer.ledger.stock_rows import QUARANTINED
from randomizer.trial.supplying import Delivery, inventory_of, shipment_entry
from randomizer.web import desk
from randomizer.web.access import Visitor
from randomizer.web.logins import Denied


@dataclass(frozen=True)
class OwnStock:
    """It has no arm or lot."""

    halted: list[str]
    """The user's sites that cannot randomize for want of kits."""
    to_receive: list[Shipment]
    accounts: list[Account]
    kits: list[KitRecord]


def own_stock(visitor: Visitor) -> OwnStock:
    with visitor.trial.engine.reading(long=True) as state:
        inventory, halted = inventory_of(state), desk.halted_sites(visitor, state)
    covers = visitor.grant.covers
    kits = [kit.blinded for kit in inventory.kits if kit.site is not None and covers(kit.site)]
    coming = [shipment for shipment in inventory.on_the_way if covers(shipment.site)]
    return OwnStock(halted, coming, accounts_of(kits, visitor.protocol), kits)


def to_receive(visitor: Visitor, shipment: int) -> list[str]:
    """Its kits that are still in transit. Another site's shipment looks like none at all."""
    with visitor.trial.engine.reading() as state:
        try:
            if visitor.grant.covers(shipment_entry(state, shipment)[1].site):
                return state.stock.in_transit(shipment)
        except RefusedError:
            pass
    raise Denied(404, f"Your site has no shipment {shipment}. Check the packing list.")


def receive(
    visitor: Visitor, shipment: int, damaged: Sequence[str], lost: Sequence[str], held: str | None
) -> Delivery:
    to_receive(visitor, shipment)
    return visitor.trial.supply.receive(shipment, damaged=damaged, lost=lost, quarantine=held)


def set_aside(visitor: Visitor, codes: Sequence[str], how: str, reason: str) -> str:
    """Quarantine kits of the user's own site, or write them off. Returns the entry's receipt."""
    ours = {fold(kit.code) for kit in own_stock(visitor).kits}
    for code in (code for code in codes if fold(code) not in ours):
        raise Denied(404, f"Your site has no kit {quote(code)}. Check the code.")
    how = match(how, (QUARANTINED, *WRITE_OFFS), "state")  # Only the trial unit releases a kit.
    return visitor.trial.supply.set_state(codes, how, reason)
