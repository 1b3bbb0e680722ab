"""What a design remembers about one stratum, in each trial of a batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, total_of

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
        for trials, arms in alike(np.broadcast_to(self.open_mask, self.assigned.shape)):
            yield trials, State(self.take(trials).arrays, arms)

    def offers(self, allowed: Bools | None) -> Iterator[tuple[Ints | slice, "State", Arms]]:
        """The same, split again by the arms that each trial's patient may have, (K, B or 1)."""
        if self.allowed is None and allowed is not None and allowed.shape[1] == 1:
            yield slice(None), self, tuple((self.open_mask & allowed)[:, 0].tolist())
            return
        is_open, size = np.broadcast_to(self.open_mask, self.assigned.shape), len(self.open)
        both = np.vstack([is_open, is_open if allowed is None else is_open & allowed])
        for trials, arms in alike(both):
            yield trials, State(self.take(trials).arrays, arms[:size]), arms[size:]

    @property
    def open_mask(self) -> Bools:
        """(K, B or 1): the arms that each trial has."""
        is_open = arm_mask(self.open) > 0
        return is_open if self.allowed is None else is_open & self.allowed

    def close(self, arms: Bools) -> None:
        """Take the arms marked, (K, B), from their trials."""
        self.allowed = ~arms if self.allowed is None else self.allowed & ~arms

    def put(self, trials: Ints | slice, part: "State") -> None:
        for name, array in self.arrays.items():
            array[..., trials] = part.arrays[name]

    def dump(self) -> dict[str, list[float]]:
        """A batch of one as flat lists, the form in which the ledger stores it."""
        return {name: array.ravel().tolist() for name, array in self.arrays.items()}

    def load(self, stored: Mapping[str, Sequence[float]]) -> None:
        """What has been added since, for a new arm or a new level of a factor, is left as it is."""
        self.past_burn_in, arms = False, len(stored["assigned"])
        for name, values in stored.items():
            rows = np.reshape(values, (-1, arms))
            self.arrays[name].reshape(-1, len(self.open))[: len(rows), :arms] = rows


def padded(arms: Arms, size: int) -> Arms:
    """The same set, in a trial that has since gained arms."""
    return arms + (False,) * (size - len(arms))


def changes(before: Arms, after: Arms) -> list[tuple[int, bool]]:
    """Each arm that opens, with True, and then each that closes."""
    pairs = enumerate(zip(padded(before, len(after)), after, strict=True))
    return sorted(((k, now) for k, (then, now) in pairs if then != now), key=lambda x: not x[1])


def alike(arms: Bools) -> Iterator[tuple[Ints, Arms]]:
    """From a (K, B) mask: each set of arms that some trials have, after those trials."""
    codes = (1 << np.arange(len(arms))) @ arms
    for code in np.unique(codes):
        trials = np.flatnonzero(codes == code)
        yield trials, tuple(arms[:, trials[0]].tolist())


@cache
def arm_mask(arms: Arms) -> Floats:
    """A set of arms as a (K, 1) column of zeros and ones."""
    return np.array(arms, dtype=float)[:, None]


def mean_over(array: Floats, arms: Arms) -> Floats:
    """Of an array that ends in (K, B)."""
    return np.asarray((array * arm_mask(arms)).sum(axis=-2) / max(sum(arms), 1))


def shares(weights: Floats, arms: Arms) -> Floats:
    """Non-negative (K, B) weights as probabilities over `arms`; equal where they are all zero."""
    if not all(arms):
        weights = weights * arm_mask(arms)
    total = total_of(weights)
    if not total.all():
        weights = weights + (total == 0) * arm_mask(arms)
        total = weights.sum(axis=0)
    probabilities: Floats = weights / total
    return probabilities
