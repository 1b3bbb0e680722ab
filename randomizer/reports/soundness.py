"""The first page's verdicts on the trial's machinery: the draws, the allocation and the record."""

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.pooled import OpenReport
from randomizer.reports.allocation import outside
from randomizer.reports.document import Verdict
from randomizer.reports.formats import chance, count
from randomizer.reports.listings import finding_line

_NAMED = 3


def audit_verdict(report: OpenReport) -> Verdict:
    topic = "Audit:"
    if not report.audit_ok:
        findings = report.audit_findings if isinstance(report, ClosedReport) else ()
        detail = " ".join(map(finding_line, findings[:2]))
        detail += f" This report covers entries 1 to {report.entries:,}. Have the record examined."
        return Verdict(topic, "the record fails.", "ACTION", detail.strip())
    detail = f"Every entry ({report.entries:,}) was replayed, and agrees."
    if isinstance(report, ClosedReport) and "draws" not in report.audit_checks:
        detail += " The secret key was not at hand, so the draws were not checked against it."
    detail += " Keep this report's receipt: it shows later that nothing was removed."
    return Verdict(topic, "the record passes.", "OK", detail)


def randomization_verdict(report: ClosedReport) -> Verdict:
    topic, check = "Randomization:", report.draw_check
    if not check.allocations:
        why = (
            "Every allocation was made elsewhere."
            if check.left_out
            else "Nobody has been assigned."
        )
        return Verdict(topic, "there is nothing to check.", "NOTE", why)
    if check.alarm:
        detail = (
            "The arms given do not agree with the probabilities recorded. A correctly run trial "
            "raises this alarm at most once in a hundred. Ask how patients are being enrolled."
        )
        return Verdict(topic, "the draw check has raised its alarm.", "ACTION", detail)
    if not report.audit_ok:
        return Verdict(topic, "it cannot be confirmed.", "ACTION", "The record fails its audit.")
    detail = f"Over {count(check.allocations, 'draw')}, the arms agree with their probabilities."
    if far := _far_from_their_sums(report):
        detail = (
            f"Over {count(check.allocations, 'draw')}, the evidence of a fault is below the "
            f"alarm's level. The count of {_some_of(far)} is outside its usual range, which "
            "happens by chance."
        )
    if check.left_out:
        detail += (
            f" Allocations made elsewhere ({check.left_out:,}) could not be checked, and the "
            f"re-randomization test tests only the {check.allocations:,} that were drawn."
        )
    return Verdict(topic, "it is working.", "OK", detail)


def allocation_verdict(report: ClosedReport) -> Verdict:
    topic = "Allocation:"
    if report.model_updates is not None and report.draw_check.allocations:
        return _against_the_sums(report)
    if report.allocation_p is None:
        detail = "This design has not assigned anyone."
        return Verdict(topic, "there is nothing to check.", "NOTE", detail)
    often = chance(report.allocation_p)
    detail = (
        f"Given the outcomes so far, {often} of correctly run trials stray this far or further."
    )
    if elsewhere := report.draw_check.left_out:
        detail += f" This takes the allocations made elsewhere ({elsewhere:,}) as given."
    corrected, simulated = (_outside(report, band) for band in ("corrected_band", "finite_band"))
    if corrected:
        detail += f" Outside the corrected band: {_some_of(corrected)}."
    if others := [name for name in simulated if name not in corrected]:
        detail += f" Outside the simulated band: {_some_of(others)}."
    if report.allocation_alarm:
        detail += " Chance, a change in the patients over time, or a fault can each cause this."
        return Verdict(topic, "it is further out than expected.", "ACTION", detail)
    if corrected or simulated:
        detail += " That much happens by chance."
    overall = report.overall
    names = [arm.name for arm in overall.arms if arm.is_outside(overall.band_of(arm))]
    if names and len(report.strata) > 1:
        detail = f"Taking each stratum by itself: {detail[0].lower()}{detail[1:]}"
        detail += f" Outside the band of all strata together: {_some_of(names)}."
        return Verdict(topic, "no stratum stands out, but the total does.", "NOTE", detail)
    if report.allocation_weak:
        detail += (
            " But chance alone could give an arm shares more than 50 points apart here, so being "
            "inside the band says little. Rest on the draw check."
        )
        return Verdict(topic, "this check is weak.", "NOTE", detail)
    return Verdict(topic, "it is where the design would put it.", "OK", detail)


def _far_from_their_sums(report: ClosedReport) -> list[str]:
    each = zip(report.arms, report.draw_check.drawn, report.draw_check.ranges, strict=True)
    return [arm for arm, drawn, (low, high) in each if not low <= drawn <= high]


def _against_the_sums(report: ClosedReport) -> Verdict:
    """The draw check raises any alarm, since it allows for the number of arms and of reports."""
    check, far = report.draw_check, _far_from_their_sums(report)
    found = "Each arm's count is near the sum of its probabilities."
    if far:
        found = f"Outside the usual range about the sum of its probabilities: {_some_of(far)}."
        found += "" if check.alarm else " That much happens by chance."
    detail = (
        f"The probabilities came from the trial's own model, which is not checked here. {found}"
    )
    return Verdict("Allocation:", "no band applies.", "NOTE", detail)


def _outside(report: ClosedReport, band: str) -> list[str]:
    return [
        arm.name + (f" ({stratum.name})" if len(report.strata) > 1 else "")
        for stratum, arm in outside(report, band)
        if not (band == "corrected_band" and stratum.bands_differ)
    ]


def _some_of(names: list[str]) -> str:
    more = len(names) - _NAMED
    return "; ".join(names[:_NAMED]) + (f" and {more} more" if more > 0 else "")
