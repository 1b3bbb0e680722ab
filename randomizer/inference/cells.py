"""Who is compared with whom. Reports, formal looks, reruns and the simulator all ask here.

An arm is compared only with controls who could have been given it, at about the same time. So
patients are put in cells, of one stratum, one set of allowed arms and one period, and a scale sums
its score and variance over them. The pooled test is the same with no periods.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints import Endpoint
from randomizer.endpoints.scale import Contrast, Method, Observed, Scale
from randomizer.protocol import Protocol
from randomizer.protocol.analysis import PERIODS


@dataclass(frozen=True)
class Comparer:
    """A test of each arm against the control."""

    arms: int
    control: int
    test: str
    """pooled or periods."""
    periods: int
    planned: int
    """The size that the periods divide equally. A larger trial has more of the same length."""
    factors: tuple[tuple[int, int], ...]
    """For each that makes strata: its place among the protocol's factors, and its levels."""
    margin: bool = False
    """Whether the protocol has one, of non-inferiority."""

    @classmethod
    def of(cls, protocol: Protocol, planned: int) -> Self:
        """The one that the protocol names."""
        names, analysis = list(protocol.factors), protocol.analysis
        return cls(
            arms=len(protocol.arms),
            control=protocol.control_index,
            test=analysis.test or "pooled",
            periods=analysis.periods or PERIODS,
            planned=planned,
            factors=tuple((names.index(f), len(protocol.factors[f])) for f in protocol.compared_by),
            margin=bool(analysis.margin),
        )

    @property
    def by_period(self) -> bool:
        return self.test == "periods"

    @property
    def other(self) -> Self:
        return replace(self, test="pooled" if self.by_period else "periods")

    def against(self, control: int) -> Self:
        return replace(self, control=control)

    @property
    def strata(self) -> int:
        return math.prod(levels for _, levels in self.factors)

    def stratum(self, levels: Ints) -> Ints | int:
        """From patients' (F, ...) levels."""
        stratum: Ints | int = 0
        for place, size in self.factors:
            stratum = stratum * size + levels[place]
        return stratum

    def period(self, place: Ints | int) -> Ints:
        """Of patients, by their place in the trial. Both count from 0."""
        return np.asarray(place * self.periods // self.planned)

    def cells(self, place: Ints | int, levels: Ints, group: Ints | int = 0) -> Ints:
        """Patients have the same `group` if they could have had the same arms."""
        stage = np.asarray(group)
        if self.by_period:
            period = self.period(place)
            stage = stage * (1 + period.max(initial=self.periods - 1)) + period
        return np.asarray(stage * self.strata + self.stratum(levels) + 0 * np.asarray(place))

    @property
    def method(self) -> Method:
        return Method(self.by_period or bool(self.factors), self.by_period, self.margin)

    def contrast(self, scale: Scale, terms: Floats) -> Contrast:
        """Enough for the test of no difference."""
        return scale.contrast(terms, self.method)

    def compare(self, scale: Scale, observed: Observed, *, intervals: bool = True) -> Contrast:
        """It is quicker without `intervals`, but a test against a margin needs them."""
        test = self.contrast(scale, scale.terms(observed, self.arms, self.control))
        if intervals:
            return scale.fitted(test, observed, self.control, self.method)
        return test


def held_back(due: Bools, pending: Bools) -> Bools:
    """The patients, along the first axis, whom a comparison leaves out until their outcome is due.

    An outcome that is known early is often a death, so counting those alone would mislead. That
    cannot happen if none of the others is pending. While nobody is due, there is nothing better.
    """
    return np.asarray(~due & (~due & pending).any(axis=0) & due.any(axis=0))


def in_backlog(pending: Bools) -> Bools:
    """The patients, along the first axis, from where the pending outcomes are most concentrated."""
    excess = (pending - pending.mean(axis=0))[::-1].cumsum(axis=0)[::-1]
    places = np.arange(len(pending)).reshape(-1, *[1] * (pending.ndim - 1))
    return np.asarray((places >= excess.argmax(axis=0)) & pending.any(axis=0))


def spared_so_far(endpoint: Endpoint, known: Observed, pending: Bools, recent: Bools) -> Observed:
    """As a success: that the worst outcome has not been recorded of a patient, pending or not.

    Among known outcomes alone, early deaths would be all that there is on each arm. The `recent`
    patients have had less time for one, so they are compared apart.
    """
    spared = pending | (known.numbers != endpoint.worst)
    return replace(
        known,
        numbers=spared.astype(float),
        known=known.known | pending,
        cells=2 * known.cells + recent,
    )
