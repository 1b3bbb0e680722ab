"""What is believed of each arm's merit: its rate, its mean, or the logarithm of its hazard, signed
so that more is better. Arms are independent. Every probability comes from a fixed quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints.quadrature import SDS, TAILS, integral, panels, running_integral

_REACHES = {
    False: np.concatenate([-SDS[::-1, 0, 0], [0], SDS[:, 0, 0]]),
    True: np.linspace(-6.4, 6.4, 65),
}
"""Where panels end, in about SDs, for a smooth density and for a rough one."""
_AT_ONCE = 128
"""So many trials' points fit in the processor's cache."""
_MEMORY: ContextVar[dict[object, dict[bytes, list[float]]] | None] = ContextVar(
    "best", default=None
)


@contextmanager
def remembering() -> Iterator[None]:
    """Within this, the same parameters are integrated only once for the chance of being best.

    At a look, the decisions and then Thompson sampling usually ask for the same ones.
    """
    token = _MEMORY.set({})
    try:
        yield
    finally:
        _MEMORY.reset(token)


def tail_lengths(reach: Floats) -> Floats:
    """How much further an edge is for a density with an exponential tail."""
    return np.asarray(np.interp(np.abs(reach), SDS.ravel(), TAILS.ravel()))


@dataclass(frozen=True)
class Posterior(ABC):
    parameters: Floats
    """(P, K, B)."""
    sign: int

    def of(self, arms: Ints | list[int] | slice, trials: Ints | slice = slice(None)) -> Self:
        return replace(self, parameters=self.parameters[:, arms][..., trials])

    @property
    def size(self) -> int:
        return int(self.parameters.shape[-1])

    @property
    def ready(self) -> Bools:
        """(K, B): whether there is a posterior yet."""
        return np.ones(self.parameters.shape[1:], dtype=bool)

    @property
    @abstractmethod
    def centre(self) -> Floats:
        """(K, B): about where the merit is."""

    @abstractmethod
    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """(K, B): of the rate, the mean or the hazard."""

    @abstractmethod
    def patients(self) -> Floats:
        """(K, B): how many responses, or events, it is worth with its prior."""

    def merit_variance(self) -> Floats:
        return self.mean_and_variance()[1]

    def figure(self, merit: Floats) -> Floats:
        """As a rate, a mean or a median."""
        return self.sign * merit

    @abstractmethod
    def integrate_best(self) -> Floats:
        """`chance_best` for a few trials. Thompson sampling rests on this arithmetic."""

    @abstractmethod
    def edges(self, reach: Floats) -> Floats:
        """(E, K, B) merits, for an (E, 1, 1) `reach`."""

    @abstractmethod
    def density(self, merit: Floats) -> Floats:
        """(K, panels, nodes, B) up to a factor, at (panels, nodes, B) points."""

    def is_rough(self) -> Bools:
        """(K, B): whether the density has a spike or a long tail, and so needs many panels."""
        return ~self.ready

    def chance_best(self) -> Floats:
        """(K, B)."""
        if (memory := _MEMORY.get()) is None:
            return self.integrate_all()
        known = memory.setdefault((type(self), self.sign), {})
        keys = [trial.tobytes() for trial in np.moveaxis(self.parameters, -1, 0).copy()]
        if new := {key: trial for trial, key in enumerate(keys) if key not in known}:
            found = self.of(slice(None), np.array([*new.values()])).integrate_all()
            known.update(zip(new, found.T.tolist(), strict=True))
        return np.array([known[key] for key in keys]).T

    def integrate_all(self) -> Floats:
        parts = (slice(start, start + _AT_ONCE) for start in range(0, self.size, _AT_ONCE))
        return np.hstack([self.of(slice(None), part).integrate_best() for part in parts])

    def chance_ahead(self, margin: float) -> Floats:
        """(B,): of two arms, that the second is ahead of the first by more than the margin."""
        chances = np.empty(self.size)
        for trials, density, _, below_moved, half in self._pairs_of_points(margin):
            chances[trials] = integral(density[0] * (1 - below_moved[1]), half)
        return chances

    def chance_within(self, margin: float) -> Floats:
        """(B,): that the best arm and the worst differ by less than the margin."""
        chances = np.empty(self.size)
        for trials, density, below, below_moved, half in self._pairs_of_points(margin):
            # Each arm in turn is the worst, with all the others just above it.
            between = np.maximum(below_moved - below, 1e-15)
            chances[trials] = integral((density / between).sum(axis=0) * between.prod(axis=0), half)
        return chances

    def _pairs_of_points(
        self, margin: float
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
        """For some trials at a time: each arm's density and distribution at some points, and its
        distribution a margin above them. The panels resolve both."""
        any_rough = self.is_rough().any(axis=0)
        for rough, reach in _REACHES.items():
            found, step = np.flatnonzero(any_rough == rough), 8 if rough else _AT_ONCE // 2
            for start in range(0, len(found), step):
                trials = found[start : start + step]
                some = self.of(slice(None), trials)
                edges = some.edges(reach[:, None, None])
                points, half = panels(np.concatenate([edges, edges - margin]))
                density, below = running_integral(some.density(points), half)
                _, below_moved = running_integral(some.density(points + margin), half)
                yield trials, density, below, below_moved, half

    def curves(self) -> Iterator[tuple[Floats, Floats]]:
        """For each arm of one trial: rising figures, and the chance of being below each."""
        for arm in range(self.parameters.shape[1]):
            one = self.of([arm])
            points, half = panels(one.edges(np.linspace(-6.4, 6.4, 257)[:, None, None]))
            below = running_integral(one.density(points), half)[1].ravel()
            figures = self.figure(points.ravel())
            yield (figures, below) if self.sign > 0 else (figures[::-1], 1 - below[::-1])
