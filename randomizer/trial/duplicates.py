"""Signs that a new patient is in the trial already, under another ID."""

from collections.abc import Sequence
from dataclasses import dataclass

from randomizer.errors import RefusedError
from randomizer.inputs.text import clean, fold, quote
from randomizer.ledger import tables
from randomizer.ledger.keys import KeyFile
from randomizer.trial.patients import Allocation
from randomizer.trial.roster import Roster, letters_and_digits, likeness
from randomizer.trial.stored import StoredState


@dataclass(frozen=True)
class Match:
    record: Allocation
    by: str | None
    """The protocol's name for the check value, or None if it is the ID that is alike."""

    def words(self, named: bool = True) -> str:
        other = f"patient {quote(self.record.patient)}" if named else "a patient at another site"
        what = f"{quote(self.by)} is the same as" if self.by else "The ID is very like"
        return f"{what} that of {other}."


def check_digests(state: StoredState, keys: KeyFile, value: str | None) -> list[str]:
    """Under the present key, and then under each earlier one that is at hand."""
    name, standing, trial = state.plan.protocol.duplicate_check, state.standing, state.store.trial
    if value is None:
        return []
    if name is None:
        raise RefusedError("The protocol has no duplicate_check, so give no check value.")
    if not (plain := letters_and_digits(clean(value, "check value"))):
        raise RefusedError(f"{quote(name)} needs some letters or digits.")
    earlier = (keys.find(trial, key) for _, key in standing.earlier_keys)
    return [x.conceal(plain) for x in (keys.require(trial, standing.public_key), *earlier) if x]


def matches(state: StoredState, patient: str, digests: Sequence[str]) -> list[Match]:
    """The first few."""
    roster, like = Roster(state), likeness(patient)
    found: dict[str, str | None] = {}
    if roster.exists:
        found |= dict.fromkeys(roster.keys_with("likeness", like))
        for digest in digests:
            same = roster.keys_with("check_digest", digest)
            found |= dict.fromkeys(same, state.plan.protocol.duplicate_check)
    else:
        known = state.store.cells(tables.allocations, "patient")
        found = {fold(other): None for (other,) in known if likeness(other) == like}
    found.pop(fold(patient), None)
    pairs = ((state.allocation(key), by) for key, by in [*found.items()][:3])
    return [Match(record, by) for record, by in pairs if record]


def warning_of(lines: Sequence[str]) -> str | None:
    remedy = "If they are one person, do not treat them again: flag this record as a duplicate."
    return " ".join([*dict.fromkeys(lines), remedy]) if lines else None
