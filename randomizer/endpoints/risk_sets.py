"""Who is at risk at each time within a cell, for the log-rank test and for Cox's model."""

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, ratio
from randomizer.endpoints.scale import Observed


class RiskSets:
    """Arrays are (n, B). The rows go cell by cell, and within a cell the longest time is first."""

    def __init__(self, observed: Observed) -> None:
        times, cells = np.broadcast_arrays(observed.numbers, observed.cells)
        order = np.lexsort((-times, cells), axis=0)
        times, cells, self._events, self._known, self._arms = (
            np.take_along_axis(array, order, axis=0)
            for array in (times, cells, observed.events, observed.known, observed.arms)
        )
        self._ends_cell = np.diff(cells, axis=0, append=-1) != 0
        self._ends_tie = self._ends_cell | (np.diff(times, axis=0, append=-1) != 0)

    def counts(self, arm: int) -> tuple[Ints, Ints]:
        """An arm's patients at risk, and its events. A time's are in the last row that has it."""
        theirs = self._known & (self._arms == arm)
        at_risk = _running(theirs, self._ends_cell)
        return at_risk, _running(theirs & self._events, self._ends_tie) * self._ends_tie

    def odds(self, arm: int, control: int) -> tuple[Floats, Floats]:
        """For each event, the arm's patients at risk over the control's; and whether it is the
        arm's, which among ties is the arm's share of them.

        Those who tie leave a fraction at a time, which is Efron's method. An event with no control
        at risk tells nothing, so it has odds of 0, like a row with no event, and is not counted.
        """
        rows = np.arange(len(self._ends_tie))[:, None]
        ends = np.minimum.accumulate(np.where(self._ends_tie, rows, len(rows))[::-1])[::-1]
        (ours, our_events), (others, their_events) = (
            [np.take_along_axis(count, ends, axis=0) for count in self.counts(k)]
            for k in (arm, control)
        )
        in_pair = self._known & np.isin(self._arms, (arm, control))
        events = np.logical_and(self._events, in_pair & (others > 0))
        tied = np.maximum(our_events + their_events, 1)
        gone = (_running(events, self._ends_tie) - 1) / tied
        odds = events * ratio(ours - gone * our_events, others - gone * their_events)
        return odds, events * our_events / tied


def _running(marks: Bools, ends: Bools) -> Ints:
    """A count down the rows, started again after each row that `ends` a group."""
    counts = marks.cumsum(axis=0, dtype=np.int32)
    counts[1:] -= np.maximum.accumulate(counts * ends, axis=0)[:-1]
    return counts
