"""A trial's ledger and history as files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.exchange.spreadsheet import write_csv
from randomizer.files import PathLike, replacing, write_file
from randomizer.ledger.lines import to_line
from randomizer.protocol import PENDING, Protocol
from randomizer.reports.html import render_html
from randomizer.reports.ledger import ledger_document
from randomizer.trial.patients import Allocation, records
from randomizer.trial.stored import StoredRegister


def export(register: StoredRegister, out: PathLike) -> None:
    kind, protocol = Path(out).suffix.lower(), register.plan.protocol
    if kind == ".jsonl":
        with replacing(out) as file:
            file.writelines(to_line(entry).encode() for entry in register.all_entries())
    elif kind == ".csv":
        write_csv(out, history_rows(list(records(register.all_entries()).values()), protocol))
    elif kind in (".html", ".htm"):
        write_file(out, render_html(ledger_document(list(register.all_entries()), protocol)))
    else:
        raise RefusedError(f"Cannot tell what to write to {out}. End it in .jsonl, .csv or .html.")


def history_rows(allocations: Sequence[Allocation], protocol: Protocol) -> Iterator[list[object]]:
    factors = list(protocol.factors)
    yield [
        *("number", "patient", "arm", "date", "outcome", "outcome_date", *factors),
        *(f"true_{factor}" for factor in factors),
        *(f"probability_{arm}" for arm in protocol.arms),
        *("origin", "flags", "corrections", "recorded_at", "recorded_by", "receipt"),
    ]
    for record in allocations:
        response = record.responses[-1] if record.outcome else None
        yield [
            *(record.number, record.patient, record.arm, record.date or record.at[:10]),
            record.outcome or PENDING,
            response and (response.date or response.at[:10]),
            *(record.factors[factor] for factor in factors),
            *(record.true_factors[factor] for factor in factors),
            *(record.probabilities or [None] * len(protocol.arms)),
            *(record.origin, " ".join(record.flags), sum(r.correction for r in record.responses)),
            *(record.at, record.actor, record.receipt),
        ]
