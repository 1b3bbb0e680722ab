"""Conditional power: the chance that an arm goes on to show what the trial sets out to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from randomizer.arrays import Floats
from randomizer.errors import ProtocolError
from randomizer.inference.boundaries import NEVER, chance_to_cross
from randomizer.inference.contrasts import against_margin, critical_z, tested
from randomizer.monitoring.looks import looks_of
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
    planned = protocol.planned_information
    so_far = int((patients.counted & patients.events).sum()) / planned
    ahead = [(1.0, critical_z(protocol))]
    if guideline:
        ahead = [(look.responses / planned, look.boundary or NEVER) for look in guideline.planned]
    # Outcomes that are missing will never come, so the last look may fall short.
    room = max(protocol.max_patients - trial.standing.patients, 0)
    most = (
        math.inf
        if patients.scale.censors
        else ((patients.known | patients.pending).sum() + room) / planned
    )
    ahead = [pair for pair in {min(x, most): top for x, top in ahead}.items() if pair[0] > so_far]
    has_end = not patients.scale.censors or (protocol.monitoring and protocol.monitoring.events)
    if not (ahead and has_end and trial.standing.status in ("open", "paused")):
        return
    fractions, tops = zip(*ahead, strict=True)
    leads = None if view.coded else _planned_leads(protocol)
    for side in view.sides:
        contrast = patients.contrast(trial.comparer(side))
        contrast = against_margin(contrast, patients.scale, protocol.analysis.margin)
        for arm, name in side.others:
            z = float(tested(contrast, side.reference)[arm, 0])
            crossed = any(name in look.aim_crossed for look in looks_of(trial, side))
            if math.isnan(z) or crossed or arm in trial.standing.dropped:
                continue
            drifts = [z / math.sqrt(so_far)]
            if leads is not None:
                drifts.append(leads[arm] / (contrast.null_error[arm, 0] * math.sqrt(so_far)))
            trend, *plan = (chance_to_cross(fractions, tops, d, start=so_far, z=z) for d in drifts)
            yield Outlook(name, side.name(side.reference), plan[0] if plan else None, trend)


def _planned_leads(protocol: Protocol) -> Floats | None:
    if protocol.planning is None:
        return None
    try:
        truth = Population(protocol, protocol.planning, "planned", protocol.max_patients).primary
    except ProtocolError:  # A plan that is faulty, or silent, must not hold up a report.
        return None
    return truth.leads(protocol.control_index, protocol.analysis.margin)
