"""The re-randomization test: the design is run again over the same patients and responses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints.scale import Observed, Scale
from randomizer.inference.cells import Comparer
from randomizer.inference.decisions import PosteriorLook
from randomizer.inference.grouped import Grouped
from randomizer.protocol import Protocol
from randomizer.simulation.history import StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.rerun import Enumerated, Rerun, Sampled

_MOST_PATHS = 2**17
_CHUNK = 12_500
_HELD = 2**27
"""The most arms, of all patients in all reruns, that are held at once."""
_STATE = 100
"""About the bytes that a stratum's state has for each arm of a rerun."""
_RANKED = 2**18
"""The same for a log-rank test, which needs much more room."""


@dataclass(frozen=True)
class Deciding:
    """A trial's looks at posterior thresholds, for reruns to take in their turn."""

    protocol: Protocol
    looks: Sequence[tuple[int, Observed]]
    """For each: the planned look whose thresholds it had, and the primary values that it knew."""

    def out(self, look: int, arms: Ints, is_open: Bools) -> Bools:
        """(K, B): the arms to drop. A rerun that would stop goes on as it is."""
        protocol, (planned, known) = self.protocol, self.looks[look]
        theirs = replace(known, arms=arms[: len(known.arms)], cells=0 * known.cells)
        moments = protocol.primary.scale.moments_by_cell(theirs, len(is_open))[:, :, 0]
        data = Grouped.together(moments)
        return (
            PosteriorLook(protocol, planned, data, is_open, protocol.control_index).findings().out
        )


class Rerunner:
    """The same reruns serve each of E endpoints."""

    def __init__(
        self,
        design: Design,
        strata: Sequence[tuple[StratumHistory, Ints]],
        compared: Sequence[tuple[Scale, Observed]],
        comparer: Comparer,
        statistic: str = "z",
        deciding: Deciding | None = None,
    ) -> None:
        """Each stratum comes with its patients' places in the trial, which `compared` follows.

        With `deciding`, each rerun drops the arms that its own looks call for, and not the trial's.
        """
        self._deciding = deciding
        self._design, self._comparer, self._statistic = design, comparer, statistic
        self._strata = [(history, places) for history, places in strata if history.patients]
        self._compared, self._arms = compared, compared[0][1].arms
        self._drawn = sum(int(history.by_design.sum()) for history, _ in strata)
        held = len(self._arms) + (_STATE * design.arms * len(self._strata) if deciding else 0)
        self._most = _HELD // held
        few = self._drawn <= 17 and design.arms**self._drawn <= min(_MOST_PATHS, self._most)
        self.exact = few and not design.rule.needs_chance

    def tails(self, runs: int, seed: int) -> Floats:
        """(E, 2, K): the chance of a statistic at least, and at most, the one observed."""
        observed = self._statistics(self._arms)

        def beyond(chooser: Sampled | Enumerated, rng: np.random.Generator) -> Floats:
            found = self._statistics(self._rerun(chooser, rng))
            return np.stack([found >= observed - 1e-9, found <= observed + 1e-9], axis=1)

        if self.exact:
            paths = Enumerated(self._design.arms, self._drawn)
            return np.asarray(np.minimum(beyond(paths, generator(seed)) @ paths.weights, 1))
        count, size = np.ones((len(observed), 2, self._design.arms)), min(_CHUNK, self._most)
        for start in range(0, runs, size):
            rng = generator(seed, 2, start)
            count += beyond(Sampled(min(size, runs - start), rng), rng).sum(axis=-1)
        return count / (1 + runs)

    def _rerun(self, chooser: Sampled | Enumerated, rng: np.random.Generator) -> Ints:
        """Each patient's arm in each rerun, (n, B)."""
        design, size, deciding = self._design, chooser.size, self._deciding
        arms, is_open = (
            np.zeros((len(self._arms), size), np.int8),
            np.ones((design.arms, size), bool),
        )
        reruns = ((Rerun(design, history, chooser, size, rng), at) for history, at in self._strata)
        if deciding is None:  # One at a time, since many strata's states may not fit in memory.
            for rerun, places in reruns:
                while rerun.to_next_look():
                    rerun.look(None)
                arms[places] = rerun.arms
            return arms
        together = list(reruns)
        for look in range(len(deciding.looks) + 1):
            for rerun, places in together:
                rerun.to_next_look(with_drops=False)
                arms[places] = rerun.arms
            if look < len(deciding.looks):
                is_open &= ~deciding.out(look, arms, is_open)
                for rerun, _ in together:
                    rerun.look(~is_open)
        return arms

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
