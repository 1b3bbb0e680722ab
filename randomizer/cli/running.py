"""Commands that run a trial from day to day."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from randomizer.cli.options import (
    DEFAULT_DB,
    Actor,
    Date,
    Db,
    Factors,
    Json,
    Key,
    MaybeReason,
    Name,
    Patient,
    Reason,
    opened,
    pairs,
)
from randomizer.cli.output import show
from randomizer.reports.formats import moment

if TYPE_CHECKING:
    from randomizer.trial.patients import Response

commands = Typer()

Outcome = Annotated[str, Argument(help="One of the protocol's outcomes, or: missing.")]


@commands.command()
def assign(
    patient: Patient,
    factor: Factors = None,
    eligible: Annotated[
        bool, Option("--eligible", help="Record that the protocol's checklist is met.")
    ] = False,
    date: Date = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Assign the next patient to an arm.

    Example: randomizer assign P-001 --factor site=Leeds
    """
    factors = pairs(factor, "--factor")
    with opened(db, name, key, actor) as trial:
        done = trial.assign(patient, factors, date=date, eligible=eligible or None)
    lines = [
        f"Patient {done.patient} is assigned to: {f'kit {done.kit}' if done.kit else done.arm}",
        f"Allocation {done.number}. Receipt {done.receipt}",
    ]
    if done.repeated:
        when = f"on {moment(done.at)} by {done.actor}"
        lines.insert(0, f"REPEAT: this patient was already assigned {when}. No new draw was made.")
    show(as_json, done, *lines)


def _show_response(as_json: bool, done: "Response", verb: str) -> None:
    line = f"{verb} {done.outcome} for patient {done.patient}. Receipt {done.receipt}"
    if done.repeated:
        line = (
            f"Patient {done.patient} was already recorded as {done.outcome} on {moment(done.at)} "
            f"by {done.actor}. Nothing changed."
        )
    show(as_json, done, line)


@commands.command()
def respond(
    patient: Patient,
    outcome: Outcome,
    date: Date = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Record a patient's outcome, however late.

    Example: randomizer respond P-001 success
    """
    with opened(db, name, key, actor) as trial:
        _show_response(as_json, trial.respond(patient, outcome, date=date), "Recorded")


@commands.command()
def correct(
    patient: Patient,
    outcome: Outcome,
    reason: Reason,
    date: Date = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Correct a recorded outcome. The outcome `pending` withdraws it.

    Example: randomizer correct P-001 failure --reason "Transcription error"
    """
    with opened(db, name, key, actor) as trial:
        _show_response(as_json, trial.correct(patient, outcome, reason, date=date), "Corrected to")


def _add_status_command(step: str, status: str, summary: str) -> None:
    @commands.command(step, help=f'{summary}\n\nExample: randomizer {step} --reason "Board advice"')
    def change(
        reason: MaybeReason = None,
        db: Db = DEFAULT_DB,
        name: Name = None,
        key: Key = None,
        actor: Actor = None,
        as_json: Json = False,
    ) -> None:
        with opened(db, name, key, actor) as trial:
            receipt = getattr(trial, step)(reason)
        result = {"trial": trial.name, "status": status, "receipt": receipt}
        show(as_json, result, f"The trial {trial.name} is {status}. Receipt {receipt}")


_add_status_command("pause", "paused", "Stop new allocations for now. Outcomes are still taken.")
_add_status_command("resume", "open", "Take new patients again after a pause.")
_add_status_command("close", "closed", "End enrolment for good. Outcomes are still taken.")
_add_status_command("lock", "locked", "Freeze the data of a closed or full trial for good.")
