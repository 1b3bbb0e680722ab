"""Pages for a site's blinded staff: what they have, and receiving a shipment."""

from typing import Annotated

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.ledger.stock_rows import QUARANTINED
from randomizer.reports.supply import account_table, kit_table
from randomizer.web import desk, site_stock
from randomizer.web.access import Visitor, page
from randomizer.web.logins import Denied
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Handling = Annotated[Visitor, page("handle a site's kits")]
_ROWS = 300


def codes_in(visitor: Visitor) -> list[str]:
    """A code may have a space in it, so they are parted by commas or lines."""
    parts = visitor.field("codes").replace(",", "\n").splitlines()
    return [code.strip() for code in parts if code.strip()]


def _page(visitor: Visitor, status: int = 200, **values: object) -> Response:
    found = site_stock.own_stock(visitor)
    unused = [kit for kit in found.kits if kit.used_by is None]
    blocks = [account_table(found.accounts), kit_table(unused[:_ROWS])] if found.kits else []
    aside = [kit.code for kit in unused if kit.state in (QUARANTINED, "expired")]
    values |= {
        "stock": found,
        "blocks": blocks,
        "aside": aside,
        "more": max(len(unused) - _ROWS, 0),
    }
    return render(visitor, "stock", "Stock", status, **values)


@routes.get("/stock")
def stock(visitor: Handling) -> Response:
    return _page(visitor)


def _receiving(visitor: Visitor, status: int = 200, error: str | None = None) -> Response:
    number = visitor.number("shipment")
    if not (codes := site_stock.to_receive(visitor, number)):
        return _page(visitor, status, error=error, notice=f"Shipment {number} has been received.")
    values = {"number": number, "codes": codes, "error": error}
    return render(visitor, "receive", f"Receive shipment {number}", status, **values)


@routes.get("/stock/receive")
def receive_form(visitor: Handling) -> Response:
    return _receiving(visitor)


@routes.post("/stock/receive")
def receive(visitor: Handling) -> Response:
    number, held = visitor.number("shipment"), visitor.field("held").strip() or None
    said = {name[4:]: visitor.field(name) for name in visitor.form if name.startswith("kit-")}
    try:
        for code in site_stock.to_receive(visitor, number):
            if said.get(code) not in ("good", "damaged", "lost"):
                raise RefusedError(f"Say how the kit {code} arrived.")
        damaged, lost = ([x for x in said if said[x] == how] for how in ("damaged", "lost"))
        site_stock.receive(visitor, number, damaged, lost, held)
    except RefusedError as error:
        return _receiving(visitor, 409, str(error))
    return _receiving(visitor)


@routes.post("/stock/set-aside")
def set_aside(visitor: Handling) -> Response:
    try:
        site_stock.set_aside(
            visitor, codes_in(visitor), visitor.field("how"), visitor.field("reason")
        )
    except (Denied, RefusedError) as error:
        return _page(visitor, getattr(error, "status", 409), error=str(error))
    return _page(visitor, notice="That is recorded. Those kits will not be given out.")


@routes.get("/stock/accountability")
def accountability(visitor: Handling) -> Response:
    supply, site = visitor.trial.supply, visitor.grant.site
    return desk.printed(lambda out: supply.accountability(out, site=site, blinded=True), "kits")
