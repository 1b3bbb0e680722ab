"""Simulated trials patient by patient, for a comparison that the rule's summary cannot give."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs.state import Arms, alike
from randomizer.endpoints import Endpoint
from randomizer.endpoints.scale import Observed
from randomizer.inference.cells import Comparer, held_back
from randomizer.simulation.batch import Arrival

BYTES_TO_KEEP = 40
BYTES_PER_PATIENT = 160
"""For each endpoint, with the working space of a log-rank test."""


@dataclass(slots=True)
class Followed:
    """What becomes of one patient of each trial, on one endpoint."""

    numbers: Floats
    outcome: Ints | None = None
    events: Bools | bool = True
    seen: Bools | None = None
    """False where it goes missing."""
    late: Floats | None = None
    """How long after the allocation it is recorded, in mean gaps between patients."""


class Then(NamedTuple):
    """One endpoint at some time. Arrays are (n, B)."""

    known: Observed
    pending: Bools
    due: Bools

    @property
    def counted(self) -> Observed:
        """What a comparison rests on."""
        return replace(self.known, known=self.known.known & ~held_back(self.due, self.pending))


class Cohort:
    """Arrays are (n, B), after any first axis for the endpoints."""

    def __init__(self, endpoints: int, comparer: Comparer, size: int, times: Floats | None) -> None:
        self.comparer, patients = comparer, comparer.planned
        shape = (endpoints, patients, size)
        self.arms = np.zeros(shape[1:], np.int8)
        self.cells = np.zeros(shape[1:] if comparer.factors else (patients, 1), np.int32)
        self.numbers, self.late = np.zeros(shape), np.zeros(shape)
        self.events, self.seen = np.ones(shape, dtype=bool), np.ones(shape, dtype=bool)
        self.arrivals = np.arange(float(patients))[:, None] if times is None else times[:, :-1].T
        self.takes_time = times is not None
        self.strata: Ints | None = None
        """The design's, if somebody has made room for them."""
        self.groups: Ints | None = None
        """For each patient, the number of the arms that they could have had, if those vary."""
        self._numbers: dict[Arms, int] = {}
        self.levels: Ints | None = None
        """These three are kept only for a model."""
        self.outcomes: Ints | None = None
        self.probabilities: Floats | None = None

    def keep_for_a_model(self, factors: int) -> None:
        self.levels = np.zeros((factors, *self.arms.shape), np.int16)
        self.outcomes = np.zeros(self.numbers.shape, np.int8)
        self.probabilities = np.zeros((self.comparer.arms, *self.arms.shape))

    @property
    def sets(self) -> Bools:
        """(K, G): the arms that each group could have had."""
        return np.array([*self._numbers]).T

    def _group(self, number: int, could_have: Bools) -> Ints:
        if self.groups is None:
            self.groups, self.cells = np.zeros((2, *self.arms.shape), np.int32)
        for trials, arms in alike(
            np.broadcast_to(could_have, (len(could_have), self.arms.shape[1]))
        ):
            self.groups[number, trials] = self._numbers.setdefault(arms, len(self._numbers))
        return np.asarray(self.groups[number])

    def add(
        self,
        number: int,
        arm: Ints,
        arrival: Arrival,
        all_of: Sequence[Followed],
        could_have: Bools | None,
    ) -> None:
        """`could_have` is given for every patient, or for none."""
        group = 0 if could_have is None else self._group(number, could_have)
        self.arms[number] = arm
        self.cells[number] = self.comparer.cells(number, arrival.levels, group)
        if self.strata is not None and arrival.stratum is not None:
            self.strata[number] = arrival.stratum
        if self.levels is not None and self.probabilities is not None:
            self.levels[:, number] = arrival.levels
            self.probabilities[:, number] = arrival.probabilities
        for place, followed in enumerate(all_of):
            at = (place, number)
            if self.outcomes is not None and followed.outcome is not None:
                self.outcomes[at] = followed.outcome
            self.numbers[at], self.events[at] = followed.numbers, followed.events
            self.seen[at] = True if followed.seen is None else followed.seen
            self.late[at] = 0 if followed.late is None else followed.late

    def of(self, trials: Ints, patients: int) -> "Cohort":
        """A copy of the first so many patients of some trials."""
        part = copy.copy(self)
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                some = array[..., :patients, :]
                vars(part)[name] = some if array.shape[-1] == 1 else some[..., trials]
        return part

    def at_end(self, endpoint: int) -> Observed:
        numbers, events, seen = (x[endpoint] for x in (self.numbers, self.events, self.seen))
        return Observed(numbers, events, seen, self.arms, self.cells)

    def when_known(self, endpoint: int, counts: Sequence[int]) -> Floats:
        """(counts, B): the time by which so many responses, or events, are in; inf if never."""
        counted = self.seen[endpoint] & self.events[endpoint]
        times = np.sort(np.where(counted, self.arrivals + self.late[endpoint], np.inf), axis=0)
        never = np.full(times.shape[1], np.inf)
        return np.array([times[count - 1] if count <= len(times) else never for count in counts])

    def at_time(self, place: int, endpoint: Endpoint, time: Floats, per_day: float | None) -> Then:
        """At a (B,) time. Everyone's follow-up of a time is taken to be up to date."""
        # Nobody after the last patient to have arrived in any trial can count.
        some = slice(int((self.arrivals <= time).any(axis=1).sum()))
        arrivals, seen = self.arrivals[some], self.seen[place, some]
        numbers, events = self.numbers[place, some], self.events[place, some]
        enrolled, recorded = arrivals <= time, arrivals + self.late[place, some] <= time
        known = Observed(numbers, events, seen & recorded, self.arms[some], self.cells[some])
        pending, due = enrolled & ~recorded, np.ones_like(enrolled)
        if per_day and endpoint.scale.censors:
            so_far = np.where(recorded, numbers, np.clip((time - arrivals) / per_day, 0, numbers))
            known = replace(known, numbers=so_far, events=events & recorded, known=seen & enrolled)
        elif per_day and endpoint.due_days:
            due = arrivals + endpoint.due_days * per_day <= time
        return Then(known, pending, due)
