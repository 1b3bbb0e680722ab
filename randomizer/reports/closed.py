"""The closed report as a Document."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.protocol import Protocol
from randomizer.reports.allocation import allocation_blocks, draw_table, mechanism_blocks
from randomizer.reports.arms import arm_blocks
from randomizer.reports.conduct import conduct_blocks, dateline
from randomizer.reports.document import Block, Document, Section, Table, Text
from randomizer.reports.efficacy import efficacy_blocks
from randomizer.reports.formats import count, measured, number, p_value
from randomizer.reports.guidelines import guideline_blocks
from randomizer.reports.methods import methods_of
from randomizer.reports.posterior import posterior_blocks
from randomizer.reports.summary import summary_blocks
from randomizer.reports.synopsis import design_facts

PLOTTED = ("Allocation", "Probabilities and urn")
_DRIFTING = {
    "Success": "success rates",
    "Mean": "means",
    "Mean utility": "mean utilities",
    "Median days": "median days, by an exponential model",
}


def closed_document(report: ClosedReport, protocol: Protocol) -> Document:
    facts = design_facts(protocol, by_arm=not report.coded)
    if report.coded:
        facts = [fact for fact in facts if fact[0] not in ("Arms", "Control")]
    measure, arms = protocol.primary.measure, list(arm_blocks(report))
    sections = [
        Section("Summary", list(summary_blocks(report))),
        Section("Posterior", list(posterior_blocks(report)), new_page=True),
        Section("Arms", arms, new_page=not report.posterior),
        Section("Allocation", list(allocation_blocks(report)), not (report.posterior or arms)),
        Section("Efficacy", list(efficacy_blocks(report, protocol))),
        Section("Guidelines", list(guideline_blocks(report, measure))),
        Section("Checks", list(_checks(report, measure))),
        Section("Conduct", list(conduct_blocks(report, [*report.by_arm, report.pooled]))),
        Section("Probabilities and urn", list(mechanism_blocks(report))),
        Section("Protocol", [Table("", (), facts, text_columns=2)]),
        Section("Methods", [Text(text, "note") for text in methods_of(report)]),
    ]
    banner = f"Closed session: confidential, {'arms coded' if report.coded else 'unblinded'}"
    return Document(report.trial, banner, dateline(report), [s for s in sections if s.blocks])


def _checks(report: ClosedReport, measure: str) -> Iterator[Block]:
    draws, drift = report.draw_check, report.drift_check
    if draws.allocations:
        yield draw_table(report, "Draw check")
        peak = number(draws.evidence, 1) if draws.evidence < 1e6 else "over a million"
        line = f"The evidence of a fault peaked at {peak}; the alarm is at {draws.alarm_at:g}."
        yield Text(line, "note")
    else:
        yield Text("The draw check does not apply: this design has drawn no allocation.")
    if drift.p is None:
        yield Text("There are too few differing outcomes to check for drift.")
        return
    like = [*drift.earlier_rates, *drift.later_rates]
    rates = zip(report.arms, drift.earlier_rates, drift.later_rates, strict=True)
    cells = [(arm, *(measured(x, measure, like) for x in halves)) for arm, *halves in rates]
    yield Table(f"Drift in the {_DRIFTING[measure]}", ("Arm", "Earlier half", "Later half"), cells)
    yield Text(
        f"A test for a trend within arms, on {count(drift.responses, 'response')}, gives "
        f"z = {number(drift.z, 2)} and p {'' if drift.p < 0.0001 else '= '}{p_value(drift.p)}.",
        "note",
    )
