"""The application: its routes, and what a user is told when something fails."""

import json
import logging
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException

from randomizer.errors import RandomizerError, RefusedError
from randomizer.version import __version__
from randomizer.web import api, supply_api
from randomizer.web.access import ANYONE, Visitor, page
from randomizer.web.guard import Guard
from randomizer.web.logins import Denied
from randomizer.web.pages import (
    administration,
    emergency,
    oversight,
    probabilities,
    sessions,
    stock,
    supply,
    uploads,
    ward,
)
from randomizer.web.rendering import render, see_other
from randomizer.web.service import Service

_LOG = logging.getLogger("randomizer")
_UNAVAILABLE = (
    "The trial's records cannot be reached just now. Try the same thing again: that never "
    "randomizes a patient twice. If it goes on, call the trial unit."
)
_STATIC = Path(__file__).parent / "static"
public = APIRouter(include_in_schema=False)
Anyone = Annotated[Visitor, page(ANYONE)]


@public.get("/health")
def health(visitor: Anyone) -> dict[str, bool]:
    visitor.service.check()
    return {"ok": True}


@public.get("/api/v1/openapi.json")
def description(visitor: Anyone) -> Response:
    return Response(json.dumps(visitor.request.app.openapi()), media_type="application/json")


@public.get("/style.css")
def style(visitor: Anyone) -> Response:
    return Response((_STATIC / "style.css").read_bytes(), media_type="text/css")


@public.get("/print.js")
def script(visitor: Anyone) -> Response:
    return Response((_STATIC / "print.js").read_bytes(), media_type="text/javascript")


ROUTERS = [
    public,
    api.routes,
    supply_api.routes,
    *(part.routes for part in (emergency, stock, supply)),
    *(part.routes for part in (sessions, ward, uploads, oversight, probabilities, administration)),
]


def rule_of(route: APIRoute) -> str:
    rules: list[str] = [getattr(d.call, "rule", "") for d in route.dependant.dependencies]
    if len(rules := [rule for rule in rules if rule]) != 1:
        raise TypeError(f"the route {route.path} needs exactly one rule")
    return rules[0]


def build(service: Service) -> FastAPI:
    app = FastAPI(title="randomizer", version=__version__, openapi_url=None, redirect_slashes=False)
    app.state.service = service
    app.add_middleware(Guard)
    for router in ROUTERS:
        for route in router.routes:
            rule_of(route)  # type: ignore[arg-type]
        app.include_router(router)
    for kind in (RandomizerError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _failed)
    return app


def _failed(request: Request, error: Exception) -> Response:
    match error:
        case Denied():
            status, message = error.status, str(error)
        case RefusedError():
            status, message = 409, str(error)
        case HTTPException():
            status, message = error.status_code, str(error.detail)
        case RequestValidationError():
            faults = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:5])
            status, message = 422, "; ".join(faults)
        case _:
            # The cause names files and hosts, so it is for the operator alone.
            _LOG.error("%s", error)
            status, message = 503, _UNAVAILABLE
    if request.url.path.startswith(("/api/", "/health")):
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
        return Response(json.dumps({"error": message}), status, headers, "application/json")
    if status == 401:
        return see_other("/login" if request.method == "GET" else "/login?expired=1")
    return render(request, "problem", "That could not be done", status, error=message)
