"""Simulated trials patient by patient, for a comparison that the rule's summary cannot give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints.scale import Observed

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


class Cohort:
    """Arrays are (n, B), after any first axis for the endpoints."""

    def __init__(self, endpoints: int, patients: int, size: int, times: Floats | None) -> None:
        shape = (endpoints, patients, size)
        self.arms, self.cells = np.zeros(shape[1:], np.int8), np.zeros(shape[1:], np.int16)
        self.numbers, self.late = np.zeros(shape), np.zeros(shape)
        self.events, self.seen = np.ones(shape, dtype=bool), np.ones(shape, dtype=bool)
        self.arrivals = np.arange(float(patients))[:, None] if times is None else times[:, :-1].T

    def add(self, number: int, arm: Ints, cell: Ints | None, all_of: Sequence[Followed]) -> None:
        self.arms[number], self.cells[number] = arm, 0 if cell is None else cell
        for place, followed in enumerate(all_of):
            at = (place, number)
            self.numbers[at], self.events[at] = followed.numbers, followed.events
            self.seen[at] = True if followed.seen is None else followed.seen
            self.late[at] = 0 if followed.late is None else followed.late

    def at_end(self, endpoint: int) -> Observed:
        numbers, events, seen = (x[endpoint] for x in (self.numbers, self.events, self.seen))
        return Observed(numbers, events, seen, self.arms, self.cells)

    def when_known(self, endpoint: int, counts: Sequence[int]) -> Floats:
        """(counts, B): the time by which so many responses, or events, are in; inf if never."""
        counted = self.seen[endpoint] & self.events[endpoint]
        times = np.sort(np.where(counted, self.arrivals + self.late[endpoint], np.inf), axis=0)
        never = np.full(times.shape[1], np.inf)
        return np.array([times[count - 1] if count <= len(times) else never for count in counts])

    def at_time(self, endpoint: int, time: Floats, per_day: float | None) -> Observed:
        """What is known at a (B,) time. With `per_day` the endpoint is a time, and everyone's
        follow-up has been brought up to date."""
        numbers, seen = self.numbers[endpoint], self.seen[endpoint]
        recorded = self.arrivals + self.late[endpoint] <= time
        if per_day is None:
            return Observed(numbers, self.events[endpoint], seen & recorded, self.arms, self.cells)
        so_far = np.where(recorded, numbers, np.clip((time - self.arrivals) / per_day, 0, numbers))
        enrolled = seen & (self.arrivals <= time)
        return Observed(so_far, self.events[endpoint] & recorded, enrolled, self.arms, self.cells)
