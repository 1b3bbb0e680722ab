"""Looks that change simulated trials as they run: they renew probabilities, drop arms and stop.

A look is taken just before the next patient, once enough is known. A trial that has stopped stays
in its batch, and what it does from then on is ignored.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol as Interface

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints.posterior import remembering
from randomizer.inference.decisions import NOTHING, SUPERIORITY, PosteriorLook
from randomizer.inference.grouped import Grouped
from randomizer.protocol import Protocol
from randomizer.simulation.batch import Batch, Source


class Knowledge(Interface):
    """What is known of the primary endpoint, just before the next patient."""

    def information(self) -> Floats:
        """(B,): responses, or a time's events."""

    def moments(self, trials: Ints) -> Grouped: ...

    def fresher_results(self, trials: Ints) -> Floats | None:
        """The rule's summary in each stratum of these trials, if a look would add to it."""


class FromTheRule:
    """When the primary endpoint feeds the rule, and a look brings no more than the rule has."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def information(self) -> Floats:
        scale = self.batch.design.summary.scale
        return np.asarray(scale.information(self.batch.moments()).sum(axis=(0, 1)))

    def moments(self, trials: Ints) -> Grouped:
        results = self.batch.by_stratum(self.batch.state.results)[..., trials]
        return Grouped.together(self.batch.design.summary.moments(results.sum(axis=2)))

    def fresher_results(self, trials: Ints) -> None:
        return None


@dataclass(frozen=True)
class Ends:
    """How each trial ended. Arrays are (B,), or (K, B)."""

    patients: Ints
    ending: Ints
    """As in `Findings`; NOTHING if no look called for a stop."""
    winner: Ints
    look: Ints
    """The planned look at which it stopped, from 0."""
    dropped: Bools
    """Those that met a threshold other than superiority, at the last look too."""


class Steering:
    def __init__(
        self, protocol: Protocol, batch: Batch, at: Sequence[int], knowledge: Knowledge
    ) -> None:
        """`at` is the information at each planned look."""
        self._protocol, self._batch, self._knowledge = protocol, batch, knowledge
        self._at = np.array([*at, np.inf])
        self.taken = np.zeros(batch.size, dtype=np.intp)
        """How many of the planned looks each trial has passed."""
        self.going = np.ones(batch.size, dtype=bool)
        self._open = np.ones((batch.design.arms, batch.size), dtype=bool)
        ending, winner, look = np.full((3, batch.size), NOTHING)
        self.ends = Ends(np.zeros_like(look), ending, winner, look, ~self._open)
        self._soonest = self._at[0]
        self.after_look: Callable[[Ints], None] | None = None
        """Called with the trials that go on."""

    def run(self, source: Source, patients: int) -> Iterator[tuple[Floats, Ints, Ints]]:
        """As `Batch.run`, with the trials that stop just after that patient."""
        self.ends.patients[:], nobody = patients, np.zeros(0, np.intp)
        for probabilities, arm in self._batch.run(source, patients):
            stopped = self._look_if_due() if self._batch.enrolled >= self._soonest else nobody
            yield probabilities, arm, stopped
            if len(stopped) and not self.going.any():
                return

    def _look_if_due(self) -> Ints:
        known = self._knowledge.information()
        trials = np.flatnonzero(self.going & (known >= self._at[self.taken]))
        if not len(trials):
            return trials
        self.taken[trials] = self._at.searchsorted(known[trials], "right")
        with remembering():
            if self._protocol.decisions:
                self.decide(trials, self._knowledge.moments(trials))
            if self._batch.enrolled < self.ends.patients.max():
                self._renew(trials[self.going[trials]])
        self._soonest = self._at[self.taken[self.going]].min(initial=np.inf)
        stopped = trials[~self.going[trials]]
        self.ends.patients[stopped] = self._batch.enrolled
        return stopped

    def decide(self, trials: Ints, moments: Grouped) -> None:
        """With the thresholds of the last look that each of these trials has `taken`."""
        protocol, ends = self._protocol, self.ends
        for taken in np.unique(self.taken[trials]).tolist():
            among = self.taken[trials] == taken
            some, data = trials[among], moments.of(among)
            joined = self._open[:, some] & np.array(self._batch.state.open)[:, None]
            found = PosteriorLook(
                protocol, taken - 1, data, joined, protocol.control_index
            ).findings()
            self._open[:, some] &= ~found.out
            ends.dropped[:, some] |= found.met > SUPERIORITY
            self.going[some] = found.ending == NOTHING
            ends.ending[some], ends.winner[some] = found.ending, found.winner
            ends.look[some] = np.where(self.going[some], NOTHING, taken - 1)

    def _renew(self, trials: Ints) -> None:
        batch = self._batch
        if not self._open[:, trials].all():
            batch.state.allowed = np.tile(self._open, batch.strata)
        if batch.design.at_looks and len(trials):
            places = (np.arange(batch.strata)[:, None] * batch.size + trials).ravel()
            part = batch.state.take(places)
            batch.design.look(part, self._knowledge.fresher_results(trials))
            batch.state.put(places, part)
        if self.after_look and len(trials):
            self.after_look(trials)
