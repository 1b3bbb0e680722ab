"""What every plot shares: its size, fonts and wrapping of names, and its way to SVG."""

import io
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure

_WIDTH = 7.6
_SETTINGS = {
    "svg.fonttype": "none",  # The reader's fonts draw the text, so any script shows.
    "svg.hashsalt": "randomizer",
    "text.parse_math": False,
    "font.size": 8.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}
# Matplotlib's settings are global, and reports may be built on several threads.
_DRAWING = threading.Lock()


@contextmanager
def drawing(height: float) -> Iterator[Figure]:
    with _DRAWING, matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)  # type: ignore[arg-type]
        yield Figure(figsize=(_WIDTH, height))


def svg_of(figure: Figure) -> str:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return out.getvalue()[out.getvalue().index("<svg") :]


def wrapped(text: str, width: int) -> str:
    """At most two lines of `width` columns. Wide characters take more than one."""
    lines, used = [""], 0.0
    for character in text:
        wide = unicodedata.east_asian_width(character) in "WF" or character in "MWmw"
        size = 1.8 if wide else 1.25 if character.isupper() or not character.isascii() else 1
        if used + size > width:
            if len(lines) == 2:
                return f"{lines[0]}\n{lines[1][:-1]}…"
            head, space, tail = lines[0].rpartition(" ")
            lines = [head, tail] if space and len(tail) < width / 2 else [lines[0], ""]
            used = 1.4 * len(lines[1])
        lines[-1] += character
        used += size
    return "\n".join(lines)
