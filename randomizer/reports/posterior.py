"""The posteriors, and their path over the looks."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.posterior import PosteriorReport
from randomizer.reports.document import Block, Figure, Table, Text, table_of
from randomizer.reports.formats import ABSENT, chance, measured, probability
from randomizer.reports.listings import CHANCE_OF, THRESHOLDS
from randomizer.reports.plots import Panel, Series, panels

_AXES = {"Success": "Success rate (%)"}
_OTHERS = {
    "equivalence": "Within the margin",
    "futility": "Benefit under the margin",
    "predictive": "Predictive",
}
_OF_ALL = {"equivalence": "All within the margin", "predictive": "Predictive: any arm wins"}


def posterior_table(posterior: PosteriorReport, report: ClosedReport) -> Table:
    arms = posterior.arms

    def figure(value: float | None) -> str:
        return measured(value, posterior.measure, [arm.median for arm in arms])

    versus = "Probability of beating the other" if report.hides_control else CHANCE_OF["control"]
    columns = {
        "Arm": [arm.name for arm in arms],
        "Rate" if posterior.measure == "Success" else posterior.measure: [
            figure(arm.median) for arm in arms
        ],
        f"{100 * report.level:g}% credible interval": [
            " to ".join(map(figure, arm.interval)) if arm.interval else ABSENT for arm in arms
        ],
        versus if posterior.against == "control" else CHANCE_OF["all"]: [
            probability(arm.chance) for arm in arms
        ],
    }
    if any(arm.predictive is not None for arm in arms):
        columns["Chance of winning at the last look"] = [chance(arm.predictive) for arm in arms]
    caption = "The posterior at this cut-off. Only a formal look meets a threshold"
    if posterior.weighed is not None:
        caption += (
            ". Being best is judged only on patients who could have had every arm: "
            f"{posterior.weighed:,} of the {posterior.schedule.unit}"
        )
    return table_of(caption, columns)


def posterior_blocks(report: ClosedReport) -> Iterator[Block]:
    if not (posterior := report.posterior):
        return
    if posterior.axis:
        x = [point * (100 if posterior.measure == "Success" else 1) for point in posterior.axis]
        top = max(max(arm.density or [0]) for arm in posterior.arms)
        content = [
            Panel(arm.name, [Series("", "main", x, [y / top for y in arm.density])])
            for arm in posterior.arms
            if arm.density
        ]
        label = _AXES.get(posterior.measure, posterior.measure)
        svg = panels(
            content, label, "Relative density", y_range=(0, 1.05), as_percent=False, whole_x=False
        )
        yield Figure("Each arm's posterior at this cut-off, from every outcome that is known.", svg)
    if not posterior.looks:
        yield Text("No formal look has been taken.")
        return
    yield _looks(posterior, report.hides_control)
    yield _path(posterior)


def _looks(posterior: PosteriorReport, hides_control: bool) -> Table:
    others = [kind for kind in _OTHERS if any(look.probabilities[kind] for look in posterior.looks)]
    unit, rows = posterior.schedule.unit, list[tuple[str, ...]]()
    for look in posterior.looks:
        when = f"{look.number}. {look.day}, {look.responses:,} {unit}"
        for arm, value in look.chances.items():
            more = (probability(look.probabilities[kind].get(arm)) for kind in others)
            rows.append(
                (when, arm, probability(value), *more, THRESHOLDS.get(look.met.get(arm, ""), ""))
            )
            when = ""
        rows += [(when, "too few values", *[""] * (len(others) + 2))] if when else []
    either = hides_control and posterior.against == "control"
    header: tuple[str, ...] = (
        "Look",
        "If the experimental arm is" if either else "Arm",
        CHANCE_OF[posterior.against],
    )
    labels = _OTHERS | (_OF_ALL if posterior.against == "all" else {})
    header += (*(labels[kind] for kind in others), "Threshold met")
    return Table("The formal looks", header, rows, 2)


def _path(posterior: PosteriorReport) -> Figure:
    at, lines = list(posterior.planned), []
    for kind, style, unset in (("superiority", "dashed", 1), ("inferiority", "dotted", 0)):
        edge = [None if x[kind] == unset else x[kind] for x in posterior.planned.values()]
        lines.append(Series(kind.capitalize(), style, at, edge))
    content = []
    for arm in (arm.name for arm in posterior.arms):
        if looks := [look for look in posterior.looks if arm in look.chances]:
            x, y = [look.responses for look in looks], [look.chances[arm] for look in looks]
            own = [Series("", "faint", x, y), Series("At a look", "points", x, y)]
            content.append(Panel(arm, [*lines, *own]))
    what = CHANCE_OF[posterior.against]
    caption = f"{what}, at each look. The scale is stretched near 0 and 1."
    unit = posterior.schedule.unit.capitalize()
    return Figure(caption, panels(content or [Panel("", lines)], unit, "Probability", odds=True))
