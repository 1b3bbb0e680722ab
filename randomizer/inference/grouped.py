"""Each arm's moments, kept apart by the arms that the patients could have had."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints.scale import Scale


@dataclass(frozen=True)
class Grouped:
    moments: Floats
    """(F, K, G, B)."""
    sets: Bools
    """(K, G): the arms that each group's patients could have had."""

    @classmethod
    def together(cls, moments: Floats) -> Self:
        """From (F, K, B) moments of patients who could all have had every arm."""
        return cls(moments[:, :, None], np.ones((moments.shape[1], 1), dtype=bool))

    @classmethod
    def of_one_trial(
        cls, scale: Scale, numbers: Floats, events: Bools, arms: Ints, could_have: Bools
    ) -> Self:
        """From (n,) values and arms, and a (K, n) mask."""
        if could_have.all():
            return cls.together(scale.moments_of(numbers, events, arms, len(could_have)))
        sets, groups = sets_of(could_have)
        masks = (groups == group for group in range(sets.shape[1]))
        each = [scale.moments_of(numbers[x], events[x], arms[x], len(sets)) for x in masks]
        return cls(np.stack(each, axis=2), sets)

    @property
    def total(self) -> Floats:
        return np.asarray(self.moments.sum(axis=2))

    @property
    def is_whole(self) -> bool:
        return bool(self.sets.all())

    def among(self, arms: Bools) -> Floats:
        """(F, K, B), of the patients who could have had each of the arms marked, (K, B or 1)."""
        if self.is_whole:
            return self.total
        counts = (self.sets[:, :, None] | ~arms[:, None]).all(axis=0)
        return np.asarray((self.moments * counts).sum(axis=2))

    def of(self, trials: Ints | Bools) -> Self:
        return replace(self, moments=self.moments[..., trials])


def sets_of(could_have: Bools) -> tuple[Bools, Ints]:
    """From a (K, n) mask: the (K, G) sets of arms in it, and the number of each patient's."""
    codes = (1 << np.arange(len(could_have))) @ could_have
    _, first, groups = np.unique(codes, return_index=True, return_inverse=True)
    return could_have[:, first], groups
