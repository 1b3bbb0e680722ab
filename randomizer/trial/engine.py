"""A live trial: each method that changes it is one durable transaction under its lock."""

import copy
import getpass
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Self, cast

from sqlalchemy import Connection

from randomizer.errors import RefusedError
from randomizer.files import PathLike
from randomizer.ledger import events, schema, tables
from randomizer.ledger.database import Database
from randomizer.ledger.entries import Entry
from randomizer.ledger.keys import KeyFile
from randomizer.ledger.locations import open_database
from randomizer.ledger.store import Store, TrialName, find_trial, list_trials
from randomizer.protocol import Protocol, ProtocolSource, load_protocol
from randomizer.protocol.text import clean, clean_patient_id, clean_reason, fold, quote
from randomizer.trial.patients import Allocation, Response, records
from randomizer.trial.register import Register
from randomizer.trial.status import Status, status_of
from randomizer.trial.stored import Head, StoredRegister, read_head
from randomizer.trial.writer import Day, Writer


def named_key_file(named: PathLike | None) -> KeyFile | None:
    named = named or os.environ.get("RANDOMIZER_KEY_FILE")
    return KeyFile(Path(named).absolute()) if named else None


def key_file_for(database: Database, named: PathLike | None) -> KeyFile:
    return named_key_file(named) or KeyFile(database.default_key_file, named=False)


def check_new(database: Database, connection: Connection, trial: TrialName) -> None:
    for other in list_trials(connection):
        if fold(other.name) == fold(trial.name) or other.id == trial.id:
            raise RefusedError(
                f"The database {database.name} already holds a trial named {quote(other.name)}, "
                "and nothing is overwritten. Use another --db, or another name for a new trial."
            )


def actor_for(named: str | None) -> str:
    if named is None:
        try:
            named = os.environ.get("RANDOMIZER_ACTOR") or getpass.getuser()
        except (KeyError, OSError):
            raise RefusedError("Cannot tell who you are. Give your name with --actor.") from None
    return clean(named, "actor's name")


class LiveTrial:
    """Safe to share between threads; any number of processes may open the same trial."""

    def __init__(
        self, database: Database, trial: TrialName, keys: KeyFile, actor: str | None = None
    ) -> None:
        self._database = database
        self._keys = keys
        self._actor = actor
        self._written: list[Head | None] = [None]  # In a list, so that copies share it.
        self.id, self.name = trial

    @classmethod
    def create(
        cls,
        protocol: ProtocolSource,
        db: PathLike = "trial.db",
        *,
        key_file: PathLike | None = None,
        actor: str | None = None,
    ) -> Self:
        """Start a trial, in a new database or beside others. Its secret goes to the key file."""
        protocol, actor = load_protocol(protocol), actor_for(actor)
        trial = TrialName(secrets.token_hex(16), protocol.name)
        with schema.prepared(db) as database, database.writing() as connection:
            check_new(database, connection, trial)
            keys = key_file_for(database, key_file)
            secret = keys.add(trial.id)
            created = events.Created(
                protocol=protocol.model_dump(mode="json", by_alias=True, exclude_none=True),
                factor_order=tuple(protocol.factors),
                public_key=secret.public_key,
                draw_commitment=secret.draw_commitment,
            )
            store, (stored, standing) = Store(connection, trial.id), Register.opening(created)
            row = {**trial._asdict(), "protocol": stored, "standing": standing.text()}
            store.insert({tables.trials: [row]})
            writer = Writer(StoredRegister(store, stored, standing, None), secret, actor)
            writer.append(created)
            writer.flush()
        return cls(database, trial, keys, actor)

    @classmethod
    def open(
        cls,
        db: PathLike = "trial.db",
        trial: str | None = None,
        *,
        key_file: PathLike | None = None,
        actor: str | None = None,
    ) -> Self:
        """Open a trial; name it if the database holds several. Only changes need the key."""
        database = open_database(db)
        with database.reading() as connection:
            schema.require_known(database, connection)
            found = find_trial(connection, trial)
        return cls(database, found, key_file_for(database, key_file), actor)

    def acting_as(self, actor: str) -> Self:
        """The same trial, with another person's name on the entries it makes."""
        other = copy.copy(self)
        other._actor = actor
        return other

    def disconnect(self) -> None:
        """Release the database. Leaving a `with` block does the same."""
        self._database.disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.disconnect()

    @contextmanager
    def _reading(self, *, long: bool = False) -> Iterator[StoredRegister]:
        with self._database.reading(long=long) as connection:
            store = Store(connection, self.id)
            yield StoredRegister(store, *read_head(store))

    @contextmanager
    def _writing(self, needs_key: bool = True) -> Iterator[Writer]:
        actor = actor_for(self._actor)
        with self._database.writing(self.id) as connection:
            store = Store(connection, self.id)
            register = StoredRegister(store, *read_head(store, self._written[0]))
            key = register.standing.public_key
            writer = Writer(
                register, self._keys.require(self.id, key) if needs_key else None, actor
            )
            yield writer
            writer.flush()
        self._written[0] = (register.stored, register.standing, cast(Entry, register.last))

    def _append(self, event: events.Event) -> str:
        with self._writing() as writer:
            entry = writer.append(event)
        return entry.receipt

    @property
    def key_file(self) -> Path:
        """Where the secret is kept."""
        return self._keys.path

    @property
    def protocol(self) -> Protocol:
        """The protocol in force."""
        with self._reading() as register:
            return register.plan.protocol

    @property
    def receipt(self) -> str:
        """The receipt of the latest entry."""
        with self._reading() as register:
            return cast(Entry, register.last).receipt

    def assign(
        self, patient: str, factors: Mapping[str, str] | None = None, *, date: Day = None
    ) -> Allocation:
        """Draw the patient's arm. Asked again, it returns the same one, marked `repeated`."""
        with self._writing() as writer:
            allocation = writer.assign(patient, factors or {}, date)
        return allocation

    def respond(self, patient: str, outcome: str, *, date: Day = None) -> Response:
        """Record an outcome, or "missing". Recording the same one again changes nothing."""
        with self._writing() as writer:
            response = writer.respond(patient, outcome, date)
        return response

    def correct(self, patient: str, outcome: str, reason: str, *, date: Day = None) -> Response:
        """Take back what the recorded response did and apply this one; "pending" applies none."""
        with self._writing() as writer:
            response = writer.respond(patient, outcome, date, clean_reason(reason))
        return response

    def pause(self, reason: str | None = None) -> str:
        """Stop new allocations until `resume`. Returns the entry's receipt."""
        return self._append(events.Paused(reason=_optional(reason)))

    def resume(self, reason: str | None = None) -> str:
        """Take new patients again after `pause`. Returns the entry's receipt."""
        return self._append(events.Resumed(reason=_optional(reason)))

    def close(self, reason: str | None = None) -> str:
        """End enrolment for good; responses are still taken. Returns the entry's receipt."""
        return self._append(events.Closed(reason=_optional(reason)))

    def lock(self, reason: str | None = None) -> str:
        """Freeze the data of a closed or full trial for good. Returns the entry's receipt."""
        return self._append(events.Locked(reason=_optional(reason)))

    def look(self, reason: str | None = None, *, final: bool = False) -> str:
        """Record a formal look, which fixes its information fraction. Returns its receipt.

        A `final` look spends all the error that is left, however few the responses.
        """
        with self._writing() as writer:
            responses, planned = (
                writer.register.responses(),
                writer.register.plan.protocol.max_patients,
            )
            event = events.Looked(
                responses=responses, planned=planned, final=final, reason=_optional(reason)
            )
            entry = writer.append(event)
        return entry.receipt

    def status(self) -> Status:
        """Each urn, the next probabilities, the estimates and the pending outcomes. Unblinded."""
        with self._reading(long=True) as register:
            return status_of(register)

    def history(self, patient: str | None = None) -> tuple[Allocation, ...]:
        """Every allocation in order, or one patient's, each with its responses. Unblinded."""
        with self._reading(long=patient is None) as register:
            if patient is None:
                return tuple(records(register.all_entries()).values())
            known = register.known_case(clean_patient_id(patient))
            return tuple(records(register.entries_of(known.patient)).values())


def _optional(reason: str | None) -> str | None:
    return None if reason is None else clean_reason(reason)
