"""What a board must not miss: arms that signal benefit or harm, and cautions about the figures."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import ndtr

from randomizer.monitoring.comparisons import Analysis
from randomizer.monitoring.stopping import Guideline, Look
from randomizer.monitoring.timing import Timing
from randomizer.monitoring.trial_history import TrialHistory

HARM_Z = 3.0
"""So far behind the control, an arm signals harm at any cut-off."""
_HARM_P = float(2 * ndtr(-HARM_Z))
_MANY_PENDING = 0.2


@dataclass(frozen=True)
class Signals:
    """Arms' names. A signal at an earlier formal look stays."""

    benefit: tuple[str, ...]
    harm: tuple[str, ...]


def far_at_cut_off(analysis: Analysis, side: int) -> list[str]:
    """The arms that are `HARM_Z` ahead of the reference (side 1), or behind it (−1)."""
    tested = (c for c in analysis.comparisons if c.z is not None and c.p_two_sided is not None)
    return [c.arm for c in tested if side * (c.z or 0) > 0 and (c.p_two_sided or 0) <= _HARM_P]


def far_at_look(look: Look, side: int) -> list[str]:
    """The same, or by as much as the look's boundary if that is less."""
    beyond = look.crossed if side > 0 else look.mirrored
    return [arm for arm, z in look.z.items() if arm in beyond or side * z >= HARM_Z]


def signals_of(analysis: Analysis, guideline: Guideline | None) -> Signals:
    looks = guideline.looks if guideline else ()
    benefit = {arm for look in looks for arm in look.crossed}
    harm = {*far_at_cut_off(analysis, -1), *(x for look in looks for x in far_at_look(look, -1))}
    arms = [comparison.arm for comparison in analysis.comparisons]
    return Signals(*(tuple(arm for arm in arms if arm in named) for named in (benefit, harm)))


def cautions_of(trial: TrialHistory) -> Iterator[str]:
    for entry, known in trial.raises:
        if known:
            yield (
                f"The planned size was raised on {entry.at[:10]}, with {known:,} of the outcomes "
                "recorded. If the results played any part in that, p-values and boundaries "
                "overstate the evidence."
            )
    endpoint, records = trial.plan.primary, trial.records.values()
    pending = sum(record.outcome is None for record in records)
    if endpoint.scale.censors or not 0 < pending < len(records):
        return  # A time has a warning of its own.
    counted = f"The figures above leave out the patients whose outcome is pending ({pending:,})."
    if any(Timing(trial.plan.design, one).by_outcome for one in trial.histories(endpoint)):
        yield f"{counted} Some outcomes are known sooner than others here, so they lean to those."
    elif pending >= _MANY_PENDING * len(records):
        yield f"{counted} If some outcomes, such as deaths, are known sooner, they lean to those."
