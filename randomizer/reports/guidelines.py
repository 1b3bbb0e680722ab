"""The guidelines in full: harm, the boundaries, what has changed, and the board's decisions."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.looks import Look
from randomizer.monitoring.since import ArmThen, Since
from randomizer.monitoring.stopping import Guideline
from randomizer.reports import effects
from randomizer.reports.document import Block, Figure, Table, Text, table_of
from randomizer.reports.formats import count, measured, number, percent
from randomizer.reports.levels import level_advice
from randomizer.reports.plots import Panel, Series, panels
from randomizer.reports.stopping import harm_on
from randomizer.reports.synopsis import SPENDING


def guideline_blocks(report: ClosedReport, measure: str) -> Iterator[Block]:
    yield from _harm(report)
    if guideline := report.guideline:
        yield from _boundaries(guideline, report)
        yield from _at_looks(guideline, report)
    if report.since:
        yield _since(report.since, measure)
    if report.board_decisions:
        rows = [
            (x.day, x.actor, x.decision, *([] if x.reason is None else [x.reason]))
            for x in report.board_decisions
        ]
        header = ("Day", "Recorded by", "Decision", "Reason")[: len(rows[0])]
        yield Table("Decisions of the board", header, rows, text_columns=4)


def _harm(report: ClosedReport) -> Iterator[Block]:
    arms = [comparison.arm for comparison in report.analysis.comparisons]
    rows = [
        (
            harm_on(test),
            number(test.threshold, 2),
            *(number(test.z.get(arm), 2) for arm in arms),
        )
        for test in report.harm_tests
        if test.z
    ]
    if rows:
        header = ("On", "Guideline", *(f"z, {arm}" for arm in arms))
        yield Table(f"Harm at this cut-off, against {report.analysis.control}", header, rows)
        if report.hides_control:
            yield Text("If the other group is the experimental arm, reverse each sign.", "note")


def _boundaries(guideline: Guideline, report: ClosedReport) -> Iterator[Block]:
    looks, margin = guideline.looks + guideline.planned, report.analysis.margin
    columns = {
        "Look": [look.day or "planned" for look in looks],
        guideline.unit.capitalize(): [f"{look.responses:,}" for look in looks],
        "Information": [percent(look.information, 0) for look in looks],
        "Boundary": [number(look.boundary) for look in looks],
    }
    if guideline.futility:
        columns["Futility"] = [number(look.futility_boundary) for look in looks]
    for arm in looks[0].own_boundaries:
        columns[f"Boundary, {arm}"] = [number(look.boundaries_of(arm)[0]) for look in looks]
        if guideline.futility:
            columns[f"Futility, {arm}"] = [number(look.boundaries_of(arm)[1]) for look in looks]
    caption = f"Stopping boundaries ({SPENDING[guideline.spending]})"
    yield table_of(caption, columns)
    lines = [
        f"The nominal one-sided level is {percent(guideline.nominal_level, 2)}, split among the "
        "comparisons. Boundaries are approximate: simulated with arms that do not differ, no drift "
        f"and {count(guideline.simulated_patients, 'patient')}, the level for benefit is "
        f"{_level(guideline.simulated_level, guideline.simulated_level_error)}."
    ]
    lines += level_advice(
        guideline.nominal_level,
        guideline.simulated_level,
        guideline.simulated_level_error,
        guideline.level_to_hold,
        arms_join=bool(looks[0].own_boundaries),
    )
    if guideline.margin_level is not None:
        level = _level(guideline.margin_level, guideline.margin_level_error)
        lines.append(f"With each arm at the margin, the level for non-inferiority is {level}.")
    if looks[0].own_boundaries:
        lines.append("An added arm spends its own level, by the information since it joined.")
    if report.model_updates is not None:
        lines.append("That simulation has equal probabilities in place of the trial's own model.")
    if margin:
        lines.append("Non-inferiority and futility go by the z against the margin.")
    if guideline.futility:
        lines.append("Going on past a boundary for futility does not raise the level.")
    yield Text(" ".join(lines), "note")


def _level(level: float, error: float | None) -> str:
    return f"{percent(level, 2)} (standard error {percent(error, 2)})"


def _finding(look: Look, arm: str) -> str:
    if arm in look.crossed:
        return "benefit"
    return (
        "non-inferiority" if arm in look.aim_crossed else "futility" if arm in look.futile else ""
    )


def _at_looks(guideline: Guideline, report: ClosedReport) -> Iterator[Block]:
    if not guideline.looks:
        return
    analysis, hidden = report.analysis, report.hides_control
    by_arm = {analysis.control: guideline.reversed_looks} if hidden else {}
    by_arm |= {comparison.arm: guideline.looks for comparison in analysis.comparisons}
    header = ["Look", "Arm", effects.estimate_name(analysis), "Interval, allowing for looks", "z"]
    header += ["z against the margin"] if analysis.margin else []
    rows = []
    for place, at_once in enumerate(zip(*by_arm.values(), strict=True), 1):
        for line, (arm, look) in enumerate(zip(by_arm, at_once, strict=True)):
            row = ["" if line else f"{place}. {look.day}", arm]
            row += [*effects.result_cells(look.results.get(arm), analysis), number(look.z.get(arm))]
            row += [number(look.aim_z.get(arm))] if analysis.margin else []
            rows.append([*row, _finding(look, arm)])
    each = f"Each arm against {analysis.control}"
    each = "Each group as if it were the experimental arm" if hidden else each
    yield Table(f"{each}, at the formal looks", [*header, "Crossed for"], rows, 2)
    level = percent(1 - 2 * guideline.nominal_level, 1).replace(".0%", "%")
    yield Text(
        f"These intervals are made to hold together {level} of the time, over every look and arm.",
        "note",
    )
    yield _plot(guideline, by_arm, report)


def _plot(
    guideline: Guideline, by_arm: dict[str, tuple[Look, ...]], report: ClosedReport
) -> Figure:
    margin, harm = report.analysis.margin, report.harm_tests[0].threshold

    def lines(arm: str) -> Iterator[Series]:
        looks = by_arm[arm] + guideline.planned
        x = [100 * look.information for look in looks]
        edge, lows = zip(*(look.boundaries_of(arm) for look in looks), strict=True)
        yield Series("Boundary", "dashed", x, edge)
        if guideline.futility:
            # At the last look the two boundaries meet.
            yield Series("Futility", "dotted", x, [*lows[:-1], edge[-1]])
        if not margin:
            yield Series("Harm", "dashdot", x, [harm] * len(x))
        yield Series("At a look", "points", x, [look.aim_z.get(arm) for look in looks])

    content = [Panel(arm, list(lines(arm))) for arm in by_arm]
    what = "z against the margin" if margin else "z"
    svg = panels(content, "Information (%)", what, y_range=None, as_percent=False)
    as_if = ", if it is the experimental one" * report.hides_control
    return Figure(f"Each arm's {what} at the formal looks{as_if}.", svg)


def _since(since: Since, measure: str) -> Table:
    like = [arm.figure for arm in (*since.before.arms, *since.now.arms)]
    is_time = measure == "Median days"

    def cells(arm: ArmThen) -> tuple[str, ...]:
        figure = number(arm.figure, 0) if is_time else measured(arm.figure, measure, like)
        return f"{arm.patients:,}", f"{arm.responses:,}", figure, number(arm.z, 2)

    rows = [
        (
            then.name,
            *(f"{a} → {b}" if a != b else a for a, b in zip(cells(then), cells(now), strict=True)),
        )
        for then, now in zip(since.before.arms, since.now.arms, strict=True)
    ]
    header = ("Arm", "Patients", "Analysed", "Events" if is_time else measure, "z")
    return Table(f"From {since.before.when}, on {since.before.day}, to this cut-off", header, rows)
