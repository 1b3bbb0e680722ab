"""Outcomes, comparisons and stopping boundaries."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.comparisons import Analysis, Comparison
from randomizer.monitoring.stopping import Guideline
from randomizer.protocol import Protocol
from randomizer.reports.document import Block, Figure, Table, Text
from randomizer.reports.formats import (
    ABSENT,
    count,
    decimals,
    interval,
    number,
    p_value,
    percent,
    span,
)
from randomizer.reports.outcomes import outcome_blocks

_SPENDING = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"}
_WORDS = {
    "rate": ("Difference", "z", "z"),
    "mean": ("Difference", "t", "Welch"),
    "hazard": ("Hazard ratio", "z", "log-rank"),
}


def efficacy_blocks(report: ClosedReport, protocol: Protocol) -> Iterator[Block]:
    for result in report.endpoints:
        if protocol.endpoints:
            role = "Primary endpoint" if result.primary else "Secondary endpoint"
            yield Text(f"{role}: {result.label}", "heading")
            yield Text(result.good)
        yield from outcome_blocks(result, protocol.by_name[result.name])
        yield from _comparisons(result.analysis)
        if result.primary and report.guideline:
            yield from _guideline(report.guideline, report)
        if not result.primary:
            yield Text("No p-value here allows for there being several endpoints.", "note")


def analysis_blocks(analysis: Analysis) -> Iterator[Block]:
    if analysis.misdirection:
        yield Text(analysis.misdirection, "warning")
    yield Text(f"{analysis.label}. {analysis.good}" if analysis.label else analysis.good)
    yield from _comparisons(analysis)


def _estimate(c: Comparison, analysis: Analysis) -> tuple[str, str]:
    if analysis.scale == "rate":
        return percent(c.difference), interval(c.difference_interval)
    if analysis.scale == "hazard":
        return number(c.hazard_ratio, 3), span(c.hazard_ratio_interval, 3)
    widths = (x.difference_interval for x in analysis.comparisons)
    margins = [(high - low) / 2 for low, high in filter(None, widths)]
    digits = decimals(*margins) if margins else decimals(c.difference)
    return number(c.difference, digits), span(c.difference_interval, digits)


def _comparisons(analysis: Analysis) -> Iterator[Block]:
    estimate, statistic, test = _WORDS[analysis.scale]
    header = ("Arm", estimate, f"{100 * analysis.level:g}% interval", statistic, "Test")
    rows = []
    for c in analysis.comparisons:
        by_z = map(p_value, (c.p_one_sided, c.p_two_sided, c.p_adjusted))
        rows.append((c.arm, *_estimate(c, analysis), number(c.z, 2), test, *by_z))
        one, two = c.rerandomization_p_one_sided, c.rerandomization_p_two_sided
        by_rerun = map(p_value, (one, two, c.rerandomization_p_adjusted))
        rows.append(("", "", "", "", "re-randomized", *by_rerun))
    p_values = ("p, one-sided", "p, two-sided", "p, adjusted")
    yield Table(f"Each arm against {analysis.control}", (*header, *p_values), rows)
    lines = [
        "One-sided is for the arm being better. Adjusted p-values are two-sided and allow for "
        "the number of comparisons, but not for repeated looks."
    ]
    if analysis.scale == "hazard":
        lines.append(
            f"A hazard ratio below 1 means that the event comes later than on {analysis.control}. "
            "A positive z favours the arm."
        )
    elif analysis.scale == "mean":
        lines.append(
            f"A difference is the arm's mean less that on {analysis.control}. A positive t favours "
            "the arm."
        )
    if analysis.stratified:
        lines.append("The tests are stratified.")
    if analysis.exact or analysis.runs:
        how = "is exact" if analysis.exact else f"has {count(analysis.runs, 'run')}"
        what = "the count of successes" if analysis.statistic == "successes" else statistic
        lines.append(f"The re-randomization test {how}, and its statistic is {what}.")
    yield Text(" ".join([*lines, *analysis.notes]), "note")


def _guideline(guideline: Guideline, report: ClosedReport) -> Iterator[Block]:
    from randomizer.reports.plots import Panel, Series, panels

    arms, looks = [c.arm for c in report.analysis.comparisons], guideline.looks + guideline.planned
    rows = [
        (
            look.at[:10] if look.at else "planned",
            f"{look.responses:,}",
            percent(look.information, 0),
            number(look.boundary),
            *(
                number(look.z.get(arm))
                + (" crossed" if arm in look.crossed and not report.hides_control else "")
                for arm in arms
            ),
        )
        for look in looks
    ]
    header = (
        "Look",
        guideline.unit.capitalize(),
        "Information",
        "Boundary",
        *(f"z, {arm}" for arm in arms),
    )
    yield Table(f"Stopping boundaries for benefit ({_SPENDING[guideline.spending]})", header, rows)
    hold = percent(guideline.level_to_hold, 2)
    yield Text(
        f"The nominal one-sided level is {percent(guideline.nominal_level, 2)}, split among the "
        f"comparisons. Adaptation makes boundaries approximate: simulated with equal arms and "
        f"{count(guideline.simulated_patients, 'patient')}, the level is "
        f"{percent(guideline.simulated_level, 2)} (standard error "
        f"{percent(guideline.simulated_level_error, 2)})."
        + ("" if hold == ABSENT else f" A nominal {hold} would hold the intended level."),
        "note",
    )
    if not guideline.looks:
        return
    x, edge = [100 * look.information for look in looks], [look.boundary for look in looks]
    mirror = [z and -z for z in edge] if report.hides_control else None
    content = [
        Panel(
            arm,
            [
                Series("Boundary", "dashed", x, edge, mirror),
                Series("z at a formal look", "points", x, [look.z.get(arm) for look in looks]),
            ],
        )
        for arm in arms
    ]
    svg = panels(content, "Information (%)", "z", y_range=None, as_percent=False)
    yield Figure(f"Each arm against {report.analysis.control}, at the formal looks.", svg)
