"""Pages for randomizing."""

from typing import Annotated

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.protocol import SITE
from randomizer.trial.writer import repeat_of, today, with_kit_checked
from randomizer.web import desk
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Randomizing = Annotated[Visitor, page("randomize")]
_FIELDS = ("patient", "factor-", "criterion-", "exclude-", "answer-", "check")


def _choices(visitor: Visitor) -> dict[str, tuple[str, ...]]:
    """The factors that the user chooses. Their own site is not one."""
    factors = dict(visitor.protocol.factors)
    if visitor.grant.site:
        del factors[SITE]
    elif SITE in factors:
        factors[SITE] = tuple(desk.own_sites(visitor))
    return factors


def _form(visitor: Visitor, status: int = 200, error: str | None = None) -> Response:
    with visitor.trial.engine.reading() as trial_state:
        state = trial_state.standing.status
        if state == "open" and trial_state.standing.patients >= visitor.protocol.max_patients:
            state = "full"
        halted = desk.halted_sites(visitor, trial_state)
    shut = [site for site in map(visitor.site, desk.own_sites(visitor)) if site.state != "open"]
    values = {"choices": _choices(visitor), "state": state, "halted": halted, "shut": shut}
    return render(visitor, "randomize", "Randomize a patient", status, error=error, **values)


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
        visitor.field("check") if protocol.duplicate_check else None,
    )


def _result(visitor: Visitor, patient: desk.Patient) -> Response:
    title = "Already randomized" if patient.repeated else "Randomized"
    return render(visitor, "result", title, patient=patient)


@routes.api_route("/randomize", methods=["GET", "POST"])
def randomize_form(visitor: Randomizing) -> Response:
    return _form(visitor)


@routes.api_route("/randomize/review", methods=["GET", "POST"])
def review(visitor: Randomizing) -> Response:
    """It changes nothing, so the back button may land here, and then finds the repeat. A form
    with a check value posts it, to keep that out of the browser's history."""
    try:
        with visitor.trial.engine.reading() as trial_state:
            patient, factors, given = desk.screened(visitor, trial_state, new := _entered(visitor))
            earlier, alike = (
                trial_state.allocation(patient),
                desk.likenesses(visitor, trial_state, new)[1],
            )
            if visitor.protocol.double_blind and not earlier:
                site = factors.get(SITE, "")
                trial_state.shelves(today()).require(site, trial_state.arms_at(site))
            again = earlier and with_kit_checked(trial_state, repeat_of(earlier, factors, given))
        if again:
            return _result(visitor, desk.seen(visitor, again))
    except RefusedError as error:
        return _form(visitor, 409, str(error))
    asked = {**visitor.request.query_params, **visitor.form}
    kept = {name: visitor.field(name) for name in asked if name.startswith(_FIELDS)}
    values = {"patient": patient, "factors": factors, "given": given, "kept": kept, "alike": alike}
    return render(visitor, "review", "Check, then randomize", 200, **values)


@routes.post("/randomize/confirm")
def confirm(visitor: Randomizing) -> Response:
    try:
        made = desk.randomize(visitor, _entered(visitor), visitor.field("different"))
    except desk.MayBeKnownError:
        return review(visitor)
    except RefusedError as error:
        return _form(visitor, 409, str(error))
    return _result(visitor, made)
