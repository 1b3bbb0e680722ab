"""Conditional power: the chance that an arm goes on to show what the trial sets out to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats, Ints, ratio
from randomizer.errors import ProtocolError
from randomizer.inference.boundaries import NEVER, chance_to_cross
from randomizer.inference.contrasts import against_margin, critical_z, tested
from randomizer.inference.looks import joined_at
from randomizer.monitoring.looks import looks_of
from randomizer.monitoring.stopping import Guideline
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol import Protocol
from randomizer.scenarios.population import Population

_FEW = 10
"""Fewer patients than this say little of an arm's share."""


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
    leads = None if view.coded else _planned_leads(protocol)
    for side in view.sides:
        contrast = patients.contrast(trial.comparer(side))
        contrast = against_margin(contrast, patients.scale, protocol.analysis.margin)
        for arm, name in side.others:
            z = float(tested(contrast, side.reference)[arm, 0])
            crossed = any(name in look.aim_crossed for look in looks_of(trial, side))
            so_far, ahead = _to_come(trial, guideline, arm, name, side.reference)
            if (
                math.isnan(z)
                or crossed
                or arm in trial.standing.dropped
                or not (ahead and so_far > 0)
            ):
                continue
            drifts, (fractions, tops) = [z / math.sqrt(so_far)], zip(*ahead, strict=True)
            if leads is not None:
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
    # Outcomes that are missing will never come, so the last look may fall short.
    room = max(protocol.max_patients - trial.standing.patients, 0)
    most = math.inf if patients.scale.censors else (patients.known | patients.pending).sum() + room
    known = int((patients.counted & patients.events).sum())
    start = joined_at(protocol, arm) * trial.first_protocol.planned_information
    later = {min(x, most): top for x, top in ahead}.items()
    so_far, pace = (known - start) / planned, _pace(trial, arm, control)
    return so_far, [
        (so_far + pace * (x - known) / planned, top) for x, top in later if pace and x > known
    ]


def _pace(trial: TrialHistory, arm: int, control: int) -> float:
    """What a response to come tells of a pair of arms, over what one so far has. It rises when
    other arms are dropped, and falls when they are added."""
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    if not (trial.standing.dropped or protocol.added):
        return 1.0
    after = [0] * protocol.first_arms + [added.after for added in protocol.added]
    on = (patients.arms == np.arange(len(after))[:, None]) & patients.analysed
    has_come = patients.known if patients.scale.censors else patients.counted
    awaited = patients.pending | patients.early | (patients.known & ~patients.events)
    past, to_come = ((on & x)[:, after[arm] :].sum(axis=1) for x in (has_come, awaited))
    room = max(protocol.max_patients - trial.standing.patients, 0)
    to_come = to_come + room * _shares(trial, on[:, max(after) :].sum(axis=1))
    so_far = _worth(past, arm, control)
    return _worth(to_come, arm, control) / so_far if so_far else 0.0


def _shares(trial: TrialHistory, lately: Ints) -> Floats:
    """Of the patients to come, from each arm's since the last one joined."""
    protocol, remain = trial.plan.protocol, trial.now.open_arms(len(lately))[:, 0]
    is_control = np.arange(len(lately)) == protocol.control_index
    fixed = protocol.design.fixed_share(int(remain.sum()) - 1) * (is_control & remain)
    weights = np.maximum(lately, _FEW) * (remain & (fixed == 0))
    return np.asarray(fixed + (1 - fixed.sum()) * weights / weights.sum())


def _worth(patients: Floats, arm: int, control: int) -> float:
    """The information on two arms' difference, per patient of any arm."""
    ours, theirs = patients[arm], patients[control]
    return float(ratio(ours * theirs, (ours + theirs) * patients.sum()))


def _planned_leads(protocol: Protocol) -> Floats | None:
    if protocol.planning is None:
        return None
    try:
        truth = Population(protocol, protocol.planning, "planned", protocol.max_patients).primary
    except ProtocolError:  # A plan that is faulty, or silent, must not hold up a report.
        return None
    return truth.leads(protocol.control_index, protocol.analysis.margin)
