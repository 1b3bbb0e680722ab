"""What each event may do to a trial, and what it does.

The engine applies an event here before signing it, and the audit applies it again, so the two
cannot disagree about a rule or about the order of steps.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from randomizer.designs import State
from randomizer.endpoints import PENDING, Endpoint
from randomizer.errors import RefusedError
from randomizer.inputs.text import fold, match, quote
from randomizer.kits.stock import Stock
from randomizer.ledger import events
from randomizer.ledger.draws import pick, to_weights
from randomizer.ledger.entries import sha256
from randomizer.ledger.events import Effect, Event, UrnRecord
from randomizer.protocol import FLAGS
from randomizer.protocol.patterns import SlowPatternError
from randomizer.trial.amendments import amended
from randomizer.trial.looks import Counted, check_look, look_now
from randomizer.trial.moves import Move, PatientState, Result, carry_out
from randomizer.trial.patients import counted_value
from randomizer.trial.standing import Standing, plan_for, stored_protocol


@dataclass(slots=True)
class StratumState:
    """One stratum's state, with its estimated H for as long as that is unchanged."""

    state: State
    generating_matrix: list[list[float]] | None = None


def _require_known(name: str, known: Sequence[str], what: str) -> None:
    """To the letter. An entry's "Duplicate" would read as a flag and not act as one."""
    if match(name, known, what) != name:
        raise RefusedError(f"The {what} {quote(name)} is not spelled as the protocol has it.")


class TrialState:
    """A trial as its ledger has it so far. This one keeps everything in memory."""

    def __init__(self, stored: str, standing: Standing, entries: int = 0) -> None:
        self.stored = stored
        self.standing = standing
        self.plan = plan_for(stored, standing)
        self.entries = entries
        self.urns: dict[int, StratumState] = {}
        self.patients: dict[str, PatientState] = {}
        self.stock = Stock()

    @staticmethod
    def opening(created: events.Created) -> tuple[str, Standing]:
        """The stored protocol and standing of a state that is ready to apply `created`."""
        stored = stored_protocol(created)
        return stored, Standing(sha256(stored), created.public_key, created.draw_commitment, ())

    @property
    def open_arms(self) -> list[str]:
        arms = enumerate(self.plan.protocol.arms)
        return [arm for k, arm in arms if k not in self.standing.dropped]

    def urn(self, stratum: int) -> StratumState:
        return self.urns[stratum]

    def patient(self, patient: str) -> PatientState | None:
        return self.patients.get(fold(patient))

    def known_patient(self, patient: str) -> PatientState:
        known = self.patient(patient)
        if known is None:
            raise RefusedError(
                f"Unknown patient: {quote(patient)} has not been assigned. Check the ID, "
                "leading zeros included."
            )
        return known

    def new_patient(self, patient: str, arm: str, factors: dict[str, str]) -> PatientState:
        plan = self.plan
        return PatientState(
            patient, plan.protocol.arms.index(arm), plan.stratum_of(factors), factors
        )

    def adopt(self, record: UrnRecord) -> StratumState:
        """Take a stratum's state from a signed entry."""
        self.urns[record.stratum] = urn = StratumState(self.start(), record.generating_matrix)
        urn.state.load(record.state)
        return urn

    def start(self, batch: int = 1) -> State:
        """A stratum before its first patient, with the arms that are open now."""
        state = self.plan.design.start(batch)
        for arm in self.standing.dropped:
            self.plan.design.drop(state, arm)
        return state

    def weights(self, factors: dict[str, str]) -> tuple[int, ...]:
        """The next patient's probabilities, as the whole numbers that a draw is made against."""
        plan = self.plan
        state = self.urn(plan.stratum_of(factors)).state
        probabilities = plan.design.probabilities(state, plan.design.levels(factors))
        return to_weights(probabilities[:, 0].tolist())

    def counted(self) -> Counted:
        """The primary values that a look goes by."""
        values = (
            (who.arm, counted_value(who, self.plan.primary.name)) for who in self.patients.values()
        )
        return [(arm, value) for arm, value in values if value]

    def look(self, final: bool, reason: str | None = None) -> events.Looked:
        """A formal look, as it would be now."""
        return look_now(self.plan.protocol, self.standing, self.counted(), final, reason)

    def records_every_stratum(self, event: Event) -> bool:
        if isinstance(event, events.Looked):
            return self.plan.design.at_looks
        return event.records_every_stratum

    def check_admits(self, patient: str, eligible: bool | None = None) -> None:
        """Refuse a new patient whom the trial cannot take."""
        protocol, status = self.plan.protocol, self.standing.status
        if status != "open":
            remedy = "Run `randomizer resume` first." if status == "paused" else ""
            raise RefusedError(f"The trial is {status}, and takes no new patient. {remedy}".strip())
        if self.standing.patients >= protocol.max_patients:
            raise RefusedError(f"The trial is full: it has its {protocol.max_patients:,} patients.")
        self.check_id(patient)
        if protocol.eligibility and eligible is False:
            raise RefusedError("Every point of the eligibility checklist must be confirmed.")

    def check_id(self, patient: str) -> None:
        """A slow machine must not fail the audit of an ID that a faster one could check."""
        with suppress(SlowPatternError):
            self.plan.protocol.check_patient_id(patient)

    def apply(self, event: Event) -> Effect:
        """Apply the next entry's event, or raise RefusedError if it is not allowed now."""
        if not isinstance(event, events.PatientEvent):
            self._require_unlocked(event)
            changed = self._change_trial(event)
            self._count(changed)
            return Effect(standing=self.digest, urns=tuple(map(self._record, changed)))
        if (move := self.advance(event)) is None:
            return Effect(standing=self.digest)
        who, added = move.who, None
        urn = self.urn(who.stratum)
        if (balls := carry_out(self.plan.design, urn.state, [move])) is not None:
            added = balls[:, 0].tolist()
        if not move.assigns:
            who.added, urn.generating_matrix = added, None
        record = self._record(who.stratum)
        return Effect(standing=self.digest, urns=(record,), added=added, removed=move.removed)

    def advance(self, event: events.PatientEvent) -> Move | None:
        """All of `apply` for a patient's event, but the arithmetic of the move that it returns."""
        self._require_unlocked(event)
        move = None
        match event:
            case events.Allocated():
                move = self._assign(event)
            case events.Responded():
                move = self._respond(event)
            case events.Flagged():
                move = self._flag(event)
            case events.FactorCorrected():
                self.known_patient(event.patient)
                self.plan.protocol.level(event.factor, event.level)
            case events.KitReplaced():
                arm = self.plan.protocol.arms[self.known_patient(event.patient).arm]
                if self.stock.use(event.kit, self.entries + 1).arm != arm:
                    raise RefusedError("A replacement kit must be of the patient's arm.")
            case _:
                self.known_patient(event.patient)
        self._count([move.who.stratum] if move else [])
        return move

    @property
    def digest(self) -> str:
        return sha256(self.standing.text())

    def _require_unlocked(self, event: Event) -> None:
        if self.standing.status == "locked" and not event.after_lock:
            raise RefusedError("The trial is locked, so its data cannot change.")

    def _count(self, changed: Sequence[int]) -> None:
        """One more entry, which holds the latest state of these strata."""
        self.entries += 1
        latest = list(self.standing.urns)
        for stratum in changed:
            self.urn(stratum)  # Over a database, it is loaded from the entry that held it before.
            latest[stratum : stratum + 1] = [self.entries]
        self.standing = self.standing._replace(urns=tuple(latest))

    def _record(self, stratum: int) -> UrnRecord:
        urn = self.urn(stratum)
        if urn.generating_matrix is None:
            matrix = self.plan.design.generating_matrix(urn.state)
            urn.generating_matrix = None if matrix is None else matrix[..., 0].tolist()
        return UrnRecord(
            stratum=stratum, state=urn.state.dump(), generating_matrix=urn.generating_matrix
        )

    def _assign(self, event: events.Allocated) -> Move:
        chance = None
        if isinstance(event, events.Assigned):
            self.check_admits(event.patient)
            if self.plan.design.rule.needs_chance:
                chance = pick(event.weights, event.draw)[1]
        else:
            # It has happened already, so it is recorded even in a full, paused or closed trial.
            self.check_id(event.patient)
            if event.weights and not event.weights[self.plan.protocol.arms.index(event.arm)]:
                raise RefusedError(
                    f"The design could not have given the arm {quote(event.arm)} here."
                )
        if event.factors != self.plan.protocol.patient_factors(event.factors):
            raise RefusedError("The factors are not spelled as the protocol has them.")
        if self.patient(event.patient):
            raise RefusedError(f"Patient {quote(event.patient)} has been assigned already.")
        if event.number != self.standing.patients + 1:
            raise RefusedError(f"Allocation {event.number} is out of sequence.")
        who = self.new_patient(event.patient, event.arm, event.factors)
        self.stock.dispense(event, self.plan.protocol, self.entries + 1)
        self.patients[fold(who.patient)] = who
        self.standing = self.standing._replace(patients=event.number)
        return Move(who, chance)

    def _respond(self, event: events.Responded) -> Move | None:
        who, correction = self.known_patient(event.patient), isinstance(event, events.Corrected)
        endpoint = self._endpoint(event.endpoint)
        value = endpoint.read(event.outcome, event.censored, correction=correction)
        if value.outcome != event.outcome:
            spelling = quote(event.outcome)
            raise RefusedError(f"The outcome {spelling} is not spelled as the protocol has it.")
        earlier = who.outcomes.get(endpoint.name)
        which = f" for {quote(endpoint.name)}" if endpoint.named else ""
        if correction and earlier is None:
            raise RefusedError(
                f"Patient {quote(who.patient)} has no response{which} to correct. Use `respond`."
            )
        if not correction and earlier is not None and not endpoint.follows(earlier, value):
            raise RefusedError(
                f"Patient {quote(who.patient)} already has the response "
                f"{quote(endpoint.describe(earlier))}{which}. To change it, use `correct` with a "
                "reason."
            )
        if correction and not event.reason:
            raise RefusedError("A correction needs a reason.")
        before = self._result(who)
        if value.outcome == PENDING:
            del who.outcomes[endpoint.name]
        else:
            who.outcomes[endpoint.name] = value
        return (
            self._replacing(who, before)
            if endpoint.name == self.plan.design.endpoint.name
            else None
        )

    def _endpoint(self, name: str | None) -> Endpoint:
        if not self.plan.primary.named and name is None:
            return self.plan.primary
        _require_known(name or "", tuple(self.plan.protocol.endpoints or ()), "endpoint")
        return self.plan.endpoints[name or ""]

    def _result(self, who: PatientState) -> Result | None:
        """What the rule has of this patient's response, if anything."""
        design = self.plan.design
        value = who.outcomes.get(design.endpoint.name)
        if value is None or not value.observed or not self.plan.protocol.feeds(who.flags):
            return None
        return design.result_of(value, who.factors)

    def _replacing(self, who: PatientState, before: Result | None) -> Move | None:
        after = self._result(who)
        if before is None and after is None:
            return None
        return Move(who, back=before, removed=None if before is None else who.added, fed=after)

    def _flag(self, event: events.Flagged) -> Move | None:
        who = self.known_patient(event.patient)
        _require_known(event.flag, FLAGS, "flag")
        if (event.flag in who.flags) != event.lifted:
            how = "is not" if event.lifted else "is already"
            raise RefusedError(f"Patient {quote(who.patient)} {how} flagged as {event.flag}.")
        before = self._result(who)
        who.flags ^= {event.flag}
        return None if self._result(who) == before else self._replacing(who, before)

    def _change_trial(self, event: Event) -> list[int]:
        """Returns the strata whose state the entry records."""
        changed: list[int] = []
        match event:
            case events.KitsAdded():
                self.stock.add(event, self.plan.protocol, self.entries + 1)
            case events.KitRemoved():
                self.stock.use(event.kit, self.entries + 1)
            case events.ReportOpened() | events.Imported():
                pass
            case events.Created() if not self.entries:
                pass
            case _:
                changed = self._amend(event)
        for stratum in range(len(self.standing.urns), len(self.plan.strata)):
            self.urns[stratum] = StratumState(self.start())
            changed.append(stratum)
        return changed

    def _amend(self, event: Event) -> list[int]:
        before = self.standing
        if isinstance(event, events.Looked):
            check_look(event, self.look(event.final))
        after = amended(before, self.plan.protocol, event, self.entries + 1)
        strata = range(len(before.urns)) if self.records_every_stratum(event) else ()
        states = [self.urn(stratum).state.dump() for stratum in strata]
        self.standing, self.plan = after, plan_for(self.stored, after)
        for stratum, state in enumerate(states):
            urn = self.adopt(UrnRecord(stratum=stratum, state=state))
            if isinstance(event, events.Looked):
                self.plan.design.look(urn.state)
            else:
                self.plan.design.renew(urn.state)
        return list(range(len(states)))
