"""Pages for the administrator: accounts, roles and the access log."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.web.access import Visitor, page
from randomizer.web.permissions import ROLES
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Administering = Annotated[Visitor, page("manage accounts")]
_ROWS = 200


def _accounts(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    members = visitor.accounts.members(visitor.trial.id)
    return render(
        visitor, "accounts", "Accounts and roles", status, members=members, roles=ROLES, **values
    )


def _step(visitor: Visitor, step: Callable[[str], object], notice: str) -> Response:
    try:
        step(visitor.field("name"))
    except RefusedError as error:
        return _accounts(visitor, 409, error=str(error))
    return _accounts(visitor, notice=notice)


@routes.get("/accounts")
def accounts(visitor: Administering) -> Response:
    return _accounts(visitor)


@routes.post("/accounts/grant")
def grant(visitor: Administering) -> Response:
    details = (
        visitor.trial,
        visitor.field("role"),
        visitor.field("site"),
        visitor.field("password") or None,
    )
    return _step(visitor, lambda name: visitor.accounts.grant(name, *details), "The role is set.")


@routes.post("/accounts/change")
def change(visitor: Administering) -> Response:
    who, password = visitor.accounts, visitor.field("password")
    steps: dict[str, tuple[Callable[[str], object], str]] = {
        "revoke": (lambda name: who.revoke(name, visitor.trial.id), "The role is removed."),
        "disable": (lambda name: who.set_disabled(name, True), "The account is disabled."),
        "enable": (lambda name: who.set_disabled(name, False), "The account is enabled."),
        "reset": (lambda name: who.reset_password(name, password), "The password is reset."),
    }
    if visitor.field("step") not in steps:
        raise RefusedError("Choose what to do with the account.")
    return _step(visitor, *steps[visitor.field("step")])


@routes.get("/log")
def log(visitor: Annotated[Visitor, page("see the access log")]) -> Response:
    before = visitor.field("before")[:9]
    rows = visitor.accounts.history(
        visitor.trial.id, int(before) if before.isdecimal() else 2**31 - 1, _ROWS
    )
    return render(visitor, "log", "Access log", rows=rows, more=len(rows) == _ROWS)
