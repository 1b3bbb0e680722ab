"""What a patient's entry does to their stratum. The engine makes one move, and the audit many."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design, State
from randomizer.endpoints import Value

Result = int | tuple[float, ...]
"""What one response adds to the rule's summary."""


@dataclass(slots=True)
class PatientState:
    """What the design needs to know about one patient."""

    patient: str
    arm: int
    stratum: int
    factors: dict[str, str]
    outcomes: dict[str, Value] = field(default_factory=dict)
    """By endpoint, but for those that are pending."""
    added: list[float] | None = None
    """The balls that the response in the urn brought."""
    flags: frozenset[str] = frozenset()
    allowed: tuple[str, ...] = ()
    """As the allocation's entry lists them."""
    weights: Sequence[float] | None = None
    visits: frozenset[str] = frozenset()
    """Those for which they have had a kit."""


class Move(NamedTuple):
    """An assignment; or one response taken back, another fed in, or both in that order."""

    who: PatientState
    chance: float | None = None
    back: Result | None = None
    removed: list[float] | None = None
    fed: Result | None = None

    @property
    def assigns(self) -> bool:
        return self.back is None and self.fed is None

    @property
    def shape(self) -> tuple[bool, ...]:
        return (self.chance is None, self.back is None, self.removed is None, self.fed is None)


def levels_of(design: Design, patients: Sequence[dict[str, str]]) -> Ints:
    """(F, B), from each patient's factors."""
    return np.hstack([*map(design.levels, patients)]) if design.factors else design.levels({})


def mask_of(design: Design, patients: Sequence[Sequence[str]]) -> Bools | None:
    """(K, B), from the arms that each patient's entry lists as allowed; None if none lists any."""
    if not (design.added or any(patients)):
        return None
    arms = design.trial.arms
    listed = (allowed or arms[: design.first_arms] for allowed in patients)
    return np.array([[arm in allowed for arm in arms] for allowed in listed]).T


def carry_out(design: Design, state: State, moves: Sequence[Move]) -> Floats | None:
    """Moves of one shape, each in its own trial of the batch. Returns the balls added."""
    first, arm = moves[0], np.array([move.who.arm for move in moves])
    if first.assigns:
        chance = None if first.chance is None else np.array([move.chance for move in moves])
        levels = levels_of(design, [move.who.factors for move in moves])
        design.assign(state, arm, chance, levels, mask_of(design, [m.who.allowed for m in moves]))
    if first.back is not None:
        removed = None if first.removed is None else np.array([move.removed for move in moves]).T
        design.take_back(state, arm, np.array([move.back for move in moves]).T, removed)
    if first.fed is not None:
        return design.observe(state, arm, np.array([move.fed for move in moves]).T)
    return None
