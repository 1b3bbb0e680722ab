"""Checking entries one after another: the chain, the signatures and the arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from randomizer.audit.findings import Fault
from randomizer.errors import RandomizerError
from randomizer.ledger import events
from randomizer.ledger.draws import WEIGHT_SCALE, pick
from randomizer.ledger.entries import NO_ENTRY, Entry
from randomizer.ledger.events import Effect
from randomizer.ledger.keys import KeyFile, Secret, is_signed
from randomizer.trial.state import TrialState

_STATE_SLACK = 1e-8


class Replay:
    trial_state: TrialState

    def __init__(self, keys: KeyFile | None) -> None:
        self.keys = keys
        self.last: Entry | None = None
        self.breaks: list[Entry] = []
        """Each restore and change of key: after one, the draws to come are different."""
        self._secrets: dict[str, Secret | None] = {}
        self.draws_unchecked = 0

    def step(self, entry: Entry, signer: str | None) -> None:
        """Take the next entry, which proved to be signed by `signer`, or raise Fault."""
        self._check_chain(entry)
        try:
            self._replay(entry, signer)
        except RandomizerError as error:
            raise Fault("order", f"It could not have been recorded: {error}") from None
        except (KeyError, IndexError, ValueError, TypeError, ArithmeticError):
            raise Fault("order", "Its content does not fit the protocol.") from None
        self.last = entry

    def _check_chain(self, entry: Entry) -> None:
        last = self.last
        if entry.number != (last.number + 1 if last else 1):
            raise Fault("chain", f"It is missing: the next entry is numbered {entry.number!r}.")
        if not entry.is_intact():
            raise Fault("chain", "Its content does not match its hash: it has been altered.")
        if entry.previous != (last.hash if last else NO_ENTRY):
            raise Fault("chain", "It does not follow from the hash of the entry before it.")
        if last and entry.trial != last.trial:
            raise Fault("chain", "It belongs to another trial.")

    def _replay(self, entry: Entry, signer: str | None) -> None:
        event = entry.event
        if self.last is None:
            if not isinstance(event, events.Created):
                raise Fault("order", "The ledger does not begin with the trial's creation.")
            self.trial_state = TrialState(*TrialState.opening(event))
        key = self.trial_state.standing.public_key
        if isinstance(event, events.KeyReplaced):
            endorsed = event.to_endorse(entry.previous)
            if event.endorsement is not None and not is_signed(key, endorsed, event.endorsement):
                raise Fault("signatures", "The old key did not sign this change of key.")
            key = event.public_key
        if signer != key:
            raise Fault("signatures", "It is not signed with the trial's key.")
        if isinstance(event, events.KeyReplaced | events.Restored):
            self.breaks.append(entry)
        if isinstance(event, events.Allocated) and event.weights:
            self._check_weights(event)
        if isinstance(event, events.Assigned):
            self._check_draw(entry, event)
        computed = self.trial_state.apply(event)
        if not _same(computed, entry.changes):
            self._reconcile(event, computed, entry.changes)

    def _check_weights(self, event: events.Allocated) -> None:
        weights = self.trial_state.weights(event.factors)
        slack = round(self.trial_state.plan.design.rule.rounding * WEIGHT_SCALE)
        pairs = zip(weights, event.weights, strict=True)
        if weights != event.weights and any(abs(a - b) > slack for a, b in pairs):
            raise Fault("probabilities", "Its probabilities are not those that the design gives.")

    def _check_draw(self, entry: Entry, event: events.Assigned) -> None:
        trial_state, standing = self.trial_state, self.trial_state.standing
        if trial_state.plan.protocol.arms[pick(event.weights, event.draw)[0]] != event.arm:
            raise Fault("arms", "Its arm does not follow from its draw.")
        secret = self.secret(entry.trial)
        if not secret:
            self.draws_unchecked += 1
            return
        if secret.draw_commitment != standing.draw_commitment:
            raise Fault("draws", "The draw key is not the one that the ledger committed to.")
        if secret.draw(entry.trial, event.number, standing.salt) != event.draw:
            raise Fault("draws", "Its draw is not the one that the secret gives.")

    def secret(self, trial: str) -> Secret | None:
        """The secret in force, if the key file has it."""
        key = self.trial_state.standing.public_key
        if key not in self._secrets:
            self._secrets[key] = self.keys.find(trial, key) if self.keys else None
        return self._secrets[key]

    def _reconcile(self, event: events.Event, computed: Effect, recorded: Effect) -> None:
        """Accept a difference in rounding, and go on from the record so that none builds up."""
        if not _close(_numbers(computed), _numbers(recorded)):
            raise Fault("urns", "The urn it records is not the one that the design gives.")
        if computed.standing != recorded.standing:
            raise Fault("urns", "The standing it signs is not the one that the ledger gives.")
        for record in recorded.urns:
            self.trial_state.adopt(record)
        if recorded.added and isinstance(event, events.PatientEvent):
            self.trial_state.known_patient(event.patient).added = recorded.added


def _same(ours: Effect, theirs: Effect) -> bool:
    """As `==`, without the time that pydantic spends on it."""
    plain = [{**vars(effect), "urns": [*map(vars, effect.urns)]} for effect in (ours, theirs)]
    return plain[0] == plain[1]


def _numbers(effect: Effect) -> list[tuple[str, Any]]:
    named: list[tuple[str, Any]] = [("added", effect.added), ("removed", effect.removed)]
    for record in effect.urns:
        parts = [("generating_matrix", record.generating_matrix), *sorted(record.state.items())]
        named += [(f"{name} of stratum {record.stratum}", values) for name, values in parts]
    return [(name, values) for name, values in named if values is not None]


def _close(ours: Sequence[tuple[str, Any]], theirs: Sequence[tuple[str, Any]]) -> bool:
    return len(ours) == len(theirs) and all(
        name == other and np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-13, _STATE_SLACK)
        for (name, a), (other, b) in zip(ours, theirs, strict=True)
    )
