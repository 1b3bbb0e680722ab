"""A Document as one HTML file that loads nothing from anywhere."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from randomizer.kits.inventory import KitRecord
from randomizer.reports.document import Document

_TEMPLATES = Environment(
    loader=PackageLoader("randomizer.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_html(document: Document) -> str:
    return _TEMPLATES.get_template("document.html").render(document=document)


def render_labels(trial: str, contact: str | None, kits: Sequence[KitRecord]) -> str:
    return _TEMPLATES.get_template("labels.html").render(trial=trial, contact=contact, kits=kits)
