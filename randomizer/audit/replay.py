"""Checking entries one after another: the chain, the signatures, the draws and the order of steps.

Their arithmetic is checked a stretch at a time, and only then have they passed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from randomizer.audit import arithmetic
from randomizer.audit.findings import MISFITS, Fault, Finding, misfit
from randomizer.errors import RandomizerError
from randomizer.ledger import events
from randomizer.ledger.draws import pick
from randomizer.ledger.entries import NO_ENTRY, Entry
from randomizer.ledger.events import Effect, UrnRecord
from randomizer.ledger.keys import KeyFile, Secret, is_signed
from randomizer.trial.moves import Move
from randomizer.trial.standing import Plan, Standing
from randomizer.trial.state import TrialState

_STRETCH = 500


class Passed(NamedTuple):
    """An entry, with the plan and the standing just after it."""

    entry: Entry
    plan: Plan
    standing: Standing
    move: Move | None


Watcher = Callable[[Passed], None]


class Replay:
    trial_state: TrialState
    """After the last entry taken, which may not have passed yet."""

    def __init__(self, keys: KeyFile | None, watchers: Sequence[Watcher] = ()) -> None:
        self.keys, self.watchers = keys, watchers
        self.passed: Passed | None = None
        """The last entry that has."""
        self.finding: Finding | None = None
        """The first entry at fault."""
        self.breaks: list[Entry] = []
        """Each restore and change of key: after one, the draws to come are different."""
        self.draws_unchecked = 0
        self._last: Entry | None = None
        self._waiting: list[Passed] = []
        self._claims: list[arithmetic.Claim] = []
        self._latest: dict[int, UrnRecord] = {}
        self._receipts: set[str | None] = {None}
        self._secrets: dict[str, Secret | None] = {}

    def step(self, entry: Entry | None, signer: str | None) -> None:
        """Take the next entry, which proved to be signed by `signer`; None for a damaged line."""
        if self.finding is None and (fault := self._take(entry, signer)):
            self.settle()
            place = self._last.number + 1 if self._last else 1
            self.finding = self.finding or Finding(place, fault.check, str(fault))
        if len(self._waiting) >= _STRETCH:
            self.settle()

    def settle(self) -> None:
        """Check the arithmetic of the entries that wait, and pass them up to the first at fault."""
        waiting, claims, self._waiting, self._claims = self._waiting, self._claims, [], []
        if claims and (found := arithmetic.first_fault(self.trial_state, claims)):
            self.finding = Finding(found[0], found[1].check, str(found[1]))
            waiting = [one for one in waiting if one.entry.number < found[0]]
        for self.passed in waiting:
            for watcher in self.watchers:
                watcher(self.passed)

    def _take(self, entry: Entry | None, signer: str | None) -> Fault | None:
        if entry is None:
            return Fault("chain", "Its line is not a ledger entry: it is damaged or cut short.")
        try:
            self._check_chain(entry)
            event = entry.event
        except Fault as fault:
            return fault
        except RandomizerError as error:
            return _out_of_order(error)
        if not isinstance(event, events.PatientEvent):
            self.settle()  # It may change the plan that the waiting entries were made under.
            if self.finding:
                return None
        try:
            move = self._replay(entry, event, signer)
        except Fault as fault:
            return fault
        except RandomizerError as error:
            return _out_of_order(error)
        except MISFITS:
            return misfit()
        self._waiting.append(Passed(entry, self.trial_state.plan, self.trial_state.standing, move))
        self._last = entry
        return None

    def _check_chain(self, entry: Entry) -> None:
        last = self._last
        if entry.number != (last.number + 1 if last else 1):
            raise Fault("chain", f"It is missing: the next entry is numbered {entry.number!r}.")
        if not entry.is_intact():
            raise Fault("chain", "Its content does not match its hash: it has been altered.")
        if entry.previous != (last.hash if last else NO_ENTRY):
            raise Fault("chain", "It does not follow from the hash of the entry before it.")
        if last and entry.trial != last.trial:
            raise Fault("chain", "It belongs to another trial.")

    def _replay(self, entry: Entry, event: events.Event, signer: str | None) -> Move | None:
        if self._last is None:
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
        if isinstance(event, events.Probabilities) and event.data not in self._receipts:
            raise Fault("order", "The receipt of its data is not that of an earlier entry.")
        if self.trial_state.plan.protocol.design.external:
            self._receipts.add(entry.receipt)
        effect, move, self.trial_state.stamp = entry.changes, None, entry.stamp
        if isinstance(event, events.PatientEvent):
            move = self._follow_patient(entry, event, effect)
        else:
            self._follow_trial(event, effect)
        if effect.standing != self.trial_state.digest:
            raise Fault("urns", "The standing it signs is not the one that the ledger gives.")
        if entry.format != (expected := self.trial_state.plan.format):
            raise Fault("order", f"It claims format {entry.format}, but this trial has {expected}.")
        # Going on from the record keeps differences in rounding from building up.
        for record in effect.urns:
            self._latest[record.stratum] = record
        return move

    def _follow_patient(
        self, entry: Entry, event: events.PatientEvent, effect: Effect
    ) -> Move | None:
        if isinstance(event, events.Allocated) and event.weights:
            before = self._latest[self.trial_state.plan.stratum_of(event.factors)]
            self._claims.append(arithmetic.Drawn(entry.number, before, event))
        if isinstance(event, events.Assigned):
            self._check_draw(entry, event)
        move = self.trial_state.advance(event)
        if [record.stratum for record in effect.urns] != ([move.who.stratum] if move else []):
            raise arithmetic.wrong_urn()
        if move:
            before = self._latest[move.who.stratum]
            self._claims.append(arithmetic.Moved(entry.number, before, move, effect))
            move.who.added = effect.added
        elif effect.added is not None or effect.removed is not None:
            raise arithmetic.wrong_urn()
        return move

    def _follow_trial(self, event: events.Event, effect: Effect) -> None:
        for record in (
            self._latest.values() if self.trial_state.may_record_every_stratum(event) else ()
        ):
            self.trial_state.adopt(record)
        if not arithmetic.same_urns(self.trial_state.apply(event), effect):
            raise arithmetic.wrong_urn()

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


def _out_of_order(error: RandomizerError) -> Fault:
    return Fault("order", f"It could not have been recorded: {error}")
