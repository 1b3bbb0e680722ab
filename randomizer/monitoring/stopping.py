"""The formal looks so far, against their boundaries."""

from dataclasses import dataclass
from typing import cast

from randomizer.designs import Floats
from randomizer.inference.boundaries import NEVER, boundaries
from randomizer.inference.statistics import cochran_terms, standardised
from randomizer.ledger.events import Looked
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View
from randomizer.protocol.analysis import Monitoring
from randomizer.protocol.planning import Planning
from randomizer.scenarios.population import Population, null_of
from randomizer.simulation.looks import Stopping
from randomizer.simulation.study import Study

_TRIALS = 10_000
# A larger trial is simulated at this size, to bound the time. The report gives the size.
_LARGEST = 1_000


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


def guideline_of(trial: TrialHistory, view: View) -> Guideline | None:
    protocol = trial.plan.protocol
    if (monitoring := protocol.monitoring) is None:
        return None
    taken, size = [cast(Looked, entry.event) for entry, _ in trial.looks], protocol.max_patients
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
    alpha = monitoring.alpha / (len(protocol.arms) - 1)
    edges = boundaries(monitoring.spending, alpha, information, fractions)
    looks = []
    for number, (responses, fraction) in enumerate(points):
        entry, counts = trial.looks[number] if number < len(taken) else (None, None)
        z, edge = ({} if counts is None else _z(counts, view)), edges[number]
        looks.append(
            Look(
                entry.number if entry else None,
                entry.at if entry else None,
                responses,
                fraction,
                edge if edge < NEVER else None,
                z,
                tuple(arm for arm, value in z.items() if value >= edge),
                tuple(arm for arm, value in z.items() if value <= -edge),
            )
        )
    null = _under_the_null(trial, monitoring.but(looks=fractions))
    return Guideline(
        spending=monitoring.spending,
        nominal_level=monitoring.alpha,
        simulated_level=null.probability,
        simulated_level_error=null.standard_errors["probability"],
        simulated_patients=min(size, _LARGEST),
        level_to_hold=null.level_to_hold,
        information=float(trial.counts()[1].sum()) / size,
        looks=tuple(looks[: len(taken)]),
        planned=tuple(looks[len(taken) :]),
    )


def _z(counts: Floats, view: View) -> dict[str, float]:
    terms = cochran_terms(counts[0], counts[1], view.reference).sum(axis=2)
    z = standardised(terms)
    return {
        name: float(z[arm])
        for arm, name in view.arms
        if arm != view.reference and terms[1, arm] > 0
    }


def _under_the_null(trial: TrialHistory, monitoring: Monitoring) -> Stopping:
    """With every arm at the pooled rates so far, and the planned delay and mix of patients."""
    protocol = trial.plan.protocol.but(monitoring=monitoring)
    seen = [record.outcome for record in trial.records.values()]
    counts = {outcome: seen.count(outcome) + 0.5 for outcome in protocol.outcomes}
    rates = {o: (c / sum(counts.values()),) * len(protocol.arms) for o, c in counts.items()}
    planning = (protocol.planning or Planning()).but(
        success_rates=None, outcome_rates=rates, drift=None, effects=None, missing_rates=None
    )
    size = min(protocol.max_patients, _LARGEST)
    population = Population(protocol, null_of(protocol, planning), "null", size)
    study = Study(trial.plan.design.rule.affordable(_TRIALS), trial.seed, cores=1, parts=1)
    return cast(Stopping, study.run(population).stopping)
