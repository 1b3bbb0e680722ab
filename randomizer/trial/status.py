"""A trial's present state, as the unblinded statistician sees it."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from randomizer.ledger.entries import Entry
from randomizer.protocol import FLAGS, MISSING
from randomizer.trial.patients import records
from randomizer.trial.stored import StoredRegister


@dataclass(frozen=True)
class StratumStatus:
    """Every list follows the protocol's arm order."""

    name: str
    levels: dict[str, str]
    balls: list[float] | None
    probabilities: list[float]
    """For the stratum's next patient."""
    assigned: list[int]
    responses: list[int]
    successes: list[int]
    estimated_rates: list[float]
    generating_matrix: list[list[float]] | None


@dataclass(frozen=True)
class SiteStock:
    site: str
    kits: list[int]
    """Unused, by arm."""
    low: bool
    """Whether an open arm is down to the protocol's `low_stock`."""


@dataclass(frozen=True)
class Status:
    trial: str
    status: str
    """open, full, paused, closed or locked."""
    rule: str
    arms: tuple[str, ...]
    patients: int
    max_patients: int
    pending: int
    missing: int
    pending_patients: tuple[str, ...]
    flagged: dict[str, int]
    made_elsewhere: int
    factors_corrected: int
    dropped_arms: tuple[str, ...]
    stock: tuple[SiteStock, ...]
    strata: tuple[StratumStatus, ...]
    receipt: str


def status_of(register: StoredRegister) -> Status:
    protocol, standing = register.plan.protocol, register.standing
    patients = records(register.all_entries()).values()
    pending = tuple(record.patient for record in patients if record.outcome is None)
    full = standing.status == "open" and standing.patients >= protocol.max_patients
    return Status(
        trial=protocol.name,
        status="full" if full else standing.status,
        rule=protocol.design.rule,
        arms=protocol.arms,
        patients=standing.patients,
        max_patients=protocol.max_patients,
        pending=len(pending),
        missing=sum(record.outcome == MISSING for record in patients),
        pending_patients=pending,
        flagged={flag: sum(flag in record.flags for record in patients) for flag in FLAGS},
        stock=stock_of(register),
        made_elsewhere=sum(record.origin != "drawn" for record in patients),
        factors_corrected=sum(bool(record.corrected_factors) for record in patients),
        dropped_arms=tuple(protocol.arms[arm] for arm in standing.dropped),
        strata=tuple(_stratum(register, number) for number in range(len(standing.urns))),
        receipt=cast(Entry, register.last).receipt,
    )


def _stratum(register: StoredRegister, number: int) -> StratumStatus:
    plan, urn = register.plan, register.urn(number)
    design, state, levels = plan.design, urn.state, plan.levels_of(number)
    first_levels = {name: known[0] for name, known in plan.protocol.factors.items()}
    results = state.results[..., 0]
    return StratumStatus(
        name=plan.name_of(number),
        levels=levels,
        balls=state.dump().get("balls"),
        probabilities=design.probabilities(state, design.levels(first_levels | levels))[
            :, 0
        ].tolist(),
        assigned=state.assigned[:, 0].astype(np.int64).tolist(),
        responses=results.sum(axis=0).astype(np.int64).tolist(),
        successes=design.successes(results).astype(np.int64).tolist(),
        estimated_rates=design.successes(design.estimates(results)).tolist(),
        generating_matrix=urn.generating_matrix,
    )


def stock_of(register: StoredRegister) -> tuple[SiteStock, ...]:
    protocol, found = register.plan.protocol, []
    for site in protocol.sites if protocol.double_blind else ():
        stock = register.store.stock(site)
        kits = [stock[arm] for arm in protocol.arms]
        least = min(n for k, n in enumerate(kits) if k not in register.standing.dropped)
        found.append(SiteStock(site, kits, least <= protocol.low_stock))
    return tuple(found)
