"""Each arm against the control, by z-test and by re-randomization."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from randomizer.arrays import Floats
from randomizer.designs import Design
from randomizer.endpoints import SOLE, Endpoint
from randomizer.endpoints.scale import Contrast, Observed
from randomizer.errors import RefusedError
from randomizer.inference.contrasts import deviates, margin
from randomizer.inference.statistics import holm
from randomizer.inference.survival import cox
from randomizer.monitoring.rerandomization import rerandomization
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.simulation.history import StratumHistory

RUNS = 10_000
MOST_RUNS = 1_000_000
Interval = tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    """One-sided is for the arm being better. Adjusted p-values are two-sided, by Holm's method."""

    arm: str
    difference: float | None
    """The arm's rate or mean less the control's, weighted over the strata."""
    z: float | None
    """Positive when it favours the arm. For a mean it is Welch's t."""
    p_one_sided: float | None
    p_two_sided: float | None
    p_adjusted: float | None
    rerandomization_p_one_sided: float | None
    rerandomization_p_two_sided: float | None
    rerandomization_p_adjusted: float | None
    difference_interval: Interval | None = None
    degrees_of_freedom: float | None = None
    hazard_ratio: float | None = None
    """The arm's hazard over the control's, by Cox's model."""
    hazard_ratio_interval: Interval | None = None


@dataclass(frozen=True)
class Analysis:
    control: str
    statistic: str
    stratified: bool
    exact: bool
    runs: int
    comparisons: tuple[Comparison, ...]
    notes: tuple[str, ...]
    endpoint: str = SOLE
    label: str | None = None
    """None in a protocol with no [endpoints]."""
    scale: str = "rate"
    """rate, mean or hazard."""
    good: str = ""
    level: float = 0.95
    misdirection: str | None = None


def analyses_of(
    trial: TrialHistory,
    endpoints: Sequence[Endpoint],
    view: View,
    statistic: str = "z",
    runs: int = RUNS,
    level: float = 0.95,
) -> list[Analysis]:
    design, control, found = trial.plan.design, view.reference, []
    _check(design, endpoints, statistic, runs)
    strata = [x for x in zip(*map(trial.histories, endpoints), strict=True) if x[0].patients]
    tails: Sequence[Floats | None] = [None] * len(endpoints)
    exact = False
    if can_rerun := any(histories[0].by_design.any() for histories in strata):
        by_endpoint, exact = rerandomization(design, strata, control, statistic, runs, trial.seed)
        tails = list(by_endpoint)
    notes = _notes(design, [histories[0] for histories in strata], can_rerun)
    for endpoint, theirs in zip(endpoints, tails, strict=True):
        observed = trial.observed(endpoint)
        contrast = endpoint.scale.compare(observed, design.arms, control)
        analysis = Analysis(
            control=view.name(control),
            statistic=statistic,
            stratified=bool(design.settings.stratify_by),
            exact=exact,
            runs=runs if can_rerun and not exact else 0,
            comparisons=tuple(_comparisons(observed, contrast, theirs, view, endpoint, level)),
            notes=tuple(notes),
            endpoint=endpoint.name,
            label=endpoint.title if endpoint.named else None,
            scale=endpoint.scale.name,
            good=endpoint.good,
            level=level,
            misdirection=trial.plan.protocol.misdirection_of_a_trial,
        )
        found.append(analysis)
    return found


def _comparisons(
    observed: Observed,
    contrast: Contrast,
    tails: Floats | None,
    view: View,
    endpoint: Endpoint,
    level: float,
) -> Iterator[Comparison]:
    others = [arm for arm, _ in view.arms if arm != view.reference]
    normal = deviates(contrast)[others, 0]
    two_sided = 2 * ndtr(-np.abs(normal))
    by_z = np.array([contrast.z[others, 0], ndtr(-normal), two_sided, holm(two_sided)])
    by_rerun = np.full((3, len(others)), None)
    if tails is not None:
        both = np.minimum(2 * tails.min(axis=0), 1)[others]
        by_rerun = np.array([tails[0, others], both, holm(both)])
    for place, arm in enumerate(others):
        defined = bool(contrast.defined[arm, 0])
        difference, error, degrees = (
            None if x is None or np.isnan(x[arm, 0]) else float(x[arm, 0])
            for x in (contrast.difference, contrast.error, contrast.degrees)
        )
        interval = None
        if difference is not None and error:
            half, most = margin(error, degrees, level), 1 if degrees is None else math.inf
            interval = (max(difference - half, -most), min(difference + half, most))
        ratios = (
            _hazard_ratio(observed, arm, view.reference, level) if endpoint.scale.censors else ()
        )
        z, one_sided, both_sides, adjusted = by_z[:, place].tolist() if defined else [None] * 4
        rerun_one_sided, rerun_both_sides, rerun_adjusted = by_rerun[:, place].tolist()
        yield Comparison(
            arm=view.name(arm),
            difference=difference,
            z=z,
            p_one_sided=one_sided,
            p_two_sided=both_sides,
            p_adjusted=adjusted,
            rerandomization_p_one_sided=rerun_one_sided,
            rerandomization_p_two_sided=rerun_both_sides,
            rerandomization_p_adjusted=rerun_adjusted,
            difference_interval=interval,
            degrees_of_freedom=degrees if defined else None,
            hazard_ratio=ratios[0] if ratios else None,
            hazard_ratio_interval=(ratios[1], ratios[2]) if ratios else None,
        )


def _hazard_ratio(observed: Observed, arm: int, control: int, level: float) -> Sequence[float]:
    """The ratio, then the ends of its interval; nothing if it is 0 or infinite."""
    pair = observed.known & np.isin(observed.arms, (arm, control))
    treated = observed.arms[pair] == arm
    fit = cox(observed.numbers[pair], observed.events[pair], treated, observed.cells[pair])
    if fit is None:
        return ()
    half = margin(fit[1], None, level)
    return [math.exp(fit[0] + shift) for shift in (0, -half, half)]


def _check(design: Design, endpoints: Sequence[Endpoint], statistic: str, runs: int) -> None:
    if statistic not in ("z", "successes"):
        raise RefusedError(f"Unknown statistic {statistic!r}. Use z or successes.")
    if statistic == "successes" and any(one.scale.name != "rate" for one in endpoints):
        raise RefusedError("This endpoint is not compared by its successes. Use the statistic z.")
    if statistic == "successes" and design.arms > 2:
        raise RefusedError(
            "The count of successes serves for two arms only: with more, a poor third arm makes "
            "an equal one look better than the control. Use the statistic z."
        )
    if not 1 <= runs <= MOST_RUNS:
        raise RefusedError(f"The number of runs must be from 1 to {MOST_RUNS:,}, not {runs}.")


def _notes(design: Design, histories: Sequence[StratumHistory], can_rerun: bool) -> list[str]:
    notes = []
    elsewhere = sum(int((~history.by_design).sum()) for history in histories)
    if elsewhere and not can_rerun:
        notes.append("Re-randomization does not apply: every allocation was made elsewhere.")
    elif elsewhere:
        drawn = sum(history.patients for history in histories) - elsewhere
        notes.append(
            f"The re-randomization test tests only the allocations that this design drew "
            f"({drawn:,}). Those made elsewhere ({elsewhere:,}) keep their arm in every rerun, so "
            "it can miss a difference that they show."
        )
    if can_rerun and design.arms > 2:
        notes.append(
            "The re-randomization test's null hypothesis is that no arm differs from any other."
        )
    if any(history.drops for history in histories):
        notes.append(
            "Patients are compared only with those who were enrolled while the same arms were "
            "open, so a dropped arm is not compared with later controls."
        )
    if excluded := sum(int((~history.analysed).sum()) for history in histories):
        notes.append(
            f"Records flagged as duplicates ({excluded:,}) are left out of the comparison."
        )
    return notes
