"""The closed report's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from randomizer.audit import Audit, Finding
from randomizer.errors import RefusedError
from randomizer.monitoring.allocation import Overall, StratumMonitor, StratumReport, overall_of
from randomizer.monitoring.board import BoardDecision, decision_at
from randomizer.monitoring.cautions import cautions_of
from randomizer.monitoring.checks import DrawCheck, DriftCheck, draw_check, drift_check
from randomizer.monitoring.coding import coding_notes
from randomizer.monitoring.comparisons import RUNS, Analysis, analyses_of
from randomizer.monitoring.finite import ALARM, departure_p
from randomizer.monitoring.harm import HarmTest, harm_tests
from randomizer.monitoring.outcomes import EndpointReport, Outcomes, endpoint_report
from randomizer.monitoring.outlook import Outlook, outlooks_of
from randomizer.monitoring.pooled import TELLING, Group, OpenReport, group_of, open_report
from randomizer.monitoring.posterior import PosteriorReport, posterior_report
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.sensitivity import Assumption, sensitivity_of
from randomizer.monitoring.signals import GuidelineMet, Signals, guidelines_met, signals_of
from randomizer.monitoring.since import Since, since_of
from randomizer.monitoring.stopping import Guideline, guideline_of
from randomizer.monitoring.timeline import ArmTimeline, ModelUpdate, timeline_of, updates_of
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View

_WEAK_WIDTH = 0.5
STRATA_OVER_TIME = 6
"""Only the largest strata are followed over time; all are compared at the cut-off."""


@dataclass(frozen=True)
class ClosedReport(OpenReport):
    """Lists by arm follow `arms`."""

    arms: tuple[str, ...]
    coded: bool
    hides_control: bool
    notes: tuple[str, ...]
    level: float
    audit_checks: tuple[str, ...]
    audit_findings: tuple[Finding, ...]
    by_arm: tuple[Group, ...]
    strata: tuple[StratumReport, ...]
    allocation_p: float | None
    """How often a correctly run trial has any arm of any stratum this far from its middle."""
    allocation_alarm: bool
    allocation_weak: bool
    """Whether most patients are in strata whose bands are too wide for a pass to say much."""
    draw_check: DrawCheck
    drift_check: DriftCheck
    outcomes: tuple[Outcomes, ...]
    """On the primary endpoint, as is `analysis`."""
    analysis: Analysis
    endpoints: tuple[EndpointReport, ...]
    """The primary one first."""
    guideline: Guideline | None
    signals: Signals | None
    """None if the report hides the control, since they would give it away."""
    cautions: tuple[str, ...]
    overall: Overall
    alpha: float
    """The two-sided level of each of the first comparisons, if there were one analysis."""
    harm_tests: tuple[HarmTest, ...]
    """At the cut-off."""
    guidelines_met: tuple[GuidelineMet, ...]
    """If the report hides the control, for each arm as if the other were the control."""
    board_decisions: tuple[BoardDecision, ...]
    conditional_power: tuple[Outlook, ...]
    sensitivity: tuple[Assumption, ...]
    since: Since | None
    posterior: PosteriorReport | None
    """With [decisions]."""
    timeline: tuple[ArmTimeline, ...]
    """Empty if every arm has been open to everyone throughout."""
    model_updates: tuple[ModelUpdate, ...] | None
    """With the rule external."""


def closed_report(
    trial: TrialHistory, audit: Audit, view: View, level: float, safety: Safety | None
) -> ClosedReport:
    if not 0.5 <= level <= 0.995:
        raise RefusedError(f"The level must be from 0.5 to 0.995, not {level}.")
    protocol, numbers = trial.plan.protocol, range(len(trial.plan.strata))
    largest = sorted(numbers, key=lambda number: -len(trial.strata[number].patients))
    strata, portions = [], []
    for number in numbers:
        monitor = StratumMonitor(trial, number, view, level, number in largest[:STRATA_OVER_TIME])
        strata.append(monitor.report())
        portions.append(monitor.portion)
    spreads = [portion.spread for portion in portions if portion.spread]
    p = departure_p(spreads) if spreads else None
    records = {
        name: [record for record in trial.records.values() if record.arm == protocol.arms[arm]]
        for arm, name in view.arms
    }
    endpoints = sorted(trial.plan.endpoints.values(), key=lambda e: e is not trial.plan.primary)
    runs = trial.plan.design.rule.affordable(RUNS)
    analyses = zip(
        endpoints, analyses_of(trial, endpoints, view, runs=runs, level=level), strict=True
    )
    results = tuple(endpoint_report(trial, *pair, view) for pair in analyses)
    guideline, drift = guideline_of(trial, view), drift_check(trial, view)
    met = tuple(guidelines_met(trial, view, safety))
    by_arm = tuple(group_of(name, some, trial, safety) for name, some in records.items())
    for group in by_arm if view.coded else ():
        for what in TELLING:
            del group.deviations[what]
    return ClosedReport(
        **vars(replace(open_report(trial, audit, safety, view), session="closed")),
        arms=view.names,
        coded=view.coded,
        hides_control=view.hides_control,
        notes=tuple(coding_notes(trial, view, safety)) if view.coded else (),
        level=level,
        audit_checks=audit.checks,
        audit_findings=audit.findings,
        by_arm=by_arm,
        strata=tuple(strata),
        allocation_p=p,
        allocation_alarm=p is not None and p <= ALARM,
        allocation_weak=_is_weak(strata),
        draw_check=draw_check(trial, view, level),
        drift_check=drift,
        outcomes=results[0].arms,
        analysis=results[0].analysis,
        endpoints=results,
        guideline=guideline,
        signals=None if view.hides_control else signals_of(met, view),
        cautions=tuple(cautions_of(trial, view, drift, safety)),
        overall=overall_of(portions, view, level),
        alpha=protocol.analysis.alpha / protocol.split_for(),
        harm_tests=tuple(harm_tests(trial, view, trial.now, safety)),
        guidelines_met=met,
        board_decisions=tuple(decision_at(trial, view, then) for then in trial.meetings),
        conditional_power=tuple(outlooks_of(trial, view, guideline)),
        sensitivity=tuple(sensitivity_of(trial, view, level)),
        since=since_of(trial, view),
        posterior=posterior_report(trial, view, level),
        timeline=tuple(timeline_of(trial, view)),
        model_updates=tuple(updates_of(trial)) if protocol.design.external else None,
    )


def allocation_in_its_band(trial: TrialHistory, view: View) -> Overall:
    """The part of the report's first page that needs no outcome analysed."""
    numbers = range(len(trial.plan.strata))
    monitors = (StratumMonitor(trial, number, view, 0.95, False) for number in numbers)
    return overall_of([monitor.portion for monitor in monitors], view, 0.95)


def _is_weak(strata: Sequence[StratumReport]) -> bool:
    """By the 95% bands, whatever level the report prints."""
    checked = [stratum for stratum in strata if stratum.widest is not None]
    wide = sum(stratum.patients for stratum in checked if (stratum.widest or 0) > _WEAK_WIDTH)
    return wide > sum(stratum.patients for stratum in checked) / 2
