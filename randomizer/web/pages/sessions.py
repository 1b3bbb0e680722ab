"""Logging in and out, the list of trials, and one's own account."""

import secrets
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.ledger.entries import sha256
from randomizer.web.access import ANYONE, COOKIE, LOGGED_IN, Visit, csrf_token, page
from randomizer.web.logins import Denied
from randomizer.web.rendering import MENU, link, render, see_other

routes = APIRouter(include_in_schema=False)
Anyone = Annotated[Visit, page(ANYONE)]
Known = Annotated[Visit, page(LOGGED_IN)]


def _with_cookie(visit: Visit, response: Response, value: str) -> Response:
    secure = visit.request.url.scheme == "https"
    response.set_cookie(COOKIE, value, httponly=True, samesite="lax", secure=secure)
    return response


@routes.get("/login")
def login_form(visit: Anyone) -> Response:
    # The form's CSRF token needs a cookie before there is a session.
    cookie = visit.request.cookies.get(COOKIE) or secrets.token_urlsafe(32)
    expired = "Your session had ended, so that step was not done. Log in and do it again."
    error = expired if visit.field("expired") else None
    response = render(visit, "login", "Log in", csrf=csrf_token(cookie), error=error)
    return response if visit.request.cookies.get(COOKIE) else _with_cookie(visit, response, cookie)


@routes.post("/login")
def login(visit: Anyone) -> Response:
    logins = visit.service.logins
    try:
        who = logins.check_password(visit.field("name"), visit.field("password"), visit.address)
    except Denied as denied:
        return render(visit, "login", "Log in", denied.status, error=str(denied))
    return _with_cookie(visit, see_other("/"), logins.new_session(who))


@routes.post("/logout")
def logout(visit: Known) -> Response:
    visit.service.logins.end(sha256(visit.request.cookies[COOKIE]), visit.accounts)
    return see_other("/login")


@routes.get("/")
def home(visit: Known) -> Response:
    if visit.user.must_change_password:
        return see_other("/account")
    trials = [trial for trial in visit.service.trials() if trial.id in visit.user.grants]
    if len(trials) == 1:
        return see_other(f"/trials/{trials[0].id}")
    return render(visit, "trials", "Your trials", trials=trials)


@routes.get("/trials/{trial}")
def trial_home(visit: Annotated[Visit, page("see the trial")]) -> Response:
    first = "urn" if visit.grant.may("see the urn") else None
    return see_other(link(visit, first or next(p for p, _, rule in MENU if visit.grant.may(rule))))


def _account(visit: Visit, status: int = 200, **values: Any) -> Response:
    tokens = visit.service.logins.tokens(visit.user.name)
    return render(
        visit, "account", "Your account", status, **{"tokens": tokens, "token": None, **values}
    )


@routes.get("/account")
def account(visit: Known) -> Response:
    return _account(visit)


@routes.post("/account/password")
def change_password(visit: Known) -> Response:
    logins, old, new = visit.service.logins, visit.field("password"), visit.field("new")
    try:
        who = logins.check_password(visit.user.name, old, visit.address)
        if new != visit.field("again") or new == old:
            raise RefusedError("Type the same new password twice. It must differ from the old one.")
        who.change_own_password(new)
    except (Denied, RefusedError) as error:
        return _account(visit, getattr(error, "status", 409), error=str(error))
    return _with_cookie(visit, see_other("/"), logins.new_session(who))


@routes.post("/account/tokens")
def make_token(visit: Known) -> Response:
    logins = visit.service.logins
    who = logins.check_password(visit.user.name, visit.field("password"), visit.address)
    return _account(visit, token=logins.new_token(who.actor, visit.field("label"), who))


@routes.post("/account/tokens/revoke")
def revoke_token(visit: Known) -> Response:
    visit.service.logins.end(visit.field("digest"), visit.accounts)
    return _account(visit, notice="The token is revoked.")
