"""How simulated trials that follow their posterior decisions end."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from randomizer.arrays import Bools, Floats, one_hot
from randomizer.inference.decisions import EQUIVALENCE, FUTILITY, KINDS, NOTHING, SUPERIORITY
from randomizer.protocol.decisions import Decisions
from randomizer.scenarios.population import Population
from randomizer.simulation.means import Mean
from randomizer.simulation.steering import Ends

ENDINGS = {KINDS[kind]: kind for kind in (SUPERIORITY, EQUIVALENCE, FUTILITY)}


@dataclass(frozen=True)
class Endings:
    """Chances, but for the patients. Lists follow the protocol's arms, or its looks."""

    superiority: float
    equivalence: float
    futility: float
    undecided: float
    winner: list[float]
    wrong_winner: float
    """That an arm wins which is not truly better than every other, or than the control."""
    dropped: list[float]
    """That each arm meets a threshold for inferiority, futility or equivalence."""
    expected_patients: float
    patients_sd: float
    patients_by_arm: list[float]
    failures: float | None
    """Patients per trial, on an endpoint that is a success or a failure."""
    at: list[int]
    superiority_by_look: list[float]
    equivalence_by_look: list[float]
    futility_by_look: list[float]
    standard_errors: dict[str, Any]


class EndingTally:
    def __init__(self, population: Population, decisions: Decisions) -> None:
        self._at, self._means = decisions.at, defaultdict[str, Mean](Mean)
        self._is_rate, self._trials = population.protocol.primary.scale.name == "rate", 0
        truth = population.primary
        self._deserving: Bools = truth.best & (truth.best.sum() == 1)
        if decisions.against == "control":
            self._deserving = truth.better_than_control

    def add(self, ends: Ends, assigned: Floats, total: Floats) -> None:
        means, won = self._means, one_hot(ends.winner, len(assigned))
        for name, kind in ENDINGS.items():
            means[name].add(ends.ending == kind)
            means[f"{name}_by_look"].add(one_hot(ends.look, len(self._at)) & (ends.ending == kind))
        means["undecided"].add(ends.ending == NOTHING)
        means["winner"].add(won)
        means["wrong_winner"].add(won[~self._deserving].any(axis=0))
        means["dropped"].add(ends.dropped)
        means["expected_patients"].add(ends.patients)
        means["patients_by_arm"].add(assigned)
        means["failures"].add(ends.patients - total, self._is_rate)
        self._trials += len(total)

    def result(self) -> Endings:
        figures = {name: mean.result() for name, mean in self._means.items()}
        return Endings(
            at=list(self._at),
            patients_sd=figures["expected_patients"][1] * self._trials**0.5,
            standard_errors={name: error for name, (_, error) in figures.items()},
            **{name: value for name, (value, _) in figures.items()},
        )
