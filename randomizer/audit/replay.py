"""Checking entries one after another: the chain, the signatures and the arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from randomizer.audit.findings import Fault
from randomizer.errors import RandomizerError
from randomizer.ledger import events
from randomizer.ledger.draws import pick
from randomizer.ledger.entries import NO_ENTRY, Entry
from randomizer.ledger.events import Effect
from randomizer.ledger.keys import KeyFile, is_signed
from randomizer.trial.register import Register

# Two machines may round the last bits of a probability differently.
_WEIGHT_SLACK = 2
_STATE_SLACK = 1e-9


class Replay:
    register: Register

    def __init__(self, keys: KeyFile | None) -> None:
        self.keys = keys
        self.last: Entry | None = None
        self.draws_checked = 0
        self.draws_unchecked = 0

    def step(self, entry: Entry) -> None:
        """Take the next entry, or raise Fault."""
        self._check_chain(entry)
        try:
            self._replay(entry)
        except RandomizerError as error:
            raise Fault("order", f"It could not have been recorded: {error}") from None
        except (LookupError, ValueError, TypeError, ArithmeticError):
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

    def _replay(self, entry: Entry) -> None:
        event = entry.event
        if self.last is None:
            if not isinstance(event, events.Created):
                raise Fault("order", "The ledger does not begin with the trial's creation.")
            self.register = Register(*Register.opening(event))
        if not is_signed(self.register.standing.public_key, entry.hash, entry.signature):
            raise Fault("signatures", "It is not signed with the trial's key.")
        if isinstance(event, events.Assigned):
            self._check_draw(entry, event)
        computed = self.register.apply(event)
        if computed != entry.changes:
            self._reconcile(event, computed, entry.changes)

    def _check_draw(self, entry: Entry, event: events.Assigned) -> None:
        register, standing = self.register, self.register.standing
        weights = zip(register.weights(event.factors), event.weights, strict=True)
        if any(abs(ours - theirs) > _WEIGHT_SLACK for ours, theirs in weights):
            raise Fault("probabilities", "Its probabilities are not those that the design gives.")
        if register.plan.protocol.arms[pick(event.weights, event.draw)[0]] != event.arm:
            raise Fault("arms", "Its arm does not follow from its draw.")
        secret = self.keys and self.keys.find(entry.trial, standing.public_key)
        if not secret:
            self.draws_unchecked += 1
            return
        if secret.draw_commitment != standing.draw_commitment:
            raise Fault("draws", "The draw key is not the one that the ledger committed to.")
        if secret.draw(entry.trial, event.number, standing.salt) != event.draw:
            raise Fault("draws", "Its draw is not the one that the secret gives.")
        self.draws_checked += 1

    def _reconcile(self, event: events.Event, computed: Effect, recorded: Effect) -> None:
        """Accept a difference in rounding, and go on from the record so that none builds up."""
        if not _close(_numbers(computed), _numbers(recorded)):
            raise Fault("urns", "The urn it records is not the one that the design gives.")
        if computed.standing != recorded.standing:
            raise Fault("urns", "The standing it signs is not the one that the ledger gives.")
        for record in recorded.urns:
            self.register.adopt(record)
        if recorded.added and isinstance(event, events.PatientEvent):
            self.register.known_case(event.patient).added = recorded.added


def _numbers(effect: Effect) -> list[tuple[str, Any]]:
    named: list[tuple[str, Any]] = [("added", effect.added), ("removed", effect.removed)]
    for record in effect.urns:
        named += [(f"H {record.stratum}", record.generating_matrix), *sorted(record.state.items())]
    return [(name, values) for name, values in named if values is not None]


def _close(ours: Sequence[tuple[str, Any]], theirs: Sequence[tuple[str, Any]]) -> bool:
    return len(ours) == len(theirs) and all(
        name == other and np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-13, _STATE_SLACK)
        for (name, a), (other, b) in zip(ours, theirs, strict=True)
    )
