"""How often each arm was ruled out for a patient. That is settled before any draw."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from randomizer.monitoring.trial_history import TrialHistory


@dataclass(frozen=True)
class Exclusions:
    site: str
    arm: str
    patients: int
    """The site's, since the arm joined the trial."""
    by_name: int
    """Those for whom whoever enrolled them excluded it."""
    by_protocol: int
    """The others, to whom a level or an answer barred it."""


def exclusions_of(trial: TrialHistory) -> Iterator[Exclusions]:
    """For every site, and each arm that has any. Drops and suspensions play no part, so the open
    report can have them."""
    protocol, counts = trial.plan.protocol, Counter[tuple[str, str, str]]()
    joined = {added.arm: added.after for added in protocol.added}
    for record in trial.records.values() if trial.standing.platform or protocol.bars_arms else ():
        barred = protocol.barred_for(record.factors, record.answers)
        for arm in (arm for arm in protocol.arms if record.number > joined.get(arm, 0)):
            how = "name" if arm in record.excluded else "protocol" if arm in barred else "not"
            counts[record.site, arm, how] += 1
    ruled_out = {arm for _, arm, how in counts if how != "not"}
    for arm in protocol.arms:
        for site in protocol.sites if arm in ruled_out else ():
            named, barred_by, rest = (counts[site, arm, how] for how in ("name", "protocol", "not"))
            if patients := named + barred_by + rest:
                yield Exclusions(site, arm, patients, named, barred_by)
