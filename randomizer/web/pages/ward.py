"""Pages for the ward: randomizing, outcomes, flags and emergency unblinding."""

import datetime as dt
from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.protocol import SITE
from randomizer.protocol.text import fold
from randomizer.trial.writer import repeat_of
from randomizer.web import desk
from randomizer.web.access import Visit, page
from randomizer.web.logins import Denied
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Randomizing = Annotated[Visit, page("randomize")]
Looking = Annotated[Visit, page("see patients")]
_ROWS = 200


def _choices(visit: Visit) -> dict[str, tuple[str, ...]]:
    """The factors that the user chooses. Their own site is not one."""
    factors = visit.protocol.factors.items()
    return {name: levels for name, levels in factors if name != SITE or visit.grant.site is None}


def _form(visit: Visit, status: int = 200, error: str | None = None) -> Response:
    with visit.trial._reading() as register:
        state = register.standing.status
        if state == "open" and register.standing.patients >= visit.protocol.max_patients:
            state = "full"
    values = {"choices": _choices(visit), "state": state, "error": error}
    return render(visit, "randomize", "Randomize a patient", status, **values)


def _entered(visit: Visit) -> tuple[str, dict[str, str], bool]:
    factors = {name: visit.field(f"factor-{n}") for n, name in enumerate(_choices(visit))}
    ticks = range(len(visit.protocol.eligibility))
    eligible = all(visit.field(f"criterion-{n}") == "yes" for n in ticks)
    return visit.field("patient"), {name: x for name, x in factors.items() if x}, eligible


def _result(visit: Visit, patient: desk.Patient) -> Response:
    title = "Already randomized" if patient.repeated else "Randomized"
    return render(visit, "result", title, patient=patient)


@routes.get("/randomize")
def randomize_form(visit: Randomizing) -> Response:
    return _form(visit)


@routes.get("/randomize/review")
def review(visit: Randomizing) -> Response:
    """It changes nothing, so the back button may land here, and then finds the repeat."""
    try:
        with visit.trial._reading() as register:
            patient, factors = desk.screened(visit, register, *_entered(visit))
            earlier = register.allocation(patient)
        if earlier:
            return _result(visit, desk.seen(visit, repeat_of(earlier, factors)))
    except RefusedError as error:
        return _form(visit, 409, str(error))
    asked = visit.request.query_params.items()
    kept = {k: v for k, v in asked if k.startswith(("patient", "factor-", "criterion-"))}
    return render(
        visit, "review", "Check, then randomize", patient=patient, factors=factors, kept=kept
    )


@routes.post("/randomize/confirm")
def confirm(visit: Randomizing) -> Response:
    try:
        return _result(visit, desk.randomize(visit, *_entered(visit)))
    except RefusedError as error:
        return _form(visit, 409, str(error))


@routes.get("/patients")
def patients(visit: Looking) -> Response:
    everyone = desk.own_patients(visit)[::-1]
    today = dt.datetime.now(dt.UTC).date().isoformat()
    groups = {
        "all": everyone,
        "pending": [p for p in everyone if p.outcome is None],
        "due": [p for p in everyone if p.due and p.due <= today],
        "overdue": [p for p in everyone if p.overdue],
    }
    shown = visit.field("show") if visit.field("show") in groups else "all"
    found = [p for p in groups[shown] if fold(visit.field("find")) in fold(p.patient)]
    values = {"groups": groups, "shown": shown, "today": today, "more": max(len(found) - _ROWS, 0)}
    title = "Patients" + (f" at {visit.grant.site}" if visit.grant.site else "")
    return render(visit, "patients", title, 200, patients=found[:_ROWS], **values)


def _patient(visit: Visit, status: int = 200, **values: Any) -> Response:
    found = desk.seen(visit, desk.own_patient(visit, visit.field("patient")))
    return render(visit, "patient", f"Patient {found.patient}", status, patient=found, **values)


@routes.get("/patient")
def patient(visit: Looking) -> Response:
    return _patient(visit)


def _step(visit: Visit, step: Callable[[str], str]) -> Response:
    known = desk.own_patient(visit, visit.field("patient")).patient
    try:
        return _patient(visit, notice=step(known))
    except RefusedError as error:
        return _patient(visit, 409, error=str(error))


@routes.post("/respond")
def respond(visit: Annotated[Visit, page("record outcomes")]) -> Response:
    def step(known: str) -> str:
        done = visit.trial.respond(known, visit.field("outcome"), date=visit.field("date") or None)
        return "That outcome was recorded already." if done.repeated else "The outcome is recorded."

    return _step(visit, step)


@routes.post("/correct")
def correct(visit: Annotated[Visit, page("record outcomes")]) -> Response:
    def step(known: str) -> str:
        done = visit.trial.correct(
            known, visit.field("outcome"), visit.field("reason"), date=visit.field("date") or None
        )
        return "That is the outcome already." if done.repeated else "The outcome is corrected."

    return _step(visit, step)


@routes.post("/flag")
def flag(visit: Annotated[Visit, page("flag patients")]) -> Response:
    def step(known: str) -> str:
        visit.trial.flag(known, visit.field("flag"), visit.field("reason"))
        return "The flag is recorded. The patient's allocation stands."

    return _step(visit, step)


@routes.post("/replace-kit")
def replace_kit(visit: Randomizing) -> Response:
    def step(known: str) -> str:
        done = visit.trial.replace_kit(known, visit.field("kit"), visit.field("reason"))
        return f"Use the kit {done.kit}" + (
            ", which replaced it already." if done.repeated else "."
        )

    return _step(visit, step)


@routes.post("/unblind")
def unblind(visit: Annotated[Visit, page("unblind a patient")]) -> Response:
    known = desk.own_patient(visit, visit.field("patient")).patient
    try:
        visit.service.logins.check_password(visit.user.name, visit.field("password"), visit.address)
        record = visit.trial.unblind(known, visit.field("reason"))
    except (Denied, RefusedError) as error:
        return _patient(visit, getattr(error, "status", 409), error=str(error))
    return render(visit, "unblinded", "Emergency unblinding", patient=known, arm=record.arm)
