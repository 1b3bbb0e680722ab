"""A Document as one HTML file that loads nothing from anywhere."""

from jinja2 import Environment, PackageLoader, StrictUndefined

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
