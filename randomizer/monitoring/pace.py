"""How fast two arms' comparison will gain information, once the trial's arms have changed."""

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, ratio
from randomizer.monitoring.trial_history import TrialHistory

_FEW = 10
"""Fewer patients than this say little of an arm's share."""


def pace_of(trial: TrialHistory, arm: int, control: int) -> float:
    """What a response to come tells of the pair, over what one has since the arm joined. It rises
    when other arms are dropped or this one reopens, and falls when others are added."""
    protocol, patients = trial.plan.protocol, trial.analysis_set(trial.plan.primary)
    if not (trial.standing.dropped or protocol.added or trial.has_suspended):
        return 1.0
    after = [0] * protocol.first_arms + [added.after for added in protocol.added]
    joined = np.arange(len(patients.arms)) >= np.array(after)[:, None]
    was_open, pair = joined & _not_suspended(trial), [arm, control]
    on = (patients.arms == np.arange(len(after))[:, None]) & patients.analysed
    together = on[pair] & was_open[pair].all(axis=0)
    remain = trial.now.open_arms(len(after))[:, 0]
    future = trial.room * _shares(trial, remain, (on & was_open[remain].all(axis=0)).sum(axis=1))
    has_come = (patients.counted & joined[arm]).astype(int)
    awaited = (patients.pending | patients.early | (patients.known & ~patients.events)).astype(int)
    so_far = _worth(together @ has_come, has_come.sum())
    to_come = _worth(together @ awaited + future[pair], awaited.sum() + trial.room)
    return to_come / so_far if so_far else 0.0


def _not_suspended(trial: TrialHistory) -> Bools:
    """(K, n). A bar does not count, since the patients to come will have it too."""
    protocol = trial.plan.protocol
    out = ({*x.excluded, *protocol.barred_for(x.factors, x.answers)} for x in trial.now.records)
    barred = np.array([[arm in theirs for arm in protocol.arms] for theirs in out], dtype=bool)
    return np.asarray(trial.roll.could_have | barred.reshape(-1, len(protocol.arms)).T)


def _shares(trial: TrialHistory, remain: Bools, patients: Ints) -> Floats:
    """Of the patients to come, from each arm's while all that remain were open."""
    protocol = trial.plan.protocol
    is_control = np.arange(len(remain)) == protocol.control_index
    fixed = protocol.design.fixed_share(int(remain.sum()) - 1) * (is_control & remain)
    weights = np.maximum(patients, _FEW) * (remain & (fixed == 0))
    return np.asarray(fixed + (1 - fixed.sum()) * weights / weights.sum())


def _worth(pair: Floats, of_all: int) -> float:
    """The information on two arms' difference, per patient of any arm."""
    return float(ratio(pair.prod(), pair.sum() * of_all))
