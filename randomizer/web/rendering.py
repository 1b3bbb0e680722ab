"""Pages from templates, in which everything is escaped."""

from typing import Any
from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from randomizer.errors import RandomizerError
from randomizer.reports.formats import moment
from randomizer.web.access import COOKIE, Visitor, csrf_token

_TEMPLATES = Environment(
    loader=ChoiceLoader([PackageLoader("randomizer.web"), PackageLoader("randomizer.reports")]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["moment"] = moment
MENU = (
    ("randomize", "Randomize", "randomize"),
    ("patients", "Patients", "see patients"),
    ("stock", "Stock", "handle a site's kits"),
    ("upload", "Import", "import outcomes"),
    ("urn", "Urn", "see the urn"),
    ("probabilities", "Probabilities", "set probabilities"),
    ("kits", "Kits", "manage kits"),
    ("reports", "Reports", "read the open report"),
    ("history", "History", "see the history"),
    ("audit", "Audit", "audit"),
    ("accounts", "Accounts", "manage accounts"),
    ("log", "Access log", "see the access log"),
    ("emergency", "Emergency unblinding", "unblind a patient"),
)


def link(visitor: Visitor, page: str, /, **query: object) -> str:
    return f"/trials/{visitor.trial.id}/{page}" + (f"?{urlencode(query)}" if query else "")


def _menu(visitor: Visitor) -> list[tuple[str, str]]:
    pages = [(page, label) for page, label, action in MENU if visitor.grant.may(action)]
    try:
        protocol = visitor.protocol
    except RandomizerError:  # An error's page has a menu too, and that may be the error.
        return pages
    has = {"probabilities": protocol.design.external}
    has |= dict.fromkeys(("stock", "emergency"), protocol.double_blind)
    return [(page, label) for page, label in pages if has.get(page, True)]


def render(
    at: Visitor | Request, template: str, title: str, status: int = 200, **values: Any
) -> HTMLResponse:
    request = at if isinstance(at, Request) else at.request
    visitor: Visitor | None = getattr(request.state, "visitor", None)
    values = {
        "visitor": visitor,
        "title": title,
        "menu": _menu(visitor) if visitor and visitor.grant else [],
        "link": lambda page, **query: visitor and link(visitor, page, **query),
        "csrf": csrf_token(request.cookies.get(COOKIE, "")),
        "error": None,
        "notice": None,
        **values,
    }
    html = _TEMPLATES.get_template(f"{template}.html").render(values)
    return HTMLResponse(html.encode(errors="replace"), status)


def see_other(url: str) -> RedirectResponse:
    return RedirectResponse(url, 303)
