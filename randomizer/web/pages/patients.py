"""Pages about patients: the lists, each one's history, outcomes and further kits."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Response

from randomizer.endpoints import PENDING, Endpoint, Value
from randomizer.errors import RefusedError
from randomizer.protocol import Protocol
from randomizer.trial.patients import Allocation
from randomizer.trial.roster import Roster
from randomizer.trial.writer import clean_date, today, too_early
from randomizer.web import desk, lists
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import after_step, render
from randomizer.web.wording import at_site

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Looking = Annotated[Visitor, page("see patients")]
Recording = Annotated[Visitor, page("record outcomes")]
Amending = Annotated[Visitor, page("amend a patient's record")]
Giving = Annotated[Visitor, page("randomize")]
_OF_AN_OUTCOME = ("patient", "endpoint", "outcome", "instead", "state", "date", "reason")


def _in_words(protocol: Protocol, endpoint: Endpoint, value: Value | None) -> str:
    words = endpoint.describe(value)
    return protocol.wording.outcome(words) if endpoint.kind == "category" else words


def _rows(visitor: Visitor, found: list[desk.Patient]) -> Iterator[list[object]]:
    protocol = visitor.protocol
    yield [
        "patient",
        "date",
        *protocol.factors,
        "in the care of",
        *protocol.by_name,
        "due",
        "flags",
    ]
    for one in found:
        factors = (one.factors[name] for name in protocol.factors)
        outcomes = (str(x.value or "") for x in one.endpoints)
        yield [one.patient, one.date, *factors, one.site, *outcomes, one.due, " ".join(one.flags)]


@routes.get("/patients")
def patients(visitor: Looking) -> Response:
    groups = lists.groups_of(visitor.protocol)
    shown = visitor.field("show") if visitor.field("show") in groups else "all"
    with visitor.trial.engine.reading(long=lists.is_download(visitor)) as state:
        roster = Roster(state)
        found = lists.patients(visitor, roster, groups[shown])
        counts = {name: lists.counted(roster, visitor, group) for name, group in groups.items()}
    seen = [replace(desk.seen(visitor, record), arm=None) for record in found.rows]
    if lists.is_download(visitor):
        return lists.download("patients", _rows(visitor, seen))
    values: dict[str, Any] = {
        "tabs": {name: f"{x.label} ({lists.in_words(counts[name])})" for name, x in groups.items()},
        "page": found,
        "rows": [*zip(seen, (record.deviations for record in found.rows), strict=True)],
        "words": partial(_in_words, visitor.protocol),
        "sites": desk.own_sites(visitor),
    }
    title = "Patients" + at_site(visitor.grant.site)
    return render(visitor, "patients", title, 200, shown=shown, today=today(), **values)


class Step(NamedTuple):
    at: str
    actor: str
    what: str
    reason: str | None
    receipt: str


def _history(visitor: Visitor, record: Allocation) -> list[Step]:
    """A reason is free text that may name an arm, so blinded people read only their own."""
    protocol, grant = visitor.protocol, visitor.grant
    steps = [Step(record.at, record.actor, "Randomized", None, record.receipt)]
    for one in record.responses:
        endpoint = protocol.by_name[one.endpoint]
        what = (endpoint.title if endpoint.named else "Outcome") + " corrected" * one.correction
        what += f": {_in_words(protocol, endpoint, one.value)}" + (
            f", on {one.date}" if one.date else ""
        )
        steps.append(Step(one.at, one.actor, what, one.reason, one.receipt))
    for note in record.notes:
        hidden = note.kind.startswith("kit_") and not grant.may("see kits' codes")
        what = "Given a kit" if hidden else note.what
        steps.append(Step(note.at, note.actor, what, note.reason, note.receipt))
    reads_all = grant.may("read other people's reasons")
    return [
        step if reads_all or step.actor == visitor.user.actor else step._replace(reason=None)
        for step in sorted(steps, key=lambda step: int(step.receipt.partition("-")[0]))
    ]


def _patient(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    record = desk.own_patient(visitor, visitor.field("patient"))
    values |= {"patient": desk.seen(visitor, record), "history": _history(visitor, record)}
    return render(visitor, "patient", f"Patient {record.patient}", status, **values)


@routes.get("/patient")
def patient(visitor: Looking) -> Response:
    return _patient(visitor)


def _step(visitor: Visitor, step: Callable[[str], object], notice: str | None = None) -> Response:
    known = desk.own_patient(visitor, visitor.field("patient")).patient
    return after_step(partial(step, known), partial(_patient, visitor), notice)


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


def _review(visitor: Visitor, step: str, only_if_early: bool = False) -> Response | None:
    record, protocol = desk.own_patient(visitor, visitor.field("patient")), visitor.protocol
    try:
        given, keys = _given(visitor)
        endpoint, date = protocol.by_name[keys["endpoint"]], clean_date(keys["date"])
        value = endpoint.read(given, keys["censored"], correction=step == "correct")
        if date and date < (record.date or ""):
            raise RefusedError(f"{date} is before the randomization, on {record.date}.")
    except RefusedError as error:
        return _patient(visitor, 409, error=str(error))
    asks = value.outcome != PENDING if step == "correct" else endpoint.name not in record.outcomes
    day = date or record.day_of(endpoint.name)
    early = too_early(record, endpoint, protocol, day) if asks else None
    if only_if_early and not early:
        return None
    facts = {"Patient": record.patient, "Randomized": record.day}
    facts[endpoint.title if endpoint.named else "Outcome"] = _in_words(protocol, endpoint, value)
    if step == "correct":
        facts["In place of"] = _in_words(protocol, endpoint, record.outcomes.get(endpoint.name))
    facts["Its date"] = date or ("today" if step == "respond" else "as it was")
    kept = {name: visitor.field(name) for name in _OF_AN_OUTCOME}
    values = {"facts": facts, "early": early, "kept": kept, "step": step}
    return render(visitor, "outcome_review", "Check, then record", 200, **values)


@routes.post("/review/respond")
def review_response(visitor: Recording) -> Response:
    return _review(visitor, "respond") or _patient(visitor)


@routes.post("/review/correct")
def review_correction(visitor: Recording) -> Response:
    return _review(visitor, "correct") or _patient(visitor)


@routes.post("/respond")
def respond(visitor: Recording) -> Response:
    def step(known: str) -> str:
        value, keys = _given(visitor)
        done = visitor.trial.respond(known, value, **keys)
        what = "That outcome was recorded already." if done.repeated else "The outcome is recorded."
        return f"{what} {done.warning}" if done.warning and not visitor.field("early") else what

    question = None if visitor.field("early") else _review(visitor, "respond", only_if_early=True)
    return question or _step(visitor, step)


@routes.post("/correct")
def correct(visitor: Recording) -> Response:
    def step(known: str) -> str:
        value, keys = _given(visitor)
        done = visitor.trial.correct(known, value, visitor.field("reason"), **keys)
        what = "That is the outcome already." if done.repeated else "The outcome is corrected."
        return f"{what} {done.warning}" if done.warning else what

    return _step(visitor, step)


@routes.post("/flag")
def flag(visitor: Annotated[Visitor, page("flag patients")]) -> Response:
    step = partial(visitor.trial.flag, flag=visitor.field("flag"), reason=visitor.field("reason"))
    return _step(visitor, step, "The flag is recorded. The patient's allocation stands.")


@routes.post("/lift-flag")
def lift_flag(visitor: Amending) -> Response:
    flag, reason = visitor.field("flag"), visitor.field("reason")
    step = partial(visitor.trial.flag, flag=flag, reason=reason, lift=True)
    return _step(visitor, step, "The flag is lifted.")


@routes.post("/correct-factor")
def correct_factor(visitor: Amending) -> Response:
    def step(known: str) -> str:
        done = visitor.trial.correct_factor(
            known, *map(visitor.field, ("factor", "level", "reason"))
        )
        barred = done.arm in visitor.protocol.barred_for(done.true_factors, done.answers)
        said = "The true level is recorded. The patient stays in the stratum that was used."
        if barred and visitor.grant.may("see the urn"):
            return f"{said} Their arm is barred to them at the true level: tell their doctor."
        return (
            said
            + " Tell the statistician, since some arms are barred." * visitor.protocol.bars_arms
        )

    return _step(visitor, step)


@routes.post("/transfer")
def transfer(visitor: Amending) -> Response:
    step = partial(
        visitor.trial.transfer, site=visitor.field("site"), reason=visitor.field("reason")
    )
    return _step(visitor, step, "The patient is in that site's care. Only its staff see them now.")


@routes.post("/replace-kit")
def replace_kit(visitor: Giving) -> Response:
    def step(known: str) -> str:
        done = visitor.trial.replace_kit(known, visitor.field("kit"), visitor.field("reason"))
        return f"Use the kit {done.kit}" + (
            ", which replaced it already." if done.repeated else "."
        )

    return _step(visitor, step)


@routes.post("/dispense")
def dispense(visitor: Giving) -> Response:
    def step(known: str) -> str:
        done = visitor.trial.dispense(known, visit := visitor.field("visit"))
        if done.repeated:
            again = f"REPEAT. {visit} has had its kit already: {done.kit}. No other was given."
            return f"{again} {done.warning or ''}"
        return f"Give the kit {done.kit} for {visit}."

    return _step(visitor, step)
