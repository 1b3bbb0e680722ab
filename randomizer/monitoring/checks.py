"""The draw check, and the check for drift in the response rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from randomizer.designs import Floats, Ints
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


def drift_check(trial: TrialHistory, timings: Sequence[Timing], view: View) -> DriftCheck:
    """A trend in success over the order of enrolment, within each arm and stratum."""
    design, parts = trial.plan.design, []
    for number, timing in enumerate(timings):
        history, patients = timing.history, trial.strata[number].patients
        used = (history.outcomes >= 0) & history.analysed
        if timing.lags_by_outcome is not None:
            used &= timing.mature  # The newest patients would show only the quick outcomes.
        order = np.array([trial.records[patient].number for patient in patients], dtype=np.intp)
        won = design.is_success[history.outcomes[used]]
        parts.append(
            [order[used], won, history.arms[used], history.arms[used] + number * design.arms]
        )
    order, won, arms, groups = (np.concatenate(part) for part in zip(*parts, strict=True))
    z = trend_z(order.astype(float), won.astype(float), groups)
    later = order > (np.median(order) if len(order) else 0)

    def rates(half: np.ndarray) -> list[float | None]:
        some = [won[half & (arms == arm)] for arm, _ in view.arms]
        return [float(outcomes.mean()) if len(outcomes) else None for outcomes in some]

    p = None if z is None else float(2 * ndtr(-abs(z)))
    return DriftCheck(len(order), z, p, rates(~later), rates(later))
