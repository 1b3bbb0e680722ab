"""One's own account: its details, password, second factor and tokens."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.web import second_factor
from randomizer.web.access import LOGGED_IN, Visitor, csrf_token, page
from randomizer.web.accounts import Accounts
from randomizer.web.logins import Denied
from randomizer.web.pages.sessions import go_to, with_cookie
from randomizer.web.rendering import after_step, render

routes = APIRouter(prefix="/account", include_in_schema=False)
Known = Annotated[Visitor, page(LOGGED_IN)]


def _account(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    values = {"tokens": visitor.service.logins.tokens(visitor.user.name), "token": None, **values}
    return render(visitor, "account", "Your account", status, **values)


def _proved(visitor: Visitor, code: str | None = None) -> Accounts:
    return visitor.service.logins.check_password(visitor.accounts, visitor.field("password"), code)


def _afresh(visitor: Visitor) -> Response:
    """After a change that has ended every session."""
    session = visitor.service.logins.new_session(visitor.accounts)
    return with_cookie(visitor.request, go_to(visitor, "/"), session)


@routes.get("")
def account(visitor: Known) -> Response:
    return _account(visitor)


@routes.post("/details")
def change_details(visitor: Known) -> Response:
    try:
        _proved(visitor).change_own_details(*map(visitor.field, ("full_name", "email")))
    except (Denied, RefusedError) as error:
        return _account(visitor, getattr(error, "status", 409), error=str(error))
    return go_to(visitor, "/account")


@routes.post("/password")
def change_password(visitor: Known) -> Response:
    try:
        who, new = _proved(visitor), visitor.field("new")
        if new != visitor.field("again") or new == visitor.field("password"):
            raise RefusedError("Type the same new password twice. It must differ from the old one.")
        who.change_own_password(new)
    except (Denied, RefusedError) as error:
        return _account(visitor, getattr(error, "status", 409), error=str(error))
    return _afresh(visitor)


def _setting_up(visitor: Visitor, status: int = 200, error: str | None = None) -> Response:
    sent = str(visitor.form.get("secret"))
    secret = sent if second_factor.is_secret(sent) else second_factor.new_secret()
    values = {"secret": secret, "picture": second_factor.picture(secret, visitor.user.name)}
    return render(
        visitor, "second_factor", "A second factor", status, error=error, codes=[], **values
    )


@routes.get("/second-factor")
def second_factor_form(visitor: Known) -> Response:
    return _setting_up(visitor)


@routes.post("/second-factor")
def turn_on(visitor: Known) -> Response:
    try:
        codes = second_factor.turn_on(_proved(visitor), *map(visitor.field, ("secret", "code")))
    except (Denied, RefusedError) as error:
        return _setting_up(visitor, getattr(error, "status", 409), str(error))
    session = visitor.service.logins.new_session(visitor.accounts)
    shown = render(
        visitor, "second_factor", "A second factor", codes=codes, csrf=csrf_token(session)
    )
    return with_cookie(visitor.request, shown, session)


@routes.post("/second-factor/remove")
def turn_off(visitor: Known) -> Response:
    second_factor.turn_off(_proved(visitor, visitor.field("code")))
    return _afresh(visitor)


@routes.post("/tokens")
def make_token(visitor: Known) -> Response:
    visitor.require_second_factor(visitor.user.grants)
    who = _proved(visitor)
    token = visitor.service.logins.new_token(who.actor, visitor.field("label"), who)
    return _account(visitor, token=token)


@routes.post("/tokens/revoke")
def revoke_token(visitor: Known) -> Response:
    step = partial(visitor.service.logins.end, visitor.field("digest"), visitor.accounts)
    return after_step(step, partial(_account, visitor), "The token is revoked.")
