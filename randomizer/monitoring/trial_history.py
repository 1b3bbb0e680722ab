"""A trial's history up to a cut-off, gathered from the entries that pass the audit."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from randomizer.arrays import Bools, Floats
from randomizer.audit.replay import Passed
from randomizer.designs import State
from randomizer.endpoints import Category, Endpoint, Value
from randomizer.endpoints.scale import Observed
from randomizer.errors import IntegrityError, RefusedError
from randomizer.inputs.text import quote
from randomizer.ledger import events
from randomizer.ledger.entries import Entry, parse_receipt, timestamp
from randomizer.protocol import MISSING
from randomizer.simulation.history import (
    NEVER,
    NOT_YET,
    SIZE_CLASSES,
    Step,
    StratumHistory,
    size_classes,
)
from randomizer.trial.moves import Move
from randomizer.trial.patients import Allocation, after
from randomizer.trial.standing import Plan, Standing

AsOf = int | str | dt.date | None
"""An entry's number or receipt, a day (to its end, in UTC), or a time."""
_ROUTINE = (
    events.Created,
    events.PatientEvent,
    events.KitsAdded,
    events.KitRemoved,
    events.Imported,
)


@dataclass
class Stratum:
    patients: list[str] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    due: dict[tuple[str, int], int] = field(default_factory=dict)
    """By endpoint and place: how many patients there were when it was first recorded."""
    urns: dict[int, events.UrnRecord] = field(default_factory=dict)
    """For each number of patients, the last state that the stratum had with that many."""


class CutOff:
    def __init__(self, as_of: AsOf) -> None:
        self.entry: int | None = None
        self.time: str | None = None
        self.receipt = ""
        text = str(as_of).strip()
        if as_of is None:
            return
        if re.fullmatch("[0-9]{1,12}", text):
            self.entry = int(text)
        elif re.fullmatch("[0-9]+-[0-9a-fA-F]{32,}", text):
            self.entry, self.receipt = parse_receipt(text)
        else:
            self.time = _last_moment(text)

    def admits(self, entry: Entry) -> bool:
        if self.time:
            return entry.at <= self.time
        return self.entry is None or entry.number <= self.entry


def _last_moment(text: str) -> str:
    try:
        moment = dt.datetime.fromisoformat(f"{text}T23:59:59.999999" if len(text) == 10 else text)
        moment = moment.astimezone(dt.UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise RefusedError(
            f"{quote(text)} is not a cut-off. Give a date as YYYY-MM-DD, an entry's number or a "
            "receipt."
        ) from None
    return timestamp(moment)


class TrialHistory:
    """It watches an audit, and gives reports their patients, looks and changes."""

    plan: Plan
    standing: Standing
    first: Entry
    last: Entry

    def __init__(self, as_of: AsOf = None) -> None:
        self.records: dict[str, Allocation] = {}
        self.strata: dict[int, Stratum] = defaultdict(Stratum)
        self.changes: list[Entry] = []
        """The entries that concern the whole trial, and each unblinding."""
        self.looks: list[tuple[Entry, list[Allocation]]] = []
        """Each formal look, with the patients' records at that moment."""
        self.raises: list[tuple[Entry, int]] = []
        """Each raise of the planned size, with the patients whose primary outcome was known."""
        self._dropped_before: dict[str, int] = {}
        self._places: dict[str, tuple[Stratum, int]] = {}
        self._cut_off, self._past = CutOff(as_of), False

    def watch(self, passed: Passed) -> None:
        entry = passed.entry
        self._past = self._past or not self._cut_off.admits(entry)
        if self._past:
            return
        self.plan, self.standing, self.last = passed.plan, passed.standing, entry
        event = entry.event
        if isinstance(event, events.PatientEvent):
            self._follow(entry, event, passed.move)
        elif isinstance(event, events.Created):
            self.first = entry
        if not isinstance(event, _ROUTINE) or isinstance(event, events.Unblinded):
            self.changes.append(entry)
        if isinstance(event, events.Looked):
            self.looks.append((entry, list(self.records.values())))
        if isinstance(event, events.SizeRaised):
            self.raises.append((entry, sum(bool(r.outcome) for r in self.records.values())))
        for record in entry.changes.urns:
            stratum = self.strata[record.stratum]
            if not isinstance(event, events.PatientEvent):
                drops = (Step("drop", arm) for arm in self.standing.dropped)
                stratum.steps += [step for step in drops if step not in stratum.steps]
            stratum.urns[len(stratum.patients)] = record

    def _follow(self, entry: Entry, event: events.PatientEvent, move: Move | None) -> None:
        patient = event.patient
        if move and move.assigns:
            stratum = self.strata[move.who.stratum]
            self._places[patient] = (stratum, len(stratum.patients))
            stratum.steps.append(Step("assign", len(stratum.patients)))
            stratum.patients.append(patient)
            self._dropped_before[patient] = len(self.standing.dropped)
        record = after(self.records.get(patient), entry, self.plan.primary.name)
        self.records[patient], (stratum, place) = record, self._places[patient]
        if move and move.back is not None:
            stratum.steps.append(Step("take_back", place, move.back))
        if move and move.fed is not None:
            stratum.steps.append(Step("observe", place, move.fed))
        for name in self.plan.endpoints:
            if name in record.outcomes:
                stratum.due.setdefault((name, place), len(stratum.patients))
            else:
                stratum.due.pop((name, place), None)

    def check(self, sound: bool) -> None:
        """Refuse a cut-off that the ledger does not have."""
        cut_off = self._cut_off
        if not self.strata and not self._past:
            raise IntegrityError("The ledger's first entry fails. Run `randomizer audit`.")
        if not self.strata:
            raise RefusedError("The trial did not exist yet at that cut-off. Give a later one.")
        if cut_off.entry and cut_off.entry > self.last.number and sound:
            raise RefusedError(
                f"There is no entry {cut_off.entry}: the last is {self.last.number}. Write a "
                "date as YYYY-MM-DD."
            )
        if cut_off.entry == self.last.number and not self.last.hash.startswith(cut_off.receipt):
            raise IntegrityError(f"Entry {cut_off.entry} does not match that receipt.")

    @property
    def until(self) -> str | None:
        """The last day that a cut-off covers; None if no cut-off was asked for."""
        return (
            (self._cut_off.time or self.last.at)[:10]
            if self._cut_off.time or self._cut_off.entry
            else None
        )

    @property
    def seed(self) -> int:
        """Fixed when the trial is created, so that nobody can try one after another."""
        return int(self.first.trial, 16)

    def observed(self, endpoint: Endpoint, records: Sequence[Allocation] | None = None) -> Observed:
        """For a comparison: of everyone now, or of the records at a look.

        A cell is a stratum's patients while the same arms were open. Its number, less any multiple
        of the number of strata, is the stratum's.
        """
        records = list(self.records.values()) if records is None else records
        numbers, happened, known = _values(endpoint, records)
        analysed = np.array([record.analysed for record in records], dtype=bool)
        arms = [self.plan.protocol.arms.index(record.arm) for record in records]
        cells = [
            self._dropped_before[r.patient] * len(self.plan.strata)
            + self.plan.stratum_of(r.factors)
            for r in records
        ]
        return Observed(
            numbers[:, None],
            happened[:, None],
            (known & analysed)[:, None],
            np.array(arms, dtype=np.intp)[:, None],
            np.array(cells, dtype=np.intp)[:, None],
        )

    def history(self, number: int, endpoint: Endpoint | None = None) -> StratumHistory:
        """With the outcomes of this endpoint, or else of the one that feeds the rule."""
        stratum, protocol, design = self.strata[number], self.plan.protocol, self.plan.design
        records, n = [self.records[patient] for patient in stratum.patients], len(stratum.patients)
        endpoint = endpoint or design.endpoint
        numbers, happened, known = _values(endpoint, records)
        values = [record.outcomes.get(endpoint.name) for record in records]
        outcomes = np.array([NOT_YET if value is None else NEVER for value in values], np.intp)
        if isinstance(endpoint, Category):
            classes = len(endpoint.outcomes)
            outcomes[known] = [endpoint.result(v) for v in values if v and v.observed]
        else:
            classes, outcomes[known] = SIZE_CLASSES, size_classes(numbers[known], happened[known])
        levels = [design.levels(record.factors)[:, 0] for record in records]
        chances = [record.probabilities or (0.0,) * design.arms for record in records]
        due = [stratum.due.get((endpoint.name, place), n + 1) for place in range(n)]
        return StratumHistory(
            steps=stratum.steps,
            levels=np.array(levels, dtype=np.intp).reshape(n, len(protocol.factors)).T,
            arms=np.array([protocol.arms.index(record.arm) for record in records], dtype=np.intp),
            by_design=np.array([r.probabilities is not None for r in records], dtype=bool),
            probabilities=np.array(chances).reshape(n, design.arms).T,
            outcomes=outcomes,
            classes=classes,
            scale=endpoint.scale,
            numbers=numbers,
            events=happened,
            due=np.array(due, dtype=np.intp),
            feeds=np.array([protocol.feeds(record.flags) for record in records], dtype=bool),
            analysed=np.array([record.analysed for record in records], dtype=bool),
        )

    def histories(self, endpoint: Endpoint) -> list[StratumHistory]:
        return [self.history(number, endpoint) for number in range(len(self.plan.strata))]

    def state(self, number: int, patients: int, history: StratumHistory) -> State:
        state = self.plan.design.start()
        state.load(self.strata[number].urns[patients].state)
        dropped = {arm for at, arm in history.drops if at <= patients}
        state.open = tuple(arm not in dropped for arm in range(len(state.open)))
        return state


def _values(endpoint: Endpoint, records: Sequence[Allocation]) -> tuple[Floats, Bools, Bools]:
    """Each patient's number, whether it is uncensored, and whether there is one at all."""
    values = [record.outcomes.get(endpoint.name, Value(MISSING)) for record in records]
    return (
        np.array([endpoint.number(value) if value.observed else 0 for value in values], float),
        np.array([not value.censored for value in values], dtype=bool),
        np.array([value.observed for value in values], dtype=bool),
    )
