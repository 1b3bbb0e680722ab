"""Status, history and audit results, laid out for reading."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import count, moment, number, percent

if TYPE_CHECKING:
    from randomizer.audit import Audit, Finding
    from randomizer.kits.shelves import SiteStock
    from randomizer.trial.patients import Allocation
    from randomizer.trial.status import Status

MATRIX_KEY = "(a row is what a response on that arm adds, scaled to one ball)"
_PENDING_SHOWN = 30


def matrix_table(caption: str, arms: Sequence[str], matrix: Sequence[Sequence[float]]) -> Table:
    rows = [(arm, *map(number, row)) for arm, row in zip(arms, matrix, strict=True)]
    return Table(caption, ("", *arms), rows)


def status_blocks(status: Status) -> Iterator[Block]:
    yield Text(
        f"{status.trial} ({status.rule}) is {status.status}: {status.patients:,} of "
        f"{count(status.max_patients, 'patient')}, {count(status.pending, 'outcome')} pending, "
        f"{status.missing:,} missing."
    )
    unusual = {f"flagged as {flag}": patients for flag, patients in status.flagged.items()}
    unusual |= {
        "made elsewhere": status.made_elsewhere,
        "with a factor corrected": status.factors_corrected,
    }
    if any(unusual.values()):
        yield Text(f"Patients: {', '.join(f'{n:,} {what}' for what, n in unusual.items() if n)}.")
    if status.dropped_arms:
        yield Text(f"Dropped: {', '.join(status.dropped_arms)}.")
    for stratum in status.strata:
        if stratum.levels:
            yield Text(stratum.name, "heading")
        header = ("Arm", "Balls", "Next", "Patients", "Responses", "Successes", "Est. rate")
        rows = [
            (
                arm,
                number(stratum.balls[k] if stratum.balls else None, 2),
                percent(stratum.probabilities[k]),
                *(f"{c[k]:,}" for c in (stratum.assigned, stratum.responses, stratum.successes)),
                percent(stratum.estimated_rates[k]),
            )
            for k, arm in enumerate(status.arms)
        ]
        yield Table("", header, rows)
        if stratum.generating_matrix:
            caption = f"Estimated generating matrix {MATRIX_KEY}"
            yield matrix_table(caption, status.arms, stratum.generating_matrix)
    yield from stock_blocks(status.stock, status.arms)
    if status.pending:
        more = status.pending - _PENDING_SHOWN
        shown = ", ".join(status.pending_patients[:_PENDING_SHOWN])
        yield Text(f"Pending: {shown}" + (f" and {more:,} more" if more > 0 else ""))
    yield Text(f"Latest receipt: {status.receipt}", "note")


def stock_blocks(stock: Sequence[SiteStock], arms: Sequence[str]) -> Iterator[Block]:
    if low := [site.site or "the trial" for site in stock if site.low]:
        yield Text(f"Kits are running low for: {', '.join(low)}.", "warning")
    if stock:
        rows = [(site.site or "All", *(f"{n:,}" for n in site.kits)) for site in stock]
        yield Table("Kits in stock", ("Site", *arms), rows)


def _probabilities(record: Allocation) -> str:
    return " ".join(map(number, record.probabilities)) if record.probabilities else "made elsewhere"


def _outcome(record: Allocation) -> str:
    return (record.outcome or "pending") + "".join(f" ({flag})" for flag in record.flags)


def history_table(records: Sequence[Allocation], arms: Sequence[str]) -> Table:
    header = ("No.", "Patient", "Arm", "Outcome", "Assigned", "Probabilities")
    rows = [
        (str(r.number), r.patient, r.arm, _outcome(r), r.day, _probabilities(r)) for r in records
    ]
    return Table(f"Probabilities are for: {', '.join(arms)}", header, rows, text_columns=5)


def patient_blocks(record: Allocation, arms: Sequence[str]) -> Iterator[Block]:
    facts = [
        ("Patient", record.patient),
        ("Allocation", str(record.number)),
        ("Arm", record.arm),
        *([("Kit", record.kit)] if record.kit else []),
        *record.factors.items(),
        ("Probabilities", f"{_probabilities(record)} ({', '.join(arms)})"),
        *((f"True {factor}", level) for factor, level in record.corrected_factors.items()),
        ("Outcome", _outcome(record)),
        ("Receipt", record.receipt),
    ]
    yield Table("", (), facts, text_columns=2)
    rows = [(moment(record.at), record.actor, "assigned", record.date or "", "")]
    for response in record.responses:
        what = f"corrected to {response.outcome}" if response.correction else response.outcome
        when = moment(response.at)
        rows.append((when, response.actor, what, response.date or "", response.reason or ""))
    rows += [(moment(n.at), n.actor, n.what, n.date or "", n.reason or "") for n in record.notes]
    rows.sort(key=lambda row: row[0])
    yield Table("", ("Recorded", "By", "What", "Dated", "Reason"), rows, text_columns=5)


def finding_line(finding: Finding) -> str:
    return f"Entry {finding.entry}: {finding.message}" if finding.entry else finding.message


def audit_lines(audit: Audit) -> list[str]:
    size = count(audit.entries, "entry", "entries")
    return [
        f"The audit passed: {size}, {count(audit.patients, 'patient')}."
        if audit.ok
        else f"The audit FAILED: {count(len(audit.findings), 'finding')} in {size}.",
        *(f"  {finding_line(finding)}" for finding in audit.findings),
        f"Checked: {', '.join(audit.checks)}.",
        *audit.notes,
        *([f"Latest receipt: {audit.receipt}"] if audit.ok else []),
    ]
