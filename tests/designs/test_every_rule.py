"""Every rule goes through the same checks."""

import numpy as np
import pytest

from randomizer.designs import Design
from randomizer.designs.design import RULES
from randomizer.ledger.draws import pick
from randomizer.ledger.events import Assigned
from randomizer.simulation.batch import Arrival, Batch, Reply
from tests.making import EVERY_RULE, FACTORS

PATIENTS = 50


def test_no_rule_is_left_out():
    assert set(EVERY_RULE) == set(RULES)


@pytest.fixture(params=EVERY_RULE)
def make(request, create):
    return lambda **keys: create(request.param, top=FACTORS, **EVERY_RULE[request.param], **keys)


class LivePatients:
    """Runs live trials, then gives the simulator their draws, responses and delays."""

    def __init__(self, trials):
        self.design, rng = Design(trials[0].protocol), np.random.default_rng(0)
        plan, shape = self.design.protocol, (PATIENTS, len(trials))
        self.levels = rng.integers(2, size=(PATIENTS, 2, len(trials)))
        self.outcomes = rng.integers(len(plan.outcomes), size=shape)
        self.seen = rng.random(shape) > 0.1
        self.due = np.minimum(
            rng.integers(1, 9, shape) + np.arange(PATIENTS)[:, None], PATIENTS + 1
        )
        self.events = np.array([self.conduct(trial, b) for b, trial in enumerate(trials)]).T

    def conduct(self, trial, b):
        plan = self.design.protocol
        for i in range(PATIENTS):
            levels = zip(plan.factors.items(), self.levels[i, :, b], strict=True)
            trial.assign(str(i), {name: known[level] for (name, known), level in levels})
            for j in np.flatnonzero(self.due[:, b] == i + 1):
                outcome = plan.outcomes[self.outcomes[j, b]]
                trial.respond(str(j), outcome if self.seen[j, b] else "missing")
        with trial._reading() as register:
            events = [entry.event for entry in register.store.entries()]
        row = np.empty(PATIENTS, dtype=object)
        for event in events:
            if isinstance(event, Assigned):
                row[event.number - 1] = event
        return row

    def arrive(self, i):
        uniform = np.array([int(event.draw, 16) / 2**256 for event in self.events[i]])
        chance = np.array([pick(event.weights, event.draw)[1] for event in self.events[i]])
        stratum = self.levels[i, 0] if self.design.protocol.design.stratify_by else None
        return Arrival(self.levels[i], uniform, chance, stratum)

    def respond(self, i, arm, arrival):
        return Reply(
            self.design.result(self.outcomes[i], arrival.levels), self.due[i], self.seen[i]
        )


@pytest.mark.parametrize("stratify_by", [[], ["site"]])
def test_the_simulator_and_the_live_engine_make_the_same_allocations(make, stratify_by):
    trials = [make(stratify_by=stratify_by) for _ in range(2)]
    source = LivePatients(trials)
    batch, arms = Batch(source.design, 2, 1 + len(stratify_by)), source.design.protocol.arms
    for events, (chances, arm) in zip(source.events, batch.run(source, PATIENTS), strict=True):
        assert [arms[k] for k in arm] == [event.arm for event in events]
        weights = np.array([event.weights for event in events]).T
        np.testing.assert_allclose(chances, weights / 1e12, rtol=0, atol=1e-11)
        np.testing.assert_allclose(chances.sum(axis=0), 1)
        assert chances.min() >= 0
    assert [trial.audit().findings for trial in trials] == [(), ()]
