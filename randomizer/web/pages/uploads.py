"""Uploading outcomes and kits, with a preview."""

import base64
from typing import Annotated

from fastapi import APIRouter, Response
from starlette.datastructures import UploadFile

from randomizer.errors import RefusedError
from randomizer.exchange.importing import Import, ImportRefusedError
from randomizer.exchange.preview import import_blocks
from randomizer.exchange.responses import import_responses
from randomizer.exchange.table import Upload
from randomizer.web.access import Visit, page
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Importing = Annotated[Visit, page("import outcomes")]
_LARGEST = 2**23
_OPTIONS = (
    "patient_column",
    "outcome_column",
    "outcome_date_column",
    "date_order",
    "encoding",
    "sheet",
)


def _upload(visit: Visit) -> Upload:
    """The file comes back inside the preview's form, so the service keeps nothing in between."""
    try:
        file = visit.form.get("file")
        if isinstance(file, UploadFile) and file.filename:
            upload = Upload(file.filename, file.file.read(_LARGEST + 1))
        else:
            upload = Upload(visit.field("name"), base64.urlsafe_b64decode(visit.field("content")))
    except ValueError:
        upload = Upload("", b"")
    if not 0 < len(upload.data) <= _LARGEST:
        raise RefusedError(f"Choose a file that is not empty, of at most {_LARGEST // 2**20} MiB.")
    return upload


def _pairs(visit: Visit, name: str) -> dict[str, str]:
    parts = [line.rpartition("=") for line in visit.field(name).splitlines() if line.strip()]
    if not all(equals for _, equals, _ in parts):
        raise RefusedError("Write each code or filter on its own line, as in 1=success.")
    return {code.strip(): meaning.strip() for code, _, meaning in parts}


def _page(
    visit: Visit, upload: Upload | None, result: Import | None, error: str | None = None
) -> Response:
    done = result is not None and result.ok and not result.dry_run
    values = {
        "name": upload.name if upload and not done else "",
        "content": base64.urlsafe_b64encode(upload.data).decode() if upload and not done else "",
        "ready": result is not None and result.ok and result.dry_run and bool(result.changes),
        "blocks": list(import_blocks(result)) if result else [],
        "kept": {
            name: visit.field(name)
            for name in (*_OPTIONS, "codes", "where", "id_width", "correct", "keep")
        },
    }
    status = 409 if error or (result and not result.ok) else 200
    return render(visit, "upload", "Import outcomes", status, error=error, **values)


@routes.get("/upload")
def upload_form(visit: Importing) -> Response:
    return _page(visit, None, None)


@routes.post("/upload")
def upload_outcomes(visit: Importing) -> Response:
    upload, width = None, visit.field("id_width")[:3]
    try:
        upload = _upload(visit)
        options = {name: visit.field(name) or None for name in _OPTIONS} | {
            "codes": _pairs(visit, "codes"),
            "where": _pairs(visit, "where"),
            "id_width": int(width) if width.isdecimal() else None,
        }
        choices = (
            not visit.field("confirm"),
            visit.field("correct") or None,
            bool(visit.field("keep")),
        )
        result = import_responses(visit.trial, upload, options, *choices, visit.grant.site)
    except ImportRefusedError as refusal:
        result = refusal.result
    except RefusedError as error:
        return _page(visit, upload, None, str(error))
    return _page(visit, upload, result)


@routes.post("/kits/upload")
def upload_kits(visit: Annotated[Visit, page("manage kits")]) -> Response:
    try:
        result = visit.trial.import_kits(_upload(visit))
    except ImportRefusedError as refusal:
        result = refusal.result
    return render(
        visit, "kits", "Kits", 200 if result.ok else 409, blocks=list(import_blocks(result))
    )
