"""Findings of a formal look that its data, as they have been corrected since, no longer give."""

from collections.abc import Iterator
from dataclasses import replace

from randomizer.monitoring.analysis_set import AnalysisSet, Snapshot
from randomizer.monitoring.looks import crossed_for_aim, looks_of
from randomizer.monitoring.posterior import findings_at
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.trial.patients import Allocation


def corrected_since_a_look(trial: TrialHistory, view: View) -> Iterator[str]:
    """The look stands as it was recorded, but a board must not act on it unawares."""
    for number, then in enumerate(trial.looks):
        records = [_corrected(*pair) for pair in zip(then.records, trial.now.records, strict=False)]
        if records == list(then.records):
            continue
        sets = [
            AnalysisSet(trial.plan.primary, one, trial.roll)
            for one in (then, replace(then, records=records))
        ]
        lost = {x for side in view.sides for x in _lost(trial, side, number, then, *sets)}
        if lost:
            yield (
                f"Data have been corrected since look {number + 1}. With them, that look would not "
                f"have found what it did for {', '.join(x for x in view.names if x in lost)}."
            )


def _corrected(then: Allocation, now: Allocation) -> Allocation:
    """Follow-up that has only grown longer is no correction."""
    later, name = now.responses[len(then.responses) :], then.endpoint
    if name in then.outcomes and any(x.correction and x.endpoint == name for x in later):
        return now
    return then if then.analysed == now.analysed else replace(then, flags=now.flags)


def _lost(
    trial: TrialHistory, view: View, number: int, then: Snapshot, old: AnalysisSet, new: AnalysisSet
) -> set[str]:
    if trial.plan.protocol.decisions:
        before, after = (findings_at(trial, then, view, x).met[:, 0] for x in (old, new))
        return {name for arm, name in view.arms if 0 <= before[arm] != after[arm]}
    look = looks_of(trial, view)[number]
    return set(look.aim_crossed) - crossed_for_aim(trial, view, look, new)
