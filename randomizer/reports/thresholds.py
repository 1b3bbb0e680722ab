"""The first page's verdicts on a trial's posterior thresholds."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.posterior import DecisionLook, PosteriorReport
from randomizer.monitoring.signals import GuidelineMet
from randomizer.reports.document import Verdict
from randomizer.reports.formats import count, probability
from randomizer.reports.listings import ENROLMENT_OVER
from randomizer.reports.stopping import aftermath, answer_for
from randomizer.reports.synopsis import margin_size

_TOPICS = {
    "superiority": "Superiority:",
    "inferiority": "Inferiority:",
    "equivalence": "Equivalence:",
    "futility": "Futility:",
    "predictive": "Futility:",
}


def threshold_verdicts(report: ClosedReport) -> Iterator[Verdict]:
    if not (posterior := report.posterior):
        return
    met = [one for one in report.guidelines_met if one.probability is not None]
    told = set()
    for one in sorted(
        met, key=lambda one: (list(_TOPICS).index(one.guideline), not one.needs_action)
    ):
        of_trial = one.against is None and one.guideline in ("equivalence", "predictive")
        if not (of_trial and one.guideline in told):
            told.add(one.guideline)
            yield _verdict(one, of_trial, posterior, report)
    yield _looks(posterior, bool(met), report.status in ("open", "paused"))


def _verdict(
    met: GuidelineMet, of_trial: bool, posterior: PosteriorReport, report: ClosedReport
) -> Verdict:
    look = next(
        x for x in posterior.looks if (f"look {x.number}", x.against) == (met.when, met.against)
    )
    if of_trial:
        words = (
            "the arms that remain are alike"
            if met.guideline == "equivalence"
            else "no arm is likely to win"
        )
        answer = f"{words}, which calls for a stop."
    else:
        answer = answer_for(
            met.arm, _calls_for(met, look), report.hides_control and bool(met.against)
        )
    lines = [f"At {met.when}, on {met.day}, {_evidence(met, look, report.analysis.scale)}."]
    if met.again:
        lines.append(f"It was met again at {', '.join(met.again)}.")
    lines += aftermath(met, of_arm=not of_trial)
    return Verdict(
        _TOPICS[met.guideline], answer, "ACTION" if met.needs_action else "NOTE", " ".join(lines)
    )


def _calls_for(met: GuidelineMet, look: DecisionLook) -> str:
    if met.guideline == "superiority":
        wins = look.winner == met.arm
        return "wins, which calls for a stop" if wins else "has passed the threshold too"
    if look.ending == "superiority":
        return "meets the threshold"
    step = "a stop, since no arm is left" if look.ending and met.against else "dropping it"
    return f"meets the threshold, which calls for {step}"


def _evidence(met: GuidelineMet, look: DecisionLook, scale: str) -> str:
    margin = margin_size(look.thresholds.get(f"{met.guideline}_margin", 0), scale)
    chance = f"its probability of {f'beating {met.against}' if met.against else 'being the best'}"
    what = {
        "equivalence": f"the probability that they are within {margin} of each other",
        "predictive": "the predictive probability that any arm wins by the last look",
    }
    if met.against:
        what = {
            "equivalence": f"its probability of being within {margin} of {met.against}",
            "futility": f"the probability that it is not ahead of {met.against} by {margin}",
            "predictive": "its predictive probability of superiority at the last look",
        }
    found, first = probability(met.probability), look.chances.get(met.arm)
    if met.guideline not in what and first != met.probability:
        if (
            list(look.met.values()).count("inferiority") == len(look.chances) - 1
            and look.winner == met.arm
        ):
            return f"{chance} was {probability(first)}, and every other arm was inferior"
        found = f"{probability(first)}, and {found} once inferior arms were left out"
    return f"{what.get(met.guideline, chance)} was {found}; the threshold is {met.threshold:.7g}"


def _looks(posterior: PosteriorReport, any_met: bool, running: bool) -> Verdict:
    topic, schedule, lines = "Looks:", posterior.schedule, []
    if posterior.looks:
        last = posterior.looks[-1]
        lines.append(f"After {count(last.number, 'formal look')}; the last was on {last.day}.")
    now = f"There are {schedule.known:,} {schedule.unit}"
    if schedule.final:
        lines.append(f"{now}, and no more can come: take it with --final.")
    elif schedule.next_at and not running:
        lines.append(f"{now}. {ENROLMENT_OVER}")
    elif schedule.next_at:
        lines.append(f"{now}, and the next look is planned at {schedule.next_at:,}.")
    stopped = bool(posterior.looks and posterior.looks[-1].ending) and not running
    if schedule.due and not stopped:
        return Verdict(topic, "a formal look is due.", "ACTION", " ".join(lines))
    if not posterior.looks:
        return Verdict(topic, "none has been taken.", "NOTE", " ".join(lines))
    if schedule.next_at and not (running or stopped):
        return Verdict(topic, "the last one has not been taken.", "NOTE", " ".join(lines))
    answer = f"no {'other ' if any_met else ''}threshold has been met."
    return Verdict(topic, answer, "OK", lines[0] if stopped else " ".join(lines))
