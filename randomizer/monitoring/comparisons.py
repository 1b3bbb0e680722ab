"""Each arm against the control, by z-test and by re-randomization."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from randomizer.arrays import Floats
from randomizer.designs import Design
from randomizer.endpoints import SOLE, Endpoint
from randomizer.errors import RefusedError
from randomizer.inference.cells import Comparer
from randomizer.inference.contrasts import critical_z, z_of
from randomizer.inference.statistics import holm
from randomizer.monitoring.analysis_set import AnalysisSet
from randomizer.monitoring.effects import (
    Effect,
    Interval,
    Result,
    degrees_of,
    other_effects,
    result_of,
)
from randomizer.monitoring.looks import evidence_of
from randomizer.monitoring.posterior import deciding_reruns, probability_best
from randomizer.monitoring.rerandomization import Rerunner
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

RUNS = 10_000
MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Comparison:
    """By the protocol's test, but for `pooled` and `by_period`.

    One-sided is for the arm being better. Adjusted p-values are two-sided, by Holm's method.
    """

    arm: str
    difference: float | None
    """The arm's rate or mean less the control's, weighted over the cells."""
    z: float | None
    """Positive when it favours the arm. For a mean it is Welch's t."""
    p_one_sided: float | None
    p_two_sided: float | None
    p_adjusted: float | None
    rerandomization_p_one_sided: float | None
    rerandomization_p_two_sided: float | None
    rerandomization_p_adjusted: float | None
    difference_interval: Interval | None
    degrees_of_freedom: float | None
    hazard_ratio: float | None
    """The arm's hazard over the control's, by Cox's model."""
    hazard_ratio_interval: Interval | None
    z_by_period: float | None
    pooled: Result
    by_period: Result
    effects: dict[str, Effect | None] = field(default_factory=dict)
    """By name: those that there are beside the difference."""


@dataclass(frozen=True)
class NonInferiority:
    arm: str
    against: str
    z: float | None
    p_one_sided: float | None
    shown: bool
    """At the protocol's level, if this were the only analysis."""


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
    test: str = "pooled"
    """Or periods."""
    favour: int = 1
    """1 if a larger difference or ratio favours the arm, and −1 if a smaller one does."""
    margin: float | None = None
    non_inferiority: tuple[NonInferiority, ...] = ()
    arms: tuple[str, ...] = ()
    dropped_arms: tuple[str, ...] = ()
    probability_best: list[float] | None = None
    """By arm: the posterior probability of being the best of the open arms."""

    def result(self, comparison: Comparison) -> Result:
        """By the protocol's test."""
        return comparison.by_period if self.test == "periods" else comparison.pooled


def analyses_of(
    trial: TrialHistory,
    endpoints: Sequence[Endpoint],
    view: View,
    statistic: str = "z",
    runs: int = RUNS,
    level: float = 0.95,
) -> list[Analysis]:
    design, protocol, comparer = trial.plan.design, trial.plan.protocol, trial.comparer(view)
    _check(design, endpoints, statistic, runs)
    sets = [trial.analysis_set(endpoint) for endpoint in endpoints]
    tails: Sequence[Floats | None] = [None] * len(endpoints)
    exact, drawn = False, sum(record.probabilities is not None for record in trial.now.records)
    deciding = deciding_reruns(trial)
    reruns = bool(drawn) and not design.settings.external
    if reruns:
        strata = [(history, trial.places(at)) for at, history in enumerate(trial.histories())]
        roll = trial.roll
        if deciding:  # Any rerun may drop an arm at any look, so each look ends a cell.
            sizes = [len(then.records) for then in trial.looks]
            roll = replace(roll, groups=np.searchsorted(sizes, range(len(roll.arms)), "right"))
        compared = [
            (x.scale, roll.observed(comparer, x.numbers, x.events, x.counted)) for x in sets
        ]
        rerunner = Rerunner(design, strata, compared, comparer, statistic, deciding)
        tails, exact = list(rerunner.tails(runs, trial.seed)), rerunner.exact
    found = []
    for patients, theirs in zip(sets, tails, strict=True):
        endpoint = patients.endpoint
        margin = protocol.analysis.margin if endpoint.name == trial.plan.primary.name else None
        analysis = Analysis(
            control=view.name(view.reference),
            statistic=statistic,
            stratified=bool(comparer.factors),
            exact=exact,
            runs=runs if reruns and not exact else 0,
            comparisons=tuple(_comparisons(patients, comparer, theirs, view, z_of(level))),
            notes=(*_rerun_notes(trial, drawn, bool(deciding)), *_notes(trial, patients, comparer)),
            endpoint=endpoint.name,
            label=endpoint.title if endpoint.named else None,
            scale=endpoint.scale.name,
            good=endpoint.good,
            level=level,
            misdirection=protocol.misdirection_of_a_trial,
            test=comparer.test,
            favour=endpoint.scale.favour,
            margin=margin,
            non_inferiority=tuple(_non_inferiority(trial, view)) if margin else (),
            arms=view.names,
            dropped_arms=tuple(map(view.name, trial.standing.dropped)),
            probability_best=probability_best(trial, endpoint, view),
        )
        found.append(analysis)
    return found


def _comparisons(
    patients: AnalysisSet, comparer: Comparer, tails: Floats | None, view: View, reach: float
) -> Iterator[Comparison]:
    scale, others = patients.scale, [arm for arm, _ in view.others]
    contrasts = {one.test: patients.contrast(one) for one in (comparer, comparer.other)}
    results = {
        test: [result_of(scale, contrast, arm, reach) for arm in others]
        for test, contrast in contrasts.items()
    }
    contrast, observed = contrasts[comparer.test], patients.observed(comparer)
    adjusted = holm(np.array([1 if r.z is None else r.p_two_sided for r in results[comparer.test]]))
    by_rerun = np.full((3, len(others)), None)
    if tails is not None:
        both = np.minimum(2 * tails.min(axis=0), 1)[others]
        by_rerun = np.array([tails[0, others], both, holm(both)])
    for place, (arm, name) in enumerate(view.others):
        result, one_sided = results[comparer.test][place], None
        if result.z is not None and result.p_two_sided is not None:
            one_sided = result.p_two_sided / 2 if result.z > 0 else 1 - result.p_two_sided / 2
        rerun_one_sided, rerun_two_sided, rerun_adjusted = by_rerun[:, place].tolist()
        yield Comparison(
            arm=name,
            difference=None if scale.censors else result.estimate,
            difference_interval=None if scale.censors else result.interval,
            hazard_ratio=result.estimate if scale.censors else None,
            hazard_ratio_interval=result.interval if scale.censors else None,
            z=result.z,
            degrees_of_freedom=degrees_of(contrast, arm),
            p_one_sided=one_sided,
            p_two_sided=result.p_two_sided,
            p_adjusted=None if result.z is None else float(adjusted[place]),
            rerandomization_p_one_sided=rerun_one_sided,
            rerandomization_p_two_sided=rerun_two_sided,
            rerandomization_p_adjusted=rerun_adjusted,
            z_by_period=results["periods"][place].z,
            pooled=results["pooled"][place],
            by_period=results["periods"][place],
            effects=other_effects(scale, observed, contrast, arm, view.reference, reach),
        )


def _non_inferiority(trial: TrialHistory, view: View) -> Iterator[NonInferiority]:
    protocol = trial.plan.protocol
    for side in view.sides:
        aim = evidence_of(trial, side, trial.analysis_set(protocol.primary)).aim
        against = side.name(side.reference)
        for arm, name in side.others:
            if np.isnan(z := float(aim[arm, 0])):
                yield NonInferiority(name, against, None, None, False)
            else:
                yield NonInferiority(
                    name, against, z, float(ndtr(-z)), bool(z > critical_z(protocol)[arm, 0])
                )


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


def _rerun_notes(trial: TrialHistory, drawn: int, deciding: bool) -> Iterator[str]:
    elsewhere = len(trial.records) - drawn
    if trial.plan.protocol.design.external:
        yield (
            "Re-randomization does not apply: the probabilities came from the trial's own model, "
            "which cannot be run again here."
        )
        return
    if elsewhere and not drawn:
        yield "Re-randomization does not apply: every allocation was made elsewhere."
    elif elsewhere:
        yield (
            f"The re-randomization test tests only the allocations that this design drew "
            f"({drawn:,}). Those made elsewhere ({elsewhere:,}) keep their arm in every rerun, so "
            "it can miss a difference that they show."
        )
    if drawn and deciding:
        yield "Each rerun drops the arms that its own looks call for, and compares between looks."
    elif drawn and trial.standing.dropped:
        yield (
            "Each rerun drops an arm when the trial did. If an arm was dropped for its results, "
            "that overstates the evidence against it."
        )
    if drawn and trial.plan.design.arms > 2:
        yield "The re-randomization test's null hypothesis is that no arm differs from any other."


def _notes(trial: TrialHistory, patients: AnalysisSet, comparer: Comparer) -> Iterator[str]:
    planned, periods = comparer.planned, comparer.periods
    length = f"{planned // periods:,}" + (
        f" or {planned // periods + 1:,}" if planned % periods else ""
    )
    yield f"A period is a run of {length} consecutive patients."
    if trial.arms_vary:
        yield (
            "Patients are compared only with those who could have had the same arms. So an arm is "
            "not compared with controls to whom it was not open, or was barred."
        )
    elif trial.standing.dropped:
        yield (
            "Patients are compared only with those who were enrolled while the same arms were "
            "open, so a dropped arm is not compared with later controls."
        )
    if alone := uncompared(patients, comparer):
        yield (
            f"Patients who have nobody to be compared with in their stratum or period ({alone:,}) "
            "add nothing to the protocol's test."
        )
    if early := int(patients.early.sum()):
        yield f"Outcomes that are known before they are due ({early:,}) are left out until then."
    if excluded := int((~patients.analysed).sum()):
        yield f"Records flagged as duplicates ({excluded:,}) are left out of the comparison."


def uncompared(patients: AnalysisSet, comparer: Comparer) -> int:
    """How many are in a cell that has no control, or nothing else."""
    cells = patients.observed(comparer).cells[patients.counted, 0]
    is_control = patients.arms[patients.counted] == comparer.control
    shared = np.intersect1d(cells[is_control], cells[~is_control])
    return int((~np.isin(cells, shared)).sum())
