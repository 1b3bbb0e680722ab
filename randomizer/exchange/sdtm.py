"""Randomization records in CDISC SDTM: the domains DM and DS."""

import re
import tempfile
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.exchange.spreadsheet import csv_bytes
from randomizer.extras import extra
from randomizer.files import make_folder, write_file
from randomizer.inputs.text import quote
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


def arm_codes(arms: Sequence[str]) -> dict[str, str]:
    """ARMCD has at most 20 characters. If shortened names would collide, the arms are numbered."""
    plain = (unicodedata.normalize("NFKD", arm).encode("ascii", "ignore").decode() for arm in arms)
    codes = [re.sub("[^A-Z0-9]+", "_", name.upper()).strip("_")[:20] for name in plain]
    if len(set(codes) - {""}) < len(arms):
        codes = [f"ARM{number}" for number in range(1, len(arms) + 1)]
    return dict(zip(arms, codes, strict=True))


def _rows(
    domain: str, allocations: Sequence[Allocation], protocol: Protocol, blinded: bool
) -> list[list[object]]:
    codes, rows = arm_codes(protocol.arms), list[list[object]]()
    for record in (record for record in allocations if record.analysed):
        row: list[object] = [protocol.name, domain, f"{protocol.name}-{record.patient}"]
        if domain == "DM":
            arm = ["BLINDED"] * 2 if blinded else [codes[record.arm], record.arm]
            rows.append([*row, record.patient, record.site, *arm])
        else:
            milestone = ["RANDOMIZED", "RANDOMIZED", "PROTOCOL MILESTONE"]
            rows.append([*row, 1, str(record.number), *milestone, record.day])
    return rows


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
) -> list[Path]:
    files = {}
    for domain, (_, variables) in _DOMAINS.items():
        rows = _rows(domain, allocations, protocol, blinded)
        content = (
            _transport(domain, rows) if transport else csv_bytes([list(variables), *rows], "utf-8")
        )
        files[folder / f"{domain.lower()}.{'xpt' if transport else 'csv'}"] = content
    for other in {*folder.glob("dm.*")} - set(files) if blinded else ():
        raise RefusedError(
            f"{other} may be unblinded. Write blinded files to a folder of their own."
        )
    make_folder(folder)
    return [write_file(path, content, private=not blinded) for path, content in files.items()]
