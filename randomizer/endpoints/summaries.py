"""What a rule keeps of each arm's responses, in its state's (C, K, B) array `results`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from randomizer.arrays import Bools, Floats, Ints, one_hot
from randomizer.endpoints.scale import Scale

Results = NDArray[Any]
"""One response in each trial: for Counts a (B,) row number, and for Sums (C, B) features."""
Arrays = Mapping[str, Floats]


class Summary(ABC):
    scale: Scale
    size: int
    """C."""

    def start(self, arms: int) -> dict[str, Floats]:
        return {"results": np.zeros((self.size, arms))}

    @abstractmethod
    def add(self, arrays: Arrays, arm: Ints, result: Results, seen: Bools | None) -> None: ...

    @abstractmethod
    def take_back(self, arrays: Arrays, arm: Ints, result: Results) -> None: ...

    @abstractmethod
    def moments(self, results: Floats) -> Floats:
        """The scale's, (F, K, B)."""

    @abstractmethod
    def responses(self, results: Floats) -> Floats:
        """(K, ...)."""

    @abstractmethod
    def estimates(self, results: Floats) -> Floats:
        """(·, K, B): all that the responses tell of each arm."""


class Counts(Summary):
    """A count for each outcome, at each level of the rule's covariate."""

    def __init__(
        self,
        scale: Scale,
        numbers: Floats,
        is_success: Bools,
        events: Bools | bool = True,
        levels: int = 1,
    ) -> None:
        """`numbers` and `events` are (C, K or 1): what each row stands for."""
        self.scale, self.numbers, self.is_success, self.levels = scale, numbers, is_success, levels
        self.size, self.outcomes = len(numbers), len(numbers) // levels
        self._features = scale.features(numbers, events)[..., None]
        self._binary = is_success.tolist() == [True, False]

    def _cell(self, arms: int, arm: Ints, result: Results) -> Bools:
        return one_hot(result, self.size)[:, None] & one_hot(arm, arms)

    def add(self, arrays: Arrays, arm: Ints, result: Results, seen: Bools | None) -> None:
        cell = self._cell(arrays["results"].shape[1], arm, result)
        arrays["results"][...] += cell if seen is None else cell & seen

    def take_back(self, arrays: Arrays, arm: Ints, result: Results) -> None:
        arrays["results"][...] -= self._cell(arrays["results"].shape[1], arm, result)

    def moments(self, results: Floats) -> Floats:
        if self.scale.name == "rate":
            return self.won_and_lost(results)
        return np.asarray((self._features * results).sum(axis=1))

    def responses(self, results: Floats) -> Floats:
        return np.asarray(results.sum(axis=0))

    def estimates(self, results: Floats) -> Floats:
        """p̂ = (count + ½) / (responses + M/2), (C, K, B), with the ½ split over the levels."""
        smoothed = results + 0.5 / self.levels
        rates: Floats = smoothed / (results.sum(axis=0) + self.outcomes / 2)
        return rates

    def won_and_lost(self, results: Floats) -> Floats:
        """(2, K, ...): the totals of counts or rates over the successes, and over the rest."""
        if self._binary:
            return results
        return np.array([results[rows].sum(axis=0) for rows in (self.is_success, ~self.is_success)])

    def failed(self, result: Results) -> Bools:
        return np.asarray(result == 1 if self._binary else ~self.is_success[result])


class Sums(Summary):
    """The scale's moments themselves.

    Beside each sum is the remainder that rounding left out of it. Without that, a value mistyped
    as a billion would wipe out the others' squares, and correcting it would not bring them back.
    """

    size = 3

    def __init__(self, scale: Scale) -> None:
        self.scale = scale

    def start(self, arms: int) -> dict[str, Floats]:
        return {name: np.zeros((self.size, arms)) for name in ("results", "remainders")}

    def add(self, arrays: Arrays, arm: Ints, result: Results, seen: Bools | None) -> None:
        sums, remainders = arrays["results"], arrays["remainders"]
        theirs = one_hot(arm, sums.shape[1]) & (True if seen is None else seen)
        rounded, lost = _two_sum(sums, result[:, None] * theirs)
        sums[...], remainders[...] = _two_sum(rounded, remainders + lost)

    def take_back(self, arrays: Arrays, arm: Ints, result: Results) -> None:
        self.add(arrays, arm, -result, None)

    def moments(self, results: Floats) -> Floats:
        return results

    def responses(self, results: Floats) -> Floats:
        return np.asarray(results[0])

    def estimates(self, results: Floats) -> Floats:
        return self.scale.estimates(results)


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Knuth's: the rounded sum, and exactly what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
