"""Adverse events, counted for all patients or for one arm."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from randomizer.inputs.text import fold, runs


class AdverseEvent(NamedTuple):
    patient: str
    term: str
    serious: bool | None
    grade: int
    """0 if not given."""
    date: str | None
    row: int = 0


@dataclass(frozen=True)
class Listing:
    file: str
    sha256: str
    events: tuple[AdverseEvent, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class SafetySource:
    file: str
    sha256: str
    not_randomized: int
    """Events left out because the patient was not in the trial at the cut-off."""
    after_cutoff: int
    seriousness_unknown: int
    grade_unknown: int
    notes: tuple[str, ...] = ()
    """The columns that were read, and each row that was not used, with the reason."""


@dataclass(frozen=True)
class SafetyRow:
    what: str
    patients: int
    events: int


class Safety:
    def __init__(self, listing: Listing, patients: Collection[str], until: str | None) -> None:
        in_time = [e for e in listing.events if not (until and e.date and e.date > until)]
        self._events = events = [event for event in in_time if event.patient in patients]
        unknown = (sum(e.serious is None for e in events), sum(not e.grade for e in events))
        # A count of zero would mislead where the listing says nothing at all.
        self.marks_seriousness, self._graded = (not events or n < len(events) for n in unknown)
        left_out = (len(in_time) - len(events), len(listing.events) - len(in_time))
        unused = {
            "Of patients who were not randomized": {e.row for e in in_time}
            - {e.row for e in events},
            "After the cut-off": {e.row for e in listing.events} - {e.row for e in in_time},
        }
        notes = (*listing.notes, *(f"{why}: row {runs(x)}." for why, x in unused.items() if x))
        self.source = SafetySource(listing.file, listing.sha256, *left_out, *unknown, notes)
        # The order comes from the pooled counts, so it is the same in both reports.
        spellings = {fold(term): term for term in sorted((e.term for e in events), reverse=True)}
        counts = Counter(fold(event.term) for event in events)
        self._terms = {key: spellings[key] for key in sorted(counts, key=lambda k: (-counts[k], k))}

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self._terms.values())

    def seriously_hurt(self, by: str | None) -> set[str]:
        """The patients with a serious event; or only those whose event is dated `by` a day."""
        serious = (event for event in self._events if event.serious)
        return {e.patient for e in serious if by is None or (e.date and e.date <= by)}

    def rows(self, patients: Collection[str]) -> tuple[SafetyRow, ...]:
        events = [event for event in self._events if event.patient in patients]
        by_term: dict[str, list[AdverseEvent]] = {key: [] for key in self._terms}
        for event in events:
            by_term[fold(event.term)].append(event)
        groups = [("Any adverse event", events)]
        if self.marks_seriousness:
            groups.append(("Any serious event", [event for event in events if event.serious]))
        if self._graded:
            groups.append(("Any of grade 3 or above", [e for e in events if e.grade >= 3]))
        groups += [(self._terms[key], some) for key, some in by_term.items()]
        for key in sorted({fold(event.term) for event in self._events if event.serious}):
            groups.append((f"Serious: {self._terms[key]}", [e for e in by_term[key] if e.serious]))
        return tuple(
            SafetyRow(what, len({e.patient for e in some}), len(some)) for what, some in groups
        )
