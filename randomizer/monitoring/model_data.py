"""A live trial's patients, as its own model takes them."""

import numpy as np

from randomizer.inference.tidy import Columns, Values, tidy
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import named


def model_data(trial: TrialHistory) -> Columns:
    """Records that are flagged as duplicates are left out, as they are from every comparison."""
    protocol, roll = trial.plan.protocol, trial.roll
    records = [record for record in trial.now.records if record.analysed]
    at, values = np.array([record.number - 1 for record in records], np.intp), {}
    for name, endpoint in protocol.by_name.items():
        one = trial.analysis_set(endpoint)
        outcomes = [value.outcome if (value := x.outcomes.get(name)) else None for x in records]
        values[name] = Values(
            one.numbers[at], one.events[at], one.known[at], one.pending[at], outcomes
        )
    first: Columns = {
        "number": (at + 1).tolist(),
        "patient": [record.patient for record in records],
        "date": [record.day for record in records],
        "origin": [record.origin for record in records],
        "flags": [" ".join(record.flags) or None for record in records],
        "as_of": [trial.last.receipt] * len(records),
        "period": (trial.comparer(named(protocol)).period(at) + 1).tolist(),
    }
    chances = trial.probabilities[:, at]
    chances[:, ~chances.any(axis=0)] = np.nan
    columns = tidy(
        protocol, first, roll.arms[at], roll.levels[:, at], values, roll.allowed[:, at], chances
    )
    true = {f"true_{name}": [x.true_factors[name] for x in records] for name in protocol.factors}
    return columns | {name: cells for name, cells in true.items() if name not in columns}
