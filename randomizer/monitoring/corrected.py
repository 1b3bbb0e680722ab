"""The corrected band: the design's expansion over a stratum's own patients, in their own order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from randomizer.designs import Floats, Ints
from randomizer.monitoring.timing import Timing
from randomizer.theory.expansion import Shares, expand
from randomizer.theory.schedule import Schedule, step_ends, timing_from


def fitted_shares(timing: Timing, results: Floats, sizes: Sequence[int]) -> dict[int, list[Shares]]:
    """At the rates that the (C, K) responses estimate. By size: of the patients, then any urn."""
    design, schedule = timing.design, _schedule(timing, timing.rates(results), sizes)
    found = expand(design, schedule, sizes).shares
    # The fitted variance is that given U, so the centre is the mean given U. Counted with the half
    # outcome that an estimate adds, U is 0 unless outcomes are missing or some come sooner.
    starts = np.append(0, schedule.ends[:-1])
    patients = np.add.reduceat(np.eye(design.arms)[timing.history.arms], starts)
    surprise = results - sum(n * schedule.responding(step) for step, n in enumerate(patients))
    added = (0.5 / design.covariate_levels) - design.estimates(results) * design.outcomes / 2
    return {
        size: [
            _given(allocation, surprise + added),
            *(_urn_given(one, surprise, size) for one in urn),
        ]
        for size, (allocation, *urn) in found.items()
    }


def _given(shares: Shares, surprise: Floats) -> Shares:
    return replace(shares, mean=np.clip(shares.mean + shares.by_surprise @ surprise.ravel(), 0, 1))


def _urn_given(urn: Shares, surprise: Floats, patients: int) -> Shares:
    """The responses can all but fix an urn, and its band is then less than a ball wide. So it takes
    them as they are, and allows a quarter of a ball for the terms that the expansion drops."""
    fitted_sd = np.hypot(urn.fitted_sd, (urn.sd > 1e-6) / (4 * patients))
    return replace(_given(urn, surprise), fitted_sd=fitted_sd)


def planned_shares(timing: Timing, rates: Floats, sizes: Sequence[int]) -> dict[int, list[Shares]]:
    """The same at given rates, (levels, M, K)."""
    return expand(timing.design, _schedule(timing, rates, sizes), sizes).shares


def _schedule(timing: Timing, rates: Floats, sizes: Sequence[int]) -> Schedule:
    design, history = timing.design, timing.history
    ends = step_ends(design, history.patients, [*sizes, *(at for at, _ in history.drops)])
    starts = np.append(0, ends[:-1])

    def by_step(by_patient: Floats) -> Floats:
        return np.add.reduceat(by_patient, starts, axis=0)

    given = np.eye(design.arms)[history.arms] * ~history.by_design[:, None]
    level = design.result(np.zeros_like(history.arms), history.levels) // design.outcomes
    mix = by_step(np.eye(len(rates))[level]) / (ends - starts)[:, None]
    results = mix[:, :, None, None] * rates * (1 - timing.missing_rates)
    if timing.lags_by_outcome is None:
        recorded = _as_recorded(timing, starts, ends)
    else:
        feeding = by_step(history.feeds.astype(float)) / (ends - starts)
        recorded = feeding[:, None, None] * _by_outcome(timing, timing.lags_by_outcome, ends)
    results = results.reshape(len(ends), design.results, design.arms)
    return Schedule(ends, by_step(given), results, recorded, history.drops)


def _as_recorded(timing: Timing, starts: Ints, ends: Ints) -> Floats:
    """Each response comes when that patient's real one did."""
    sizes, steps = ends - starts, len(ends)
    recorded = np.zeros((steps, steps + 1))  # The last column is for those still to come.
    np.add.at(recorded, (np.repeat(np.arange(steps), sizes), ends.searchsorted(timing.due)), 1)
    return (recorded[:, :-1] / sizes[:, None])[..., None]


def _by_outcome(timing: Timing, lags: Ints, ends: Ints) -> Floats:
    """Each outcome has delays of its own. Follow-up may go on after the last patient."""
    middles = (np.append(0, ends[:-1]) + 1 + ends) / 2
    ages = np.append(ends[:-1], ends[-1] + timing.horizon) - middles[:, None]
    return timing_from(np.stack([row.searchsorted(ages, "right") / len(row) for row in lags], -1))
