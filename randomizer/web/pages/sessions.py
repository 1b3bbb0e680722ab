"""Logging in and out, the list of trials, and one's own account."""

import secrets
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.ledger.entries import sha256
from randomizer.web.access import ANYONE, COOKIE, LOGGED_IN, Visitor, csrf_token, page
from randomizer.web.logins import Denied
from randomizer.web.rendering import MENU, link, render, see_other

routes = APIRouter(include_in_schema=False)
Anyone = Annotated[Visitor, page(ANYONE)]
Known = Annotated[Visitor, page(LOGGED_IN)]


def _with_cookie(visitor: Visitor, response: Response, value: str) -> Response:
    secure = visitor.request.url.scheme == "https"
    response.set_cookie(COOKIE, value, httponly=True, samesite="lax", secure=secure)
    return response


@routes.get("/login")
def login_form(visitor: Anyone) -> Response:
    # The form's CSRF token needs a cookie before there is a session.
    cookie = visitor.request.cookies.get(COOKIE) or secrets.token_urlsafe(32)
    expired = "Your session had ended, so that step was not done. Log in and do it again."
    error = expired if visitor.field("expired") else None
    response = render(visitor, "login", "Log in", csrf=csrf_token(cookie), error=error)
    return (
        response if visitor.request.cookies.get(COOKIE) else _with_cookie(visitor, response, cookie)
    )


@routes.post("/login")
def login(visitor: Anyone) -> Response:
    logins = visitor.service.logins
    try:
        who = logins.check_password(
            visitor.field("name"), visitor.field("password"), visitor.address
        )
    except Denied as denied:
        return render(visitor, "login", "Log in", denied.status, error=str(denied))
    return _with_cookie(visitor, see_other("/"), logins.new_session(who))


@routes.post("/logout")
def logout(visitor: Known) -> Response:
    visitor.service.logins.end(sha256(visitor.request.cookies[COOKIE]), visitor.accounts)
    return see_other("/login")


@routes.get("/")
def home(visitor: Known) -> Response:
    if visitor.user.must_change_password:
        return see_other("/account")
    trials = [trial for trial in visitor.service.trials() if trial.id in visitor.user.grants]
    if len(trials) == 1:
        return see_other(f"/trials/{trials[0].id}")
    return render(visitor, "trials", "Your trials", trials=trials)


@routes.get("/trials/{trial}")
def trial_home(visitor: Annotated[Visitor, page("see the trial")]) -> Response:
    first = "urn" if visitor.grant.may("see the urn") else None
    return see_other(
        link(visitor, first or next(p for p, _, rule in MENU if visitor.grant.may(rule)))
    )


def _account(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    tokens = visitor.service.logins.tokens(visitor.user.name)
    return render(
        visitor, "account", "Your account", status, **{"tokens": tokens, "token": None, **values}
    )


@routes.get("/account")
def account(visitor: Known) -> Response:
    return _account(visitor)


@routes.post("/account/password")
def change_password(visitor: Known) -> Response:
    logins, old, new = visitor.service.logins, visitor.field("password"), visitor.field("new")
    try:
        who = logins.check_password(visitor.user.name, old, visitor.address)
        if new != visitor.field("again") or new == old:
            raise RefusedError("Type the same new password twice. It must differ from the old one.")
        who.change_own_password(new)
    except (Denied, RefusedError) as error:
        return _account(visitor, getattr(error, "status", 409), error=str(error))
    return _with_cookie(visitor, see_other("/"), logins.new_session(who))


@routes.post("/account/tokens")
def make_token(visitor: Known) -> Response:
    logins = visitor.service.logins
    who = logins.check_password(visitor.user.name, visitor.field("password"), visitor.address)
    return _account(visitor, token=logins.new_token(who.actor, visitor.field("label"), who))


@routes.post("/account/tokens/revoke")
def revoke_token(visitor: Known) -> Response:
    visitor.service.logins.end(visitor.field("digest"), visitor.accounts)
    return _account(visitor, notice="The token is revoked.")
