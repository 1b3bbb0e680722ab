"""The closed report's first page: the board's questions, answered in plain words."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.pooled import OpenReport
from randomizer.reports.document import Block, Table, Text, Verdict
from randomizer.reports.formats import count, percent
from randomizer.reports.listings import finding_line
from randomizer.reports.outcomes import follow_up_warning, headline
from randomizer.reports.stopping import stopping_verdict


def progress(report: OpenReport) -> Text:
    pooled = report.pooled
    known = "Primary outcomes known" if len(report.directions) > 1 else "Outcomes known"
    return Text(
        f"The trial is {report.status}, with {report.patients:,} of a planned "
        f"{count(report.max_patients, 'patient')}. {known}: {pooled.responses:,}; "
        f"pending: {pooled.pending:,}; missing: {pooled.missing:,}."
    )


def direction_blocks(report: OpenReport) -> Iterator[Block]:
    if report.misdirection:
        yield Text(report.misdirection, "warning")
    yield from map(Text, report.directions)


def audit_verdict(report: OpenReport) -> Verdict:
    question = "Does the record pass its audit?"
    if not report.audit_ok:
        findings = report.audit_findings if isinstance(report, ClosedReport) else ()
        detail = " ".join(map(finding_line, findings[:2]))
        detail += f" This report covers entries 1 to {report.entries:,}. Have the record examined."
        return Verdict(question, "No.", "bad", detail.strip())
    detail = f"All {count(report.entries, 'entry', 'entries')} were replayed and agree."
    if isinstance(report, ClosedReport) and "draws" not in report.audit_checks:
        detail += " The secret key was not at hand, so the draws were not checked against it."
    detail += " Keep this report's receipt: it shows later that nothing was removed."
    return Verdict(question, "Yes.", "good", detail)


def _randomization(report: ClosedReport) -> Verdict:
    question, check = "Is the randomization working?", report.draw_check
    if not check.allocations:
        why = (
            "Every allocation was made elsewhere."
            if check.left_out
            else "Nobody has been assigned."
        )
        return Verdict(question, "There is nothing to check.", "neutral", why)
    if check.alarm:
        detail = (
            "The arms given do not agree with the probabilities recorded. A sound trial raises "
            "this alarm at most once in a hundred. Ask how patients are being enrolled."
        )
        return Verdict(question, "No: the draw check has raised its alarm.", "bad", detail)
    if not report.audit_ok:
        return Verdict(question, "It cannot be confirmed.", "bad", "The record fails its audit.")
    detail = f"Over {count(check.allocations, 'draw')}, the arms agree with their probabilities."
    if check.left_out:
        detail += f" Allocations made elsewhere ({check.left_out:,}) could not be checked."
    return Verdict(question, "Yes.", "good", detail)


def _allocation(report: ClosedReport) -> Verdict:
    question = "Is the allocation where it should be?"
    if report.allocation_p is None:
        detail = "This design has not assigned anyone."
        return Verdict(question, "There is nothing to check.", "neutral", detail)
    often = percent(report.allocation_p, 0) if report.allocation_p >= 0.01 else "under 1%"
    detail = f"Given the outcomes so far, {often} of sound trials stray this far or further."
    if report.allocation_p >= 0.995:
        detail = "The shares are as the design expects, given the outcomes so far."
    if elsewhere := report.draw_check.left_out:
        detail += f" This takes the allocations made elsewhere ({elsewhere:,}) as given."
    corrected, simulated = (_outside(report, band) for band in ("corrected_band", "finite_band"))
    if corrected:
        detail += f" Outside the corrected band: {_some_of(corrected)}."
    if others := [name for name in simulated if name not in corrected]:
        detail += f" Outside the simulated band: {_some_of(others)}."
    if report.allocation_alarm:
        detail += " Chance, a change in the patients over time, or a fault can each cause this."
        return Verdict(question, "No: it is further out than expected.", "bad", detail)
    if corrected or simulated:
        detail += " That much happens by chance."
    if report.allocation_weak:
        detail += (
            " But chance alone could give an arm shares more than 50 points apart here, so being "
            "inside the band says little. Rest on the draw check, in the answer above."
        )
        sign = (
            "This check is" if report.draw_check.alarm else "No sign of a fault, but this check is"
        )
        return Verdict(question, f"{sign} weak.", "neutral", detail)
    return Verdict(question, "Yes.", "good", detail)


def _outside(report: ClosedReport, band: str) -> list[str]:
    return [
        arm.name + (f" ({stratum.name})" if len(report.strata) > 1 else "")
        for stratum in report.strata
        for arm in stratum.arms
        if arm.is_outside(getattr(arm, band))
        and not (band == "corrected_band" and stratum.bands_differ)
    ]


def _some_of(names: list[str]) -> str:
    return "; ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def verdicts(report: ClosedReport) -> list[Verdict]:
    return [
        _randomization(report),
        _allocation(report),
        stopping_verdict(report),
        audit_verdict(report),
    ]


def summary_blocks(report: ClosedReport) -> Iterator[Block]:
    yield progress(report)
    yield from direction_blocks(report)
    yield from verdicts(report)
    primary, (header, cells) = report.endpoints[0], headline(report.endpoints[0])
    rows = [
        (
            g.name,
            f"{g.patients:,}",
            percent(g.patients / report.patients if report.patients else None),
            *row,
        )
        for g, row in zip(report.by_arm, cells, strict=True)
    ]
    yield Table(primary.analysis.label or "", ("Arm", "Patients", "Share", *header), rows)
    yield from follow_up_warning(primary)
    yield from (Text(caution, "warning") for caution in report.cautions)
    if (report.drift_check.p or 1) < 0.05:
        what = "Success rates" if primary.analysis.scale == "rate" else "Outcomes"
        yield Text(
            f"{what} seem to be changing over time. That can bias the z-test, so rely on the "
            "re-randomization test.",
            "warning",
        )
    if report.notes:
        yield Text(" ".join(report.notes), "note")
