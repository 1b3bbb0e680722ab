"""The open report, whose numbered tables the closed report repeats by arm."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from itertools import starmap

from randomizer.monitoring.pooled import Group, OpenReport
from randomizer.monitoring.safety import SafetySource
from randomizer.protocol import Protocol
from randomizer.reports.document import Block, Document, Figure, Section, Table, Text
from randomizer.reports.formats import ABSENT, moment, number, percent
from randomizer.reports.plots import Panel, Series, panels
from randomizer.reports.summary import audit_verdict, direction_blocks, progress
from randomizer.reports.synopsis import design_facts


def dateline(report: OpenReport) -> str:
    return f"Data cut-off {moment(report.cutoff)}. Receipt {report.receipt}."


def open_document(report: OpenReport, protocol: Protocol) -> Document:
    why = Text(
        "This report is pooled. In an adaptive trial the number of patients on each arm shows "
        "which is doing better, so nothing here is given by arm.",
        "note",
    )
    sections = [
        Section(
            "Summary", [progress(report), *direction_blocks(report), audit_verdict(report), why]
        ),
        Section("Protocol", [Table("", (), design_facts(protocol, by_arm=False), text_columns=2)]),
        Section("Conduct", list(conduct_blocks(report, [report.pooled]))),
    ]
    return Document(report.trial, "Open session", dateline(report), sections)


def conduct_blocks(report: OpenReport, groups: Sequence[Group]) -> Iterator[Block]:
    header = ("", *(group.name for group in groups))

    def row(label: str, cell: Callable[[Group], str]) -> tuple[str, ...]:
        return (label, *map(cell, groups))

    def level_rows(factor: str, prefix: str) -> list[tuple[str, ...]]:
        return [
            (prefix + level, *(_of(g.factors[factor][level], g.patients) for g in groups))
            for level in report.pooled.factors[factor]
        ]

    flow = [
        row("Randomized", lambda g: f"{g.patients:,}"),
    ]
    for name, endpoint in report.pooled.endpoints.items():
        what = f"{endpoint.label}:" if len(report.pooled.endpoints) > 1 else "Outcome"
        for word, key in (("known", "responses"), ("pending", "pending"), ("missing", "missing")):
            counts = ((getattr(g.endpoints[name], key), g.patients) for g in groups)
            flow.append((f"{what} {word}", *starmap(_of, counts)))
    yield Table("Table 1. Participant flow", header, flow)
    if len(report.enrolment) > 1:
        yield _enrolment(report)
    factors = report.pooled.factors
    sites = (
        level_rows("site", "")
        if "site" in factors
        else [row("All sites", lambda g: f"{g.patients:,}")]
    )
    yield Table("Table 2. Enrolment by site", header, sites)
    baseline = [
        r for factor in factors if factor != "site" for r in level_rows(factor, f"{factor}: ")
    ]
    yield Table(
        "Table 3. Baseline factors", header, baseline or [row("None recorded", lambda g: ABSENT)]
    )
    deviations = [
        (what, *(number(group.deviations.get(what), 0) for group in groups))
        for what in report.pooled.deviations
    ]
    yield Table("Table 4. Deviations and corrections, in patients", header, deviations)
    delays = [
        row("Median time to an outcome", lambda g: number(g.median_delay_days, 1)),
        row("Longest time to an outcome", lambda g: number(g.longest_delay_days, 0)),
        row("Longest wait still pending", lambda g: number(g.longest_pending_days, 0)),
    ]
    which = "primary outcomes" if len(report.pooled.endpoints) > 1 else "outcomes"
    yield Table(f"Table 5. Delay of {which}, in days", header, delays)
    if report.adverse_event_listing:
        yield from _adverse_events(report.adverse_event_listing, groups)
    if report.changes:
        rows = [
            (moment(c.at), c.actor, c.what + (f": {c.reason}" if c.reason else ""))
            for c in report.changes
        ]
        yield Table("Changes, formal looks and unblindings", ("When", "Who", "What"), rows, 3)


def _adverse_events(source: SafetySource, groups: Sequence[Group]) -> Iterator[Block]:
    rows = [
        (
            cells[0].what,
            *(
                f"{_of(c.patients, g.patients)}; {c.events:,}"
                for c, g in zip(cells, groups, strict=True)
            ),
        )
        for cells in zip(*(group.adverse_events or () for group in groups), strict=True)
    ]
    header = ("", *(group.name for group in groups))
    yield Table("Table 6. Adverse events: patients (share); events", header, rows)
    yield Text(
        f"From {source.file}, SHA-256 {source.sha256}. Shares are of those randomized.", "note"
    )
    for events, why in (
        (source.not_randomized, "left out, being of patients not randomized by the cut-off"),
        (source.after_cutoff, "left out, being dated after the cut-off"),
        (source.seriousness_unknown, "not marked as serious or not"),
        (source.grade_unknown, "with no grade"),
    ):
        if events:
            yield Text(f"Events {why}: {events:,}.", "warning")


def _of(part: int, whole: int) -> str:
    return f"{part:,} ({percent(part / whole, 0)})" if whole else "0"


def _enrolment(report: OpenReport) -> Figure:
    first, *_ = dates = [dt.date.fromisoformat(day) for day in report.enrolment]
    days = [(date - first).days for date in dates]
    series = [Series("Enrolled", "main", days, list(report.enrolment.values()))]
    if report.planned_per_day:
        end = min(days[-1], report.max_patients / report.planned_per_day)
        series.append(Series("Planned", "dashed", [0, end], [0, end * report.planned_per_day]))
    svg = panels(
        [Panel("", series)], f"Days since {first}", "Patients", y_range=None, as_percent=False
    )
    return Figure("Enrolment" + (" against the plan." if report.planned_per_day else "."), svg)
