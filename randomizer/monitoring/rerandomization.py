"""The re-randomization test: the design is run again over the same patients and responses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints.scale import Observed, Scale
from randomizer.inference.cells import Comparer
from randomizer.simulation.history import StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.rerun import Enumerated, Sampled, rerun

_MOST_PATHS = 2**17
_CHUNK = 12_500
_HELD = 2**27
"""The most arms, of all patients in all reruns, that are held at once."""
_RANKED = 2**18
"""The same for a log-rank test, which needs much more room."""


class Rerunner:
    """The same reruns serve each of E endpoints."""

    def __init__(
        self,
        design: Design,
        strata: Sequence[tuple[StratumHistory, Ints]],
        compared: Sequence[tuple[Scale, Observed]],
        comparer: Comparer,
        statistic: str = "z",
    ) -> None:
        """Each stratum comes with its patients' places in the trial, which `compared` follows."""
        self._design, self._comparer, self._statistic = design, comparer, statistic
        self._strata = [(history, places) for history, places in strata if history.patients]
        self._compared, self._arms = compared, compared[0][1].arms
        self._drawn = sum(int(history.by_design.sum()) for history, _ in strata)
        self._most = _HELD // len(self._arms)
        few = self._drawn <= 17 and design.arms**self._drawn <= min(_MOST_PATHS, self._most)
        self.exact = few and not design.rule.needs_chance

    def tails(self, runs: int, seed: int) -> Floats:
        """(E, 2, K): the chance of a statistic at least, and at most, the one observed."""
        observed = self._statistics(self._arms)

        def beyond(chooser: Sampled | Enumerated, rng: np.random.Generator) -> Floats:
            arms = np.empty((len(self._arms), chooser.size), dtype=np.int8)
            for history, places in self._strata:
                arms[places] = rerun(self._design, history, chooser, chooser.size, rng)
            found = self._statistics(arms)
            return np.stack([found >= observed - 1e-9, found <= observed + 1e-9], axis=1)

        if self.exact:
            paths = Enumerated(self._design.arms, self._drawn)
            return np.asarray(np.minimum(beyond(paths, generator(seed)) @ paths.weights, 1))
        count, size = np.ones((len(observed), 2, self._design.arms)), min(_CHUNK, self._most)
        for start in range(0, runs, size):
            rng = generator(seed, 2, start)
            count += beyond(Sampled(min(size, runs - start), rng), rng).sum(axis=-1)
        return count / (1 + runs)

    def _statistics(self, arms: Ints) -> Floats:
        """(E, K, B), for (n, B) arms."""
        found = []
        for scale, observed in self._compared:
            total = reduce(np.add, (self._terms(scale, cell) for cell in _cells(observed, arms)))
            by_successes = self._statistic == "successes"
            found.append(total[0] if by_successes else self._comparer.contrast(scale, total).z)
        return np.array(found)

    def _terms(self, scale: Scale, cell: Observed) -> Floats:
        arms, control, (patients, size) = self._design.arms, self._comparer.control, cell.arms.shape
        if self._statistic == "successes":
            return scale.moments_by_cell(cell, arms)[:1, :, 0]
        some = max(_RANKED // patients, 1) if scale.censors else size
        parts = (replace(cell, arms=cell.arms[:, at : at + some]) for at in range(0, size, some))
        return np.concatenate([scale.terms(part, arms, control) for part in parts], axis=-1)


def _cells(observed: Observed, arms: Ints) -> Iterator[Observed]:
    """One at a time, since all the cells of all the reruns may not fit in memory."""
    order = np.argsort(observed.cells[:, 0], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(observed.cells[order, 0])) + 1):
        values = (observed.numbers[rows], observed.events[rows], observed.known[rows])
        yield Observed(*values, arms[rows], 0 * observed.cells[rows])
