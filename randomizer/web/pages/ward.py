"""Pages for the ward: randomizing, outcomes, flags and further kits."""

import datetime as dt
from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.inputs.text import fold
from randomizer.protocol import SITE
from randomizer.trial.writer import repeat_of
from randomizer.web import desk
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Randomizing = Annotated[Visitor, page("randomize")]
Looking = Annotated[Visitor, page("see patients")]
_ROWS = 200
_FIELDS = ("patient", "factor-", "criterion-", "exclude-", "answer-")


def _choices(visitor: Visitor) -> dict[str, tuple[str, ...]]:
    """The factors that the user chooses. Their own site is not one."""
    factors = visitor.protocol.factors.items()
    return {name: levels for name, levels in factors if name != SITE or visitor.grant.site is None}


def _form(visitor: Visitor, status: int = 200, error: str | None = None) -> Response:
    with visitor.trial.engine.reading() as trial_state:
        state = trial_state.standing.status
        if state == "open" and trial_state.standing.patients >= visitor.protocol.max_patients:
            state = "full"
        halted = desk.halted_sites(visitor, trial_state)
    values = {"choices": _choices(visitor), "state": state, "halted": halted, "error": error}
    return render(visitor, "randomize", "Randomize a patient", status, **values)


def _entered(visitor: Visitor) -> desk.NewPatient:
    """An arm's number never changes, and a question goes by its name, so a form outlasts an
    amendment."""
    protocol = visitor.protocol
    if visitor.field("exclude-from") not in ("", str(len(protocol.arms))):
        raise RefusedError(
            "A treatment has just been added. Check whether this patient may have it."
        )
    factors = {name: visitor.field(f"factor-{n}") for n, name in enumerate(_choices(visitor))}
    ticks = range(len(protocol.eligibility))
    eligible = all(visitor.field(f"criterion-{n}") == "yes" for n in ticks)
    return desk.NewPatient(
        visitor.field("patient"),
        {name: x for name, x in factors.items() if x},
        eligible,
        [arm for n, arm in enumerate(protocol.arms) if visitor.field(f"exclude-{n}")],
        {name: x for name in protocol.questions or () if (x := visitor.field(f"answer-{name}"))},
    )


def _result(visitor: Visitor, patient: desk.Patient) -> Response:
    title = "Already randomized" if patient.repeated else "Randomized"
    return render(visitor, "result", title, patient=patient)


@routes.get("/randomize")
def randomize_form(visitor: Randomizing) -> Response:
    return _form(visitor)


@routes.get("/randomize/review")
def review(visitor: Randomizing) -> Response:
    """It changes nothing, so the back button may land here, and then finds the repeat."""
    try:
        with visitor.trial.engine.reading() as trial_state:
            patient, factors, given = desk.screened(visitor, trial_state, _entered(visitor))
            earlier = trial_state.allocation(patient)
        if earlier:
            return _result(visitor, desk.seen(visitor, repeat_of(earlier, factors, given)))
    except RefusedError as error:
        return _form(visitor, 409, str(error))
    asked = visitor.request.query_params.items()
    kept = {k: v for k, v in asked if k.startswith(_FIELDS)}
    values = {"patient": patient, "factors": factors, "given": given, "kept": kept}
    return render(visitor, "review", "Check, then randomize", 200, **values)


@routes.post("/randomize/confirm")
def confirm(visitor: Randomizing) -> Response:
    try:
        return _result(visitor, desk.randomize(visitor, _entered(visitor)))
    except RefusedError as error:
        return _form(visitor, 409, str(error))


@routes.get("/patients")
def patients(visitor: Looking) -> Response:
    everyone = desk.own_patients(visitor)[::-1]
    today = dt.datetime.now(dt.UTC).date().isoformat()
    groups = {
        "all": everyone,
        "pending": [p for p in everyone if any(one.awaited for one in p.endpoints)],
        "due": [p for p in everyone if p.due and p.due <= today],
        "overdue": [p for p in everyone if p.overdue],
    }
    shown = visitor.field("show") if visitor.field("show") in groups else "all"
    found = [p for p in groups[shown] if fold(visitor.field("find")) in fold(p.patient)]
    values = {"groups": groups, "shown": shown, "today": today, "more": max(len(found) - _ROWS, 0)}
    title = "Patients" + (f" at {visitor.grant.site}" if visitor.grant.site else "")
    return render(visitor, "patients", title, 200, patients=found[:_ROWS], **values)


def _patient(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    found = desk.seen(visitor, desk.own_patient(visitor, visitor.field("patient")))
    return render(visitor, "patient", f"Patient {found.patient}", status, patient=found, **values)


@routes.get("/patient")
def patient(visitor: Looking) -> Response:
    return _patient(visitor)


def _step(visitor: Visitor, step: Callable[[str], str]) -> Response:
    known = desk.own_patient(visitor, visitor.field("patient")).patient
    try:
        return _patient(visitor, notice=step(known))
    except RefusedError as error:
        return _patient(visitor, 409, error=str(error))


def _given(visitor: Visitor) -> tuple[str, dict[str, Any]]:
    """The value in an outcome's form, and the keywords that go with it."""
    endpoint = visitor.protocol.endpoint(visitor.field("endpoint") or None)
    value, instead, state = (
        visitor.field(name).strip() for name in ("outcome", "instead", "state")
    )
    if instead and (value or state):
        raise RefusedError("Give a value, or say that there is none, but not both.")
    if not (value or instead):
        raise RefusedError("Give a value, or say that there is none.")
    if endpoint.scale.censors and not instead and state not in ("event", "censored"):
        raise RefusedError("Say whether the event happened on that day.")
    keys = {"endpoint": endpoint.name, "censored": state == "censored"}
    return instead or value, {**keys, "date": visitor.field("date") or None}


@routes.post("/respond")
def respond(visitor: Annotated[Visitor, page("record outcomes")]) -> Response:
    def step(known: str) -> str:
        value, keys = _given(visitor)
        done = visitor.trial.respond(known, value, **keys)
        what = "That outcome was recorded already." if done.repeated else "The outcome is recorded."
        return f"{what} {done.warning}" if done.warning else what

    return _step(visitor, step)


@routes.post("/correct")
def correct(visitor: Annotated[Visitor, page("record outcomes")]) -> Response:
    def step(known: str) -> str:
        value, keys = _given(visitor)
        done = visitor.trial.correct(known, value, visitor.field("reason"), **keys)
        what = "That is the outcome already." if done.repeated else "The outcome is corrected."
        return f"{what} {done.warning}" if done.warning else what

    return _step(visitor, step)


@routes.post("/flag")
def flag(visitor: Annotated[Visitor, page("flag patients")]) -> Response:
    def step(known: str) -> str:
        visitor.trial.flag(known, visitor.field("flag"), visitor.field("reason"))
        return "The flag is recorded. The patient's allocation stands."

    return _step(visitor, step)


@routes.post("/replace-kit")
def replace_kit(visitor: Randomizing) -> Response:
    def step(known: str) -> str:
        done = visitor.trial.replace_kit(known, visitor.field("kit"), visitor.field("reason"))
        return f"Use the kit {done.kit}" + (
            ", which replaced it already." if done.repeated else "."
        )

    return _step(visitor, step)


@routes.post("/dispense")
def dispense(visitor: Randomizing) -> Response:
    def step(known: str) -> str:
        done = visitor.trial.dispense(known, visit := visitor.field("visit"))
        if done.repeated:
            return f"REPEAT. {visit} has had its kit already: {done.kit}. No other was given."
        return f"Give the kit {done.kit} for {visit}."

    return _step(visitor, step)
