"""How each arm's patients did on an endpoint."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.endpoints import Category, Endpoint
from randomizer.inference.contrasts import half_width, z_of
from randomizer.inference.statistics import wilson
from randomizer.inference.survival import kaplan_meier, median_of
from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.effects import Interval
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

_BARS, _TICKS = 14, 6


@dataclass(frozen=True)
class Outcomes:
    """One arm's. A figure that does not apply to the endpoint, or has no data yet, is None."""

    name: str
    counts: dict[str, int]
    responses: int
    successes: int | None = None
    rate: float | None = None
    interval: Interval | None = None
    """Of the rate."""
    mean: float | None = None
    sd: float | None = None
    mean_interval: Interval | None = None
    quartiles: list[float] | None = None
    """From the least value to the greatest."""
    histogram: list[int] | None = None
    events: int | None = None
    median_days: float | None = None
    survival: list[tuple[float, float]] | None = None
    """Kaplan–Meier's share who are free of the event, after each day with one."""
    censored_days: list[float] | None = None
    at_risk: list[int] | None = None


@dataclass(frozen=True)
class EndpointReport:
    name: str
    label: str
    kind: str
    primary: bool
    good: str
    arms: tuple[Outcomes, ...]
    analysis: Analysis
    axis: list[float]
    """The edges of the histograms' bars, or the days at which those at risk are counted."""
    pending: int
    """Patients with nothing recorded yet."""
    early: int
    """Outcomes that are known, but left out until they are due."""


def endpoint_report(
    trial: TrialHistory, endpoint: Endpoint, analysis: Analysis, view: View
) -> EndpointReport:
    patients, arms = trial.analysis_set(endpoint), []
    everyone = patients.numbers[patients.counted]
    axis = {"number": _bar_edges, "time": _ticks}.get(endpoint.kind, lambda _: [])(everyone)
    for arm, name in view.arms:
        theirs = patients.counted & (patients.arms == arm)
        numbers, found = patients.numbers[theirs], Outcomes(name, {}, int(theirs.sum()))
        if isinstance(endpoint, Category):
            records = compress(trial.now.records, theirs)
            seen = Counter(record.outcomes[endpoint.name].outcome for record in records)
            found = _with_counts(found, endpoint, seen, analysis.level)
        if endpoint.scale.name == "mean":
            found = _with_mean(found, numbers, axis, analysis.level)
        if endpoint.scale.censors:
            found = _with_curve(found, numbers, patients.events[theirs], axis)
        arms.append(found)
    return EndpointReport(
        name=endpoint.name,
        label=endpoint.title,
        kind=endpoint.kind,
        primary=endpoint.name == trial.plan.primary.name,
        good=endpoint.good,
        arms=tuple(arms),
        analysis=analysis,
        axis=axis,
        pending=int(patients.pending.sum()),
        early=int(patients.early.sum()),
    )


def _with_counts(arm: Outcomes, endpoint: Category, seen: Counter[str], level: float) -> Outcomes:
    won, total = sum(seen[outcome] for outcome in endpoint.successes), arm.responses
    order = endpoint.ranked if endpoint.utilities else endpoint.outcomes
    return replace(
        arm,
        counts={outcome: seen[outcome] for outcome in order},
        successes=won,
        rate=won / total if total else None,
        interval=wilson(won, total, level),
    )


def _with_mean(arm: Outcomes, numbers: Floats, edges: list[float], level: float) -> Outcomes:
    if edges:
        arm = replace(arm, histogram=np.histogram(numbers, edges)[0].tolist())
    if not len(numbers):
        return arm
    mean, quartiles = float(numbers.mean()), np.quantile(numbers, [0, 0.25, 0.5, 0.75, 1])
    arm = replace(arm, mean=mean, quartiles=quartiles.tolist())
    if len(numbers) < 2:
        return arm
    sd = float(numbers.std(ddof=1)) if np.ptp(numbers) else 0.0
    half = half_width(sd / len(numbers) ** 0.5, len(numbers) - 1, z_of(level))
    return replace(arm, sd=sd, mean_interval=(mean - half, mean + half) if sd else None)


def _with_curve(arm: Outcomes, days: Floats, events: Bools, ticks: list[float]) -> Outcomes:
    steps, free = kaplan_meier(days, events)
    return replace(
        arm,
        events=int(events.sum()),
        median_days=median_of(steps, free),
        survival=list(zip(steps.tolist(), free.tolist(), strict=True)),
        censored_days=np.unique(days[~events]).tolist(),
        at_risk=[int((days >= tick).sum()) for tick in ticks],
    )


def _round_step(span: float, steps: int) -> float:
    """The least of 1, 2 and 5 times a power of ten that covers the span in so many steps."""
    power = 10 ** np.floor(np.log10(span / steps))
    return float(next(m * power for m in (1, 2, 5, 10) if m * power * steps >= span))


def _bar_edges(numbers: Floats) -> list[float]:
    """Whole numbers fall inside bars, so that each bar has room for as many of them."""
    if not len(numbers):
        return []
    step = _round_step(max(np.ptp(numbers), 1e-6 * np.abs(numbers).max()) or 1, _BARS)
    whole = bool((numbers == numbers.round()).all())
    step = max(step, 1) if whole else step
    first, last = (
        np.floor(numbers.min() / step - 1e-9 * (not whole)),
        np.floor(numbers.max() / step + 1e-9),
    )
    return [float(place * step - whole / 2) for place in np.arange(first, last + 2)]


def _ticks(days: Floats) -> list[float]:
    if not len(days):
        return []
    step = _round_step(max(days.max(), 1e-6) if days.max() else 1, _TICKS + 1)
    return [float(place * step) for place in range(int(days.max() / step + 1e-9) + 1)]
