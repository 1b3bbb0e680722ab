"""The Trial that programs use. Each method is a few lines over the package that does the work.

Audits and reports are imported when first used, so that assigning a patient loads none of them.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from randomizer.errors import RefusedError
from randomizer.files import PathLike
from randomizer.inputs.text import clean, clean_patient_id, clean_reason, fold, match, quote
from randomizer.interface.supply import TrialSupply
from randomizer.kits import supply
from randomizer.ledger import events
from randomizer.ledger.entries import Entry
from randomizer.ledger.store import Kit
from randomizer.protocol import SITE, Protocol, ProtocolSource, load_protocol
from randomizer.protocol.probabilities import Given, read_given
from randomizer.trial import arms, deviations, dispensing, duplicates, setting, sites
from randomizer.trial.engine import Engine
from randomizer.trial.patients import Allocation, Response
from randomizer.trial.restrictions import Answers, Restrictions
from randomizer.trial.setting import ProbabilityChange
from randomizer.trial.status import Status, status_of
from randomizer.trial.writer import Day, clean_date

if TYPE_CHECKING:
    from randomizer.audit import Audit
    from randomizer.exchange.cells import Options
    from randomizer.exchange.importing import Import
    from randomizer.exchange.table import Upload
    from randomizer.inference.tidy import Columns
    from randomizer.monitoring.closed import ClosedReport
    from randomizer.monitoring.comparisons import Analysis
    from randomizer.monitoring.pooled import OpenReport
    from randomizer.monitoring.trial_history import AsOf

Receipts = str | Sequence[str]


class Trial:
    """A trial in a database. Get one from `Trial.create` or `Trial.open`.

    Each method that changes it is one durable transaction. It is safe to share between threads,
    and any number of processes may open the same trial.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.id, self.name = engine.trial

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
        return cls(Engine.create(load_protocol(protocol), db, key_file, actor))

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
        return cls(Engine.open(db, trial, key_file, actor))

    def acting_as(self, actor: str) -> Self:
        """The same trial, with another person's name on the entries it makes."""
        other = copy.copy(self)
        other.engine = self.engine.acting_as(actor)
        return other

    def disconnect(self) -> None:
        """Release the database. Leaving a `with` block does the same."""
        self.engine.database.disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.disconnect()

    @property
    def key_file(self) -> Path:
        """Where the secret is kept."""
        return self.engine.keys.path

    @property
    def protocol(self) -> Protocol:
        """The protocol in force."""
        return self.engine.protocol

    @property
    def receipt(self) -> str:
        """The receipt of the latest entry."""
        with self.engine.reading() as trial_state:
            return cast(Entry, trial_state.last).receipt

    def assign(
        self,
        patient: str,
        factors: Mapping[str, str] | None = None,
        *,
        date: Day = None,
        eligible: bool | None = None,
        exclude: str | Iterable[str] = (),
        answers: Answers | None = None,
        check: str | None = None,
    ) -> Allocation:
        """Draw the patient's arm. Asked again, it returns the same one, marked `repeated`.

        `eligible` answers the protocol's checklist: True is recorded, and False refused. `exclude`
        names arms that this patient may not have, and `answers` has a yes or a no for each of the
        protocol's questions. `check` is the value for its `duplicate_check`. The result has a
        `warning` if that, or nearly the ID, is another patient's.
        """
        with self.engine.writing() as writer:
            given, state = Restrictions.read(writer.protocol, exclude, answers), writer.trial_state
            digests = duplicates.check_digests(state, self.engine.keys, check)
            made = writer.assign(patient, factors or {}, date, eligible, given, *digests[:1])
            if made.repeated:
                return made
            alike = duplicates.matches(state, made.patient, digests)
        return replace(made, warning=duplicates.warning_of([one.words() for one in alike]))

    def respond(
        self,
        patient: str,
        outcome: str | float,
        *,
        date: Day = None,
        endpoint: str | None = None,
        censored: bool = False,
    ) -> Response:
        """Record an outcome, a number, a time in days, or "missing". A repeat changes nothing.

        Name the `endpoint` if there are several. A time is `censored` if the event has not happened
        by then; a longer time may follow it.
        """
        with self.engine.writing() as writer:
            return writer.respond(patient, outcome, date, endpoint=endpoint, censored=censored)

    def correct(
        self,
        patient: str,
        outcome: str | float,
        reason: str,
        *,
        date: Day = None,
        endpoint: str | None = None,
        censored: bool = False,
    ) -> Response:
        """Take back what the recorded response did and apply this one; "pending" applies none."""
        reason = clean_reason(reason)
        with self.engine.writing() as writer:
            return writer.respond(
                patient, outcome, date, reason, endpoint=endpoint, censored=censored
            )

    def pause(self, reason: str | None = None) -> str:
        """Stop new allocations until `resume`. Returns the entry's receipt."""
        return self.engine.append(events.Paused(reason=_optional(reason)))

    def resume(self, reason: str | None = None) -> str:
        """Take new patients again after `pause`. Returns the entry's receipt."""
        return self.engine.append(events.Resumed(reason=_optional(reason)))

    def close(self, reason: str | None = None) -> str:
        """End enrolment for good; responses are still taken. Returns the entry's receipt."""
        return self.engine.append(events.Closed(reason=_optional(reason)))

    def lock(self, reason: str | None = None) -> str:
        """Freeze the data of a closed or full trial for good. Returns the entry's receipt."""
        return self.engine.append(events.Locked(reason=_optional(reason)))

    def look(self, reason: str | None = None, *, final: bool = False) -> str:
        """Record a formal look, which fixes its data. It stops nothing. Returns its receipt.

        A `final` look spends all the error that is left, or has the last look's thresholds, however
        few the responses.
        """
        with self.engine.writing() as writer:
            entry = writer.append(writer.trial_state.look(bool(final), _optional(reason)))
        return entry.receipt

    def decide(
        self,
        decision: str,
        reason: str,
        *,
        date: Day = None,
        keep_treating: Sequence[str] = (),
        stop_treating: Sequence[str] = (),
    ) -> str:
        """Record that the board decided to continue, modify, pause or stop. Returns its receipt.

        `drop_arm`, `pause` and `close` carry it out. The patients of a dropped arm get further kits
        only once a decision names it in `keep_treating`, and until one does in `stop_treating`.
        """
        decision, reason = match(decision, events.DECISIONS, "decision"), clean_reason(reason)
        keep, stop = (arms.named(self.protocol, some) for some in (keep_treating, stop_treating))
        event = events.Decided(
            decision=decision,
            reason=reason,
            date=clean_date(date),
            keep_treating=keep,
            stop_treating=stop,
        )
        return self.engine.append(event)

    def status(self) -> Status:
        """Each urn, the next probabilities, the estimates and the pending outcomes. Unblinded."""
        with self.engine.reading() as trial_state:
            return status_of(trial_state)

    def history(self, patient: str | None = None) -> tuple[Allocation, ...]:
        """Every allocation in order, or one patient's, each with its responses. Unblinded."""
        with self.engine.reading(long=patient is None) as trial_state:
            if patient is None:
                return tuple(trial_state.records().values())
            known = trial_state.known_patient(clean_patient_id(patient))
            return (cast(Allocation, trial_state.allocation(known.patient)),)

    def flag(
        self, patient: str, flag: str, reason: str, *, lift: bool = False, date: Day = None
    ) -> Allocation:
        """Flag a patient as "error", "duplicate" or "withdrawn", or `lift` that. The arm stands."""
        with self.engine.writing() as writer:
            return deviations.flag(writer, patient, flag, reason, lift, date)

    def correct_factor(self, patient: str, factor: str, level: str, reason: str) -> Allocation:
        """Record a factor's true level. The patient stays in the stratum that was used."""
        with self.engine.writing() as writer:
            return deviations.correct_factor(writer, patient, factor, level, reason)

    def enter(
        self,
        patient: str,
        arm: str,
        reason: str,
        factors: Mapping[str, str] | None = None,
        *,
        date: Day = None,
        kit: str | None = None,
        exclude: str | Iterable[str] = (),
        answers: Answers | None = None,
    ) -> Allocation:
        """Record an allocation that was made elsewhere, such as by hand in an outage."""
        with self.engine.writing() as writer:
            given, why = Restrictions.read(writer.protocol, exclude, answers), clean_reason(reason)
            return writer.enter(patient, arm, factors or {}, why, date, kit=kit, restrictions=given)

    def unblind(
        self, patient: str, reason: str, *, by_kit: bool = False, asked_by: str | None = None
    ) -> Allocation:
        """Record an emergency unblinding, and then return the patient's allocation.

        With `by_kit`, `patient` is the code of any of their kits. `asked_by` is whoever called.
        """
        with self.engine.writing() as writer:
            if by_kit and not (holder := deviations.holder_of(writer.trial_state, patient)):
                raise RefusedError(f"No patient has been given the kit {quote(patient)}.")
            known = holder.patient if by_kit and holder else patient
            return deviations.unblind(writer, known, deviations.why_unblinded(reason, asked_by))

    def drop_arm(self, arm: str, reason: str) -> str:
        """Give an arm no more patients, for good. Returns the entry's receipt."""
        arm = match(arm, self.protocol.arms, "arm")
        return self.engine.append(events.ArmDropped(arm=arm, reason=clean_reason(reason)))

    def add_arm(
        self,
        arm: str,
        reason: str,
        *,
        burn_in: int | None = None,
        balls: float | None = None,
        prior: Sequence[float] | None = None,
        ratio: int | None = None,
        alpha: float | None = None,
        barred: Mapping[str, Sequence[str]] | None = None,
        questions: Mapping[str, str | None] | None = None,
    ) -> str:
        """Add an arm, which by default starts level with the others. Returns the entry's receipt.

        `alpha` is its comparison's two-sided level. It is `barred` to some levels, by factor, and
        by a yes to each of the `questions`: a new one's text, or None, by name. In a double-blind
        trial it opens at each site with its first kits there.
        """
        start: dict[str, object] = {
            "burn_in": burn_in,
            "balls": balls,
            "prior": prior,
            "ratio": ratio,
        }
        start |= {"alpha": alpha, "barred": barred or None, "questions": questions or None}
        return self.engine.append(
            arms.adding(clean(arm, "arm's name"), start, clean_reason(reason))
        )

    def suspend_arm(self, arm: str, reason: str, *, sites: str | Iterable[str] = ()) -> str:
        """Give an arm no patients for now, at some `sites` or all. Returns the entry's receipt."""
        where = arms.at_sites(self.protocol, arm, sites)
        return self.engine.append(events.ArmSuspended(**where, reason=clean_reason(reason)))

    def reopen_arm(self, arm: str, reason: str, *, sites: str | Iterable[str] = ()) -> str:
        """End an arm's suspension, at some `sites` or all. Returns the entry's receipt."""
        where = arms.at_sites(self.protocol, arm, sites)
        return self.engine.append(events.ArmReopened(**where, reason=clean_reason(reason)))

    def set_probabilities(
        self,
        values: Given | PathLike | Upload,
        reason: str,
        *,
        stratum: Mapping[str, str] | None = None,
        as_of: str | None = None,
        dry_run: bool = False,
    ) -> ProbabilityChange:
        """Set the rule external's probabilities, or propose them for approval. Unblinded.

        `values` are by arm, for the whole trial or the levels in `stratum`; or by stratum and then
        by arm; or in a file. `as_of` is the receipt of the data that they came from.
        """
        from randomizer.exchange.probabilities import set_from_file
        from randomizer.exchange.table import Upload

        if isinstance(values, str | os.PathLike | Upload):
            return set_from_file(self.engine, Upload.of(values), reason, stratum, as_of, dry_run)
        given = read_given(self.protocol, values, stratum)
        return setting.set_probabilities(self.engine, given, reason, as_of, None, dry_run)

    def approve_probabilities(self, proposal: int) -> ProbabilityChange:
        """Set the probabilities that someone else proposed, which `status` shows. Unblinded."""
        return setting.approve(self.engine, proposal)

    def reject_probabilities(self, proposal: int, reason: str) -> str:
        """Turn a proposal down, or withdraw it. Returns the entry's receipt."""
        return setting.reject(self.engine, proposal, reason)

    def add_level(self, factor: str, level: str, reason: str) -> str:
        """Add a site, or a level of another factor. Returns the entry's receipt."""
        factor, level = match(factor, tuple(self.protocol.factors), "factor"), clean(level, "level")
        event = events.LevelAdded(factor=factor, level=level, reason=clean_reason(reason))
        return self.engine.append(event)

    def set_site(
        self,
        site: str,
        reason: str,
        *,
        state: str | None = None,
        time_zone: str | None = None,
        target: int | None = None,
    ) -> str:
        """Make a site open, paused or closed, or give its time zone or its target of patients.

        Only an open site randomizes. Returns the entry's receipt.
        """
        with self.engine.writing() as writer:
            name = match(site, writer.protocol.factors.get(SITE, ()), SITE)
            before = sites.site_of(writer.trial_state.standing, writer.protocol, name)
            event = sites.setting(before, clean_reason(reason), state, time_zone, target)
            return writer.append(event).receipt

    def transfer(self, patient: str, site: str, reason: str) -> Allocation:
        """Put a patient in another site's care. Their stratum and factors stay as they were."""
        with self.engine.writing() as writer:
            return deviations.transfer(writer, patient, site, reason)

    def practice_copy(self) -> Self:
        """Start a trial for training beside this one, with its protocol and a secret of its own."""
        from randomizer.interface.practice import practice_copy

        return type(self)(practice_copy(self.engine))

    def raise_size(self, max_patients: int, reason: str) -> str:
        """Raise the maximum number of patients. Returns the entry's receipt."""
        if type(max_patients) is not int:
            raise RefusedError("The new size must be a whole number.")
        event = events.SizeRaised(max_patients=max_patients, reason=clean_reason(reason))
        return self.engine.append(event)

    def set_success(self, outcomes: str | Sequence[str], reason: str) -> str:
        """Put right a success that contradicts the rule's scores. Returns the entry's receipt."""
        known, outcomes = (
            self.protocol.outcomes,
            [outcomes] if isinstance(outcomes, str) else outcomes,
        )
        chosen = {match(outcome, known, "outcome") for outcome in outcomes if known}
        successes = tuple(outcome for outcome in known if outcome in chosen)
        event = events.SuccessSet(success_outcomes=successes, reason=clean_reason(reason))
        return self.engine.append(event)

    def replace_key(
        self, reason: str, *, new_key_file: PathLike | None = None, lost: bool = False
    ) -> str:
        """Sign and draw with a new secret from now on. Returns the entry's receipt.

        The old key signs the change. If it is `lost`, every later audit needs this receipt.
        """
        return self.engine.replace_key(clean_reason(reason), new_key_file, lost)

    def generate_kits(
        self, per_arm: int, site: str | None = None, *, lot: str | None = None, expires: Day = None
    ) -> tuple[Kit, ...]:
        """Make kits with random codes for each arm in use, at one site or all. Unblinded.

        With [supply] they go to the depot, and need a `lot` and the day on which it `expires`.
        """
        with self.engine.writing() as writer:
            state, protocol = writer.trial_state, writer.protocol
            treated = [x for x in protocol.arms if arms.is_treated(state.standing, protocol, x)]
            places = [site or ""] if site or protocol.supply else protocol.sites
            made = supply.generated(state.stock, treated, places, per_arm)
            return writer.add_kits(zip(made, repeat(supply.Lot.read(lot, expires))))

    def add_kits(
        self, kits: Iterable[supply.Listed], *, lot: str | None = None, expires: Day = None
    ) -> tuple[Kit, ...]:
        """Add kits by code, arm and site. Returns those that were not there already."""
        with self.engine.writing() as writer:
            return writer.add_kits(zip(kits, repeat(supply.Lot.read(lot, expires))))

    def remove_kit(self, code: str, reason: str) -> str:
        """Take a lost, damaged or expired kit out of stock. Returns the entry's receipt."""
        with self.engine.writing() as writer:
            code = writer.trial_state.stock.known(code).code
            return writer.append(events.KitRemoved(kit=code, reason=clean_reason(reason))).receipt

    def replace_kit(
        self, patient: str, kit: str, reason: str, *, beyond_limit: bool = False
    ) -> Allocation:
        """Give a patient another kit of their arm, for one that is lost or damaged.

        Naming the old `kit` makes a repeat harmless. The trial unit may go `beyond_limit`.
        """
        with self.engine.writing() as writer:
            return dispensing.replace_kit(writer, patient, kit, reason, beyond_limit)

    def dispense(self, patient: str, visit: str) -> Allocation:
        """Give a patient the kit for one of the protocol's visits. A repeat gives no other."""
        with self.engine.writing() as writer:
            return dispensing.dispense(writer, patient, visit)

    def kits(self) -> tuple[Kit, ...]:
        """Every kit that has been added, in order of code. Unblinded."""
        kits = self.supply.inventory()
        return tuple(Kit(x.code, x.arm or "", x.site or "", x.entry, x.used_by) for x in kits)

    @property
    def supply(self) -> TrialSupply:
        """The depot, the shipments and the accounts of its kits."""
        return TrialSupply(self.engine)

    def audit(self, receipts: Receipts = ()) -> Audit:
        """Replay the whole ledger. Draws are checked too when the key file is at hand."""
        from randomizer.audit import audit_trial

        return audit_trial(self.engine, receipts)

    def report(
        self,
        out: PathLike | None = None,
        *,
        as_of: AsOf = None,
        receipts: Receipts = (),
        coded: bool = False,
        level: float = 0.95,
        adverse_events: PathLike | None = None,
        listing: Options | None = None,
    ) -> ClosedReport:
        """The closed report, also written to `out` (.html, .pdf or .json) if given. Unblinded.

        `as_of` is a date, an entry's number or a receipt. With `coded` the arms are lettered, and
        the code sheet goes beside `out`, in a file whose name ends in -codes.csv.
        `adverse_events` is a listing to tabulate, and `listing` has [import] keys for reading it.
        """
        from randomizer.interface.reporting import Reporter

        reporter = Reporter(self.engine, as_of, receipts, out)
        return reporter.closed(coded, level, reporter.safety(adverse_events, listing))

    def open_report(
        self,
        out: PathLike | None = None,
        *,
        as_of: AsOf = None,
        receipts: Receipts = (),
        adverse_events: PathLike | None = None,
        listing: Options | None = None,
    ) -> OpenReport:
        """The pooled report for a board's open session. It tells nothing about the arms."""
        from randomizer.interface.reporting import Reporter

        reporter = Reporter(self.engine, as_of, receipts, out)
        return reporter.pooled(reporter.safety(adverse_events, listing))

    def analyze(
        self,
        statistic: str = "z",
        *,
        runs: int = 10_000,
        as_of: AsOf = None,
        receipts: Receipts = (),
        endpoint: str | None = None,
    ) -> Analysis:
        """Each arm against the control, on the primary endpoint or the one named. Unblinded.

        Re-randomization is exact in a small trial.
        """
        from randomizer.interface.reporting import Reporter

        return Reporter(self.engine, as_of, receipts).analysis(statistic, runs, endpoint)

    def analysis_data(self, out: PathLike | None = None, *, as_of: AsOf = None) -> Columns:
        """The data for the trial's own model, by column, also written to `out` as CSV. Unblinded.

        It has every endpoint, the arms allowed, the probabilities and the period. `as_of` is a
        receipt, an entry's number or a date.
        """
        from randomizer.interface.reporting import Reporter

        return Reporter(self.engine, as_of, ()).data(out)

    def export(
        self,
        out: PathLike = "ledger.jsonl",
        format: str | None = None,
        *,
        blinded: bool = False,
        id_field: str = "record_id",
        event: str | None = None,
        as_of: AsOf = None,
    ) -> Path:
        """Write the ledger (jsonl, html) or the patients (csv, xlsx, redcap, sdtm, xpt).

        The format is that of the file's name by default. For sdtm and xpt, `out` is a folder.
        `id_field` and `event` are REDCap's. Unblinded, unless `blinded`. The format analysis is
        `analysis_data`, and alone takes `as_of`.
        """
        from randomizer.exchange.history import export

        if fold(format or "") == "analysis":
            if blinded:
                raise RefusedError("The analysis export has no blinded form.")
            self.analysis_data(out, as_of=as_of)
            return Path(out)
        if as_of is not None:
            raise RefusedError("Only the format analysis is written as of a receipt.")
        with self.engine.reading(long=True) as trial_state:
            return export(trial_state, out, format, blinded, id_field, event)

    def import_responses(
        self,
        file: PathLike | Upload,
        *,
        dry_run: bool = False,
        correct: str | None = None,
        keep_recorded: bool = False,
        **options: Any,
    ) -> Import:
        """Record a file's outcomes, all or none. `options` are keys of the protocol's [import].

        An outcome that differs from the recorded one stops the import, unless `correct` gives the
        reason to correct it or `keep_recorded` is set.
        """
        from randomizer.exchange import responses, table

        return responses.import_responses(
            self.engine, table.Upload.of(file), options, dry_run, correct, keep_recorded
        )

    def import_allocations(
        self,
        file: PathLike | Upload,
        *,
        dry_run: bool = False,
        followed_design: bool = False,
        **options: Any,
    ) -> Import:
        """Record a file's allocations as made elsewhere, in row order, with their outcomes."""
        from randomizer.exchange import allocations, table

        return allocations.import_allocations(
            self.engine, table.Upload.of(file), options, dry_run, followed_design
        )

    def import_kits(
        self, file: PathLike | Upload, *, dry_run: bool = False, **options: Any
    ) -> Import:
        """Add the kits of a list with the columns code, arm and site."""
        from randomizer.exchange import kits, table

        return kits.import_kits(self.engine, table.Upload.of(file), options, dry_run)


def _optional(reason: str | None) -> str | None:
    return None if reason is None else clean_reason(reason)
