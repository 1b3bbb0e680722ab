"""The first page's answer on stopping: benefit at any formal look, and harm then or now."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.signals import HARM_Z, far_at_cut_off, far_at_look
from randomizer.monitoring.stopping import Look
from randomizer.reports.document import Verdict
from randomizer.reports.formats import count, percent

_QUESTION = "Has a stopping guideline been reached?"


def _looks(report: ClosedReport) -> Iterator[tuple[str, Look]]:
    for number, look in enumerate(report.guideline.looks if report.guideline else (), 1):
        yield f"At look {number}, on {(look.at or '')[:10]},", look


def _far(report: ClosedReport, side: int) -> Iterator[tuple[str, str]]:
    """When, and which arms: the first look at which each was that far, and the cut-off."""
    seen: set[str] = set()
    for when, look in _looks(report):
        if arms := [arm for arm in far_at_look(look, side) if arm not in seen]:
            seen.update(arms)
            yield when, ", ".join(arms)
    if arms := far_at_cut_off(report.analysis, side):
        yield "At this cut-off,", ", ".join(arms)


def _benefit(report: ClosedReport) -> Iterator[str]:
    seen: set[str] = set()
    for when, look in _looks(report):
        if arms := [arm for arm in look.crossed if arm not in seen]:
            seen.update(arms)
            over = f"the boundary for benefit over {report.analysis.control}"
            yield f"{when} {over} was crossed by {', '.join(arms)}."


def _standing(report: ClosedReport) -> tuple[str, str, str]:
    """The answer, its tone and its detail, when no boundary for benefit has been crossed."""
    if (guideline := report.guideline) is None:
        return "The protocol has none", "neutral", "It sets no boundaries."
    now = f"The trial now has {percent(guideline.information, 0)} of its planned information."
    if not guideline.looks:
        return "No formal look has been taken", "neutral", now
    last, looks = guideline.looks[-1], count(len(guideline.looks), "formal look")
    detail = (
        f"No boundary for benefit was crossed in {looks}; the last was on {(last.at or '')[:10]}, "
        f"at {percent(last.information, 0)} of the information. {now}"
    )
    return "No", "good", detail


def stopping_verdict(report: ClosedReport) -> Verdict:
    control, (answer, tone, detail) = report.analysis.control, _standing(report)
    how_far = f"(a z of {HARM_Z:g} or more, or as much as a look's boundary)"
    if report.hides_control:
        leads = [f"{when} {arm} was far ahead." for when, arm in _far(report, 1)]
        leads += [f"{when} {control} was far ahead." for when, _ in _far(report, -1)]
        if leads:
            meaning = (
                f"If the control was ever that far ahead {how_far}, consider harm. The "
                "experimental arm reaches the guideline only by crossing a boundary at a look."
            )
            return Verdict(
                _QUESTION, "Open the code sheet to see.", "bad", " ".join([*leads, meaning])
            )
    if benefit := " ".join(_benefit(report)):
        answer, tone, detail = "Yes", "bad", benefit
    if harm := [f"{when} far worse than {control}: {arms}." for when, arms in _far(report, -1)]:
        answer += ", and consider harm" if benefit else ", but consider harm"
        tone, detail = "bad", " ".join([*harm, f"That is a signal of harm {how_far}.", detail])
    return Verdict(_QUESTION, f"{answer}.", tone, detail)
