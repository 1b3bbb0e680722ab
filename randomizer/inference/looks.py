"""A formal look: from the arms' z so far to signals. Reports and the simulator both use it."""

from typing import NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.inference.boundaries import boundaries
from randomizer.protocol.analysis import Monitoring


class Signals(NamedTuple):
    benefit: Bools
    harm: Bools
    """As far below the control as the boundary is above it."""


class Looks:
    """A sequence of looks, with the boundary of each."""

    def __init__(
        self,
        monitoring: Monitoring,
        arms: int,
        information: tuple[float, ...],
        fractions: tuple[float, ...],
        multiple: float = 1,
    ) -> None:
        """At a `multiple` of the protocol's level, which is split among the comparisons."""
        alpha = monitoring.alpha * multiple / (arms - 1)
        self.edges = boundaries(monitoring.spending, alpha, information, fractions)

    def signals(self, z: Floats) -> Signals:
        """`z` is (looks so far, ...)."""
        edges = np.reshape(self.edges[: len(z)], (-1, *[1] * (z.ndim - 1)))
        return Signals(z >= edges, z <= -edges)
