"""The formal looks so far, against their boundaries."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from randomizer.endpoints import Category, Endpoint, Measure
from randomizer.inference.boundaries import NEVER
from randomizer.inference.contrasts import deviates
from randomizer.inference.looks import Looks
from randomizer.ledger.events import Looked
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol.analysis import Monitoring
from randomizer.protocol.planning import Planning
from randomizer.scenarios.population import Population
from randomizer.simulation.looks import Stopping
from randomizer.simulation.study import Study
from randomizer.trial.patients import information_in

_TRIALS, _COSTLY_TRIALS = 10_000, 2_000
# A larger trial is simulated at this size, to bound the time. The report gives the size.
_LARGEST, _COSTLY_LARGEST = 1_000, 300
_MOST_VISITS = 12


@dataclass(frozen=True)
class Look:
    entry: int | None
    """None for a look that is only planned."""
    at: str | None
    responses: int
    information: float
    boundary: float | None
    """None if it has no error to spend."""
    z: dict[str, float]
    crossed: tuple[str, ...]
    mirrored: tuple[str, ...]
    """The arms that are as far below the reference as the boundary is above it."""


@dataclass(frozen=True)
class Guideline:
    spending: str
    nominal_level: float
    simulated_level: float
    simulated_level_error: float
    simulated_patients: int
    level_to_hold: float | None
    information: float
    """At the cut-off."""
    looks: tuple[Look, ...]
    planned: tuple[Look, ...]
    unit: str = "responses"
    """What a look's `responses` counts: for a time, events."""


def guideline_of(trial: TrialHistory, view: View) -> Guideline | None:
    protocol = trial.plan.protocol
    if (monitoring := protocol.monitoring) is None:
        return None
    taken, size = (
        [cast(Looked, entry.event) for entry, _ in trial.looks],
        protocol.planned_information,
    )
    points = [
        (look.responses, 1.0 if look.final else min(look.responses / look.planned, 1))
        for look in taken
    ]
    # A planned look counts as taken once a formal one has come within 5% of information of it.
    reached = points[-1][1] if points else -1.0
    for fraction in monitoring.looks:
        responses = round(fraction * size)
        ahead = fraction > reached + 0.05 or fraction == 1 > reached
        if ahead and responses > (points[-1][0] if points else 0):
            points.append((responses, fraction))
    information, fractions = zip(*points, strict=True)
    plan, endpoint = Looks(monitoring, len(protocol.arms), information, fractions), protocol.primary
    contrasts = [
        endpoint.scale.compare(trial.observed(endpoint, then), len(protocol.arms), view.reference)
        for _, then in trial.looks
    ]
    z = np.array([deviates(contrast)[:, 0] for contrast in contrasts]).reshape(-1, len(view.arms))
    benefit, harm = plan.signals(z)
    looks = []
    for number, ((responses, fraction), edge) in enumerate(zip(points, plan.edges, strict=True)):
        entry = trial.looks[number][0] if number < len(taken) else None
        others = [(arm, name) for arm, name in view.arms if entry and arm != view.reference]
        compared = [(arm, name) for arm, name in others if contrasts[number].defined[arm, 0]]
        looks.append(
            Look(
                entry.number if entry else None,
                entry.at if entry else None,
                responses,
                fraction,
                edge if edge < NEVER else None,
                {name: float(z[number, arm]) for arm, name in compared},
                tuple(name for arm, name in compared if benefit[number, arm]),
                tuple(name for arm, name in compared if harm[number, arm]),
            )
        )
    null = _under_the_null(trial, monitoring.but(looks=fractions))
    return Guideline(
        spending=monitoring.spending,
        nominal_level=monitoring.alpha,
        simulated_level=null.probability,
        simulated_level_error=null.standard_errors["probability"],
        simulated_patients=_simulated_size(trial),
        level_to_hold=null.level_to_hold,
        information=information_in(trial.records.values(), endpoint.name) / size,
        looks=tuple(looks[: len(taken)]),
        planned=tuple(looks[len(taken) :]),
        unit="events" if endpoint.scale.censors else "responses",
    )


def _simulated_size(trial: TrialHistory) -> int:
    largest = _COSTLY_LARGEST if trial.plan.design.rule.costly else _LARGEST
    return min(trial.plan.protocol.max_patients, largest)


def _under_the_null(trial: TrialHistory, monitoring: Monitoring) -> Stopping:
    """With every arm as the pooled patients so far, and the planned delay and mix of patients."""
    protocol = trial.plan.protocol
    size, planning = _simulated_size(trial), protocol.planning or Planning()
    if monitoring.events:
        monitoring = monitoring.but(events=-(-monitoring.events * size // protocol.max_patients))
    steady = {"drift": None, "effects": None, "missing_rates": None}
    pooled: dict[str, dict[str, Any]] = {
        e.name: steady | _pooled(trial, e) for e in (protocol.feeding, protocol.primary)
    }
    if every := planning.visit_days:
        accrual_days = size / (planning.patients_per_day or 1)
        pooled[protocol.feeding.name]["visit_days"] = max(every, accrual_days / _MOST_VISITS)
    tables = {name: table for name, table in (planning.endpoints or {}).items() if name in pooled}
    null = planning.but(endpoints=tables).with_each(pooled, protocol.feeding.name)
    population = Population(protocol.but(monitoring=monitoring), null, "null", size)
    runs = trial.plan.design.rule.affordable(_TRIALS)
    runs = min(runs, _COSTLY_TRIALS) if protocol.primary.scale.censors else runs
    return cast(Stopping, Study(runs, trial.seed, cores=1, parts=1).run(population).stopping)


def _pooled(trial: TrialHistory, endpoint: Endpoint) -> dict[str, Any]:
    """The planning keys that make every arm like all the patients so far."""
    arms, observed = len(trial.plan.protocol.arms), trial.observed(endpoint)
    if isinstance(endpoint, Category):
        values = [record.outcomes.get(endpoint.name) for record in trial.records.values()]
        seen = [value.outcome for value in values if value]
        counts = {outcome: seen.count(outcome) + 0.5 for outcome in endpoint.outcomes}
        rates = {o: (count / sum(counts.values()),) * arms for o, count in counts.items()}
        return {"success_rates": None, "outcome_rates": rates}
    numbers = observed.numbers[observed.known]
    if isinstance(endpoint, Measure):
        # A value on each side of the others keeps the SD above 0, and within what a range allows.
        low, high = endpoint.range or (numbers.min(initial=0) - 1, numbers.max(initial=0) + 1)
        if len(set(numbers.tolist()) - {low, high}) < 2:
            numbers = np.append(numbers, [0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high])
        return {"means": (numbers.mean(),) * arms, "sds": (numbers.std(),)}
    events = observed.events[observed.known].sum()
    median = np.log(2) * numbers.sum() / max(events, 1) or float(endpoint.due_days or 1)
    return {"median_days": (median,) * arms}
