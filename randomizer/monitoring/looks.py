"""The formal looks so far, and those still planned, against their boundaries."""

from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import cast

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.inference.boundaries import NEVER
from randomizer.inference.looks import Evidence, Looks
from randomizer.ledger.events import Looked
from randomizer.monitoring.analysis_set import AnalysisSet
from randomizer.monitoring.effects import Result, repeated_result
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol.analysis import Monitoring

_A_MOMENT_ON = 1.0001
"""A final look may have the data of the one before. It is taken to have this much more."""


@dataclass(frozen=True)
class Look:
    """Each mapping is by arm, and lacks the arms that had no test."""

    responses: int
    information: float
    boundary: float | None
    """None if it has no error to spend."""
    futility_boundary: float | None
    entry: int | None = None
    """None for a look that is only planned."""
    at: str | None = None
    day: str | None = None
    z: dict[str, float] = field(default_factory=dict)
    crossed: tuple[str, ...] = ()
    mirrored: tuple[str, ...] = ()
    """The arms that are as far below the reference as the boundary is above it."""
    aim_z: dict[str, float] = field(default_factory=dict)
    """Against the margin of non-inferiority; the same as `z` if there is none."""
    aim_crossed: tuple[str, ...] = ()
    futile: tuple[str, ...] = ()
    other_z: dict[str, float] = field(default_factory=dict)
    """`aim_z` by the test that the protocol does not name."""
    results: dict[str, Result] = field(default_factory=dict)
    """With intervals that allow for the looks."""
    own_boundaries: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """For each arm that was added: for benefit, and for futility."""

    def boundaries_of(self, arm: str) -> tuple[float | None, float | None]:
        return self.own_boundaries.get(arm, (self.boundary, self.futility_boundary))


def looks_of(trial: TrialHistory, view: View) -> tuple[Look, ...]:
    """Those taken, then those planned."""
    protocol = trial.plan.protocol
    if protocol.monitoring is None:
        return ()
    points = _points(trial, protocol.monitoring)
    unit = trial.first_protocol.planned_information
    each = (responses / unit for responses, _ in points)
    information = tuple(accumulate(each, lambda old, new: new if new > old else old * _A_MOMENT_ON))
    plan = Looks(protocol, information, tuple(fraction for _, fraction in points))

    def edges(look: int, arm: int) -> tuple[float | None, float | None]:
        lows = plan.lows_at(look, _used(trial, look))
        top, low = float(plan.tops[look, arm]), float(lows[arm, 0])
        return top if top < NEVER else None, low if low > -NEVER else None

    added = [(arm, name) for arm, name in view.arms if arm >= protocol.first_arms]
    looks = [
        Look(*point, *edges(n, 0), own_boundaries={name: edges(n, arm) for arm, name in added})
        for n, point in enumerate(points)
    ]
    for number in range(len(trial.looks)):
        looks[number] = _as_taken(looks[number], number, plan, trial, view)
    return tuple(looks)


def evidence_of(trial: TrialHistory, view: View, patients: AnalysisSet) -> Evidence:
    """By the protocol's test."""
    contrast = patients.contrast(trial.comparer(view))
    return Evidence.of(trial.plan.protocol, contrast, view.reference)


def _used(trial: TrialHistory, look: int) -> float:
    """The share of a look's known outcomes that are in its z. For a planned one, all."""
    if look >= len(trial.looks):
        return 1.0
    patients = trial.analysis_set(trial.plan.primary, trial.looks[look])
    return float(patients.counted.sum() / patients.known.sum())


def _points(trial: TrialHistory, monitoring: Monitoring) -> list[tuple[int, float]]:
    """Each look's responses, and the fraction of the information that it spends error for."""
    taken = [cast(Looked, then.entry.event) for then in trial.looks]
    points = [(x.responses, 1.0 if x.final else min(x.responses / x.planned, 1)) for x in taken]
    for fraction in monitoring.to_come(points[-1][1] if points else 0):
        responses = round(fraction * trial.plan.protocol.planned_information)
        if responses > (points[-1][0] if points else 0):
            points.append((responses, fraction))
    return points


def _as_taken(look: Look, number: int, plan: Looks, trial: TrialHistory, view: View) -> Look:
    protocol, then, comparer = trial.plan.protocol, trial.looks[number], trial.comparer(view)
    patients = trial.analysis_set(protocol.primary, then)
    contrast, by_other = patients.contrast(comparer), patients.contrast(comparer.other)
    evidence = Evidence.of(protocol, contrast, view.reference)
    crossings = plan.crossings(number, evidence, _used(trial, number))
    top = plan.tops[number, :, None]

    def by_arm(z: Floats) -> dict[str, float]:
        return {name: float(z[arm, 0]) for arm, name in view.others if not np.isnan(z[arm, 0])}

    def those(mask: Bools) -> tuple[str, ...]:
        return tuple(name for arm, name in view.others if mask[arm, 0])

    still_open = then.open_arms(comparer.arms)
    return replace(
        look,
        entry=then.entry.number,
        at=then.entry.at,
        day=then.day,
        z=by_arm(evidence.z),
        crossed=those(crossings.benefit),
        mirrored=those((evidence.z <= -top) & (top < NEVER)),
        aim_z=by_arm(evidence.aim),
        aim_crossed=those(crossings.aim),
        futile=those(crossings.futility & still_open),
        other_z=by_arm(Evidence.of(protocol, by_other, view.reference).aim),
        results={
            name: repeated_result(patients.scale, contrast, arm, float(top[arm, 0]))
            for arm, name in view.others
            if contrast.defined[arm, 0] and top[arm, 0] < NEVER
        },
    )
