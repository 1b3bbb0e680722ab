"""A file's cells, and when two of them are the same code."""

import re
import unicodedata
from typing import Self

from randomizer.inputs.text import fold

NUMBER, LABELLED, DECLARED_MISSING = "number", "labelled", "missing"
_ERROR = re.compile(r"#(#+|n/?[adv]|[^\W\d][\w/¡¿_ ]*[!?])|err:[0-9]{3}")
_NOTHING = ("na", "n/a", "nan", "null", ".")


class Cell(str):
    """A value of which a workbook or a statistics file says more than a text file could."""

    shown: str
    """As its format or its label shows it: 007 for 7, or Alive for 1."""
    kind: str

    def __new__(cls, value: str, shown: str, kind: str) -> Self:
        cell = super().__new__(cls, value)
        cell.shown, cell.kind = shown, kind
        return cell


def shown(cell: str) -> str:
    return cell.shown if isinstance(cell, Cell) else cell


def kind_of(cell: str) -> str:
    return cell.kind if isinstance(cell, Cell) else ""


def label_of(cell: str) -> str:
    return shown(cell) if kind_of(cell) in (LABELLED, DECLARED_MISSING) else ""


def trimmed(cell: str) -> str:
    """Without the spaces, invisible marks and ="…" that spreadsheets leave around a value."""
    if isinstance(cell, Cell):
        return cell
    cell = unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b\u200e\u200f\u2060")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def same_code(cell: str) -> str:
    """The form in which codes are compared, so that 1, 1.0 and 1,00 are one code."""
    text = " ".join(fold(cell).replace("−", "-").split())
    if re.fullmatch(r"-?[0-9](\.[0-9]+)?e\+0[0-9]", text):
        text = repr(float(text))
    whole = re.fullmatch(r"\+?(-?[0-9]+)([.,]0{1,2}|\.0{4,})?", text)
    return whole[1] if whole else text


def spellings(cell: str) -> list[str]:
    """The codes that stand for it: its value, and then what it shows."""
    return [*dict.fromkeys(map(same_code, (cell, shown(cell))))]


def is_error(cell: str) -> bool:
    """What a spreadsheet shows for a formula that failed, such as #N/A or #REF!."""
    return bool(_ERROR.fullmatch(fold(cell)))


def is_nothing(cell: str) -> bool:
    """A blank, or what R, SAS, pandas or a database writes for one."""
    return not cell or fold(cell) in _NOTHING
