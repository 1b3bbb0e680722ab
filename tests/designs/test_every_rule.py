"""Every rule goes through the same checks."""

import numpy as np
import pytest

from randomizer import compute_theory, simulate
from randomizer.designs import Design
from randomizer.designs.rules import RULES
from randomizer.ledger.draws import pick
from randomizer.ledger.events import Assigned
from randomizer.simulation.batch import Arrival, Batch, Reply
from tests.making import EVERY_RULE, FACTORS, enrol, protocol

PATIENTS = 36


def test_no_rule_is_left_out():
    assert set(EVERY_RULE) == set(RULES)


SAFEGUARDED = {"control_share": 0.3, "update_every": 4, "min_probability": 0.1, "burn_in": 3}
DESIGNS = {rule: {"rule": rule, **settings} for rule, settings in EVERY_RULE.items()}
DESIGNS |= {
    f"{rule}, safeguarded": design | SAFEGUARDED
    for rule, design in DESIGNS.items()
    if RULES[rule].takes.adaptive
}
TOP = FACTORS | {"control": "A"}


@pytest.fixture(params=DESIGNS)
def settings(request):
    return DESIGNS[request.param]


@pytest.fixture
def make(settings, create):
    return lambda **keys: create(top=TOP, **settings, **keys)


class LivePatients:
    """Runs live trials, then gives the simulator their draws, responses and delays."""

    def __init__(self, trials):
        self.design, rng = Design(trials[0].protocol), np.random.default_rng(0)
        plan, shape = self.design.trial, (PATIENTS, len(trials))
        self.levels = rng.integers(2, size=(PATIENTS, 2, len(trials)))
        self.outcomes = rng.integers(len(plan.outcomes), size=shape)
        self.seen = rng.random(shape) > 0.1
        self.due = np.minimum(
            rng.integers(1, 9, shape) + np.arange(PATIENTS)[:, None], PATIENTS + 1
        )
        self.events = np.array([self.conduct(trial, b) for b, trial in enumerate(trials)]).T

    def conduct(self, trial, b):
        plan = self.design.trial
        for i in range(PATIENTS):
            levels = zip(plan.factors.items(), self.levels[i, :, b], strict=True)
            trial.assign(str(i), {name: known[level] for (name, known), level in levels})
            for j in np.flatnonzero(self.due[:, b] == i + 1):
                outcome = plan.outcomes[self.outcomes[j, b]]
                trial.respond(str(j), outcome if self.seen[j, b] else "missing")
        with trial.engine.reading() as trial_state:
            events = [entry.event for entry in trial_state.store.entries()]
        row = np.empty(PATIENTS, dtype=object)
        for event in events:
            if isinstance(event, Assigned):
                row[event.number - 1] = event
        return row

    def arrive(self, i):
        uniform = np.array([int(event.draw, 16) / 2**256 for event in self.events[i]])
        chance = np.array([pick(event.weights, event.draw)[1] for event in self.events[i]])
        stratum = self.levels[i, 0] if self.design.trial.design.stratify_by else None
        return Arrival(self.levels[i], uniform, chance, stratum)

    def respond(self, i, arm, arrival):
        return Reply(
            self.design.result(self.outcomes[i], arrival.levels), self.due[i], self.seen[i]
        )


@pytest.mark.parametrize("stratify_by", [[], ["site"]])
def test_the_simulator_and_the_live_engine_make_the_same_allocations(make, stratify_by):
    trials = [make(stratify_by=stratify_by) for _ in range(2)]
    source = LivePatients(trials)
    batch, arms = Batch(source.design, 2, 1 + len(stratify_by)), source.design.trial.arms
    for events, (chances, arm) in zip(source.events, batch.run(source, PATIENTS), strict=True):
        assert [arms[k] for k in arm] == [event.arm for event in events]
        weights = np.array([event.weights for event in events]).T
        np.testing.assert_allclose(chances, weights / 1e12, rtol=0, atol=1e-11)
        np.testing.assert_allclose(chances.sum(axis=0), 1)
        assert chances.min() >= 0
    assert [trial.audit().findings for trial in trials] == [(), ()]


def test_a_trial_with_corrections_an_outage_a_dropped_arm_and_a_new_site_is_audited_and_reported(
    make,
):
    trial = enrol(make(stratify_by=["sex"]), 14, lag=3)
    arms, outcomes = trial.protocol.arms, trial.protocol.outcomes
    for record in trial.history()[:4]:
        trial.correct(record.patient, outcomes[record.outcome == outcomes[0]], "Misread")
    trial.enter("E1", "B", "Outage", {"site": "Lyon", "sex": "f"})
    trial.add_level("site", "Turin", "Amendment")
    if len(arms) > 2:
        trial.drop_arm("C", "Board advice")
    for record in enrol(trial, 12, lag=2, first=15).history()[15:]:
        assert sum(record.probabilities[:2]) == 1
        if trial.protocol.design.control_share:
            assert record.probabilities[0] == pytest.approx(0.3)
    trial.respond("P14", outcomes[0])
    report = trial.report("report.json")
    assert (report.audit_findings, report.patients) == ((), 27)
    assert all(arm.finite_band for stratum in report.strata for arm in stratum.arms)
    assert all(0 < c.rerandomization_p_one_sided <= 1 for c in report.analysis.comparisons)


def test_theory_gives_the_law_of_a_long_simulation_or_says_that_there_is_none(settings):
    rates = [0.45, 0.3, 0.35][: settings.get("arms", 3)]
    if settings["rule"] == "graded":
        rates = {"cured": [0.3, 0.1, 0.2], "improved": [0.2] * 3, "failed": [0.5, 0.7, 0.6]}
    made = protocol(top=TOP, rates=rates, **settings)
    theory = compute_theory(made, 1500)
    if settings["rule"] in ("thompson", "permuted-blocks", "minimization"):
        assert ("no normal limit" in theory.reason, theory.allocation_covariance) == (True, None)
        return
    found = simulate(made, 400, 1500, 1).scenarios[0]
    errors = found.standard_errors
    assert (
        np.abs(np.subtract(found.share_sd, theory.limit_sd())) < 4 * np.array(errors["share_sd"])
    ).all()
    # The mean lags its limit by a few patients, which is small beside the spread.
    assert (
        np.abs(np.subtract(found.share_mean, theory.limit)) < np.array(found.share_sd) / 2
    ).all()
    excess = np.subtract(theory.allocation_covariance, theory.lower_bound)
    assert np.linalg.eigvalsh(excess).min() > -1e-6
