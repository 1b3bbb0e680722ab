"""What each site should be sent, and which of the depot's kits."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from randomizer.inputs.text import listing
from randomizer.kits.stock import supply_of
from randomizer.ledger.stock_rows import AVAILABLE, DEPOT, IN_TRANSIT, Shelf
from randomizer.protocol import Protocol
from randomizer.protocol.supply import days_after


@dataclass(frozen=True)
class Proposal:
    """Mappings are by arm."""

    site: str
    spare: dict[str, int]
    """What it has or is about to get, less what the visits that are near will take."""
    kits: dict[str, int]
    ready: bool
    """False if the depot cannot send enough to help."""
    warnings: tuple[str, ...]


class Resupply:
    """On one day."""

    def __init__(
        self, protocol: Protocol, shelves: Sequence[Shelf], recalled: Collection[str], day: str
    ) -> None:
        self._supply = supply = supply_of(protocol)
        self._depot: dict[str, Counter[str]] = defaultdict(Counter)
        self._at_sites = Counter[tuple[str, str]]()
        counts, ships = (
            days_after(day, x) for x in (supply.do_not_count_days, supply.do_not_ship_days)
        )
        for shelf in sorted((x for x in shelves if x.lot not in recalled), key=lambda x: x.expires):
            if shelf.state == DEPOT and shelf.expires >= ships:
                self._depot[shelf.expires][shelf.arm] += shelf.kits
            elif shelf.state in (AVAILABLE, IN_TRANSIT) and shelf.expires >= counts:
                self._at_sites[shelf.site, shelf.arm] += shelf.kits

    @property
    def depot(self) -> Counter[str]:
        """By arm, the kits that can be shipped."""
        return sum(self._depot.values(), Counter())

    def proposal(
        self, site: str, is_open: Mapping[str, bool], visits: Counter[str], *, now: bool = False
    ) -> Proposal | None:
        """`is_open` has the arms that may be given out, and says which take new patients there."""
        spare = {arm: self._at_sites[site, arm] - visits[arm] for arm in is_open}
        wanted = self._supply.to_send([*spare.values()], [*is_open.values()], now=now)
        if not any(wanted):
            return None
        depot, pairs = self.depot, list(zip(spare, wanted, strict=True))
        kits = {arm: min(n, depot[arm]) for arm, n in pairs}
        short, most = [arm for arm, n in pairs if kits[arm] < n], max(pairs, key=lambda x: x[1])[0]
        ready = bool(kits[most]) and sum(map(bool, kits.values())) > 1
        warnings = [f"The depot has too few kits of {listing(short)} that it can ship."] * bool(
            short
        )
        return Proposal(site, spare, kits, ready, (*warnings, *self.about_dates(kits)))

    def about_dates(self, kits: Mapping[str, int]) -> list[str]:
        if len({expires for _, expires, _ in self.from_depot(kits)}) < 2:
            return []
        return ["Its kits would have different expiry dates, which may tell the arms apart."]

    def from_depot(self, kits: Mapping[str, int]) -> Iterator[tuple[str, str, int]]:
        """Arms, expiry dates and numbers. Dates are on the labels, so it takes the earliest that
        has enough of every arm. Only if none has does each arm go by its own earliest."""
        whole = [day for day, has in self._depot.items() if all(has[x] >= kits[x] for x in kits)]
        for arm, wanted in kits.items():
            for expires in whole[:1] or self._depot:
                if taken := min(wanted, self._depot[expires][arm]):
                    wanted -= taken
                    yield arm, expires, taken
