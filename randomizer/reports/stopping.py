"""The first page's verdicts on the guidelines: harm, benefit, non-inferiority and futility."""

from collections.abc import Iterator, Sequence
from typing import cast

from scipy.special import ndtri

from randomizer.monitoring.board import HALTING, BoardDecision
from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.harm import SERIOUS_EVENTS, HarmTest
from randomizer.monitoring.signals import GuidelineMet
from randomizer.monitoring.stopping import Guideline
from randomizer.reports.document import Verdict
from randomizer.reports.formats import count, number, percent
from randomizer.reports.levels import is_too_high
from randomizer.reports.listings import ENROLMENT_OVER
from randomizer.reports.synopsis import margin_words

_TOPICS = {
    "harm": ("Harm:", "meets the guideline"),
    "benefit": ("Benefit:", "has crossed the stopping boundary"),
    "non_inferiority": ("Non-inferiority:", "has crossed the stopping boundary"),
    "futility": ("Futility:", "has crossed the boundary, which does not bind"),
}
_Z_FOR_A_MEAN = "For a mean, z is the normal value with the same p as t."


def guideline_verdicts(report: ClosedReport) -> Iterator[Verdict]:
    unmet = {
        "harm": _no_harm,
        "benefit": _no_benefit,
        "non_inferiority": _no_non_inferiority,
        "futility": _no_futility,
    }
    for guideline, otherwise in unmet.items():
        met = [x for x in report.guidelines_met if x.guideline == guideline and x.z is not None]
        for arm in dict.fromkeys(one.arm for one in met):
            yield _met([one for one in met if one.arm == arm], report)
        if not met and (verdict := otherwise(report)):
            yield verdict
    yield from (_to_halt(x) for x in report.board_decisions[-1:] if x.decision in HALTING)


def _to_halt(decision: BoardDecision) -> Verdict:
    lines = [_decided(decision)]
    if decision.patients_since:
        more = count(decision.patients_since, "more patient")
        lines.append(f"Since then the trial has enrolled {more}.")
    if not decision.outstanding:
        answer = f"its latest decision was to {decision.decision}."
        return Verdict("Board:", answer, "NOTE", " ".join(lines))
    answer = f"its decision to {decision.decision} has not been carried out."
    return Verdict("Board:", answer, "ACTION", " ".join(lines))


def _decided(decision: BoardDecision) -> str:
    reason = f": “{decision.reason}”" if decision.reason else ""
    return f"On {decision.day} the board decided to {decision.decision}{reason}."


def _met(met: Sequence[GuidelineMet], report: ClosedReport) -> Verdict:
    """Of one arm and guideline, in order of time. Harm can be met on several things."""
    first, (topic, words) = met[0], _TOPICS[met[0].guideline]
    lines = [_evidence(one, report.analysis.margin) for one in met]
    if first.guideline in ("benefit", "non_inferiority") and _has_faded(first, report.alpha):
        lines.append("The data no longer support the crossing.")
    lines += [_Z_FOR_A_MEAN] * (report.analysis.scale == "mean")
    lines += [*_too_lax(first.guideline, report.guideline), *aftermath(first)]
    if first.guideline == "non_inferiority":
        lines.append(f"{_margin(report.analysis)} Crossing means being no worse than that allows.")
    urgent = any(one.needs_action for one in met)
    answer = answer_for(first.arm, words, report.hides_control)
    return Verdict(topic, answer, "ACTION" if urgent else "NOTE", " ".join(lines))


def _has_faded(met: GuidelineMet, alpha: float) -> bool:
    """Not even nominally significant any more."""
    return met.z_now is not None and met.z_now < min(met.threshold, -ndtri(alpha / 2))


def _too_lax(met: str, guideline: Guideline | None) -> Iterator[str]:
    if guideline is None or met not in ("benefit", "non_inferiority"):
        return
    level, error = guideline.margin_level, guideline.margin_level_error
    if met == "benefit":
        level, error = guideline.simulated_level, guideline.simulated_level_error
    if level and error and is_too_high(guideline.nominal_level, level, error):
        yield (
            f"In this design the boundary is too easy to cross: its simulated level is "
            f"{percent(level, 2)}, against a nominal {percent(guideline.nominal_level, 2)}."
        )


def _margin(analysis: Analysis) -> str:
    margin = cast(float, analysis.margin)
    words = f"The protocol has {margin_words(margin, analysis.scale)}."
    if analysis.scale == "hazard":
        words += f" That is a hazard ratio of {margin**-analysis.favour:.3g}."
    return words


def answer_for(arm: str, words: str, hides_control: bool) -> str:
    if hides_control:
        return f"if {arm} is the experimental arm, it {words}. Open the code sheet to see."
    return f"{arm} {words}."


def _evidence(met: GuidelineMet, margin: float | None) -> str:
    when = f"At {met.when}" + ("" if met.when == "this cut-off" else f", on {met.day},")
    z, threshold = number(met.z, 2), number(met.threshold, 2)
    now = "" if met.z_now in (None, met.z) else f" That z is now {number(met.z_now, 2)}."
    if met.guideline != "harm":
        against = "the margin" if margin and met.guideline != "benefit" else met.against
        again = f" It crossed again at {', '.join(met.again)}." if met.again else ""
        return f"{when} its z against {against} was {z}, and the boundary {threshold}.{again}{now}"
    return (
        f"{when} it was worse than {met.against} on {harm_on(met)}: z = {z}, and the guideline "
        f"is {threshold}.{now}"
    )


def harm_on(test: HarmTest | GuidelineMet) -> str:
    if not test.early:
        return str(test.on)
    return f"{test.on}, {'among all those randomized' if test.worst else 'with those known early'}"


def aftermath(met: GuidelineMet, *, of_arm: bool = True) -> Iterator[str]:
    if met.patients_since:
        theirs = f", {met.on_arm_since:,} of them on {met.arm}" if of_arm else ""
        more = count(met.patients_since, "more patient")
        yield f"Since then the trial has enrolled {more}{theirs}."
    if decision := met.decision:
        yield _decided(decision)
    if met.action:
        yield met.action
    elif not decision and met.when != "this cut-off":
        yield "No decision of the board is recorded since."


def _no_harm(report: ClosedReport) -> Verdict:
    topic, tests = _TOPICS["harm"][0], report.harm_tests
    if not any(test.z for test in tests) and sum(bool(x.responses) for x in report.outcomes) < 2:
        return Verdict(topic, "there is nothing to compare yet.", "NOTE", "")
    limit = number(tests[0].threshold, 2)
    lines = [f"The guideline is a z of {limit} or less, now or at an earlier look."]
    if serious := next((test for test in tests if test.on == SERIOUS_EVENTS), None):
        lines.append(f"For serious adverse events it is {number(serious.threshold, 2)}.")
    elif not report.adverse_event_listing:
        lines.append("No listing of adverse events was given, so they were not checked.")
    if report.analysis.scale == "mean":
        lines.append(_Z_FOR_A_MEAN)
    if behind := list(_behind(report)):
        answer = "no arm meets the guideline, but watch the trend."
        return Verdict(topic, answer, "NOTE", " ".join([*behind, *lines]))
    return Verdict(topic, "no arm meets the guideline.", "OK", " ".join(lines))


def _behind(report: ClosedReport) -> Iterator[str]:
    """Short of the guideline: worse by the usual test now, or by a look's boundary then."""
    control, critical = report.analysis.control, -ndtri(report.alpha / 2)

    def worse(arm: str, z: float, limit: float) -> tuple[str, str] | None:
        if z <= -limit:
            return arm, control
        return (control, arm) if report.hides_control and z >= limit else None

    told = set()
    for test in report.harm_tests:
        for arm, z in test.z.items():
            other = test.other_z.get(arm, z)
            by, pair = "", worse(arm, z, critical)
            if not pair:
                by, z, pair = ", by the other test", other, worse(arm, other, -test.threshold)
            if pair and (pair, test.on) not in told:
                told.add((pair, test.on))
                z *= 1 if pair[0] == arm else -1
                on = harm_on(test)
                yield f"{pair[0]} is doing worse than {pair[1]} on {on}{by} (z = {number(z, 2)})."
    for place, look in enumerate(report.guideline.looks if report.guideline else (), 1):
        for arm, z in look.z.items():
            if (top := look.boundaries_of(arm)[0]) and (pair := worse(arm, z, top)):
                yield (
                    f"At look {place}, {pair[0]} was as far behind {pair[1]} as the boundary for "
                    f"benefit is ahead (z = {number(-abs(z), 2)})."
                )


def _looks_so_far(guideline: Guideline) -> str:
    last, looks = guideline.looks[-1], count(len(guideline.looks), "formal look")
    return f"After {looks}; the last was on {last.day}, at {percent(last.information, 0)}."


def _no_benefit(report: ClosedReport) -> Verdict | None:
    topic = _TOPICS["benefit"][0]
    if report.posterior:
        return None
    if (guideline := report.guideline) is None:
        return Verdict(topic, "the protocol sets no stopping boundaries.", "NOTE", "")
    now = f"The trial now has {percent(guideline.information, 0)} of its planned information."
    if guideline.final_due:
        detail = f"{now} No more responses can come, so take it with --final."
        return Verdict(topic, "a formal look is due.", "ACTION", detail)
    over = f" {ENROLMENT_OVER}" * bool(guideline.planned and report.status in ("closed", "locked"))
    due = [look for look in guideline.planned if look.information <= guideline.information]
    if due:
        before = "No earlier look crossed a stopping boundary. " if guideline.looks else ""
        planned = f"One was planned at {percent(due[-1].information, 0)}."
        return Verdict(topic, "a formal look is due.", "ACTION", f"{before}{now} {planned}{over}")
    now += over
    if not guideline.looks:
        return Verdict(topic, "no formal look has been taken.", "NOTE", now)
    detail = f"{_looks_so_far(guideline)} {now}"
    return Verdict(topic, "no stopping boundary has been crossed.", "OK", detail)


def _no_non_inferiority(report: ClosedReport) -> Verdict | None:
    analysis, topic = report.analysis, _TOPICS["non_inferiority"][0]
    if analysis.margin is None:
        return None
    margin = _margin(analysis)
    if report.guideline:
        last = report.guideline.looks[-1] if report.guideline.looks else None
        if last and last.aim_z and not report.hides_control:
            each = ", ".join(f"{number(z, 2)} for {arm}" for arm, z in last.aim_z.items())
            margin += f" At the last look z against it was {each}, and the boundary"
            margin += f" {number(last.boundary, 2)}"
            own = last.own_boundaries.items()
            margin += "".join(f", or {number(top, 2)} for {x}" for x, (top, _) in own if top) + "."
        return Verdict(topic, "no stopping boundary has been crossed.", "NOTE", margin)
    shown = [f"{x.arm} against {x.against}" for x in analysis.non_inferiority if x.shown]
    answer = f"shown for {', '.join(shown)}." if shown else "not shown."
    return Verdict(topic, answer, "NOTE", f"{margin} This does not allow for repeated looks.")


def _no_futility(report: ClosedReport) -> Verdict | None:
    if not (report.guideline and report.guideline.futility and report.guideline.looks):
        return None
    return Verdict(_TOPICS["futility"][0], "no arm has crossed the boundary.", "OK", "")
