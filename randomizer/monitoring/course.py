"""A trial's course, gathered from the entries that pass the audit."""

from collections import defaultdict
from dataclasses import dataclass, field

from randomizer.ledger.entries import Entry
from randomizer.ledger.events import UrnRecord
from randomizer.trial.register import Register
from randomizer.trial.standing import Plan, Standing


@dataclass
class StratumCourse:
    urns: dict[int, UrnRecord] = field(default_factory=dict)
    """For each number of patients, the last state that the stratum had with that many."""

    @property
    def patients(self) -> int:
        return len(self.urns) - 1


class Course:
    plan: Plan
    standing: Standing
    last: Entry

    def __init__(self) -> None:
        self.strata: dict[int, StratumCourse] = defaultdict(StratumCourse)

    def watch(self, entry: Entry, register: Register) -> None:
        self.plan, self.standing, self.last = register.plan, register.standing, entry
        for record in entry.changes.urns:
            self.strata[record.stratum].urns[int(sum(record.state["assigned"]))] = record
