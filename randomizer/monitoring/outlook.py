"""Conditional power: the chance that an arm goes on to show what the trial sets out to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from randomizer.arrays import Floats
from randomizer.errors import ProtocolError
from randomizer.inference.boundaries import NEVER, chance_to_cross
from randomizer.inference.contrasts import against_margin, critical_z, tested
from randomizer.inference.looks import joined_at
from randomizer.monitoring.looks import looks_of
from randomizer.monitoring.pace import pace_of
from randomizer.monitoring.stopping import Guideline
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol import Protocol
from randomizer.scenarios.population import Population


@dataclass(frozen=True)
class Outlook:
    arm: str
    against: str
    under_plan: float | None
    """If the remaining patients do as the protocol plans. None without a plan, or if coded."""
    under_trend: float
    """If the effect is as it has been so far."""


def outlooks_of(trial: TrialHistory, view: View, guideline: Guideline | None) -> Iterator[Outlook]:
    """At any look that is still planned; with no boundaries, in one analysis at the end."""
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    if protocol.decisions:  # It has a predictive probability in its place.
        return
    has_end = not patients.scale.censors or (protocol.monitoring and protocol.monitoring.events)
    if not (has_end and trial.standing.status in ("open", "paused")):
        return
    # An arm that the plan did not foresee voids its figures, but the first arms still have theirs.
    plans = [] if view.coded else [_planned_leads(x) for x in (protocol, trial.first_protocol)]
    leads = next((x for x in plans if x is not None), ())
    for side in view.sides:
        contrast = patients.contrast(trial.comparer(side))
        contrast = against_margin(contrast, patients.scale, protocol.analysis.margin)
        crossed = {name for look in looks_of(trial, side) for name in look.aim_crossed}
        for arm, name in side.others:
            z = float(tested(contrast, side.reference)[arm, 0])
            if math.isnan(z) or name in crossed or arm in trial.standing.dropped:
                continue
            so_far, ahead = _to_come(trial, guideline, arm, name, side.reference)
            if not (ahead and so_far > 0):
                continue
            drifts, (fractions, tops) = [z / math.sqrt(so_far)], zip(*ahead, strict=True)
            if arm < len(leads):
                drifts.append(leads[arm] / (contrast.null_error[arm, 0] * math.sqrt(so_far)))
            trend, *plan = (chance_to_cross(fractions, tops, d, start=so_far, z=z) for d in drifts)
            yield Outlook(name, side.name(side.reference), plan[0] if plan else None, trend)


def _to_come(
    trial: TrialHistory, guideline: Guideline | None, arm: int, name: str, control: int
) -> tuple[float, list[tuple[float, float]]]:
    """An arm's information so far, and that at each look to come with its boundary. An added arm
    has only what has come since it joined."""
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    planned = protocol.planned_information
    ahead = [(float(planned), float(critical_z(protocol)[arm, 0]))]
    if guideline:
        ahead = [(x.responses, x.boundaries_of(name)[0] or NEVER) for x in guideline.planned]
    known = int((patients.counted & patients.events).sum())
    start = joined_at(protocol, arm) * trial.first_protocol.planned_information
    # Outcomes that are missing will never come, so the last look may fall short.
    most = trial.most_information
    later = {min(x, most): top for x, top in ahead}.items()
    so_far, pace = (known - start) / planned, pace_of(trial, arm, control)
    return so_far, [
        (so_far + pace * (x - known) / planned, top) for x, top in later if pace and x > known
    ]


def _planned_leads(protocol: Protocol) -> Floats | None:
    if protocol.planning is None:
        return None
    try:
        truth = Population(protocol, protocol.planning, "planned", protocol.max_patients).primary
    except ProtocolError:  # A plan that is faulty, or silent, must not hold up a report.
        return None
    return truth.leads(protocol.control_index, protocol.analysis.margin)
