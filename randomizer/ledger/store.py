"""Reading and appending a trial's rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table, bindparam, select

from randomizer.errors import IntegrityError, StorageError
from randomizer.ledger import tables
from randomizer.ledger.entries import Entry
from randomizer.ledger.tables import ledger, trials, urns
from randomizer.protocol.text import fold, listing, quote

Row = dict[str, Any]

# Built once: making a statement costs more than running it.
ENTRY_COLUMNS = [ledger.c[field.name] for field in fields(Entry)]
_ENTRIES = select(*ENTRY_COLUMNS).where(ledger.c.trial == bindparam("trial"))
_LAST = _ENTRIES.order_by(ledger.c.number.desc()).limit(1)
_NUMBERED = _ENTRIES.where(ledger.c.number == bindparam("number"))
_OF_PATIENT = _ENTRIES.where(ledger.c.patient_key == bindparam("key")).order_by(ledger.c.number)
_HEAD = select(trials.c.protocol, trials.c.standing).where(trials.c.id == bindparam("trial"))
_URN = select(urns).where(*(urns.c[key] == bindparam(key) for key in ("trial", "entry", "stratum")))
_SET_STANDING = trials.update().where(trials.c.id == bindparam("trial"))
_INSERTS = {table: table.insert() for table in (trials, ledger, *tables.COPIES)}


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

    def head(self) -> tuple[str, str]:
        """The stored protocol and standing."""
        row = self.connection.execute(_HEAD, {"trial": self.trial}).first()
        if row is None:
            raise IntegrityError("The trial is no longer in the database.")
        return str(row.protocol), str(row.standing)

    def last(self) -> Entry:
        row = self.connection.execute(_LAST, {"trial": self.trial}).first()
        if row is None:
            raise IntegrityError("The trial's ledger is empty. Run `randomizer audit`.")
        return Entry(*row)

    def entry(self, number: int) -> Entry | None:
        row = self.connection.execute(_NUMBERED, {"trial": self.trial, "number": number}).first()
        return Entry(*row) if row else None

    def entries(self) -> Iterator[Entry]:
        query = _ENTRIES.order_by(ledger.c.number).execution_options(yield_per=1000)
        with self.connection.execute(query, {"trial": self.trial}) as rows:
            for row in rows:
                yield Entry(*row)

    def entries_of(self, patient_key: str) -> list[Entry]:
        rows = self.connection.execute(_OF_PATIENT, {"trial": self.trial, "key": patient_key})
        return [Entry(*row) for row in rows]

    def urn_row(self, entry: int, stratum: int) -> Row | None:
        wanted = {"trial": self.trial, "entry": entry, "stratum": stratum}
        row = self.connection.execute(_URN, wanted).first()
        return row._asdict() if row else None

    def insert(self, rows: Mapping[Table, Sequence[Row]]) -> None:
        for table, statement in _INSERTS.items():
            if rows.get(table):
                self.connection.execute(statement, rows[table])

    def set_standing(self, standing: str) -> None:
        self.connection.execute(_SET_STANDING, {"trial": self.trial, "standing": standing})
