"""The draw check, and the check for drift in the response rates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from randomizer.arrays import Floats, Ints
from randomizer.inference.contrasts import z_of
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
    """The sum of each arm's probabilities."""
    ranges: list[tuple[int, int]]
    """Where a correctly run trial has `drawn` at the report's level, by a normal approximation."""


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


def draw_check(trial: TrialHistory, view: View, level: float) -> DrawCheck:
    drawn = trial.probabilities.any(axis=0)
    arms, chances = trial.roll.arms[drawn], trial.probabilities[:, drawn]
    sums, reach = chances.sum(axis=1), z_of(level) * np.sqrt((chances * (1 - chances)).sum(axis=1))
    low, high = np.clip([sums - reach, sums + reach], 0, len(arms)).round().astype(int).tolist()
    peak, alarm = draws_disagree(arms, chances)
    return DrawCheck(
        allocations=len(arms),
        left_out=len(trial.records) - len(arms),
        evidence=peak,
        alarm_at=ALARM,
        alarm=alarm,
        drawn=[int((arms == arm).sum()) for arm, _ in view.arms],
        expected=[float(sums[arm]) for arm, _ in view.arms],
        ranges=[(low[arm], high[arm]) for arm, _ in view.arms],
    )


def drift_check(trial: TrialHistory, view: View) -> DriftCheck:
    """A trend on the primary endpoint over the order of enrolment, within each arm and stratum."""
    design, endpoint = trial.plan.design, trial.plan.primary
    patients = trial.analysis_set(endpoint)
    used = patients.counted.copy()
    for number, history in enumerate(trial.histories(endpoint)):
        # Where some outcomes come sooner, the newest patients would show only those.
        if not endpoint.scale.censors and (timing := Timing(design, history)).by_outcome:
            used[trial.places(number)] &= timing.mature
    order = np.flatnonzero(used)
    groups = (patients.arms + trial.comparer(view).stratum(trial.roll.levels) * design.arms)[used]
    merit = endpoint.scale.merit(patients.numbers[used], patients.events[used], groups)
    z = trend_z(order.astype(float), merit, groups)
    later = np.arange(len(used)) > (np.median(order) if len(order) else 0)
    halves = (patients.figures(used & half, design.arms) for half in (~later, later))
    p = None if z is None else float(2 * ndtr(-abs(z)))
    return DriftCheck(len(order), z, p, *([half[arm] for arm, _ in view.arms] for half in halves))
