"""The guideline for harm, which runs at every formal look, decision of the board and cut-off."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from randomizer.endpoints.rates import Rates
from randomizer.endpoints.scale import Observed, Scale
from randomizer.inference.cells import Comparer, in_backlog, spared_so_far
from randomizer.inference.contrasts import tested
from randomizer.monitoring.analysis_set import AnalysisSet, Snapshot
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
    """By arm, where there is a test. The other stands in if the protocol's has none."""
    other_z: dict[str, float]
    """By the test that the protocol does not name."""
    early: bool = False
    """Whether it counts the patients whose outcome is not due, or is pending."""
    sparse: tuple[str, ...] = ()
    """The arms whose z rests on too few patients or events to be near normal."""
    worst: bool = False
    """For an early one: whether it is of the share with the worst outcome, and not of a mean."""


def harm_tests(
    trial: TrialHistory, view: View, then: Snapshot, safety: Safety | None
) -> Iterator[HarmTest]:
    """On every endpoint. Early deaths are left out of the rates, but must not go unseen."""
    guideline, comparer = trial.plan.protocol.harm_guideline, trial.comparer(view)

    def test(
        on: str,
        scale: Scale,
        observed: Callable[[Comparer], Observed],
        *,
        early: bool = False,
        worst: bool = False,
    ) -> HarmTest:
        both = [x.compare(scale, observed(x), intervals=False) for x in (comparer, comparer.other)]
        own, other = (tested(contrast, view.reference)[:, 0] for contrast in both)
        z, other_z = (
            {name: float(x[arm]) for arm, name in view.others if not np.isnan(x[arm])}
            for x in (own, other)
        )
        threshold = guideline.serious_events_z if on is SERIOUS_EVENTS else None
        either = {
            name: z.get(name, other_z.get(name, 0)) for name in view.names if name in z | other_z
        }
        sparse = tuple(
            name
            for arm, name in view.others
            if name in either and (few := both[name not in z].sparse) is not None and few[arm, 0]
        )
        return HarmTest(on, threshold or guideline.z, either, other_z, early, sparse, worst)

    for endpoint in sorted(
        trial.plan.endpoints.values(), key=lambda e: e is not trial.plan.primary
    ):
        patients = trial.analysis_set(endpoint, then)
        on = endpoint.title if endpoint.named else "the outcome"
        yield test(on, patients.scale, patients.observed)
        if patients.bad_so_far is not None:
            yield test(on, Rates(1), partial(_so_far, patients), early=True, worst=True)
        elif patients.early.any():
            yield test(
                on, patients.scale, partial(patients.observed, among=patients.known), early=True
            )
    if safety and safety.marks_seriousness:
        hurt = safety.seriously_hurt(None if then is trial.now else then.day)
        spared = np.array([record.patient not in hurt for record in then.records], dtype=float)
        analysed = trial.analysis_set(trial.plan.primary, then).analysed
        yield test(
            SERIOUS_EVENTS, Rates(1), lambda x: trial.roll.observed(x, spared, analysed, analysed)
        )


def _so_far(patients: AnalysisSet, comparer: Comparer) -> Observed:
    recent = in_backlog(patients.pending) if patients.due.all() else ~patients.due
    known = patients.observed(comparer, patients.known)
    return spared_so_far(patients.endpoint, known, patients.pending[:, None], recent[:, None])
