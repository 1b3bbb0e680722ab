"""The state of a trial's supply, its accounts, and what is printed to go with its kits."""

from collections.abc import Iterator, Sequence

from randomizer.kits.inventory import STATES, Account, KitRecord, Shipment
from randomizer.kits.resupply import Proposal
from randomizer.reports.document import Block, Document, Section, Table, Text
from randomizer.reports.formats import ABSENT, count
from randomizer.reports.listings import stock_blocks
from randomizer.trial.supplying import Affected, SupplyStatus


def site_name(site: str | None) -> str:
    return "Depot" if site is None else site or "The site"


def supply_blocks(status: SupplyStatus, *, proposals: bool = True) -> Iterator[Block]:
    yield from stock_blocks(status.stock, status.arms)
    yield from (Text(warning, "warning") for warning in status.warnings)
    if status.depot is not None:
        yield Table("At the depot, fit to ship", status.arms, [[f"{n:,}" for n in status.depot]], 0)
    for proposal in status.proposals if proposals else ():
        yield from proposal_blocks(proposal)
    if status.on_the_way and proposals:
        rows = [
            (str(x.number), site_name(x.site), x.sent, f"{len(x.kits):,}")
            for x in status.on_the_way
        ]
        yield Table("On their way", ("Shipment", "Site", "Sent", "Kits"), rows, text_columns=3)
    yield from affected_blocks(status.affected)


def proposal_blocks(proposal: Proposal) -> Iterator[Block]:
    rows = [(arm, f"{proposal.spare[arm]:,}", f"{n:,}") for arm, n in proposal.kits.items()]
    yield Table(f"Proposed for {proposal.site or 'the site'}", ("Arm", "Spare", "To send"), rows)
    yield from (Text(warning, "warning") for warning in proposal.warnings)


def affected_blocks(affected: Sequence[Affected]) -> Iterator[Block]:
    rows = [
        (
            x.patient,
            x.site or ABSENT,
            x.arm,
            x.why + (f": {x.lot}" if x.lot else ""),
            x.kit or ABSENT,
        )
        for x in affected
    ]
    if rows:
        yield Table("Patients affected", ("Patient", "Site", "Arm", "Why", "Kit"), rows, 5)


def account_table(accounts: Sequence[Account]) -> Table:
    states = [state for state in STATES if any(state in one.states for one in accounts)]
    by_arm = any(one.arm for one in accounts)
    rows = [
        (
            site_name(one.site),
            *([one.arm or ""] if by_arm else []),
            f"{one.kits:,}",
            *(f"{one.states.get(state, 0):,}" for state in states),
        )
        for one in accounts
    ]
    header = ("Place", *(["Arm"] if by_arm else []), "Kits", *map(str.capitalize, states))
    return Table("Every kit, by what has become of it", header, rows, text_columns=1 + by_arm)


def kit_table(kits: Sequence[KitRecord]) -> Table:
    columns: dict[str, list[str | None]] = {
        "Kit": [kit.code for kit in kits],
        "Place": [site_name(kit.site) for kit in kits],
        "Arm": [kit.arm for kit in kits],
        "Lot": [kit.lot for kit in kits],
        "Expires": [kit.expires for kit in kits],
        "State": [kit.state for kit in kits],
        "Patient": [kit.patient for kit in kits],
    }
    shown = {name: [x or "" for x in cells] for name, cells in columns.items() if any(cells)}
    return Table("", [*shown], [*zip(*shown.values(), strict=True)], text_columns=len(shown))


def accountability_document(
    trial: str, day: str, accounts: Sequence[Account], kits: Sequence[KitRecord], blinded: bool
) -> Document:
    sections = [Section("Totals", [account_table(accounts)]), Section("Kits", [kit_table(kits)])]
    banner = "Kit accountability: " + ("blinded" if blinded else "confidential, unblinded")
    return Document(trial, banner, f"As of {day}.", sections if kits else [])


def packing_document(trial: str, shipment: Shipment, kits: Sequence[KitRecord]) -> Document:
    """It travels with the kits, so it has no arm or lot."""
    facts = [
        ("To", site_name(shipment.site)),
        ("Sent", shipment.sent),
        ("Contents", count(len(kits), "kit")),
    ]
    blocks: list[Block] = [
        Table("", (), facts, text_columns=2),
        Table(
            "",
            ("Kit", "Expires", "Packed", "Arrived"),
            [(x.code, x.expires or "", "☐", "☐") for x in kits],
            4,
        ),
        Text("Check each kit, and record it on the page Stock. Until then none can be given out."),
    ]
    return Document(
        trial,
        "Packing list",
        f"Shipment {shipment.number}.",
        [Section(f"Shipment {shipment.number}", blocks)],
    )
