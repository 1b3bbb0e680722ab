"""The guideline for harm, which runs at every formal look, decision of the board and cut-off."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.endpoints.rates import Rates
from randomizer.endpoints.scale import Scale
from randomizer.inference.contrasts import tested
from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

SERIOUS_EVENTS = "serious adverse events"


@dataclass(frozen=True)
class HarmTest:
    on: str
    """An endpoint's label, or `SERIOUS_EVENTS`."""
    threshold: float
    z: dict[str, float]
    """By arm, where there is a test."""
    early: bool = False
    """Whether it counts the outcomes that are known before they are due."""


def harm_tests(
    trial: TrialHistory, view: View, then: Snapshot, safety: Safety | None
) -> Iterator[HarmTest]:
    """On every endpoint. Early deaths are left out of the rates, but must not go unseen."""
    guideline, comparer = trial.plan.protocol.harm_guideline, trial.comparer(view)

    def z_of(scale: Scale, numbers: Floats, events: Bools, known: Bools) -> dict[str, float]:
        """Where the protocol's test has nothing to compare, the other stands in."""
        own, other = (
            tested(x.compare(scale, trial.roll.observed(x, numbers, events, known)), view.reference)
            for x in (comparer, comparer.other)
        )
        z = np.where(np.isnan(own), other, own)[:, 0]
        return {name: float(z[arm]) for arm, name in view.others if not np.isnan(z[arm])}

    for endpoint in sorted(
        trial.plan.endpoints.values(), key=lambda e: e is not trial.plan.primary
    ):
        patients = trial.analysis_set(endpoint, then)
        values = (patients.scale, patients.numbers, patients.events)
        on = endpoint.title if endpoint.named else "the outcome"
        yield HarmTest(on, guideline.z, z_of(*values, patients.counted))
        if patients.early.any():
            yield HarmTest(on, guideline.z, z_of(*values, patients.known), early=True)
    if safety and safety.marks_seriousness:
        hurt = safety.seriously_hurt(None if then is trial.now else then.day)
        spared = np.array([record.patient not in hurt for record in then.records], dtype=float)
        analysed = trial.analysis_set(trial.plan.primary, then).analysed
        threshold = guideline.serious_events_z or guideline.z
        yield HarmTest(SERIOUS_EVENTS, threshold, z_of(Rates(1), spared, analysed, analysed))
