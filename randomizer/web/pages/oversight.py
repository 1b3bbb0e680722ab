"""Pages for the statistician, the board and the auditor."""

from typing import Annotated

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.exchange.kits import kit_rows
from randomizer.exchange.spreadsheet import csv_bytes
from randomizer.reports.listings import audit_lines, history_table, status_blocks, stock_blocks
from randomizer.trial.status import stock_of
from randomizer.web import desk, jobs
from randomizer.web.access import Visit, page
from randomizer.web.rendering import link, render, see_other

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Supplying = Annotated[Visit, page("manage kits")]
Steering = Annotated[Visit, page("pause and resume")]
Tracing = Annotated[Visit, page("see the history")]
_ROWS = 500


@routes.get("/urn")
def urn(visit: Annotated[Visit, page("see the urn")]) -> Response:
    status = visit.trial.status()
    return render(visit, "urn", "The urn", state=status.status, blocks=list(status_blocks(status)))


@routes.post("/plots")
def plots(visit: Annotated[Visit, page("see the urn")]) -> Response:
    content = visit.service.run(visit.trial, jobs.plots)
    desk.record_opening(visit)
    return desk.file(content, "plots", "html")


@routes.post("/pause")
def pause(visit: Steering) -> Response:
    visit.trial.pause(visit.field("reason"))
    return see_other(link(visit, "urn"))


@routes.post("/resume")
def resume(visit: Steering) -> Response:
    visit.trial.resume(visit.field("reason"))
    return see_other(link(visit, "urn"))


@routes.get("/kits")
def kits(visit: Supplying) -> Response:
    with visit.trial._reading() as register:
        blocks = list(stock_blocks(stock_of(register), visit.protocol.arms))
    return render(visit, "kits", "Kits", blocks=blocks)


@routes.post("/kits/generate")
def generate_kits(visit: Supplying) -> Response:
    if not (per_arm := visit.field("per_arm")[:9]).isdecimal():
        raise RefusedError("Give the number of kits per arm as a whole number.")
    visit.trial.generate_kits(int(per_arm), visit.field("site") or None)
    return see_other(link(visit, "kits"))


@routes.post("/kits/remove")
def remove_kit(visit: Supplying) -> Response:
    visit.trial.remove_kit(visit.field("code"), visit.field("reason"))
    return see_other(link(visit, "kits"))


@routes.get("/kits/list")
def kit_list(visit: Supplying) -> Response:
    return desk.file(csv_bytes(kit_rows(visit.trial.kits())), "kits", "csv")


@routes.get("/history")
def history(visit: Tracing) -> Response:
    records = visit.trial.history()
    blocks = [history_table(records[::-1][:_ROWS], visit.protocol.arms)]
    return render(visit, "history", "History", blocks=blocks, more=max(len(records) - _ROWS, 0))


@routes.get("/export")
def export(visit: Tracing) -> Response:
    if (kind := visit.field("format")) not in ("jsonl", "csv", "html"):
        raise RefusedError("An export's format is jsonl, csv or html.")
    return desk.file(visit.service.run(visit.trial, jobs.export, kind), "history", kind)


@routes.get("/audit")
def audit(visit: Annotated[Visit, page("audit")]) -> Response:
    found = visit.service.run(visit.trial, jobs.audit, visit.field("receipts").split())
    return render(visit, "audit", "Audit", ok=found.ok, lines=audit_lines(found))


@routes.get("/reports")
def reports(visit: Annotated[Visit, page("read the open report")]) -> Response:
    return render(visit, "reports", "Reports")


@routes.post("/reports/open")
def open_report(visit: Annotated[Visit, page("read the open report")]) -> Response:
    return desk.report(visit, False, visit.field("format"), visit.field("as_of"))


@routes.post("/reports/closed")
def closed_report(visit: Annotated[Visit, page("read the closed report")]) -> Response:
    coded = bool(visit.field("coded"))
    return desk.report(visit, True, visit.field("format"), visit.field("as_of"), coded)
