"""The table `patients`, which finds patients in the same time however many there are."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Text, bindparam, func, literal_column, select, text

from randomizer.inputs.text import fold
from randomizer.ledger import tables
from randomizer.ledger.stock_rows import NEVER
from randomizer.ledger.store import Row
from randomizer.protocol import SITE, Protocol
from randomizer.protocol.supply import days_after
from randomizer.trial.looks import LookSchedule, schedule_of
from randomizer.trial.patients import Allocation, counted_value
from randomizer.trial.stored import StoredState

columns = tables.patients.c
Condition = ColumnElement[bool]
ANY_SITE = columns.site.concat(literal_column("''", Text))
"""The site, in a form that keeps SQLite from reading its index in place of a smaller one."""
_NAMES = [column.name for column in columns]
_SAVE = text(
    f"INSERT INTO patients ({', '.join(_NAMES)}) VALUES (:{', :'.join(_NAMES)}) "
    "ON CONFLICT (trial, number) DO UPDATE SET "
    + ", ".join(f"{name} = excluded.{name}" for name in _NAMES[4:] if name != "check_digest")
)
_ADD = text(
    "INSERT INTO recruited VALUES (:trial, :recruiter, 1) "
    "ON CONFLICT (trial, site) DO UPDATE SET patients = recruited.patients + 1"
)
_COUNT_AGAIN = (
    text("DELETE FROM recruited WHERE trial = :trial"),
    text(
        "INSERT INTO recruited SELECT trial, recruiter, count(*) FROM patients "
        "WHERE trial = :trial GROUP BY trial, recruiter"
    ),
)
_WITH = {
    name: select(columns.patient_key).where(
        columns.trial == bindparam("trial"), columns[name] == bindparam("value")
    )
    for name in ("likeness", "check_digest")
}


def letters_and_digits(text: str) -> str:
    """Without case, accents, spaces or marks."""
    return "".join(c for c in unicodedata.normalize("NFKD", fold(text)) if c.isalnum())


def likeness(patient: str) -> str:
    """The same for IDs that differ only in those, or in the zeros that begin a number."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", letters_and_digits(patient)) or fold(patient)


def _row(record: Allocation, protocol: Protocol, check: str | None) -> Row:
    awaited = (x for x in protocol.by_name.values() if x.is_open(record.outcomes.get(x.name)))
    value, recruited = counted_value(record, record.endpoint), record.true_factors.get(SITE, "")
    why_unknown = "pending" if record.outcome is None else "other"
    return {
        "number": record.number,
        "patient_key": fold(record.patient),
        "likeness": likeness(record.patient),
        "site": record.site,
        "check_digest": check,
        "due": min((record.due_day(endpoint) or NEVER for endpoint in awaited), default=None),
        "visit_due": min(record.visits_to_come(protocol).values(), default=None),
        "unknown": None if value and not value.censored else why_unknown,
        "recruiter": recruited,
        "deviation": 1 if record.deviations else None,
    }


class Roster:
    def __init__(self, state: StoredState) -> None:
        self._state, self._store = state, state.store

    @property
    def _ours(self) -> Condition:
        return columns.trial == self._store.trial

    @property
    def exists(self) -> bool:
        """Tables that have not been upgraded lack it."""
        return self._store.revision >= "0005"

    def save(self, checks: dict[str, str | None], before: int) -> None:
        """Bring these patients up to date. A new one, whose number is above `before`, comes with
        the digest of any check value."""
        if not (checks and self.exists):
            return
        records = list(filter(None, map(self._state.allocation, checks)))
        rows = self._write(records, checks)
        self._store.run(_ADD, [row for row in rows if row["number"] > before])
        if any(note.kind == "factor_corrected" for record in records for note in record.notes):
            self._count_again()

    def _write(self, records: Iterable[Allocation], checks: dict[str, str | None]) -> list[Row]:
        protocol, trial = self._state.plan.protocol, {"trial": self._store.trial}
        rows = [_row(record, protocol, checks.get(record.patient)) | trial for record in records]
        self._store.run(_SAVE, rows)
        return rows

    def _count_again(self) -> None:
        for statement in _COUNT_AGAIN:
            self._store.run(statement, [{"trial": self._store.trial}])

    def rebuild(self) -> None:
        if self.exists:
            self._store.connection.execute(tables.patients.delete().where(self._ours))
            found: Iterable[Any] = (entry.event for entry in self._state.all_entries())
            checks = {x.patient: x.check for x in found if getattr(x, "check", None)}
            self._write(self._state.records().values(), checks)
            self._count_again()

    def keys_with(self, column: str, value: str) -> list[str]:
        return [key for (key,) in self._store.rows(_WITH[column], value=value)]

    def count(self, *conditions: Condition, most: int | None = None) -> int:
        some = select(columns.number).where(self._ours, *conditions).limit(most).subquery()
        return self._store.connection.scalar(select(func.count()).select_from(some)) or 0

    def keys(
        self, conditions: Sequence[Condition], order: Sequence[Any], most: int | None, skip: int = 0
    ) -> list[str]:
        query = select(columns.patient_key).where(self._ours, *conditions).order_by(*order)
        return list(self._store.connection.scalars(query.limit(most).offset(skip)))

    def records(self, keys: Sequence[str]) -> list[Allocation]:
        """From signed entries. Many are read sooner in one pass over the ledger."""
        if len(keys) < 200:
            return list(filter(None, map(self._state.allocation, keys)))
        everyone = {fold(patient): record for patient, record in self._state.records().items()}
        return [everyone[key] for key in keys if key in everyone]

    def by_site(self, condition: Condition) -> Counter[str]:
        query = select(ANY_SITE, func.count()).where(self._ours, condition).group_by(ANY_SITE)
        return Counter(dict(self._store.connection.execute(query).all()))

    def recruited(self) -> Counter[str]:
        """By site. A patient who has moved counts where they were randomized."""
        query = select(*tables.recruited.c["site", "patients"]).filter_by(trial=self._store.trial)
        return Counter(dict(self._store.connection.execute(query).all()))

    def looks(self) -> LookSchedule | None:
        """As `status` has it."""
        protocol, standing = self._state.plan.protocol, self._state.standing
        if not (protocol.monitoring or protocol.decisions):
            return None
        known = standing.patients - self.count(columns.unknown.is_not(None))
        return schedule_of(protocol, standing, known, self.count(columns.unknown == "pending"))


def overdue(protocol: Protocol, today: str) -> Condition:
    return columns.due < days_after(today, -protocol.outcome_grace_days)
