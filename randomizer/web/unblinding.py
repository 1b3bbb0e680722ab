"""Emergency unblinding, for pages and the API. No count of wrong passwords stands in its way."""

from dataclasses import dataclass

from randomizer.inputs.text import clean_patient_id, quote
from randomizer.trial import deviations
from randomizer.trial.patients import Allocation, Note
from randomizer.web.access import Visitor
from randomizer.web.logins import Denied


@dataclass(frozen=True)
class Unblinding:
    patient: str
    arm: str | None
    """None for a repeat, which is not recorded, and so shows nothing."""
    at: str
    receipt: str
    unblindings: int
    """The patient's so far. Give it as `after` to be shown the arm again."""


def unblindings(record: Allocation) -> list[Note]:
    return [note for note in record.notes if note.kind == "unblinded"]


def find(visitor: Visitor, text: str) -> list[Allocation]:
    """The user's patient with this ID, and the one who was given a kit with this code."""
    text = clean_patient_id(text)
    with visitor.trial.engine.reading() as state:
        found = (state.allocation(text), deviations.holder_of(state, text))
    ours = {x.patient: x for x in found if x and visitor.grant.covers(x.site)}
    if not ours:
        raise Denied(404, f"You have no patient with the ID or the kit {quote(text)}. Check it.")
    return list(ours.values())


def unblind(
    visitor: Visitor, patient: str, reason: str, asked_by: str | None, password: str, after: int
) -> Unblinding:
    """`after` is how many unblindings the patient had when the user began this one."""
    why = deviations.why_unblinded(reason, asked_by)
    visitor.service.logins.confirm_password(visitor.accounts, password)
    with visitor.trial.engine.writing() as writer:
        record = writer.trial_state.allocation(clean_patient_id(patient))
        if record is None or not visitor.grant.covers(record.site):
            raise Denied(404, f"You have no patient {quote(patient)}. Check the ID.")
        since = unblindings(record)[after:]
        same = [note for note in since if (note.actor, note.reason) == (writer.actor, why)]
        if not same:
            record = deviations.unblind(writer, patient, why)
    note = same[-1] if same else record.notes[-1]
    arm = None if same else record.arm
    return Unblinding(record.patient, arm, note.at, note.receipt, len(unblindings(record)))
