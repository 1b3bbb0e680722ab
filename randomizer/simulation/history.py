"""What happened in one stratum of a real trial, as arrays that a design can be run over again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from randomizer.designs import Bools, Floats, Ints

NOT_YET, NEVER = -1, -2
"""In place of an outcome's number: pending, and missing."""


class Step(NamedTuple):
    kind: str
    """assign, observe, take_back or drop."""
    subject: int
    """The patient's place in the stratum, or the arm that is dropped."""
    result: int = 0


@dataclass(frozen=True)
class StratumHistory:
    """Arrays end in the stratum's n patients, in order."""

    steps: Sequence[Step]
    levels: Ints
    """(F, n), as used for the allocation."""
    arms: Ints
    by_design: Bools
    """False for an allocation that was made elsewhere, in some other way."""
    probabilities: Floats
    """(K, n)."""
    outcomes: Ints
    """As they stand at the cut-off."""
    due: Ints
    """How many patients the stratum had when the response was recorded; n + 1 if pending."""
    feeds: Bools
    """Whether the patient's response goes into the urn."""
    analysed: Bools
    """Whether it goes into the comparison of arms."""

    @property
    def patients(self) -> int:
        return len(self.arms)

    @property
    def drops(self) -> list[tuple[int, int]]:
        """The number of patients at which each arm was dropped, with that arm."""
        found, patients = [], 0
        for kind, subject, _ in self.steps:
            patients += kind == "assign"
            if kind == "drop":
                found.append((patients, subject))
        return found
