"""Each arm's posterior, and what the looks found in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from randomizer.arrays import Floats
from randomizer.endpoints import Endpoint
from randomizer.inference.cells import Comparer
from randomizer.inference.decisions import (
    KINDS,
    NOTHING,
    Findings,
    PosteriorLook,
    chance_best_among,
)
from randomizer.inference.grouped import Grouped
from randomizer.ledger.events import Looked
from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.effects import Interval
from randomizer.monitoring.rerandomization import Deciding
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol.decisions import Decisions
from randomizer.trial.looks import LookSchedule

_POINTS = 121


@dataclass(frozen=True)
class ArmPosterior:
    """Of its rate, mean or median. None stands for too few values, or for no such chance."""

    name: str
    median: float | None
    interval: Interval | None
    density: list[float] | None
    """At each point of the report's `axis`."""
    chance: float | None
    """At the cut-off: of being the best of the open arms, or of beating the control."""
    predictive: float | None
    """Of superiority at the last look."""


@dataclass(frozen=True)
class DecisionLook:
    """Each mapping is by arm, and lacks those to which it does not apply."""

    number: int
    entry: int
    day: str
    responses: int
    against: str | None
    """The control, or None among all arms."""
    thresholds: dict[str, float]
    chances: dict[str, float]
    probabilities: dict[str, dict[str, float]]
    """By threshold, and then by arm: what was set against it."""
    met: dict[str, str]
    winner: str | None
    ending: str | None


@dataclass(frozen=True)
class PosteriorReport:
    against: str
    measure: str
    arms: tuple[ArmPosterior, ...]
    axis: list[float]
    looks: tuple[DecisionLook, ...]
    """If arms are set against a control that the report hides: with each as the control."""
    planned: dict[int, dict[str, float]]
    """Each planned look's thresholds, by its responses."""
    schedule: LookSchedule
    weighed: int | None = None
    """Among all arms, if some are left out: the responses or events behind the chances."""


def probability_best(trial: TrialHistory, endpoint: Endpoint, view: View) -> list[float] | None:
    """Among the open arms; any other has 0. None while an arm has too few values."""
    is_open, prior = trial.now.open_arms(len(view.arms)), trial.plan.protocol.prior_of(endpoint)
    data = trial.analysis_set(endpoint).moments()
    posterior = endpoint.scale.posterior(moments := data.among(is_open), prior)
    if not (posterior.ready & (moments.any(axis=0) | data.is_whole))[is_open].all():
        return None
    chances = np.nan_to_num(chance_best_among(posterior, is_open))
    return [float(chances[arm, 0]) for arm, _ in view.arms]


def _by_arm(values: Floats, view: View) -> dict[str, float]:
    return {name: float(values[arm, 0]) for arm, name in view.arms if not np.isnan(values[arm, 0])}


def findings_at(trial: TrialHistory, then: Snapshot, view: View, data: Grouped) -> Findings:
    """With the thresholds and the arms of the look that was taken then."""
    protocol, event = trial.plan.protocol, cast(Looked, then.entry.event)
    planned = cast(Decisions, protocol.decisions).look_for(event.responses, event.final)
    is_open = then.open_arms(len(view.arms))
    return PosteriorLook(protocol, planned, data, is_open, view.reference).findings()


def thresholds_met(
    trial: TrialHistory, then: Snapshot, view: View, *, early: bool = True
) -> Iterator[tuple[str, str]]:
    """Each arm that meets one at a look, and its name; with or without the `early` outcomes."""
    data = trial.analysis_set(trial.plan.primary, then).moments(early=early)
    met = findings_at(trial, then, view, data).met[:, 0]
    for arm, name in view.arms:
        if met[arm] != NOTHING:
            yield name, KINDS[met[arm]].replace("predictive", "futility")


def _sides(decisions: Decisions, view: View) -> tuple[View, ...]:
    return view.sides if decisions.against == "control" else (view,)


def decision_looks(trial: TrialHistory, view: View) -> Iterator[DecisionLook]:
    """Worked out again from each look's data. The audit has shown that the ledger has the same."""
    if not (decisions := trial.plan.protocol.decisions):
        return
    for number, then in enumerate(trial.looks, 1):
        event = cast(Looked, then.entry.event)
        planned = decisions.look_for(event.responses, event.final)
        data = trial.analysis_set(trial.plan.primary, then).moments()
        for side in _sides(decisions, view):
            found = findings_at(trial, then, side, data)
            winner, ending, met = int(found.winner[0]), int(found.ending[0]), found.met[:, 0]
            each = zip(KINDS, found.probabilities, strict=True)
            yield DecisionLook(
                number=number,
                entry=then.entry.number,
                day=then.day,
                responses=event.responses,
                against=side.name(side.reference) if decisions.against == "control" else None,
                thresholds=decisions.thresholds(planned)._asdict(),
                chances=_by_arm(found.chance, side),
                probabilities={kind: _by_arm(chances, side) for kind, chances in each},
                met={name: KINDS[met[arm]] for arm, name in side.arms if met[arm] != NOTHING},
                winner=None if winner == NOTHING else side.name(winner),
                ending=None if ending == NOTHING else KINDS[ending],
            )


def posterior_report(trial: TrialHistory, view: View, level: float) -> PosteriorReport | None:
    protocol = trial.plan.protocol
    if not (decisions := protocol.decisions):
        return None
    schedule = trial.schedule
    chances, predictive = dict[str, float](), dict[str, float]()
    goes_on = schedule and schedule.next_at and trial.standing.status in ("open", "paused")
    data, scale = trial.analysis_set(protocol.primary).moments(), protocol.primary.scale
    is_open = trial.now.open_arms(len(view.arms))
    for side in _sides(decisions, view):
        now = PosteriorLook(protocol, 0, data, is_open, side.reference, trial.most_information)
        chances |= _by_arm(now.chance, side)
        predictive |= _by_arm(now.predictive(), side) if goes_on else {}
    posterior = scale.posterior(data.total, protocol.prior_of(protocol.primary))
    weighed, known = (
        round(scale.information(moments).sum()) for moments in (data.among(is_open), data.total)
    )
    curves = {arm: curve for arm, curve in enumerate(posterior.curves()) if posterior.ready[arm, 0]}
    ends = [np.interp([0.002, 0.998], below, figures) for figures, below in curves.values()]
    edges = np.linspace(np.min(ends), np.max(ends), _POINTS + 1) if ends else np.zeros(0)
    arms = []
    for arm, name in view.arms:
        median = interval = density = None
        if arm in curves:
            figures, below = curves[arm]
            low, median, high = np.interp(
                [0.5 - level / 2, 0.5, 0.5 + level / 2], below, figures
            ).tolist()
            interval = (low, high)
            density = (np.diff(np.interp(edges, figures, below)) / np.diff(edges)).tolist()
        arms.append(
            ArmPosterior(name, median, interval, density, chances.get(name), predictive.get(name))
        )
    return PosteriorReport(
        against=decisions.against,
        measure=protocol.primary.measure,
        arms=tuple(arms),
        axis=((edges[1:] + edges[:-1]) / 2).tolist(),
        looks=tuple(decision_looks(trial, view)),
        planned={at: decisions.thresholds(n)._asdict() for n, at in enumerate(decisions.at)},
        schedule=cast(LookSchedule, schedule),
        weighed=weighed if decisions.against == "all" and weighed < known else None,
    )


def deciding_reruns(trial: TrialHistory) -> Deciding | None:
    """If the trial dropped just the arms that its looks called for, each before the next look."""
    protocol, now = trial.plan.protocol, trial.now
    if not (protocol.decisions and len(protocol.arms) > 2 and trial.looks) or trial.arms_vary:
        return None
    looks, called, dropped = [], set[int](), set(trial.standing.dropped)
    for then in trial.looks:
        if {arm for arm, is_in in enumerate(then.in_play) if not is_in} != called:
            return None
        event = cast(Looked, then.entry.event)
        called |= set() if event.ending else {protocol.arms.index(arm) for arm in event.met or ()}
        patients = trial.analysis_set(protocol.primary, then)
        known = patients.observed(Comparer.of(protocol, 1), patients.known)
        looks.append((protocol.decisions.look_for(event.responses, event.final), known))
    in_time = len(then.records) == len(now.records) and dropped <= called
    return Deciding(protocol, looks) if in_time or dropped == called else None
