"""A batch of trials taking patients one at a time, whatever the source of those patients."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs import Design, State, choose
from randomizer.endpoints.summaries import Counts, Results


@dataclass(slots=True)
class Arrival:
    """The next patient of each of B trials."""

    levels: Ints
    """(F, B), or (F, 1) when the same in every trial."""
    uniform: Floats
    chance: Floats | None = None
    stratum: Ints | None = None
    given_arm: int | None = None
    """For a patient whose allocation was made elsewhere."""
    allowed: Bools | None = None
    """(K, B or 1), if the patient may not have some of the open arms."""
    probabilities: Floats | None = None
    """(K, B), once they have been drawn."""


@dataclass(slots=True)
class Reply:
    """Those patients' responses."""

    result: Results
    due: int | Ints
    """How many patients have been assigned when it is recorded; n + 1 for later than the end."""
    seen: Bools | None = None
    """False where it goes missing."""
    further: Sequence["Reply"] = ()
    """For a time that is reported in pieces: the rest. Each result is what that piece adds."""


class Source(Protocol):
    def arrive(self, number: int) -> Arrival: ...

    def respond(self, number: int, arm: Ints, arrival: Arrival) -> Reply: ...


class Batch:
    """The state's last axis holds stratum s of trial b at s·B + b."""

    def __init__(self, design: Design, size: int, strata: int = 1) -> None:
        # Freeing one large block tells glibc to keep freed memory of up to that size. Without
        # this it hands each step's arrays back to the system, and page faults double the time.
        np.empty(2**24, dtype=np.uint8)
        self.design, self.size, self.strata = design, size, strata
        self.state = design.start(size * strata)
        self.enrolled = 0
        self.on_draw: Callable[[State, Floats], None] | None = None
        """Called before each draw, with the patients' strata and their probabilities."""
        self.on_assign: Callable[[Ints, Arrival], None] | None = None
        self._trials = np.arange(size)

    def run(self, source: Source, patients: int) -> Iterator[tuple[Floats, Ints]]:
        """Yields each patient's probabilities and arm, once the responses due by then are in."""
        self._waiting = _Waiting(patients, self.size)
        for number in range(patients):
            arrival = source.arrive(number)
            place = None if arrival.stratum is None else arrival.stratum * self.size + self._trials
            probabilities, arm = self._assign(arrival, place)
            self.enrolled = number + 1
            reply = source.respond(number, arm, arrival)
            for piece in (reply, *reply.further):
                self._waiting.add(place, arm, piece)
            self._deliver(self.enrolled)
            yield probabilities, arm

    @contextmanager
    def counting_in_integers(self, patients: int) -> Iterator[None]:
        """Within it, an urn's counts take a quarter of the room, so far more stay in the cache.

        The results are the same. Nothing else may work with the state meanwhile, since a product of
        two such counts would overflow.
        """
        design, arrays = self.design, self.state.arrays
        suits = design.urn and isinstance(design.summary, Counts) and not design.added
        names = ("assigned", "results") if suits and max(patients, design.burn_in) < 2**14 else ()
        arrays |= {name: arrays[name].astype(np.int16) for name in names}
        yield
        arrays |= {name: arrays[name].astype(float) for name in names}

    def follow_up(self) -> None:
        """Observe the responses that were still to come when enrolment ended."""
        self._deliver(self.enrolled + 1)

    def by_stratum(self, array: Floats) -> Floats:
        """One of the state's arrays with its last axis as (S, B)."""
        return array.reshape(*array.shape[:-1], self.strata, self.size)

    def open_arms(self) -> Bools:
        """(K, B or 1). Every stratum of a trial has the same."""
        return self.state.open_mask[:, : self.size]

    def moments(self) -> Floats:
        """(F, K, S, B), of the responses that the rule has had."""
        return self.by_stratum(self.design.summary.moments(self.state.results))

    def _part(self, place: Ints | None) -> State:
        return self.state if place is None else self.state.take(place)

    def _assign(self, arrival: Arrival, place: Ints | None) -> tuple[Floats, Ints]:
        state = self._part(place)
        probabilities = self.design.probabilities(state, arrival.levels, arrival.allowed)
        arrival.probabilities = probabilities
        if self.on_draw:
            self.on_draw(state, probabilities)
        arm = choose(probabilities, arrival.uniform)
        if arrival.given_arm is not None:
            arm[:], arrival.chance = arrival.given_arm, None
        self.design.assign(state, arm, arrival.chance, arrival.levels, arrival.allowed)
        if self.on_assign:
            self.on_assign(arm, arrival)
        if place is not None:
            self.state.put(place, state)
        return probabilities, arm

    def _deliver(self, slot: int) -> None:
        for place, arm, result, seen in self._waiting.pop(slot):
            state = self._part(place)
            self.design.observe(state, arm, result, seen)
            if place is not None:
                self.state.put(place, state)


_Round = tuple[Ints | None, Ints, Results, Bools | None]
"""Places in the state (None for all), with the arm, result and mask of one response in each."""


class _Waiting:
    """Responses not yet recorded. Those due between the same two patients keep patient order."""

    def __init__(self, patients: int, size: int) -> None:
        self._together: dict[int, list[_Round]] = defaultdict(list)
        self._slots, self._size = patients + 2, size
        self._used = 0

    def add(self, place: Ints | None, arm: Ints, reply: Reply) -> None:
        if isinstance(reply.due, int):
            self._together[reply.due].append((place, arm, reply.result, reply.seen))
            return
        # Each slot of each trial has a linked list of its responses. They are named by their
        # position in one pool, from 1, so that 0 can mean none.
        trials = np.arange(self._size) if reply.seen is None else np.flatnonzero(reply.seen)
        self._make_room(len(trials), reply.result)
        (first, last), (following, places, arms) = self._ends, self._pool
        room = slice(self._used, self._used + len(trials))
        names, self._used = np.arange(room.start, room.stop), room.stop
        places[room], arms[room] = trials if place is None else place[trials], arm[trials]
        self._results[..., room] = reply.result[..., trials]
        slots = reply.due[trials] * self._size + trials
        before = last[slots]
        following[before] = names
        first[slots[before == 0]] = names[before == 0]
        last[slots] = names

    def _make_room(self, more: int, result: Results) -> None:
        if not self._used:
            self._used, size = 1, self._slots * self._size
            self._ends, self._pool = np.zeros((2, size), np.int32), np.zeros((3, size), np.int32)
            kind = np.int32 if result.ndim == 1 else float
            self._results: Results = np.zeros((*result.shape[:-1], size), kind)
        elif self._used + more > self._pool.shape[1]:
            self._pool = np.concatenate([self._pool, np.zeros_like(self._pool)], axis=-1)
            self._results = np.concatenate([self._results, np.zeros_like(self._results)], axis=-1)

    def pop(self, slot: int) -> Iterator[_Round]:
        yield from self._together.pop(slot, ())
        if not self._used:
            return
        following, places, arms = self._pool
        names = self._ends[0, slot * self._size : (slot + 1) * self._size]
        while len(names := names[names > 0]):
            yield places[names], arms[names], self._results[..., names], None
            names = following[names]
