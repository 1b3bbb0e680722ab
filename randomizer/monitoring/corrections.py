"""What a look or a meeting would have found differently, with the corrections made since."""

from collections.abc import Iterator
from dataclasses import replace

from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.harm import harm_tests
from randomizer.monitoring.looks import Look, evidence_of, looks_of
from randomizer.monitoring.posterior import thresholds_met
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.trial.patients import Allocation

_Finding = tuple[str, str]
"""An arm, and what was found for it."""


def changed_by_corrections(trial: TrialHistory, view: View, safety: Safety | None) -> Iterator[str]:
    """A finding stands as it was recorded, but a board must not act on it unawares."""
    for number, then in [*enumerate(trial.looks), *((None, then) for then in trial.meetings)]:
        records = [_corrected(*pair) for pair in zip(then.records, trial.now.records, strict=False)]
        if records == list(then.records):
            continue
        before, after = (
            {x for side in view.sides for x in _findings(trial, side, number, one, safety)}
            for one in (then, replace(then, records=records, corrected=True))
        )
        when = f"the meeting on {then.day}" if number is None else f"look {number + 1}"
        for how, some in (("not", before - after), ("also", after - before)):
            if found := view.in_words(some):
                yield (
                    f"Data have been corrected since {when}. With them, it would {how} have found "
                    f"{found}."
                )


def _corrected(then: Allocation, now: Allocation) -> Allocation:
    """Follow-up that has only grown longer is no correction."""
    later = now.responses[len(then.responses) :]
    if names := {x.endpoint for x in later if x.correction and x.endpoint in then.outcomes}:
        outcomes = {name: value for name, value in then.outcomes.items() if name not in names}
        outcomes |= {name: value for name, value in now.outcomes.items() if name in names}
        then = replace(then, outcomes=outcomes)
    return then if then.analysed == now.analysed else replace(then, flags=now.flags)


def _findings(
    trial: TrialHistory, view: View, look: int | None, then: Snapshot, safety: Safety | None
) -> Iterator[_Finding]:
    """`look` is its place among the formal ones, or None for a meeting of the board."""
    for test in harm_tests(trial, view, then, safety):
        yield from ((arm, f"harm on {test.on}") for arm, z in test.z.items() if z <= test.threshold)
    if look is not None and trial.plan.protocol.decisions:
        yield from thresholds_met(trial, then, view)
    elif look is not None:
        yield from _crossings(trial, view, looks_of(trial, view)[look], then)


def _crossings(trial: TrialHistory, view: View, look: Look, then: Snapshot) -> Iterator[_Finding]:
    z, aim = evidence_of(trial, view, trial.analysis_set(trial.plan.primary, then))
    for arm, name in view.others:
        top, low = look.boundaries_of(name)
        if top is not None and z[arm, 0] >= top:
            yield name, "benefit"
        if top is not None and aim[arm, 0] >= top and trial.plan.protocol.analysis.margin:
            yield name, "non-inferiority"
        if low is not None and aim[arm, 0] <= low and then.open_arms(len(view.arms))[arm, 0]:
            yield name, "futility"
