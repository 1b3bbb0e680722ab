"""Outcomes, comparisons and stopping boundaries."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.stopping import Guideline
from randomizer.reports.document import Block, Figure, Table, Text
from randomizer.reports.formats import ABSENT, count, interval, number, p_value, percent

_SPENDING = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"}


def efficacy_blocks(report: ClosedReport) -> Iterator[Block]:
    header = (
        "Arm",
        *report.outcomes[0].counts,
        "Success rate",
        f"{100 * report.level:g}% interval",
    )
    rows = [
        (
            arm.name,
            *(f"{n:,}" for n in arm.counts.values()),
            percent(arm.rate),
            interval(arm.interval),
        )
        for arm in report.outcomes
    ]
    yield Table("Outcomes", header, rows)
    yield from analysis_blocks(report.analysis)
    if report.guideline:
        yield from _guideline(report.guideline, report)


def analysis_blocks(analysis: Analysis) -> Iterator[Block]:
    header = ("Arm", "Difference", "z", "Test", "p, one-sided", "p, two-sided", "p, adjusted")
    rows = []
    for c in analysis.comparisons:
        by_z = (c.p_one_sided, c.p_two_sided, c.p_adjusted)
        rows.append((c.arm, percent(c.difference), number(c.z, 2), "z", *map(p_value, by_z)))
        one, two = c.rerandomization_p_one_sided, c.rerandomization_p_two_sided
        by_rerun = map(p_value, (one, two, c.rerandomization_p_adjusted))
        rows.append(("", "", "", "re-randomized", *by_rerun))
    yield Table(f"Each arm against {analysis.control}", header, rows)
    lines = [
        "One-sided is for the arm being better. Adjusted p-values are two-sided and allow for "
        "the number of comparisons, but not for repeated looks."
    ]
    if analysis.stratified:
        lines.append("The tests are stratified.")
    if analysis.exact or analysis.runs:
        how = "is exact" if analysis.exact else f"has {count(analysis.runs, 'run')}"
        what = "the count of successes" if analysis.statistic == "successes" else "z"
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
    header = ("Look", "Responses", "Information", "Boundary", *(f"z, {arm}" for arm in arms))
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
