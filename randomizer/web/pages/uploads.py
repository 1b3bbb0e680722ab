"""Uploading outcomes, with a preview."""

import base64
from typing import Annotated

from fastapi import APIRouter, Response
from starlette.datastructures import UploadFile

from randomizer.errors import RefusedError
from randomizer.exchange.importing import Import, ImportRefusedError
from randomizer.exchange.preview import import_blocks
from randomizer.exchange.responses import import_responses
from randomizer.exchange.table import Upload
from randomizer.web.access import Visitor, page
from randomizer.web.rendering import render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Importing = Annotated[Visitor, page("import outcomes")]
_LARGEST = 2**23
_OPTIONS = (
    "patient_column",
    "endpoint",
    "outcome_column",
    "event_column",
    "censored_column",
    "outcome_date_column",
    "date_order",
    "encoding",
    "sheet",
)


def uploaded(visitor: Visitor) -> Upload:
    """The file comes back inside the preview's form, so the service keeps nothing in between."""
    try:
        file = visitor.form.get("file")
        if isinstance(file, UploadFile) and file.filename:
            upload = Upload(file.filename, file.file.read(_LARGEST + 1))
        else:
            upload = Upload(
                visitor.field("name"), base64.urlsafe_b64decode(visitor.field("content"))
            )
    except ValueError:
        upload = Upload("", b"")
    if not 0 < len(upload.data) <= _LARGEST:
        raise RefusedError(f"Choose a file that is not empty, of at most {_LARGEST // 2**20} MiB.")
    return upload


def as_fields(upload: Upload) -> dict[str, str]:
    return {"name": upload.name, "content": base64.urlsafe_b64encode(upload.data).decode()}


def _pairs(visitor: Visitor, name: str) -> dict[str, str]:
    parts = [line.rpartition("=") for line in visitor.field(name).splitlines() if line.strip()]
    if not all(equals for _, equals, _ in parts):
        raise RefusedError("Write each code or filter on its own line, as in 1=success.")
    return {code.strip(): meaning.strip() for code, _, meaning in parts}


def _page(
    visitor: Visitor, upload: Upload | None, result: Import | None, error: str | None = None
) -> Response:
    done = result is not None and result.ok and not result.dry_run
    values = {
        **as_fields(upload if upload and not done else Upload("", b"")),
        "ready": result is not None and result.ok and result.dry_run and bool(result.changes),
        "blocks": list(import_blocks(result)) if result else [],
        "kept": {
            name: visitor.field(name)
            for name in (*_OPTIONS, "codes", "where", "id_width", "correct", "keep")
        },
    }
    status = 409 if error or (result and not result.ok) else 200
    return render(visitor, "upload", "Import outcomes", status, error=error, **values)


@routes.get("/upload")
def upload_form(visitor: Importing) -> Response:
    return _page(visitor, None, None)


@routes.post("/upload")
def upload_outcomes(visitor: Importing) -> Response:
    upload, width = None, visitor.field("id_width")[:3]
    try:
        upload = uploaded(visitor)
        options = {name: visitor.field(name) or None for name in _OPTIONS} | {
            "codes": _pairs(visitor, "codes"),
            "where": _pairs(visitor, "where"),
            "id_width": int(width) if width.isdecimal() else None,
        }
        choices = (
            not visitor.field("confirm"),
            visitor.field("correct") or None,
            bool(visitor.field("keep")),
        )
        result = import_responses(
            visitor.trial.engine, upload, options, *choices, visitor.grant.sites
        )
    except ImportRefusedError as refusal:
        result = refusal.result
    except RefusedError as error:
        return _page(visitor, upload, None, str(error))
    return _page(visitor, upload, result)
