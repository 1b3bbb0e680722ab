"""A trial's ledger and history as files."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.exchange.sdtm import write_sdtm
from randomizer.exchange.spreadsheet import csv_bytes, inert, workbook_bytes
from randomizer.files import PathLike, replacing, write_file
from randomizer.inputs.text import match, quote
from randomizer.ledger.lines import to_line
from randomizer.protocol import PENDING, Protocol
from randomizer.reports.html import render_html
from randomizer.reports.ledger import ledger_document
from randomizer.trial.patients import Allocation, records
from randomizer.trial.stored import StoredState

FORMATS = ("jsonl", "html", "csv", "xlsx", "redcap", "sdtm", "xpt")


def export(
    trial_state: StoredState,
    out: PathLike,
    form: str | None,
    blinded: bool,
    id_field: str,
    event: str | None,
) -> Path:
    path, protocol = Path(out), trial_state.plan.protocol
    form = match(form or path.suffix[1:], FORMATS, "format")
    if blinded and form in ("jsonl", "html"):
        raise RefusedError("The whole ledger has no blinded form. Export the history as .csv.")
    if form == "jsonl":
        with replacing(path, private=True) as file:
            file.writelines(to_line(entry).encode() for entry in trial_state.all_entries())
        return path
    if form == "html":
        page = render_html(ledger_document(list(trial_state.all_entries()), protocol))
        return write_file(path, page, private=True)
    allocations = list(records(trial_state.all_entries()).values())
    if form in ("sdtm", "xpt"):
        write_sdtm(path, allocations, protocol, blinded, transport=form == "xpt")
        return path
    if form == "redcap":
        content = csv_bytes(redcap_rows(allocations, blinded, id_field, event), "utf-8")
    else:
        as_bytes = csv_bytes if form == "csv" else workbook_bytes
        content = as_bytes(history_rows(allocations, protocol, blinded))
    return write_file(path, content, private=not blinded)


def history_rows(
    allocations: Sequence[Allocation], protocol: Protocol, blinded: bool
) -> Iterator[list[object]]:
    factors, arms = list(protocol.factors), () if blinded else protocol.arms
    yield [
        *(
            "number",
            "patient",
            *["arm"] * (not blinded),
            "date",
            "outcome",
            "outcome_date",
            *factors,
        ),
        *(f"true_{factor}" for factor in factors),
        *(f"probability_{arm}" for arm in arms),
        *("kit", "origin", "flags", "corrections", "recorded_at", "recorded_by", "receipt"),
    ]
    for record in allocations:
        yield [
            *(record.number, record.patient, *[record.arm] * (not blinded), record.day),
            record.outcome or PENDING,
            record.outcome_day,
            *(record.factors[factor] for factor in factors),
            *(record.true_factors[factor] for factor in factors),
            *(record.probabilities or [None] * len(arms))[: len(arms)],
            *(record.kit, record.origin, " ".join(record.flags)),
            *(sum(r.correction for r in record.responses), record.at, record.actor, record.receipt),
        ]


def redcap_rows(
    allocations: Sequence[Allocation], blinded: bool, id_field: str, event: str | None
) -> list[list[object]]:
    rows: list[list[object]] = []
    for record in allocations:
        if inert(record.patient) != record.patient:
            raise RefusedError(
                f"The ID {quote(record.patient)} would run as a formula in a spreadsheet, and "
                "changing it would make a new REDCap record. Export it as .xlsx instead."
            )
        rows.append(
            [
                record.patient,
                event,
                record.number,
                record.day,
                record.arm,
                record.kit,
                record.receipt,
            ]
        )
    header = [
        id_field,
        "redcap_event_name",
        *(f"rand_{x}" for x in ("number", "date", "arm", "kit", "receipt")),
    ]
    kept = [True, bool(event), True, True, not blinded, any(r.kit for r in allocations), True]
    return [list(compress(row, kept)) for row in [list[object](header), *rows]]
