"""The unused kits at each site, as the database has them."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from randomizer.errors import RefusedError
from randomizer.ledger.store import Store
from randomizer.protocol import Protocol


@dataclass(frozen=True)
class SiteStock:
    site: str
    kits: list[int]
    """Unused, by arm."""
    low: bool
    """Whether an open arm is down to the protocol's `low_stock`."""


def site_stocks(
    store: Store, protocol: Protocol, arms_at: Callable[[str], Sequence[str]]
) -> tuple[SiteStock, ...]:
    """`arms_at` gives those that are open at a site."""
    found = []
    for site in protocol.sites if protocol.double_blind else ():
        stock = store.stock(site)
        low = any(stock[arm] <= protocol.low_stock for arm in arms_at(site))
        found.append(SiteStock(site, [stock[arm] for arm in protocol.arms], low))
    return tuple(found)


def full_stock(store: Store, site: str, arms: Sequence[str]) -> Mapping[str, int]:
    """Before the draw: a refusal that depended on the arm drawn would give that arm away."""
    stock = store.stock(site)
    if not all(stock[arm] for arm in arms):
        raise RefusedError(
            "There are not enough kits at this site, so nothing was done. Ask the trial "
            "unit for more kits."
        )
    return stock


def random_kit(store: Store, site: str, arm: str, stock: int) -> str:
    """The folded code of one of the `stock` unused kits of that arm."""
    return store.free_kit(site, arm, secrets.randbelow(stock))
