"""Pages for the administrator: accounts, roles and the access log."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.web.access import Visit, page
from randomizer.web.permissions import ROLES
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Administering = Annotated[Visit, page("manage accounts")]
_ROWS = 200


def _accounts(visit: Visit, status: int = 200, **values: Any) -> Response:
    members = visit.accounts.members(visit.trial.id)
    return render(
        visit, "accounts", "Accounts and roles", status, members=members, roles=ROLES, **values
    )


def _step(visit: Visit, step: Callable[[str], object], notice: str) -> Response:
    try:
        step(visit.field("name"))
    except RefusedError as error:
        return _accounts(visit, 409, error=str(error))
    return _accounts(visit, notice=notice)


@routes.get("/accounts")
def accounts(visit: Administering) -> Response:
    return _accounts(visit)


@routes.post("/accounts/grant")
def grant(visit: Administering) -> Response:
    details = (
        visit.trial,
        visit.field("role"),
        visit.field("site"),
        visit.field("password") or None,
    )
    return _step(visit, lambda name: visit.accounts.grant(name, *details), "The role is set.")


@routes.post("/accounts/change")
def change(visit: Administering) -> Response:
    who, password = visit.accounts, visit.field("password")
    steps: dict[str, tuple[Callable[[str], object], str]] = {
        "revoke": (lambda name: who.revoke(name, visit.trial.id), "The role is removed."),
        "disable": (lambda name: who.set_disabled(name, True), "The account is disabled."),
        "enable": (lambda name: who.set_disabled(name, False), "The account is enabled."),
        "reset": (lambda name: who.reset_password(name, password), "The password is reset."),
    }
    if visit.field("step") not in steps:
        raise RefusedError("Choose what to do with the account.")
    return _step(visit, *steps[visit.field("step")])


@routes.get("/log")
def log(visit: Annotated[Visit, page("see the access log")]) -> Response:
    before = visit.field("before")[:9]
    rows = visit.accounts.history(
        visit.trial.id, int(before) if before.isdecimal() else 2**31 - 1, _ROWS
    )
    return render(visit, "log", "Access log", rows=rows, more=len(rows) == _ROWS)
