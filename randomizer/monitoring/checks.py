"""The draw check, and the check for drift in the response rates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from randomizer.arrays import Bools, Floats, Ints
from randomizer.inference.draw_check import ALARM, evidence
from randomizer.inference.statistics import trend_z
from randomizer.monitoring.timing import Timing
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View


@dataclass(frozen=True)
class DrawCheck:
    allocations: int
    left_out: int
    """Those made elsewhere."""
    evidence: float
    """The highest that it has been."""
    alarm_at: float
    alarm: bool
    drawn: list[int]
    expected: list[float]


@dataclass(frozen=True)
class DriftCheck:
    responses: int
    z: float | None
    """Positive when later patients do better on the same arm."""
    p: float | None
    earlier_rates: list[float | None]
    """Or means, or the medians of an exponential model."""
    later_rates: list[float | None]


def draws_disagree(arms: Ints, probabilities: Floats) -> tuple[float, bool]:
    peak = float(evidence(arms, probabilities).max(initial=1))
    return peak, peak >= ALARM


def draw_check(trial: TrialHistory, view: View) -> DrawCheck:
    names = trial.plan.protocol.arms
    records = [record for record in trial.records.values() if record.probabilities]
    arms = np.array([names.index(record.arm) for record in records], dtype=np.intp)
    chances = np.array([record.probabilities for record in records]).reshape(-1, len(names)).T
    peak, alarm = draws_disagree(arms, chances)
    return DrawCheck(
        allocations=len(records),
        left_out=len(trial.records) - len(records),
        evidence=peak,
        alarm_at=ALARM,
        alarm=alarm,
        drawn=[int((arms == arm).sum()) for arm, _ in view.arms],
        expected=[float(chances[arm].sum()) for arm, _ in view.arms],
    )


def drift_check(trial: TrialHistory, view: View) -> DriftCheck:
    """A trend on the primary endpoint over the order of enrolment, within each arm and stratum."""
    design, endpoint, used = (
        trial.plan.design,
        trial.plan.primary,
        np.zeros(len(trial.records), bool),
    )
    for number, history in enumerate(trial.histories(endpoint)):
        timing = Timing(design, history)
        # Where some outcomes come sooner, the newest patients would show only those.
        kept = timing.mature | (not timing.by_outcome) | endpoint.scale.censors
        used[[trial.records[patient].number - 1 for patient in trial.strata[number].patients]] = (
            kept
        )
    observed = trial.observed(endpoint)
    used &= observed.known[:, 0]
    order, numbers, events = (
        np.flatnonzero(used),
        observed.numbers[used, 0],
        observed.events[used, 0],
    )
    groups = (observed.arms + observed.cells % len(trial.plan.strata) * design.arms)[used, 0]
    z = trend_z(order.astype(float), endpoint.scale.merit(numbers, events, groups), groups)
    later = np.arange(len(used)) > (np.median(order) if len(order) else 0)

    def figures(half: Bools) -> list[float | None]:
        some = replace(observed, known=(used & half)[:, None], cells=0 * observed.cells)
        found, defined = endpoint.scale.figure(endpoint.scale.moments_by_cell(some, design.arms))
        return [float(found[arm, 0, 0]) if defined[arm, 0, 0] else None for arm, _ in view.arms]

    p = None if z is None else float(2 * ndtr(-abs(z)))
    return DriftCheck(len(order), z, p, figures(~later), figures(later))
