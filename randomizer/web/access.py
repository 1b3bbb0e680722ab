"""The gate that every route stands behind: who is asking, and whether they may."""

import hmac
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from fastapi import Depends, Path, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData

from randomizer.inputs import limits
from randomizer.inputs.text import fold
from randomizer.interface.trial import Trial
from randomizer.protocol import Protocol
from randomizer.web.accounts import Accounts
from randomizer.web.logins import Denied, User
from randomizer.web.permissions import LOGGED, UNBLINDED_VIEW, WHO_MAY, Grant
from randomizer.web.service import Service

COOKIE = "randomizer_session"
ANYONE, LOGGED_IN = "anyone", "logged in"
_FIELDS = 200 + limits.KITS_IN_A_SHIPMENT
_BEARER = HTTPBearer(auto_error=False, description="A token from the account page.")


def csrf_token(cookie: str) -> str:
    """Tied to the cookie, which a page of another site cannot read."""
    return hmac.digest(cookie.encode(errors="replace"), b"csrf", "sha256").hex()


@dataclass
class Visitor:
    """A request that was let in. `user`, `trial` and `grant` are set if its rule has them."""

    request: Request
    form: FormData
    user: User = None  # type: ignore[assignment]
    trial: Trial = None  # type: ignore[assignment]
    grant: Grant = None  # type: ignore[assignment]

    @property
    def service(self) -> Service:
        service: Service = self.request.app.state.service
        return service

    @property
    def address(self) -> str:
        return self.request.client.host if self.request.client else ""

    @property
    def accounts(self) -> Accounts:
        return Accounts(self.service.database, self.user.name, self.address)

    @cached_property
    def protocol(self) -> Protocol:
        return self.trial.protocol

    def field(self, name: str) -> str:
        """From the form, or else from the query."""
        value = self.form.get(name, self.request.query_params.get(name, ""))
        return value if isinstance(value, str) else ""

    def number(self, name: str) -> int:
        """A field that should be a whole number; 0 if it is not."""
        return int(text) if (text := self.field(name).strip()[:12]).isdecimal() else 0

    def admit(self, rule: str, kind: str, secret: str, trial: str | None) -> "Visitor":
        self.request.state.visitor = self
        if rule == ANYONE:
            return self
        if not (user := self.service.logins.holder(kind, secret)):
            raise Denied(401, "Log in first." if kind == "session" else "Send a valid token.")
        self.user = user
        if trial is None:
            return self
        if user.must_change_password:
            raise Denied(403, "Choose a password of your own first, on your account page.")
        # A trial in which the user has no role looks like one that does not exist.
        theirs = (t for t in map(self.service.trial, user.grants) if t)
        found = next((t for t in theirs if fold(trial) in (t.id, fold(t.name))), None)
        if found is None:
            raise Denied(404, "You have no role in such a trial.")
        self.trial, self.grant = found.acting_as(user.name), user.grants[found.id]
        if not self.grant.may(rule):
            raise Denied(403, f"Your role ({self.grant.role}) may not {rule}.")
        if rule in LOGGED:
            self.accounts.record(f"{UNBLINDED_VIEW}: {rule}", found.id)
        return self


def _ruled(gate: Any, rule: str) -> Any:
    if rule not in (ANYONE, LOGGED_IN, *WHO_MAY):
        raise ValueError(f"no such rule: {rule}")
    gate.rule = rule
    return Depends(gate)


def page(rule: str) -> Any:
    """For a page: a session cookie, and for anything but GET the form's CSRF token."""

    async def gate(request: Request) -> Visitor:
        cookie, visitor = request.cookies.get(COOKIE, ""), Visitor(request, FormData())
        trial = request.path_params["trial"] if rule in WHO_MAY else None
        await run_in_threadpool(visitor.admit, rule, "session", cookie, trial)
        if request.method != "GET":
            visitor.form = await request.form(max_files=1, max_fields=_FIELDS, max_part_size=2**25)
            sent = str(visitor.form.get("csrf", "")).encode(errors="replace")
            if not (cookie and hmac.compare_digest(sent, csrf_token(cookie).encode())):
                raise Denied(403, "This form is out of date. Open the page again and retry.")
        return visitor

    return _ruled(gate, rule)


Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]


def api(rule: str) -> Any:
    """For the API: a bearer token, and never a cookie."""

    def anywhere(request: Request, bearer: Bearer) -> Visitor:
        return in_trial(request, bearer, None)  # type: ignore[arg-type]

    def in_trial(
        request: Request, bearer: Bearer, trial: Annotated[str, Path(description="Its name or id.")]
    ) -> Visitor:
        secret = bearer.credentials if bearer else ""
        return Visitor(request, FormData()).admit(rule, "token", secret, trial)

    return _ruled(in_trial if rule in WHO_MAY else anywhere, rule)
