"""The statistician's page for formal looks, the board's decisions and dropping an arm."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.ledger.events import DECISIONS
from randomizer.reports.listings import look_blocks
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import after_step, render

routes = APIRouter(prefix="/trials/{trial}/steering", include_in_schema=False)
Steering = Annotated[Visitor, page("take looks and drop arms")]


def _page(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    now = visitor.trial.status()
    values |= {"now": now, "blocks": list(look_blocks(now)), "decisions": DECISIONS}
    return render(visitor, "steering", "Looks and arms", status, **values)


def _sure(visitor: Visitor) -> None:
    if not visitor.field("sure"):
        raise RefusedError("This cannot be undone. Tick the box to say that you mean it.")


@routes.get("")
def steering(visitor: Steering) -> Response:
    return _page(visitor)


@routes.post("/look")
def look(visitor: Steering) -> Response:
    def step() -> str:
        _sure(visitor)
        final, reason = bool(visitor.field("final")), visitor.field("reason") or None
        receipt = visitor.trial.look(final=final, reason=reason)
        return (
            f"The look is recorded, with the receipt {receipt}. The closed report has its result."
        )

    return after_step(step, partial(_page, visitor))


@routes.post("/drop-arm")
def drop_arm(visitor: Steering) -> Response:
    def step() -> str:
        _sure(visitor)
        visitor.trial.drop_arm(arm := visitor.field("arm"), visitor.field("reason"))
        kits = " Its patients get no more kits, unless a decision lets treatment go on."
        return f"The arm {arm} is dropped." + kits * visitor.protocol.double_blind

    return after_step(step, partial(_page, visitor))


@routes.post("/decide")
def decide(visitor: Steering) -> Response:
    step = partial(
        visitor.trial.decide,
        *map(visitor.field, ("decision", "reason")),
        keep_treating=visitor.fields("keep"),
        stop_treating=visitor.fields("stop"),
    )
    return after_step(step, partial(_page, visitor), "The board's decision is recorded.")
