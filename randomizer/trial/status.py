"""A trial's present state, as the unblinded statistician sees it."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from randomizer.kits.shelves import SiteStock, site_stocks
from randomizer.ledger.entries import Entry
from randomizer.protocol import FLAGS, MISSING
from randomizer.trial.patients import records
from randomizer.trial.stored import StoredState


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


def status_of(trial_state: StoredState) -> Status:
    protocol, standing = trial_state.plan.protocol, trial_state.standing
    patients = records(trial_state.all_entries()).values()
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
        stock=stock_of(trial_state),
        made_elsewhere=sum(record.origin != "drawn" for record in patients),
        factors_corrected=sum(bool(record.corrected_factors) for record in patients),
        dropped_arms=tuple(protocol.arms[arm] for arm in standing.dropped),
        strata=tuple(_stratum(trial_state, number) for number in range(len(standing.urns))),
        receipt=cast(Entry, trial_state.last).receipt,
    )


def _stratum(trial_state: StoredState, number: int) -> StratumStatus:
    plan, urn = trial_state.plan, trial_state.urn(number)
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


def stock_of(trial_state: StoredState) -> tuple[SiteStock, ...]:
    return site_stocks(trial_state.store, trial_state.plan.protocol, trial_state.open_arms)
