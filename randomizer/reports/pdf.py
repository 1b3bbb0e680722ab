"""A Document as PDF/A. Typst gets the content as data, so no user's text is read as markup."""

import json
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path

import matplotlib
from matplotlib.ft2font import FT2Font

from randomizer.extras import extra
from randomizer.reports.document import Document

_TEMPLATE = Path(__file__).parent / "templates" / "document.typ"
_FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
_SPELLED_OUT = (
    "No installed font has some characters of this report, so they are given by number, as "
    "[U+…]. The HTML report shows them, and so will the PDF once a font such as Noto is installed."
)


def render_pdf(document: Document) -> bytes:
    with extra("pdf", "A PDF report"):
        import typst

    def compiled(content: str, notice: str = "") -> bytes:
        inputs = {"document": content, "notice": notice}
        # Only these two: Matplotlib's folder also has a font that draws anything as a box.
        with tempfile.TemporaryDirectory() as fonts:
            for name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
                shutil.copy(_FONTS / name, fonts)
            return typst.compile(
                str(_TEMPLATE), font_paths=[fonts], sys_inputs=inputs, pdf_standards=["a-2b"]
            )

    content = json.dumps(asdict(document), ensure_ascii=False)
    try:
        return compiled(content)
    except typst.TypstError:
        # PDF/A refuses a missing glyph. An empty box could make two arms' names look the same.
        known = FT2Font(str(_FONTS / "DejaVuSans.ttf")).get_charmap()
        spelled = "".join(c if ord(c) in known else f"[U+{ord(c):04X}]" for c in content)
        return compiled(spelled, _SPELLED_OUT)
