"""An arm's effect against the control, in the words, digits and plots that suit the endpoint."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.effects import Effect, Result
from randomizer.reports.forest import Mark, Strip, forest
from randomizer.reports.formats import ABSENT, decimals, interval, number, percent, span

NAMES = {
    "risk_ratio": "Risk ratio of a good outcome",
    "failure_risk_ratio": "Risk ratio of a bad outcome",
    "odds_ratio": "Odds ratio of a good outcome",
    "standardised_difference": "Difference in SDs",
}


def estimate_name(analysis: Analysis) -> str:
    return "Hazard ratio" if analysis.scale == "hazard" else "Difference"


def statistic_name(analysis: Analysis) -> str:
    return "t" if analysis.scale == "mean" else "z"


def interval_name(analysis: Analysis) -> str:
    return f"{100 * analysis.level:g}% interval"


def result_cells(result: Result | None, analysis: Analysis) -> tuple[str, str]:
    """The estimate and its interval."""
    if result is None:
        return ABSENT, ABSENT
    if analysis.scale == "rate":
        return percent(result.estimate), interval(result.interval)
    if analysis.scale == "hazard":
        return number(result.estimate, 3), span(result.interval, 3)
    widths = (analysis.result(comparison).interval for comparison in analysis.comparisons)
    margins = [(high - low) / 2 for low, high in filter(None, widths)]
    digits = decimals(*margins) if margins else decimals(result.estimate)
    return number(result.estimate, digits), span(result.interval, digits)


def effect_cells(effect: Effect | None) -> tuple[str, str]:
    return (
        (ABSENT, ABSENT)
        if effect is None
        else (number(effect.estimate, 2), span(effect.interval, 2))
    )


def forest_svg(analysis: Analysis, hides_control: bool) -> str:
    """Every effect, side by side."""
    return forest([c.arm for c in analysis.comparisons], list(_strips(analysis, hides_control)))


def first_page_svg(report: ClosedReport) -> str:
    """The main effect, beside the allocation."""
    analysis, overall = report.analysis, report.overall
    effects = next(_strips(analysis, report.hides_control))
    marks = dict(zip((c.arm for c in analysis.comparisons), effects.marks, strict=True))
    shares = [Mark(arm.share, overall.band_of(arm)) for arm in overall.arms]
    strips = [
        replace(
            effects, marks=[marks.get(arm, Mark(None, None, "reference")) for arm in report.arms]
        ),
        Strip(
            f"Share of the patients{', in its band' if overall.band else ''}",
            shares,
            percent=True,
            banded=True,
        ),
    ]
    return forest(report.arms, strips)


def _strips(analysis: Analysis, hides_control: bool) -> Iterator[Strip]:
    def marks(effects: Iterable[Effect | Result | None]) -> list[Mark]:
        return [Mark(x.estimate, x.interval) if x else Mark(None, None) for x in effects]

    is_ratio, comparisons = analysis.scale == "hazard", analysis.comparisons
    margins = []
    if margin := analysis.margin:
        ends = (1 / margin, margin) if is_ratio else (-margin, margin)
        margins = list(ends) if hides_control else [ends[analysis.favour < 0]]
    yield Strip(
        f"{estimate_name(analysis)} against {analysis.control}",
        marks(map(analysis.result, comparisons)),
        null=float(is_ratio),
        favour=analysis.favour,
        percent=analysis.scale == "rate",
        margins=margins,
    )
    for key in comparisons[0].effects:
        if key != "failure_risk_ratio":
            effects = marks(comparison.effects[key] for comparison in comparisons)
            yield Strip(NAMES[key], effects, float(key.endswith("ratio")), analysis.favour)
