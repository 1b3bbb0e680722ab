"""The guidelines that have been met, and what was done about each. None is ever forgotten."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, cast

from randomizer.ledger import events
from randomizer.monitoring.analysis_set import Snapshot
from randomizer.monitoring.board import BoardDecision, decision_at
from randomizer.monitoring.harm import harm_tests
from randomizer.monitoring.looks import evidence_of, looks_of
from randomizer.monitoring.posterior import decision_looks
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View


@dataclass(frozen=True)
class Signals:
    """Arms' names."""

    benefit: tuple[str, ...]
    harm: tuple[str, ...]
    futility: tuple[str, ...]
    non_inferiority: tuple[str, ...]
    inferiority: tuple[str, ...]
    """These are in `harm` too if they were set against the control, and else in `futility`."""
    equivalence: tuple[str, ...]


@dataclass(frozen=True)
class GuidelineMet:
    """The first time that an arm met one."""

    guideline: str
    """One of the names in `Signals`, or superiority or predictive."""
    arm: str
    against: str | None
    """None among all arms."""
    on: str | None
    """For harm: an endpoint's label, or serious adverse events."""
    early: bool
    """Whether only with the patients whose outcome was not due, or was pending."""
    worst: bool
    """If so, whether by the share with the worst outcome."""
    when: str
    """Such as "look 2"."""
    day: str
    z: float | None
    probability: float | None
    """In place of z, for a posterior threshold."""
    threshold: float
    z_now: float | None
    """The same z at the cut-off, for a guideline that was met before it."""
    again: tuple[str, ...]
    """The later occasions on which it was met too."""
    patients_since: int
    on_arm_since: int
    decision: BoardDecision | None
    """The board's latest between then and any action, or else its first since."""
    action: str | None
    """What has ended it since: the arm was dropped, or the trial closed."""
    needs_action: bool


class _Instance(NamedTuple):
    guideline: str
    arm: str
    then: Snapshot
    z: float | None
    threshold: float
    on: str | None = None
    early: bool = False
    z_now: float | None = None
    probability: float | None = None
    worst: bool = False


def guidelines_met(
    trial: TrialHistory, view: View, safety: Safety | None
) -> Iterator[GuidelineMet]:
    for side in view.sides:
        alike: dict[object, list[_Instance]] = defaultdict(list)
        for one in (*_harms(trial, side, safety), *_crossings(trial, side)):
            alike[one.guideline, one.arm, one.on].append(one)
        for one in _thresholds(trial, view, side):
            alike[one.guideline, one.arm].append(one)
        yield from (_followed_up(times, trial, side) for times in alike.values())


def signals_of(met: Sequence[GuidelineMet], view: View) -> Signals:
    def counts_as(one: GuidelineMet) -> tuple[str, ...]:
        also = {
            "superiority": "benefit",
            "predictive": "futility",
            "inferiority": "harm" if one.against else "futility",
        }
        return one.guideline, also.get(one.guideline, "")

    def arms(signal: str) -> tuple[str, ...]:
        named = {one.arm for one in met if signal in counts_as(one)}
        return tuple(name for name in view.names if name in named)

    return Signals(*(arms(signal.name) for signal in fields(Signals)))


def _harms(trial: TrialHistory, view: View, safety: Safety | None) -> Iterator[_Instance]:
    now = {(x.on, x.early, x.worst): x.z for x in harm_tests(trial, view, trial.now, safety)}
    earlier = sorted([*trial.looks, *trial.meetings], key=lambda then: then.entry.number)
    for then in (*earlier, trial.now):
        for test in harm_tests(trial, view, then, safety):
            for arm, z in test.z.items():
                if z <= test.threshold:
                    same = now.get((test.on, test.early, test.worst), now[test.on, False, False])
                    z_now = None if then is trial.now else same.get(arm)
                    met = _Instance("harm", arm, then, z, test.threshold, z_now=z_now)
                    yield met._replace(on=test.on, early=test.early, worst=test.worst)


def _crossings(trial: TrialHistory, view: View) -> Iterator[_Instance]:
    protocol, places = trial.plan.protocol, {name: arm for arm, name in view.arms}
    now = evidence_of(trial, view, trial.analysis_set(protocol.primary))
    margin = protocol.analysis.margin
    for then, look in zip(trial.looks, looks_of(trial, view), strict=False):
        for guideline, arms, z, latest, side in (
            ("benefit", look.crossed, look.z, now.z, 0),
            ("non_inferiority", look.aim_crossed if margin else (), look.aim_z, now.aim, 0),
            ("futility", look.futile, look.aim_z, now.aim, 1),
        ):
            for arm in arms:
                edge, z_now = cast(float, look.boundaries_of(arm)[side]), latest[places[arm], 0]
                known = None if math.isnan(z_now) else float(z_now)
                yield _Instance(guideline, arm, then, z[arm], edge, z_now=known)


def _thresholds(trial: TrialHistory, view: View, side: View) -> Iterator[_Instance]:
    """Those met with this side's reference as the control. Among all arms, one side has them."""
    for look in decision_looks(trial, view):
        if look.against == side.name(side.reference) or (look.against is None and side == view):
            for arm, kind in look.met.items():
                then, chance = trial.looks[look.number - 1], look.probabilities[kind][arm]
                yield _Instance(kind, arm, then, None, look.thresholds[kind], probability=chance)


def _followed_up(times: Sequence[_Instance], trial: TrialHistory, view: View) -> GuidelineMet:
    first, last = times[0], times[-1].then
    protocol, standing, then = trial.plan.protocol, trial.standing, first.then
    arm = next(arm for arm, name in view.arms if name == first.arm)
    since = trial.roll.arms[len(then.records) :]
    meetings = [x for x in trial.meetings if x.entry.number >= then.entry.number]
    acted, action = next(_actions(trial, view, arm, then.entry.number), (math.inf, None))
    before = [x for x in meetings if x.entry.number < acted]
    meeting = before[-1] if before else next(iter(meetings), None)
    decision = decision_at(trial, view, meeting) if meeting else None
    # Futility does not bind, so a decision to go on answers it, until it is met again.
    is_new = meeting and meeting.entry.number >= last.entry.number
    goes_on = is_new and decision and decision.decision == "continue"
    waived = first.guideline in ("futility", "predictive", "equivalence") and goes_on
    settled = meeting and len(meeting.records) >= protocol.max_patients
    running = standing.status in ("open", "paused")
    still_given = running and arm not in standing.dropped and not (waived or settled)
    among_all = protocol.decisions and protocol.decisions.against == "all"
    when, *again = dict.fromkeys(occasion(trial, one.then) for one in times)
    return GuidelineMet(
        guideline=first.guideline,
        arm=first.arm,
        against=None if among_all and first.guideline != "harm" else view.name(view.reference),
        on=first.on,
        early=first.early,
        worst=first.worst,
        when=when,
        day=then.day,
        z=first.z,
        probability=first.probability,
        threshold=first.threshold,
        z_now=first.z_now,
        again=tuple(again),
        patients_since=len(since),
        on_arm_since=int((since == arm).sum()),
        decision=decision,
        action=action,
        needs_action=still_given or not (action or decision),
    )


def _actions(trial: TrialHistory, view: View, arm: int, after: int) -> Iterator[tuple[int, str]]:
    for entry in (entry for entry in trial.changes if entry.number > after):
        event, day = entry.event, entry.at[:10]
        if isinstance(event, events.ArmDropped) and event.arm == trial.plan.protocol.arms[arm]:
            yield entry.number, f"{view.name(arm)} was dropped on {day}."
        elif isinstance(event, events.Closed):
            yield entry.number, f"The trial was closed on {day}."


def occasion(trial: TrialHistory, then: Snapshot) -> str:
    for number, look in enumerate(trial.looks, 1):
        if look is then:
            return f"look {number}"
    return "this cut-off" if then is trial.now else "the board's meeting"
