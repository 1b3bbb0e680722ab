"""What a design remembers about one stratum, in each trial of a batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from randomizer.arrays import Bools, Floats, Ints

Arms = tuple[bool, ...]
"""A set of arms, the same in every trial of a batch."""


@dataclass(slots=True)
class State:
    """Named arrays with the batch last. A design's steps change them in place."""

    arrays: dict[str, Floats]
    open: Arms
    allowed: Bools | None = None
    """(K, B), once the trials differ in which of the `open` arms they still have."""
    past_burn_in: bool = False
    """Set once every trial is known to be, which saves looking again."""

    @property
    def assigned(self) -> Floats:
        """Patients per arm, (K, B)."""
        return self.arrays["assigned"]

    @property
    def results(self) -> Floats:
        """The endpoint's summary of each arm's responses, (C, K, B)."""
        return self.arrays["results"]

    @property
    def balls(self) -> Floats:
        """The urn, (K, B). Only urn rules have one."""
        return self.arrays["balls"]

    @property
    def batch(self) -> int:
        return int(self.assigned.shape[-1])

    def take(self, trials: Ints) -> "State":
        """A copy of some of the trials."""
        arrays = {name: array.take(trials, axis=-1) for name, array in self.arrays.items()}
        return State(arrays, self.open, None if self.allowed is None else self.allowed[:, trials])

    def parts(self) -> Iterator[tuple[Ints, "State"]]:
        """Copies of the trials that have the same arms. A rule gets one such part at a time."""
        allowed = np.broadcast_to(
            True if self.allowed is None else self.allowed, self.assigned.shape
        )
        codes = (np.array(self.open) << np.arange(len(self.open))) @ allowed
        for code in np.unique(codes).tolist():
            trials, arms = np.flatnonzero(codes == code), range(len(self.open))
            yield trials, State(self.take(trials).arrays, tuple(bool(code >> k & 1) for k in arms))

    def close(self, arms: Bools) -> None:
        """Take the arms marked, (K, B), from their trials."""
        self.allowed = ~arms if self.allowed is None else self.allowed & ~arms

    def put(self, trials: Ints, part: "State") -> None:
        for name, array in self.arrays.items():
            array[..., trials] = part.arrays[name]

    def dump(self) -> dict[str, list[float]]:
        """A batch of one as flat lists, the form in which the ledger stores it."""
        return {name: array.ravel().tolist() for name, array in self.arrays.items()}

    def load(self, stored: Mapping[str, Sequence[float]]) -> None:
        """An array that has grown since, with a new level of a factor, keeps its new end."""
        self.past_burn_in = False
        for name, array in self.arrays.items():
            array.reshape(-1)[: len(stored[name])] = stored[name]


@cache
def arm_mask(arms: Arms) -> Floats:
    """A set of arms as a (K, 1) column of zeros and ones."""
    return np.array(arms, dtype=float)[:, None]


def shares(weights: Floats, arms: Arms) -> Floats:
    """Non-negative (K, B) weights as probabilities over `arms`; equal where they are all zero."""
    if not all(arms):
        weights = weights * arm_mask(arms)
    total = weights.sum(axis=0)
    if not total.all():
        weights = weights + (total == 0) * arm_mask(arms)
        total = weights.sum(axis=0)
    probabilities: Floats = weights / total
    return probabilities
