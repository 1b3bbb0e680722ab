"""The closed report as a Document."""

from randomizer.audit import Audit
from randomizer.monitoring.allocation import ClosedReport, StratumReport
from randomizer.reports import plots
from randomizer.reports.document import Block, Document, Figure, Section, Table, Text, Verdict
from randomizer.reports.formats import interval, moment, percent


def closed_document(report: ClosedReport, audit: Audit) -> Document:
    detail = audit.findings[0].message if audit.findings else f"{audit.entries:,} entries replayed."
    answer, tone = ("Yes.", "good") if audit.ok else ("No.", "bad")
    sections = [Section("Summary", [Verdict("Does the audit pass?", answer, tone, detail)])]
    sections += [Section(f"Allocation: {s.name}", _stratum(s)) for s in report.strata]
    dateline = f"Data cut-off {moment(report.cutoff)}. Receipt {report.receipt}."
    return Document(report.trial, "Closed report: unblinded", dateline, sections)


def _stratum(stratum: StratumReport) -> list[Block]:
    rows = [
        (a.name, str(a.patients), percent(a.share), percent(a.limit), interval(a.asymptotic_band))
        for a in stratum.arms
    ]
    blocks: list[Block] = [Table("", ("Arm", "Patients", "Share", "Limit", "Band"), rows)]
    if stratum.note:
        blocks.append(Text(f"There is no asymptotic band. {stratum.note}", "warning"))
    x, content = [moment.patients for moment in stratum.over_time], []
    for k, arm in enumerate(stratum.arms):
        path = [moment.arms[k] for moment in stratum.over_time]
        low, high = zip(*(point.asymptotic_band or (None, None) for point in path), strict=True)
        series = [
            plots.Series("Fitted asymptotic band", "shaded", x, low, high),
            plots.Series("Observed share", "main", x, [point.share for point in path]),
        ]
        content.append(plots.Panel(arm.name, series))
    svg = plots.panels(content, "Patients", "Share of patients")
    return [*blocks, Figure("Each arm's share, against the band fitted at that time.", svg)]
