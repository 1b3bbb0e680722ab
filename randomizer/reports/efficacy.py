"""Outcomes, the comparisons of arms, and how far those depend on unknown outcomes."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.effects import Result
from randomizer.monitoring.sensitivity import Assumption
from randomizer.protocol import Protocol
from randomizer.reports import effects
from randomizer.reports.document import Block, Figure, Table, Text
from randomizer.reports.formats import count, number, p_value, probability
from randomizer.reports.outcomes import outcome_blocks
from randomizer.reports.synopsis import TESTS, margin_words

_EXTREMES = {
    "rate": "a failure on the arm and a success on {}",
    "mean": "the worst value seen on the arm and the best on {}",
    "hazard": "the worst time seen on the arm and the best on {}",
}


def efficacy_blocks(report: ClosedReport, protocol: Protocol) -> Iterator[Block]:
    for result in report.endpoints:
        analysis = result.analysis
        if protocol.endpoints:
            role = "Primary endpoint" if result.primary else "Secondary endpoint"
            yield Text(f"{role}: {result.label}", "heading")
            yield Text(result.good)
        if not any(arm.responses for arm in result.arms):
            yield Text("No outcome is known yet.")
            continue
        yield from outcome_blocks(result, protocol.by_name[result.name])
        yield from _comparisons(analysis)
        if protocol.decisions or protocol.design.rule == "thompson":
            yield from _chance_best(analysis)
        if any(analysis.result(one).estimate is not None for one in analysis.comparisons):
            caption = f"Each effect with its {effects.interval_name(analysis)}."
            yield Figure(caption, effects.forest_svg(analysis, report.hides_control))
        if result.primary:
            yield from _sensitivity(report)
        else:
            yield Text("No p-value here allows for there being several endpoints.", "note")


def analysis_blocks(analysis: Analysis) -> Iterator[Block]:
    if analysis.misdirection:
        yield Text(analysis.misdirection, "warning")
    yield Text(f"{analysis.label}. {analysis.good}" if analysis.label else analysis.good)
    yield from _comparisons(analysis)
    yield from _chance_best(analysis)


def _chance_best(analysis: Analysis) -> Iterator[Block]:
    if chances := analysis.probability_best:
        pairs = zip(analysis.arms, chances, strict=True)
        each = (f"{arm} {probability(x)}" for arm, x in pairs if arm not in analysis.dropped_arms)
        yield Text(f"Posterior probability of being the best open arm: {'; '.join(each)}.")


def _header(analysis: Analysis) -> tuple[str, ...]:
    names = (effects.estimate_name, effects.interval_name, effects.statistic_name)
    return tuple(name(analysis) for name in names)


def _cells(result: Result, analysis: Analysis) -> tuple[str, ...]:
    return (*effects.result_cells(result, analysis), number(result.z, 2))


def _comparisons(analysis: Analysis) -> Iterator[Block]:
    rows: list[tuple[str, ...]] = []
    for c in analysis.comparisons:
        tests = [("pooled", c.pooled), ("by period", c.by_period)]
        (name, own), (other_name, other) = tests[::-1] if analysis.test == "periods" else tests
        by_test = map(p_value, (c.p_one_sided, c.p_two_sided, c.p_adjusted))
        rows.append((c.arm, name, *_cells(own, analysis), *by_test))
        rows.append(("", other_name, *_cells(other, analysis), "", p_value(other.p_two_sided), ""))
        if c.rerandomization_p_one_sided is not None:
            one, two = c.rerandomization_p_one_sided, c.rerandomization_p_two_sided
            by_rerun = map(p_value, (one, two, c.rerandomization_p_adjusted))
            rows.append(("", "re-randomized", "", "", "", *by_rerun))
    header = ("Arm", "Test", *_header(analysis), "p, one-sided", "p, two-sided", "p, adjusted")
    yield Table(f"Each arm against {analysis.control}", header, rows, text_columns=2)
    yield Text(" ".join([*_how_to_read(analysis), *analysis.notes]), "note")
    others = [
        (c.arm if place == 0 else "", effects.NAMES[key], *effects.effect_cells(effect))
        for c in analysis.comparisons
        if any(c.effects.values())
        for place, (key, effect) in enumerate(c.effects.items())
    ]
    if others:
        header = ("Arm", "Effect", "Estimate", effects.interval_name(analysis))
        yield Table(f"Other effects against {analysis.control}", header, others, text_columns=2)
    if analysis.margin:
        rows = [
            (x.arm, x.against, number(x.z, 2), p_value(x.p_one_sided), "yes" if x.shown else "no")
            for x in analysis.non_inferiority
        ]
        header = ("Arm", "Against", "z", "p, one-sided", "Shown, if this were the only analysis")
        caption = f"Non-inferiority, with {margin_words(analysis.margin, analysis.scale)}"
        yield Table(caption, header, rows, text_columns=2)


def _how_to_read(analysis: Analysis) -> Iterator[str]:
    statistic = effects.statistic_name(analysis)
    yield f"The protocol's test is the {TESTS[analysis.test]}, in each arm's first row."
    if analysis.scale == "hazard":
        yield (
            "Both are log-rank tests. A hazard ratio below 1 means that the event comes later than "
            f"on {analysis.control}."
        )
    elif analysis.scale == "mean":
        yield f"Both are Welch's. A difference is the arm's mean less that on {analysis.control}."
    else:
        yield f"A difference is the arm's rate less that on {analysis.control}."
    yield (
        f"A positive {statistic} favours the arm, and one-sided is for the arm being better. "
        "Adjusted p-values are two-sided and allow for the number of comparisons, but not for "
        "repeated looks."
    )
    if analysis.stratified:
        yield "The tests are stratified."
    if analysis.exact or analysis.runs:
        how = "is exact" if analysis.exact else f"has {count(analysis.runs, 'run')}"
        what = (
            f"the protocol's {statistic}" if analysis.statistic == "z" else "the count of successes"
        )
        yield f"The re-randomization test {how}, and its statistic is {what}."


def _assumed(assumption: Assumption, arm: str) -> str:
    patients = assumption.compared[arm]
    if assumption.goes is None:
        return f"With those known early ({patients:,})"
    which = "Missing" if assumption.adds == "missing" else "Pending and missing"
    return f"{which} ({patients:,}) go {assumption.goes} the arm"


def _sensitivity(report: ClosedReport) -> Iterator[Block]:
    analysis, rows = report.analysis, list[tuple[str, ...]]()
    for c in analysis.comparisons:
        if some := [x for x in report.sensitivity if x.compared[c.arm]]:
            rows.append((c.arm, "As analysed", *_cells(analysis.result(c), analysis)))
            rows += [("", _assumed(x, c.arm), *_cells(x.results[c.arm], analysis)) for x in some]
    if not rows:
        return
    header = ("Arm", "Outcomes", *_header(analysis))
    yield Table("How far the unknown outcomes could move the result", header, rows, text_columns=2)
    worst = _EXTREMES[analysis.scale].format(analysis.control)
    yield Text(
        f"Against the arm, each unknown outcome is {worst}; for it, the reverse. These are "
        "extremes, not forecasts.",
        "note",
    )
