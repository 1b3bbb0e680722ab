"""Each arm's outcomes on an endpoint, in the tables and plots that suit its kind."""

from collections.abc import Iterator, Sequence

from randomizer.endpoints import Endpoint
from randomizer.monitoring.outcomes import EndpointReport, Outcomes
from randomizer.reports.document import Block, Figure, Table, Text
from randomizer.reports.formats import ABSENT, count, decimals, interval, number, percent, span

Row = tuple[str, ...]


def headline(result: EndpointReport) -> tuple[Row, list[Row]]:
    """The header, and for each arm the cells, of the figures that a board reads first."""
    level, arms = f"{100 * result.analysis.level:g}% interval", result.arms
    if result.analysis.scale == "rate":
        return ("Successes", "Rate", level), [
            (f"{a.successes:,} of {a.responses:,}", percent(a.rate), interval(a.interval))
            for a in arms
        ]
    if result.analysis.scale == "hazard":
        return ("Events", "Median days"), [
            (f"{a.events:,} of {a.responses:,}", _median(a)) for a in arms
        ]
    digits, mean = _digits(arms), "Mean utility" if result.kind == "category" else "Mean"
    return ("Known", mean, "SD", level), [
        (
            f"{a.responses:,}",
            number(a.mean, digits),
            number(a.sd, digits),
            span(a.mean_interval, digits),
        )
        for a in arms
    ]


def _digits(arms: Sequence[Outcomes]) -> int:
    return decimals(max(arm.sd or 0 for arm in arms) or max(abs(arm.mean or 0) for arm in arms))


def _median(arm: Outcomes) -> str:
    if (days := arm.median_days) is None:
        return "not reached" if arm.responses else ABSENT
    return number(days, 0 if days.is_integer() else max(decimals(days), 1))


def follow_up_warning(result: EndpointReport) -> Iterator[Block]:
    if result.kind == "time" and result.pending:
        yield Text(
            f"No follow-up at all is recorded for {count(result.pending, 'patient')}, who "
            "therefore cannot be counted. If events are reported sooner than uneventful follow-up, "
            "the event looks more common and earlier than it is. Bring follow-up up to date.",
            "warning",
        )


def outcome_blocks(result: EndpointReport, endpoint: Endpoint) -> Iterator[Block]:
    from randomizer.reports import outcome_plots

    arms, (header, cells) = result.arms, headline(result)
    if result.kind == "category":
        # The counts already say how many there are.
        header = (
            *arms[0].counts,
            "Success rate" if header[1] == "Rate" else header[1],
            *header[2:],
        )
        counts = [tuple(f"{n:,}" for n in arm.counts.values()) for arm in arms]
        cells = [(*own, *rest[1:]) for own, rest in zip(counts, cells, strict=True)]
    elif result.kind == "number":
        header = (*header, "Median", "Quartiles", "Range")
        spreads = [_spread(arm, _digits(arms)) for arm in arms]
        cells = [(*own, *more) for own, more in zip(cells, spreads, strict=True)]
    rows = [(arm.name, *row) for arm, row in zip(arms, cells, strict=True)]
    yield Table("Outcomes", ("Arm", *header), rows)
    yield from follow_up_warning(result)
    if not any(arm.responses for arm in arms):
        return
    if result.kind == "number":
        caption = (
            f"{result.label}: the share of each arm's patients by value. The line is the mean."
        )
        yield Figure(caption, outcome_plots.histograms(arms, result.axis, result.label))
    elif result.kind == "time":
        caption = f"{result.label}: Kaplan–Meier curves. A tick marks a censored time."
        yield Figure(caption, outcome_plots.curves(arms, result.axis, endpoint.scale.sign < 0))
    elif result.analysis.scale == "mean":
        caption = f"{result.label}: each arm's outcomes, the best on the left."
        yield Figure(caption, outcome_plots.stacked_bars(arms))


def _spread(arm: Outcomes, digits: int) -> Row:
    if not arm.quartiles:
        return (ABSENT,) * 3
    least, low, median, high, most = arm.quartiles
    digits = max(digits - 1, 0)
    return number(median, digits), span((low, high), digits), span((least, most), digits)
