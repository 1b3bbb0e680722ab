"""The corrected band: the design's expansion over a stratum's own patients, in their own order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints.stand_in import StandIn
from randomizer.monitoring.follow_up import comes_in_pieces
from randomizer.monitoring.own_patients import own_values
from randomizer.monitoring.timing import Timing
from randomizer.theory.expansion import Shares, expand
from randomizer.theory.schedule import Schedule, step_ends, timing_from


def why_not_corrected(timing: Timing) -> str | None:
    if reason := timing.design.why_not_smooth:
        return f"This rule has no corrected band. {reason}"
    if timing.history.arms_vary or timing.design.added:
        return (
            "There is no corrected band: an arm was added or reopened, or barred to some patients."
        )
    if timing.design.settings.adaptive and not timing.is_category:
        if comes_in_pieces(timing):
            return "There is no corrected band: short times reach the rule first, or in pieces."
        if timing.by_outcome:
            return "There is no corrected band: how soon a value is known depends on its size."
    return None


class Fit(NamedTuple):
    """The responses so far, as a category."""

    design: Design
    rates: Floats
    """(levels, M, K)."""
    counts: Floats
    """(C, K)."""


def fit_of(timing: Timing, results: Floats, patients: int) -> Fit:
    """At so many patients, when the rule's summary was the (C, K) `results`."""
    if timing.is_category:
        return Fit(timing.design, timing.rates(results), results)
    counted, sample, _ = own_values(timing, patients)
    stand_in = StandIn(timing.history.scale, sample)
    design = Design(timing.design.trial, stand_in.summary)
    return Fit(design, stand_in.counts(sample)[None], stand_in.counts(counted))


def fitted_shares(timing: Timing, results: Floats, sizes: Sequence[int]) -> dict[int, list[Shares]]:
    """At the rates that the responses estimate. By size: of the patients, then of any urn."""
    design, rates, counts = fit_of(timing, results, timing.history.patients)
    schedule = _schedule(timing, design, rates, sizes)
    found = expand(design, schedule, sizes).shares
    # The fitted variance is that given U, so the centre is the mean given U. A category's U is
    # counted with the half outcome that each estimate adds.
    starts = np.append(0, schedule.ends[:-1])
    patients = np.add.reduceat(np.eye(design.arms)[timing.history.arms], starts)
    surprise = counts - sum(n * schedule.responding(step) for step, n in enumerate(patients))
    halves = 0.5 / design.covariate_levels - design.summary.estimates(counts) * design.outcomes / 2
    added = halves * timing.is_category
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


def planned_shares(
    timing: Timing, rates: Floats, sizes: Sequence[int], design: Design | None = None
) -> dict[int, list[Shares]]:
    """The same at given rates, (levels, M, K), of the category that `design` has."""
    design = design or timing.design
    return expand(design, _schedule(timing, design, rates, sizes), sizes).shares


def _schedule(timing: Timing, design: Design, rates: Floats, sizes: Sequence[int]) -> Schedule:
    history = timing.history
    ends = step_ends(design, history.patients, [*sizes, *(at for at, _ in history.drops)])
    starts = np.append(0, ends[:-1])

    def by_step(by_patient: Floats) -> Floats:
        return np.add.reduceat(by_patient, starts, axis=0)

    given = np.eye(design.arms)[history.arms] * ~history.by_design[:, None]
    level = design.result(np.zeros_like(history.arms), history.levels) // design.outcomes
    mix = by_step(np.eye(len(rates))[level]) / (ends - starts)[:, None]
    results = mix[:, :, None, None] * rates * (1 - timing.missing_rates)
    if timing.lags is None or (timing.by_outcome and not timing.is_category):
        recorded = _as_recorded(timing, starts, ends)
    else:
        feeding = by_step(history.feeds.astype(float)) / (ends - starts)
        recorded = feeding[:, None, None, None] * _by_lags(timing, timing.lags, ends)
    results = results.reshape(len(ends), design.results, design.arms)
    return Schedule(ends, by_step(given), results, recorded, history.drops)


def _as_recorded(timing: Timing, starts: Ints, ends: Ints) -> Floats:
    """Each response comes when that patient's real one did."""
    sizes, steps = ends - starts, len(ends)
    recorded = np.zeros((steps, steps + 1))  # The last column is for those still to come.
    np.add.at(recorded, (np.repeat(np.arange(steps), sizes), ends.searchsorted(timing.due)), 1)
    return (recorded[:, :-1] / sizes[:, None])[..., None, None]


def _by_lags(timing: Timing, lags: Ints, ends: Ints) -> Floats:
    """Each outcome or arm has delays of its own. Follow-up may go on after the last patient."""
    middles = (np.append(0, ends[:-1]) + 1 + ends) / 2
    ages = np.append(ends[:-1], ends[-1] + timing.horizon) - middles[:, None]
    rows = lags.reshape(-1, lags.shape[-1])
    recorded = np.stack([row.searchsorted(ages, "right") / len(row) for row in rows], -1)
    return timing_from(recorded.reshape(*ages.shape, *lags.shape[:2]))
