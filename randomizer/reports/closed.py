"""The closed report as a Document."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.protocol import Protocol
from randomizer.reports.allocation import allocation_blocks, mechanism_blocks
from randomizer.reports.conduct import conduct_blocks, dateline
from randomizer.reports.document import Block, Document, Section, Table, Text
from randomizer.reports.efficacy import efficacy_blocks
from randomizer.reports.formats import count, measured, number, p_value
from randomizer.reports.summary import summary_blocks
from randomizer.reports.synopsis import design_facts

PLOTTED = ("Allocation", "Probabilities and urn")
_DRIFTING = {
    "Success": "success rates",
    "Mean": "means",
    "Mean utility": "mean utilities",
    "Median days": "median days, by an exponential model",
}
_TESTS = {
    "rate": "Rates: the z-test pools each arm with the reference. A rate's interval is Wilson's, "
    "and a difference's is Mantel and Haenszel's, with Sato's variance.",
    "mean": "Means: Welch's test and interval, in which each arm keeps its own variance. At a "
    "formal look, z is the normal value with the same p as Welch's t.",
    "hazard": "Times: the log-rank test and Cox's hazard ratio, for each pair of arms alone.",
}
_METHODS = (
    "Corrected band: the expansion behind the limit theorem of Bai and Hu (2005), stopped at this "
    "trial's size. It follows the design from its real start with the outcomes estimated so "
    "far, with each response arriving when it did, and allows for those rates coming from the same "
    "data. The planned band is the same at the protocol's rates, or for a rule with no corrected "
    "band the limit law's; leaving it suggests that the rates differ from the plan.",
    "Simulated band: the design is run 1,500 to 2,000 times at the estimated rates, with this "
    "trial's own order of patients, delays and missing outcomes. Each run is then adjusted to this "
    "trial's estimates. The verdict takes the arm and stratum that is furthest out among these "
    "runs, and says no if at most 4% of them have one as far.",
    "Limit: the share that an arm would get in the long run at the estimated rates. The limit band "
    "is the theorem's own, which a trial of ordinary size can be far from.",
    "Draw check: a running measure of the evidence that some arm comes up more or less often than "
    "its recorded probabilities say. It assumes nothing about the success rates.",
    "Comparisons: each arm is compared with the reference within strata. The "
    "re-randomization test keeps every patient's outcome and the order of events, and runs the "
    "design again, so a drift in the patients cannot bias it. Adjustment is by Holm's method. "
    "Intervals do not allow for the adaptation.",
    "Boundaries: Lan–DeMets, with the share of the planned responses, or events, as the "
    "information. Only a formal look spends error; printing this report spends none.",
)


def closed_document(report: ClosedReport, protocol: Protocol) -> Document:
    facts = design_facts(protocol, by_arm=not report.coded)
    if report.coded:
        facts = [fact for fact in facts if fact[0] not in ("Arms", "Control")]
    tests = dict.fromkeys(_TESTS[result.analysis.scale] for result in report.endpoints)
    methods = [
        Text(text, "note") for text in (*_METHODS, *tests, f"Made by randomizer {report.version}.")
    ]
    sections = [
        Section("Summary", list(summary_blocks(report))),
        Section("Allocation", list(allocation_blocks(report)), new_page=True),
        Section("Efficacy", list(efficacy_blocks(report, protocol))),
        Section("Checks", list(_checks(report, protocol.primary.measure))),
        Section("Conduct", list(conduct_blocks(report, [*report.by_arm, report.pooled]))),
        Section("Probabilities and urn", list(mechanism_blocks(report))),
        Section("Protocol", [Table("", (), facts, text_columns=2)]),
        Section("Methods", methods),
    ]
    banner = f"Closed session: confidential, {'arms coded' if report.coded else 'unblinded'}"
    return Document(report.trial, banner, dateline(report), [s for s in sections if s.blocks])


def _checks(report: ClosedReport, measure: str) -> Iterator[Block]:
    draws, drift = report.draw_check, report.drift_check
    if draws.allocations:
        columns = zip(report.arms, draws.drawn, draws.expected, strict=True)
        rows = [(arm, f"{drawn:,}", number(expected, 1)) for arm, drawn, expected in columns]
        yield Table("Draw check", ("Arm", "Times drawn", "Sum of its probabilities"), rows)
        peak = number(draws.evidence, 1) if draws.evidence < 1e6 else "over a million"
        line = (
            f"The evidence of a fault has been at most {peak}; the alarm is at {draws.alarm_at:g}."
        )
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
