"""The patients whom a comparison rests on, at a formal look or at the cut-off."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.designs.state import Arms, padded
from randomizer.endpoints import MISSING, Category, Endpoint, Value
from randomizer.endpoints.scale import Contrast, Observed
from randomizer.inference.cells import Comparer, held_back
from randomizer.inference.grouped import Grouped
from randomizer.ledger.entries import Entry
from randomizer.trial.patients import Allocation


@dataclass(frozen=True)
class Snapshot:
    """The patients' records just after an entry."""

    entry: Entry
    day: str
    records: Sequence[Allocation]
    in_play: Arms
    """The arms that had been open, and had not been dropped."""
    decision: Entry | None = None
    """For a meeting of the board: the entry that records it, which may be a later one."""
    corrected: bool = False
    """Whether the records have the corrections that were made later."""

    def open_arms(self, arms: int) -> Bools:
        """Those, as a (K, 1) mask."""
        return np.array(padded(self.in_play, arms))[:, None]


@dataclass(frozen=True)
class Roll:
    """What never changes about the patients, in order of allocation."""

    arms: Ints
    levels: Ints
    """(F, n), as used for the allocation."""
    could_have: Bools
    """(K, n), as the entries give it, which is without regard to some arms that were dropped."""
    remaining: Bools
    """(K, n): the arms that had not been dropped, and the patient's own."""
    groups: Ints
    """The same for patients who could have had the same arms."""

    @property
    def allowed(self) -> Bools:
        return self.could_have & self.remaining

    def in_pair(self, arm: int, control: int) -> Bools:
        """Those on one of two arms who could have had the other."""
        pair = [arm, control]
        return np.asarray(np.isin(self.arms, pair) & self.allowed[pair].all(axis=0))

    def observed(
        self, comparer: Comparer, numbers: Floats, events: Bools, known: Bools
    ) -> Observed:
        """Of the first so many patients as there are numbers."""
        some = slice(len(numbers))
        cells = comparer.cells(np.arange(len(numbers)), self.levels[:, some], self.groups[some])
        cells = np.unique(cells, return_inverse=True)[1]
        return Observed.of_one_trial(numbers, events, known, self.arms[some], cells)


class AnalysisSet:
    """One endpoint's values in a snapshot. Every array is (n,), and no mask has a duplicate."""

    def __init__(self, endpoint: Endpoint, snapshot: Snapshot, roll: Roll) -> None:
        records, self.roll = snapshot.records, roll
        self.endpoint, self.scale, self.arms = endpoint, endpoint.scale, roll.arms[: len(records)]
        self.numbers, self.events, observed = values_of(endpoint, records)
        self.analysed = np.array([record.analysed for record in records], dtype=bool)
        recorded = np.array([endpoint.name in record.outcomes for record in records], dtype=bool)
        self.known, self.pending = observed & self.analysed, ~recorded & self.analysed
        self.due = _due(endpoint, records)
        held = held_back(self.due, self.pending)
        self.missing = recorded & ~observed & self.analysed
        self.counted = self.known & ~held
        """Those in the comparison."""
        self.early = self.known & held
        """Those who are left out of it, because their outcome is known before it is due."""

    @property
    def bad_so_far(self) -> Bools | None:
        """Those with the worst outcome, while some others are pending. For a number, that is the
        end of its range, and only if it is known early of somebody, as a death would be."""
        bad = self.known & (self.numbers == self.endpoint.worst)
        applies = isinstance(self.endpoint, Category) or (bad & ~self.due).any()
        return np.asarray(bad) if applies and self.pending.any() else None

    def observed(self, comparer: Comparer, among: Bools | None = None) -> Observed:
        known = self.counted if among is None else among
        return self.roll.observed(comparer, self.numbers, self.events, known)

    def contrast(self, comparer: Comparer, among: Bools | None = None) -> Contrast:
        return comparer.compare(self.scale, self.observed(comparer, among))

    def moments(self, *, early: bool = True) -> Grouped:
        """As a posterior takes them: of all that is known, unless `early` outcomes are left out."""
        at = np.flatnonzero(self.known if early else self.counted)
        values = (self.numbers[at], self.events[at], self.arms[at])
        return Grouped.of_one_trial(self.scale, *values, self.roll.could_have[:, at])

    def in_words(self, figure: float) -> str:
        """One of the `figures`."""
        style = ".1%" if self.scale.name == "rate" else ".3g"
        return format(round(figure, 12) + 0.0, style).replace("-", "−")

    def figures(self, among: Bools, arms: int) -> list[float | None]:
        """Each arm's plain rate or mean, or the median of an exponential model."""
        together = Observed.of_one_trial(self.numbers, self.events, among, self.arms, 0 * self.arms)
        moments = self.scale.moments_by_cell(together, arms)
        figures, defined = (x[:, 0, 0].tolist() for x in self.scale.figure(moments))
        return [figure if has else None for figure, has in zip(figures, defined, strict=True)]


def values_of(endpoint: Endpoint, records: Sequence[Allocation]) -> tuple[Floats, Bools, Bools]:
    """Each patient's number, whether it is uncensored, and whether there is one at all."""
    values = [record.outcomes.get(endpoint.name, Value(MISSING)) for record in records]
    return (
        np.array([endpoint.number(value) if value.observed else 0 for value in values], float),
        np.array([not value.censored for value in values], dtype=bool),
        np.array([value.observed for value in values], dtype=bool),
    )


def _due(endpoint: Endpoint, records: Sequence[Allocation]) -> Bools:
    """By the day of the latest outcome, which is as far as the data are known to go.

    A time is always due, since censoring allows for how long each patient has been followed.
    """
    day = max(filter(None, (record.day_of(endpoint.name) for record in records)), default=None)
    if endpoint.scale.censors or not (endpoint.due_days and day):
        return np.ones(len(records), dtype=bool)
    latest = dt.date.fromisoformat(day).toordinal() - endpoint.due_days

    def is_due(record: Allocation) -> bool:
        # One from elsewhere that has no date, and came with its outcome, may be very old.
        is_undated = record.origin != "drawn" and not record.date
        if is_undated and (known_on := record.day_of(endpoint.name)) and known_on <= record.day:
            return True
        return dt.date.fromisoformat(record.day).toordinal() <= latest

    return np.array([is_due(record) for record in records], dtype=bool)
