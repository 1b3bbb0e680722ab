"""The protocol's stopping boundaries: its looks, and the level that they truly have."""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any, cast

import numpy as np
from scipy.optimize import brentq

from randomizer.endpoints import Category, Endpoint, Measure
from randomizer.errors import ProtocolError
from randomizer.monitoring.looks import Look, looks_of
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol import Protocol
from randomizer.protocol.planning import Planning
from randomizer.scenarios.nulls import at_the_margin, without_futility_or_harm
from randomizer.scenarios.population import Population
from randomizer.simulation.stopping import Stopping
from randomizer.simulation.study import Study
from randomizer.trial.patients import information_in

_TRIALS, _COSTLY_TRIALS = 10_000, 2_000
# A larger trial is simulated at this size, to bound the time. The report gives the size.
_LARGEST, _COSTLY_LARGEST = 1_000, 300
_MOST_VISITS = 12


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
    futility: str | None = None
    """The spending function of its boundaries, if there are any."""
    final_due: bool = False
    """Whether all the responses that can come are in, and fall short of the last look."""
    margin_level: float | None = None
    """The simulated level for non-inferiority. None if there is no margin, or no room for it."""
    margin_level_error: float | None = None
    reversed_looks: tuple[Look, ...] = ()
    """If the report hides the control: `looks`, with the other group as the control."""


def guideline_of(trial: TrialHistory, view: View) -> Guideline | None:
    protocol, endpoint = trial.plan.protocol, trial.plan.primary
    if (monitoring := protocol.monitoring) is None:
        return None
    looks = looks_of(trial, view)
    fractions = tuple(look.information for look in looks)
    if view.hides_control and not protocol.design.control_share:
        # Or the simulation's noise would depend on which arm is the control.
        protocol = protocol.but(control=protocol.arms[view.reference])
    size = _simulated_size(trial)
    monitoring_then = monitoring.but(looks=fractions).scaled(size, protocol.max_patients)
    protocol_then = without_futility_or_harm(protocol.but(monitoring=monitoring_then))
    alike = _alike(trial, protocol_then, size)
    null = _simulated(trial, Population(protocol_then, alike, "null", size))
    behind = _at_the_margin(trial, protocol_then, alike, size)
    known = information_in(trial.records.values(), endpoint.name)
    return Guideline(
        spending=monitoring.spending,
        nominal_level=null.nominal_level,
        simulated_level=cast(float, null.true_level),
        simulated_level_error=null.standard_errors["true_level"],
        simulated_patients=size,
        level_to_hold=null.level_to_hold,
        information=known / protocol.planned_information,
        looks=looks[: len(trial.looks)],
        planned=looks[len(trial.looks) :],
        unit="events" if endpoint.scale.censors else "responses",
        futility=monitoring.futility,
        final_due=bool(trial.schedule and trial.schedule.final),
        margin_level=behind.probability if behind else None,
        margin_level_error=behind.standard_errors["probability"] if behind else None,
        reversed_looks=tuple(
            look
            for side in view.sides
            if side != view
            for look in looks_of(trial, side)[: len(trial.looks)]
        ),
    )


def _simulated_size(trial: TrialHistory) -> int:
    largest = _COSTLY_LARGEST if trial.plan.design.rule.costly else _LARGEST
    return min(trial.plan.protocol.max_patients, largest)


def _alike(trial: TrialHistory, protocol: Protocol, size: int) -> Planning:
    """With every arm as the pooled patients so far, and the planned delay and mix of patients."""
    planning = protocol.planning or Planning()
    if protocol.primary.scale.censors and not planning.patients_per_day:
        planning = planning.but(patients_per_day=_pace(trial, planning))
    steady = {"drift": None, "effects": None, "missing_rates": None}
    pooled: dict[str, dict[str, Any]] = {
        e.name: steady | _pooled(trial, e) for e in (protocol.feeding, protocol.primary)
    }
    if every := planning.visit_days:
        accrual_days = size / (planning.patients_per_day or 1)
        pooled[protocol.feeding.name]["visit_days"] = max(every, accrual_days / _MOST_VISITS)
    tables = {name: table for name, table in (planning.endpoints or {}).items() if name in pooled}
    return planning.but(endpoints=tables, joins=None).with_each(pooled, protocol.feeding.name)


def _pace(trial: TrialHistory, planning: Planning) -> float | None:
    """Patients a day that would leave as many times censored as are now, if nothing else does.

    Without it, a look at 20 events would be simulated as 20 patients who all had theirs.
    """
    endpoint, patients = trial.plan.primary, trial.analysis_set(trial.plan.primary)
    days, events = patients.numbers[patients.counted], patients.events[patients.counted]
    planned = planning.of(endpoint.name, trial.plan.protocol.feeding.name)
    if endpoint.due_days or planned.follow_up_days or not days.sum():
        return None
    if (censored := 1 - max(events.sum(), 1) / len(events)) <= 0:
        return None
    # With a steady accrual over x mean times, that share is (1 − exp(−x)) / x.
    x = brentq(lambda x: -math.expm1(-x) / x - censored, 1e-9, 2 / censored)
    return float(len(days) * max(events.sum(), 1) / (x * days.sum()))


def _at_the_margin(
    trial: TrialHistory, protocol: Protocol, alike: Planning, size: int
) -> Stopping | None:
    if not protocol.analysis.margin:
        return None
    try:
        population = Population(protocol, at_the_margin(protocol, alike), "at the margin", size)
        return _simulated(trial, population)
    except ProtocolError:  # The patients so far do too badly for an arm to be that far behind.
        return None


def _simulated(trial: TrialHistory, population: Population) -> Stopping:
    runs = trial.plan.design.rule.affordable(_TRIALS)
    runs = min(runs, _COSTLY_TRIALS) if trial.plan.primary.scale.censors else runs
    return cast(Stopping, Study(runs, trial.seed, cores=1, parts=1).run(population).stopping)


def _pooled(trial: TrialHistory, endpoint: Endpoint) -> dict[str, Any]:
    """The planning keys that make every arm like all the patients so far."""
    arms, patients = len(trial.plan.protocol.arms), trial.analysis_set(endpoint)
    if isinstance(endpoint, Category):
        records = compress(trial.now.records, patients.counted)
        seen = [record.outcomes[endpoint.name].outcome for record in records]
        counts = {outcome: seen.count(outcome) + 0.5 for outcome in endpoint.outcomes}
        rates = {o: (count / sum(counts.values()),) * arms for o, count in counts.items()}
        return {"success_rates": None, "outcome_rates": rates}
    numbers = patients.numbers[patients.counted]
    if isinstance(endpoint, Measure):
        # A value on each side of the others keeps the SD above 0, and within what a range allows.
        low, high = endpoint.range or (numbers.min(initial=0) - 1, numbers.max(initial=0) + 1)
        if len(set(numbers.tolist()) - {low, high}) < 2:
            numbers = np.append(numbers, [0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high])
        return {"means": (numbers.mean(),) * arms, "sds": (numbers.std(),)}
    events = patients.events[patients.counted].sum()
    median = np.log(2) * numbers.sum() / max(events, 1) or float(endpoint.due_days or 1)
    return {"median_days": (median,) * arms}
