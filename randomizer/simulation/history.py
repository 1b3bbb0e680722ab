"""What happened in one stratum of a real trial, as arrays that a design can be run over again."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints.scale import Scale

NOT_YET, NEVER = -1, -2
"""In place of an outcome's number: pending, and missing."""
SIZE_CLASSES = 3


def size_classes(numbers: Floats, events: Bools) -> Ints:
    """Thirds by size. If any time is censored, those are a class, and the events are in halves."""
    parts = SIZE_CLASSES if events.all() else SIZE_CLASSES - 1
    if not events.any():
        return np.full(len(numbers), SIZE_CLASSES - 1)
    edges = np.quantile(numbers[events], np.arange(1, parts) / parts)
    return np.where(events, edges.searchsorted(numbers), SIZE_CLASSES - 1)


class Step(NamedTuple):
    kind: str
    """assign, observe, take_back, drop, open or look. An arm is dropped until it opens again."""
    subject: int
    """The patient's place in the stratum, the arm that closes or opens, or the look's number."""
    result: int | tuple[float, ...] = 0


@dataclass(frozen=True)
class StratumHistory:
    """Arrays end in the stratum's n patients, in order. The steps are those of the endpoint that
    feeds the rule, whichever endpoint the outcomes are of."""

    steps: Sequence[Step]
    levels: Ints
    """(F, n), as used for the allocation."""
    arms: Ints
    by_design: Bools
    """False for an allocation that was made elsewhere, in some other way."""
    probabilities: Floats
    """(K, n)."""
    outcomes: Ints
    """As they stand at the cut-off. Numbers and times are put in three classes by size."""
    classes: int
    """How many values `outcomes` can have."""
    scale: Scale
    numbers: Floats
    events: Bools
    due: Ints
    """How many patients the stratum had when the response was recorded; n + 1 if pending."""
    feeds: Bools
    """Whether the patient's response goes into the urn."""
    allowed: Bools | None = None
    """(K, n), if some patient could not have an arm that was open."""

    def allowed_to(self, patient: int) -> Bools | None:
        """(K, 1), or None for every open arm."""
        if self.allowed is None or self.allowed[:, patient].all():
            return None
        return self.allowed[:, patient, None]

    @property
    def arms_vary(self) -> bool:
        """Other than by arms that close for good."""
        return self.allowed is not None or bool(self._when("open"))

    @cached_property
    def changes(self) -> dict[int, list[Step]]:
        """By the number of patients: the steps that concern the whole trial, in order."""
        found, patients = defaultdict(list), 0
        for step in self.steps:
            patients += step.kind == "assign"
            if step.kind in ("drop", "open", "look"):
                found[patients].append(step)
        return dict(found)

    @property
    def patients(self) -> int:
        return len(self.arms)

    @property
    def drops(self) -> list[tuple[int, int]]:
        """The number of patients at which each arm was dropped, with that arm."""
        return self._when("drop")

    @cached_property
    def looks(self) -> set[int]:
        """The numbers of patients at which there was a look."""
        return {patients for patients, _ in self._when("look")}

    def _when(self, wanted: str) -> list[tuple[int, int]]:
        steps = ((at, step) for at, some in self.changes.items() for step in some)
        return [(at, step.subject) for at, step in steps if step.kind == wanted]
