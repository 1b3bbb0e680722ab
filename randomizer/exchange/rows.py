"""A file's rows of cells, in each way that it might be read: by separator, or by sheet."""

import csv
import io
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

from randomizer.errors import RefusedError
from randomizer.exchange import workbook
from randomizer.inputs.text import fold, listing, quote

ROWS = 500_000
COLUMNS = 20_000
_SEPARATORS = ("\t", ";", ",", "|")

Numbered = Iterator[tuple[int, list[str]]]
Views = dict[str, Callable[[], Numbered]]


def by_separator(text: str, name: str) -> Views:
    """The text as each separator would split it."""
    text = text.replace("\r\r\n", "\n")
    if max(text.count("\n"), text.count("\r")) > ROWS:
        raise RefusedError(f"{name} has more than the limit of {ROWS:,} rows. Split it.")

    def view(separator: str) -> Numbered:
        ended, number = [], 0

        def lines() -> Iterator[str]:
            for line in io.StringIO(text, newline=""):
                if line.count(separator) > COLUMNS:
                    raise RefusedError(f"{name} has more than the limit of {COLUMNS:,} columns.")
                yield line
            ended.append(True)

        try:
            rows = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
            for number, cells in enumerate(rows, 1):
                # The reader goes past the last line only while it looks for a closing quote.
                if ended:
                    raise RefusedError(
                        f"A quotation mark in row {number} of {name} is never closed, so the "
                        "file may be cut short. Export it again."
                    )
                yield number, cells
        except csv.Error:
            raise RefusedError(
                f"Row {number + 1} of {name} has a cell that is too long, or a quotation mark "
                "that is never closed."
            ) from None

    start = text[:65536]
    present = sorted(_SEPARATORS, key=lambda mark: -start.count(mark))
    return {mark: partial(view, mark) for mark in present if mark in start or mark == present[0]}


def by_sheet(data: bytes, name: str, chosen: str | None) -> Views:
    command = [sys.executable, "-P", workbook.__file__]
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=120, check=False)
    except subprocess.TimeoutExpired:
        raise RefusedError(f"{name} takes too long to read. Save it as CSV.") from None
    if done.returncode == workbook.DAMAGED:
        raise RefusedError(
            f"{name} cannot be read as a workbook: it is cut short, damaged, protected by "
            "a password, or some other kind of file."
        )
    if done.returncode:
        raise RefusedError(
            f"{name} unpacks to more than the limit of {workbook.UNPACKED_BYTES // 2**20} "
            f"MiB or {workbook.CELLS:,} cells. Save the sheet as CSV."
        )
    sheets: dict[str, list[list[str]]] = {}
    for line in map(json.loads, done.stdout.splitlines()):
        if isinstance(line, dict):
            rows = sheets[line["sheet"]] = []
        else:
            rows.append(line)
    kept = [sheet for sheet in sheets if chosen is None or fold(sheet) == fold(chosen)]
    if not kept:
        raise RefusedError(f"{name} has no sheet {quote(chosen)}. It has {listing(sheets)}.")
    return {sheet: partial(enumerate, sheets[sheet], 1) for sheet in kept}
