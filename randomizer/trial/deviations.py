"""What happens in real trials besides assignments and responses. Each step needs a reason."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from randomizer.errors import KeyFileError, RefusedError
from randomizer.files import PathLike
from randomizer.ledger import events
from randomizer.ledger.keys import KeyFile
from randomizer.protocol import FLAGS
from randomizer.protocol.text import clean, clean_reason, match
from randomizer.trial.engine import LiveTrial
from randomizer.trial.patients import Allocation
from randomizer.trial.writer import Day, clean_date


class AmendableTrial(LiveTrial):
    def flag(
        self, patient: str, flag: str, reason: str, *, lift: bool = False, date: Day = None
    ) -> Allocation:
        """Flag a patient as "error", "duplicate" or "withdrawn", or `lift` that. The arm stands."""
        with self._writing() as writer:
            record, flag = writer.record_of(patient), match(flag, FLAGS, "flag")
            if flag in record.flags and not lift:
                return replace(record, repeated=True)
            event = events.Flagged(
                patient=record.patient,
                flag=flag,
                lifted=lift,
                reason=clean_reason(reason),
                date=clean_date(date),
            )
            writer.append(event)
            return writer.record_of(patient)

    def correct_factor(self, patient: str, factor: str, level: str, reason: str) -> Allocation:
        """Record a factor's true level. The patient stays in the stratum that was used."""
        with self._writing() as writer:
            record = writer.record_of(patient)
            factor, level = writer.register.plan.protocol.level(factor, level)
            if record.true_factors[factor] != level:
                event = events.FactorCorrected(
                    patient=record.patient, factor=factor, level=level, reason=clean_reason(reason)
                )
                writer.append(event)
            return writer.record_of(patient)

    def enter(
        self,
        patient: str,
        arm: str,
        reason: str,
        factors: Mapping[str, str] | None = None,
        *,
        date: Day = None,
        kit: str | None = None,
    ) -> Allocation:
        """Record an allocation that was made elsewhere, such as by hand in an outage."""
        with self._writing() as writer:
            return writer.enter(patient, arm, factors or {}, clean_reason(reason), date, kit=kit)

    def unblind(self, patient: str, reason: str) -> Allocation:
        """Record an emergency unblinding, and then return the patient's allocation."""
        with self._writing() as writer:
            known = writer.record_of(patient).patient
            writer.append(events.Unblinded(patient=known, reason=clean_reason(reason)))
            return writer.record_of(patient)

    def drop_arm(self, arm: str, reason: str) -> str:
        """Give an arm no more patients, for good. Returns the entry's receipt."""
        arm = match(arm, self.protocol.arms, "arm")
        return self._append(events.ArmDropped(arm=arm, reason=clean_reason(reason)))

    def add_level(self, factor: str, level: str, reason: str) -> str:
        """Add a site, or a level of another factor. Returns the entry's receipt."""
        factor, level = match(factor, tuple(self.protocol.factors), "factor"), clean(level, "level")
        return self._append(
            events.LevelAdded(factor=factor, level=level, reason=clean_reason(reason))
        )

    def raise_size(self, max_patients: int, reason: str) -> str:
        """Raise the maximum number of patients. Returns the entry's receipt."""
        if type(max_patients) is not int:
            raise RefusedError("The new size must be a whole number.")
        return self._append(
            events.SizeRaised(max_patients=max_patients, reason=clean_reason(reason))
        )

    def replace_key(
        self, reason: str, *, new_key_file: PathLike | None = None, lost: bool = False
    ) -> str:
        """Sign and draw with a new secret from now on. Returns the entry's receipt.

        The old key signs the change. If it is `lost`, every later audit needs this receipt.
        """
        keys = KeyFile(Path(new_key_file).absolute()) if new_key_file else self._keys
        reason = clean_reason(reason)
        with self._writing(needs_key=False) as writer:
            standing = writer.register.standing
            try:
                old = self._keys.require(self.id, standing.public_key)
            except KeyFileError as error:
                if not lost:
                    raise KeyFileError(
                        f"{error} If the key is gone for good, say --lost."
                    ) from None
                old = None
            writer.secret = new = keys.add(self.id)
            event = events.KeyReplaced(
                public_key=new.public_key, draw_commitment=new.draw_commitment, reason=reason
            )
            if old:
                endorsement = old.sign(event.to_endorse(writer.previous))
                event = event.model_copy(update={"endorsement": endorsement})
            entry = writer.append(event)
        self._keys = keys
        return entry.receipt
