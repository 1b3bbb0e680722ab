"""Reading and appending a trial's rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import ClauseElement, Connection, Dialect, Table, bindparam, exists, func, select

from randomizer.errors import IntegrityError, StorageError
from randomizer.ledger import tables
from randomizer.ledger.entries import Entry
from randomizer.ledger.tables import kits, ledger, trials, urns
from randomizer.protocol.text import fold, listing, quote

Row = dict[str, Any]

ENTRY_COLUMNS = [ledger.c[field.name] for field in fields(Entry)]
_ENTRIES = select(*ENTRY_COLUMNS).where(ledger.c.trial == bindparam("trial"))
_LAST = _ENTRIES.where(
    ledger.c.number
    == select(func.max(ledger.c.number))
    .where(ledger.c.trial == bindparam("trial"))
    .correlate(None)
    .scalar_subquery()
)
_NUMBERED = _ENTRIES.where(ledger.c.number == bindparam("number"))
_OF_PATIENT = _ENTRIES.where(ledger.c.patient_key == bindparam("key")).order_by(ledger.c.number)
_HEAD = select(trials.c.protocol, trials.c.standing).where(trials.c.id == bindparam("trial"))
_URN = select(urns).where(*(urns.c[key] == bindparam(key) for key in ("trial", "entry", "stratum")))
_SET_STANDING = (
    trials.update().where(trials.c.id == bindparam("trial")).values(standing=bindparam("text"))
)
_INSERTS = {table: table.insert() for table in (trials, ledger, *tables.COPIES)}
_KITS = select(kits.c.code, kits.c.arm, kits.c.site, kits.c.entry, kits.c.used_by).where(
    kits.c.trial == bindparam("trial")
)
_KIT = _KITS.where(kits.c.code_key == bindparam("key"))
_FREE = [kits.c[key] == bindparam(key) for key in ("trial", "site", "arm")] + [
    kits.c.used_by.is_(None)
]
_STOCK = select(func.count()).where(*_FREE)
_ANY_FREE = select(exists().where(*_FREE))
_NTH_FREE = (
    select(kits.c.code_key)
    .where(*_FREE)
    .order_by(kits.c.code_key)
    .limit(bindparam("one"))
    .offset(bindparam("skip"))
)
_ADD_KIT = kits.insert()
_USE_KIT = (
    kits.update()
    .where(kits.c.trial == bindparam("of"), kits.c.code_key == bindparam("key"))
    .values(used_by=bindparam("by"))
)
_URN_COLUMNS = urns.c.keys()


@lru_cache(maxsize=256)
def _sql(statement: ClauseElement, dialect: Dialect) -> str:
    return str(statement.compile(dialect=dialect))


class Kit(NamedTuple):
    code: str
    arm: str
    site: str
    entry: int
    used_by: int | None = None


class TrialName(NamedTuple):
    id: str
    name: str


def list_trials(connection: Connection) -> list[TrialName]:
    rows = connection.execute(select(trials.c.id, trials.c.name).order_by(trials.c.name))
    return [TrialName(*row) for row in rows]


def find_trial(connection: Connection, name: str | None) -> TrialName:
    """The trial with this name, or the only one there is."""
    held = list_trials(connection)
    found = [trial for trial in held if name is None or fold(name) == fold(str(trial.name))]
    if len(found) == 1:
        return found[0]
    if not held:
        raise StorageError("The database holds no trial. Start one with `randomizer create`.")
    problem = "holds several trials" if name is None else f"has no trial named {quote(name)}"
    names = listing(trial.name for trial in held)
    raise StorageError(f"The database {problem}. Choose with --trial: {names}.")


class Store:
    """One trial's rows, within one transaction."""

    def __init__(self, connection: Connection, trial: str) -> None:
        self.connection = connection
        self.trial = trial
        self._cursor = connection.connection.cursor()

    def _rows(self, statement: ClauseElement, **values: object) -> Sequence[Any]:
        """SQLAlchemy writes the SQL and the driver runs it, which takes a fifth of the time."""
        self._cursor.execute(
            _sql(statement, self.connection.dialect), {"trial": self.trial, **values}
        )
        return self._cursor.fetchall() if self._cursor.description else ()

    def head(self) -> tuple[str, str]:
        """The stored protocol and standing."""
        for protocol, standing in self._rows(_HEAD):
            return str(protocol), str(standing)
        raise IntegrityError("The trial is no longer in the database.")

    def last(self) -> Entry:
        for row in self._rows(_LAST):
            return Entry(*row)
        raise IntegrityError("The trial's ledger is empty. Run `randomizer audit`.")

    def entry(self, number: int) -> Entry | None:
        return next((Entry(*row) for row in self._rows(_NUMBERED, number=number)), None)

    def entries(self) -> Iterator[Entry]:
        query = _ENTRIES.order_by(ledger.c.number).execution_options(yield_per=1000)
        with self.connection.execute(query, {"trial": self.trial}) as rows:
            for row in rows:
                yield Entry(*row)

    def entries_of(self, patient_key: str) -> list[Entry]:
        return [Entry(*row) for row in self._rows(_OF_PATIENT, key=patient_key)]

    def urn_row(self, entry: int, stratum: int) -> Row | None:
        rows = self._rows(_URN, entry=entry, stratum=stratum)
        return dict(zip(_URN_COLUMNS, rows[0], strict=True)) if rows else None

    def insert(self, rows: Mapping[Table, Sequence[Row]]) -> None:
        for table, statement in _INSERTS.items():
            if rows.get(table):
                self._cursor.executemany(_sql(statement, self.connection.dialect), rows[table])

    def set_standing(self, standing: str) -> None:
        self._rows(_SET_STANDING, text=standing)

    def kits(self) -> list[Kit]:
        return sorted(Kit(*row) for row in self._rows(_KITS))

    def kit(self, key: str) -> Kit | None:
        return next((Kit(*row) for row in self._rows(_KIT, key=key)), None)

    def has_kit(self, site: str, arm: str) -> bool:
        return bool(self._rows(_ANY_FREE, site=site, arm=arm)[0][0])

    def stock(self, site: str, arm: str) -> int:
        return int(self._rows(_STOCK, site=site, arm=arm)[0][0])

    def free_kit(self, site: str, arm: str, index: int) -> str:
        return str(self._rows(_NTH_FREE, site=site, arm=arm, one=1, skip=index)[0][0])

    def save_kits(self, changed: Mapping[str, Kit], new_after: int) -> None:
        """Kits that were added after the entry `new_after` are not in the table yet."""
        new = []
        for key, kit in changed.items():
            if kit.entry > new_after:
                new.append({"trial": self.trial, "code_key": key, **kit._asdict()})
            else:
                self._rows(_USE_KIT, of=self.trial, key=key, by=kit.used_by)
        if new:
            self._cursor.executemany(_sql(_ADD_KIT, self.connection.dialect), new)
