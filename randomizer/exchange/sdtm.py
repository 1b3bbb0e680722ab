"""Randomization records in CDISC SDTM: the domains DM and DS."""

import re
import tempfile
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from randomizer.errors import RefusedError
from randomizer.exchange.spreadsheet import csv_bytes, exact
from randomizer.extras import extra
from randomizer.files import make_folder, write_file
from randomizer.inputs.text import clean, listing, quote
from randomizer.protocol import Protocol
from randomizer.trial.patients import Allocation

_SUBJECT = {
    "STUDYID": "Study Identifier",
    "DOMAIN": "Domain Abbreviation",
    "USUBJID": "Unique Subject Identifier",
}
_DOMAINS = {
    "DM": (
        "Demographics",
        {
            **_SUBJECT,
            "SUBJID": "Subject Identifier for the Study",
            "SITEID": "Study Site Identifier",
            "ARMCD": "Planned Arm Code",
            "ARM": "Description of Planned Arm",
        },
    ),
    "DS": (
        "Disposition",
        {
            **_SUBJECT,
            "DSSEQ": "Sequence Number",
            "DSREFID": "Reference ID",
            "DSTERM": "Reported Term for the Disposition Event",
            "DSDECOD": "Standardized Disposition Term",
            "DSCAT": "Category for Disposition Event",
            "DSSTDTC": "Start Date/Time of Disposition Event",
        },
    ),
}


_LETTERS = dict(zip("μøØłŁđĐıð", "uoOlLdDid", strict=True))
_LETTERS |= {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE"}
_SIGNS = {"–": "-", "—": "-", "−": "-", "×": "x", "≥": ">=", "≤": "<=", "’": "'", "⁄": "/"}


class Submission(NamedTuple):
    site_id: str = "01"
    """SITEID is required, so this is that of a trial with no sites."""
    ascii: bool = False


class NotAsciiWarning(UserWarning):
    """A SAS transport file has text that the format does not provide for."""


def in_ascii(text: str) -> str | None:
    """The nearest spelling, as 5 ug for 5 µg; None if some character has none."""
    parts = []
    for character in unicodedata.normalize("NFKD", text):
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
        spelled = (_LETTERS | _SIGNS).get(character, greek[1].lower() if greek else character)
        parts.append("" if unicodedata.combining(character) else spelled)
    return plain if (plain := "".join(parts)).isascii() else None


def arm_codes(arms: Sequence[str]) -> dict[str, str]:
    """ARMCD has at most 20 characters. If shortened names would collide, the arms are numbered."""
    plain = (in_ascii(re.sub(r"[^\w\u0300-\u036f]", " ", arm)) or "" for arm in arms)
    codes = [re.sub("[^A-Z0-9]+", "_", name.upper()).strip("_")[:20] for name in plain]
    if len(set(codes) - {""}) < len(arms):
        codes = [f"ARM{number}" for number in range(1, len(arms) + 1)]
    return dict(zip(arms, codes, strict=True))


def _rows(
    domain: str, allocations: Sequence[Allocation], protocol: Protocol, blinded: bool, site_id: str
) -> list[list[object]]:
    codes, rows = arm_codes(protocol.arms), list[list[object]]()
    for record in (record for record in allocations if record.analysed):
        row: list[object] = [protocol.name, domain, f"{protocol.name}-{record.patient}"]
        if domain == "DM":
            arm = ["BLINDED"] * 2 if blinded else [codes[record.arm], record.arm]
            rows.append([*row, record.patient, record.site or site_id, *arm])
        else:
            milestone = ["RANDOMIZED", "RANDOMIZED", "PROTOCOL MILESTONE"]
            rows.append([*row, 1, str(record.number), *milestone, record.day])
    return rows


def _respelled(rows: list[list[object]]) -> list[list[object]]:
    """In ASCII. Values that differ must still do so."""
    for column in zip(*rows, strict=True):
        meant: dict[str | None, object] = {}
        for cell in column:
            if (plain := in_ascii(str(cell))) is None or meant.setdefault(plain, cell) != cell:
                raise RefusedError(f"{quote(cell)} has no spelling of its own in ASCII.")
    return [[in_ascii(x) if isinstance(x, str) else x for x in row] for row in rows]


def _transport(domain: str, rows: list[list[object]]) -> bytes:
    with extra("sdtm", "SAS transport"):
        import pandas
        import pyreadstat
    for cell in (cell for row in rows for cell in row if len(str(cell).encode()) > 200):
        raise RefusedError(f"SAS transport holds at most 200 bytes in a value, not {quote(cell)}.")
    label, variables = _DOMAINS[domain]
    frame = pandas.DataFrame(rows, columns=list(variables))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "domain.xpt")
        pyreadstat.write_xport(
            frame,
            path,
            file_label=label,
            column_labels=[*variables.values()],
            table_name=domain,
            file_format_version=5,
        )
        return path.read_bytes()


def write_sdtm(
    folder: Path,
    allocations: Sequence[Allocation],
    protocol: Protocol,
    blinded: bool,
    transport: bool,
    submission: Submission,
) -> list[Path]:
    files, site_id = {}, clean(submission.site_id, "site ID")
    for domain, (_, variables) in _DOMAINS.items():
        rows = _rows(domain, allocations, protocol, blinded, site_id)
        rows = _respelled(rows) if submission.ascii else rows
        odd = {cell: None for row in rows for cell in row if not str(cell).isascii()}
        if odd and transport and domain == "DM":
            message = (
                f"SAS transport is meant for ASCII, and does not say how other text is encoded. "
                f"These are written in UTF-8: {listing(odd)}. Give --ascii to respell them."
            )
            warnings.warn(message, NotAsciiWarning, stacklevel=4)
        content = (
            _transport(domain, rows)
            if transport
            else csv_bytes([[*variables], *rows], "utf-8", exact)
        )
        files[folder / f"{domain.lower()}.{'xpt' if transport else 'csv'}"] = content
    for other in {*folder.glob("dm.*")} - set(files) if blinded else ():
        raise RefusedError(
            f"{other} may be unblinded. Write blinded files to a folder of their own."
        )
    make_folder(folder)
    return [write_file(path, content, private=not blinded) for path, content in files.items()]
