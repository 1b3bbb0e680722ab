"""What each event may do to a trial, and what it does.

The engine applies an event here before signing it, and the audit applies it again, so the two
cannot disagree about a rule or about the order of steps.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from randomizer.designs import Ints, State
from randomizer.errors import RefusedError
from randomizer.inputs.text import fold, match, quote
from randomizer.kits.stock import Stock
from randomizer.ledger import events
from randomizer.ledger.draws import pick, to_weights
from randomizer.ledger.entries import sha256
from randomizer.ledger.events import Effect, Event, UrnRecord
from randomizer.protocol import FLAGS, MISSING, PENDING
from randomizer.protocol.patterns import SlowPatternError
from randomizer.trial.amendments import amended
from randomizer.trial.patients import count_analysed
from randomizer.trial.standing import Standing, plan_for, stored_protocol


@dataclass(slots=True)
class PatientState:
    """What the design needs to know about one patient."""

    patient: str
    arm: int
    stratum: int
    factors: dict[str, str]
    outcome: str | None = None
    added: list[float] | None = None
    """The balls that the response in the urn brought."""
    flags: frozenset[str] = frozenset()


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
        self.plan = plan_for(stored, standing.levels, standing.max_patients)
        self.entries = entries
        self.urns: dict[int, StratumState] = {}
        self.patients: dict[str, PatientState] = {}
        self.stock = Stock()
        self.fed: list[tuple[int, int]] = []
        """What the last event did to an urn: each result, with 1 or −1 for taken back."""
        self._changed: list[int] = []
        self._balls: dict[str, list[float] | None] = {}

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
        self.urns[record.stratum] = urn = StratumState(self._start(), record.generating_matrix)
        urn.state.load(record.state)
        return urn

    def _start(self) -> State:
        state = self.plan.design.start()
        for arm in self.standing.dropped:
            self.plan.design.drop(state, arm)
        return state

    def weights(self, factors: dict[str, str]) -> tuple[int, ...]:
        """The next patient's probabilities, as the whole numbers that a draw is made against."""
        plan = self.plan
        state = self.urn(plan.stratum_of(factors)).state
        probabilities = plan.design.probabilities(state, plan.design.levels(factors))
        return to_weights(probabilities[:, 0].tolist())

    def responses(self) -> int:
        """Those that the comparison of arms uses."""
        return count_analysed(self.patients.values())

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
        self._changed, self._balls, self.fed = [], {}, []
        if self.standing.status == "locked" and not event.after_lock:
            raise RefusedError("The trial is locked, so its data cannot change.")
        match event:
            case events.Allocated():
                self._assign(event)
            case events.Responded():
                self._respond(event)
            case events.Flagged():
                self._flag(event)
            case events.FactorCorrected():
                self.known_patient(event.patient)
                self.plan.protocol.level(event.factor, event.level)
            case events.Unblinded():
                self.known_patient(event.patient)
            case events.KitReplaced():
                arm = self.plan.protocol.arms[self.known_patient(event.patient).arm]
                if self.stock.use(event.kit, self.entries + 1).arm != arm:
                    raise RefusedError("A replacement kit must be of the patient's arm.")
            case events.KitsAdded():
                self.stock.add(event, self.plan.protocol, self.entries + 1)
            case events.KitRemoved():
                self.stock.use(event.kit, self.entries + 1)
            case events.ReportOpened() | events.Imported():
                pass
            case events.Created() if not self.entries:
                self._add_strata()
            case _:
                self._amend(event)
        self.entries += 1
        records = tuple(self._record(stratum) for stratum in self._changed)
        return Effect(standing=sha256(self.standing.text()), urns=records, **self._balls)

    def _record(self, stratum: int) -> UrnRecord:
        urn, latest = self.urn(stratum), self.standing.urns
        self._set(urns=(*latest[:stratum], self.entries, *latest[stratum + 1 :]))
        if urn.generating_matrix is None:
            matrix = self.plan.design.generating_matrix(urn.state)
            urn.generating_matrix = None if matrix is None else matrix[..., 0].tolist()
        return UrnRecord(
            stratum=stratum, state=urn.state.dump(), generating_matrix=urn.generating_matrix
        )

    def _set(self, **changes: object) -> None:
        self.standing = self.standing._replace(**changes)  # type: ignore[arg-type]

    def _add_strata(self) -> None:
        for stratum in range(len(self.standing.urns), len(self.plan.strata)):
            self.urns[stratum] = StratumState(self._start())
            self._changed.append(stratum)

    def _assign(self, event: events.Allocated) -> None:
        chance = None
        if isinstance(event, events.Assigned):
            self.check_admits(event.patient)
            if self.plan.design.rule.needs_chance:
                chance = np.array([pick(event.weights, event.draw)[1]])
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
        known, design = self.new_patient(event.patient, event.arm, event.factors), self.plan.design
        self.stock.dispense(event, self.plan.protocol, self.entries + 1)
        state = self.urn(known.stratum).state
        design.assign(state, np.array([known.arm]), chance, design.levels(known.factors))
        self.patients[fold(known.patient)] = known
        self._changed.append(known.stratum)
        self._set(patients=event.number)

    def _respond(self, event: events.Responded) -> None:
        known, correction = self.known_patient(event.patient), isinstance(event, events.Corrected)
        _require_known(event.outcome, self.outcomes(correction), "outcome")
        if correction and known.outcome is None:
            raise RefusedError(
                f"Patient {quote(known.patient)} has no response to correct. Use `respond`."
            )
        if not correction and known.outcome is not None:
            raise RefusedError(
                f"Patient {quote(known.patient)} already has the response {quote(known.outcome)}. "
                "To change it, use `correct` with a reason."
            )
        if correction and not event.reason:
            raise RefusedError("A correction needs a reason.")
        self._take_back(known)
        known.outcome = None if event.outcome == PENDING else event.outcome
        self._feed(known)

    def outcomes(self, correction: bool) -> tuple[str, ...]:
        """What a response, or a correction, may say."""
        return (*self.plan.protocol.outcomes, MISSING, *([PENDING] if correction else []))

    def _feeding(self, known: PatientState, sign: int) -> tuple[State, Ints, Ints] | None:
        """The state, arm and result through which a patient's outcome feeds the urn, if it does."""
        if known.outcome in (None, MISSING) or not self.plan.protocol.feeds(known.flags):
            return None
        design, urn = self.plan.design, self.urn(known.stratum)
        urn.generating_matrix = None
        self._changed = [known.stratum]
        outcome = np.array([design.protocol.outcomes.index(known.outcome)])
        result = design.result(outcome, design.levels(known.factors))
        self.fed.append((int(result[0]), sign))
        return urn.state, np.array([known.arm]), result

    def _feed(self, known: PatientState) -> None:
        if feeding := self._feeding(known, 1):
            added = self.plan.design.observe(*feeding)
            known.added = self._balls["added"] = None if added is None else added[:, 0].tolist()

    def _take_back(self, known: PatientState) -> None:
        if feeding := self._feeding(known, -1):
            added = None if known.added is None else np.array(known.added)[:, None]
            self.plan.design.take_back(*feeding, added)
            self._balls["removed"], known.added = known.added, None

    def _flag(self, event: events.Flagged) -> None:
        known, protocol = self.known_patient(event.patient), self.plan.protocol
        _require_known(event.flag, FLAGS, "flag")
        if (event.flag in known.flags) != event.lifted:
            how = "is not" if event.lifted else "is already"
            raise RefusedError(f"Patient {quote(known.patient)} {how} flagged as {event.flag}.")
        flags = known.flags ^ {event.flag}
        fed, feeds = protocol.feeds(known.flags), protocol.feeds(flags)
        if not feeds:
            self._take_back(known)
        known.flags = flags
        if not fed:
            self._feed(known)

    def _amend(self, event: Event) -> None:
        before, protocol = self.standing, self.plan.protocol
        looked = isinstance(event, events.Looked) and (event.responses, event.planned)
        if looked and looked != (self.responses(), protocol.max_patients):
            raise RefusedError("The look's information is not that of the trial.")
        after = amended(before, protocol, event, self.entries + 1)
        reshaped = (after.dropped, after.levels) != (before.dropped, before.levels)
        states = [self.urn(s).state.dump() for s in range(len(before.urns)) if reshaped]
        self.standing = after
        self.plan = plan_for(self.stored, after.levels, after.max_patients)
        for stratum, state in enumerate(states):
            self.adopt(UrnRecord(stratum=stratum, state=state))
            self._changed.append(stratum)
        self._add_strata()
