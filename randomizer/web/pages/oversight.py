"""Pages for the statistician, the board and the auditor."""

from typing import Annotated

from fastapi import APIRouter, Response

from randomizer.errors import RefusedError
from randomizer.reports.listings import audit_lines, history_table, patient_blocks, status_blocks
from randomizer.trial.roster import Roster
from randomizer.web import desk, jobs, lists
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import link, render, see_other

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Steering = Annotated[Visitor, page("pause and resume")]
Tracing = Annotated[Visitor, page("see the history")]


@routes.get("/urn")
def urn(visitor: Annotated[Visitor, page("see the urn")]) -> Response:
    status = visitor.trial.status()
    return render(
        visitor, "urn", "The urn", state=status.status, blocks=list(status_blocks(status))
    )


@routes.post("/plots")
def plots(visitor: Annotated[Visitor, page("see the urn")]) -> Response:
    content = visitor.service.run(visitor.trial, jobs.plots)
    desk.record_opening(visitor)
    return desk.file(content, "plots", "html")


@routes.post("/pause")
def pause(visitor: Steering) -> Response:
    visitor.trial.pause(visitor.field("reason"))
    return see_other(link(visitor, "urn"))


@routes.post("/resume")
def resume(visitor: Steering) -> Response:
    visitor.trial.resume(visitor.field("reason"))
    return see_other(link(visitor, "urn"))


@routes.get("/history")
def history(visitor: Tracing) -> Response:
    with visitor.trial.engine.reading(long=lists.is_download(visitor)) as state:
        found = lists.patients(visitor, Roster(state), lists.groups_of(visitor.protocol)["all"])
    table = history_table(found.rows, visitor.protocol)
    if lists.is_download(visitor):
        return lists.download("history", [table.header, *table.rows])
    alone = patient_blocks(found.rows[0], visitor.protocol) if len(found.rows) == 1 else ()
    return render(visitor, "history", "History", blocks=[table, *alone], page=found)


@routes.get("/export")
def export(visitor: Tracing) -> Response:
    if (kind := visitor.field("format")) not in ("jsonl", "csv", "html"):
        raise RefusedError("An export's format is jsonl, csv or html.")
    return desk.file(visitor.service.run(visitor.trial, jobs.export, kind), "history", kind)


@routes.get("/audit")
def audit(visitor: Annotated[Visitor, page("audit")]) -> Response:
    found = visitor.service.run(visitor.trial, jobs.audit, visitor.field("receipts").split())
    return render(visitor, "audit", "Audit", ok=found.ok, lines=audit_lines(found))


@routes.get("/reports")
def reports(visitor: Annotated[Visitor, page("read the open report")]) -> Response:
    return render(visitor, "reports", "Reports")


@routes.post("/reports/open")
def open_report(visitor: Annotated[Visitor, page("read the open report")]) -> Response:
    return desk.report(visitor, False, visitor.field("format"), visitor.field("as_of"))


@routes.post("/reports/closed")
def closed_report(visitor: Annotated[Visitor, page("read the closed report")]) -> Response:
    coded = bool(visitor.field("coded"))
    return desk.report(visitor, True, visitor.field("format"), visitor.field("as_of"), coded)
