"""Writing a result in the form that its file's name asks for."""

from collections.abc import Callable
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.files import PathLike, check_writable, write_file
from randomizer.reports.document import Document
from randomizer.reports.formats import to_json


def check_name(path: PathLike) -> str:
    """The file's kind. Called before long work too, so that a slip costs no time."""
    check_writable(path)
    kind = Path(path).suffix.lower()
    if kind not in (".html", ".htm", ".pdf", ".json"):
        raise RefusedError(f"Cannot tell what to write to {path}. End it in .html, .pdf or .json.")
    return kind


def save(
    path: PathLike, result: object, document: Callable[[], Document], *, private: bool = False
) -> None:
    write_file(path, rendered(check_name(path), result, document), private=private)


def rendered(kind: str, result: object, document: Callable[[], Document]) -> bytes:
    if kind == ".json":
        return to_json(result).encode()
    if kind == ".pdf":
        from randomizer.reports.pdf import render_pdf

        return render_pdf(document())
    from randomizer.reports.html import render_html

    return render_html(document()).encode()
