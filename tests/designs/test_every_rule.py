"""Every rule goes through the same checks."""

import itertools

import numpy as np
import pytest

from randomizer import ProtocolError, Trial, compute_theory, load_protocol, simulate
from randomizer.designs import Design, choose
from randomizer.designs.rules import RULES
from randomizer.endpoints import Value
from randomizer.ledger.draws import pick
from randomizer.ledger.events import Assigned
from randomizer.simulation.batch import Arrival, Batch, Reply
from tests.making import CYCLE, ENDPOINTS, EVERY_RULE, FACTORS, enrol, measuring, protocol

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
del DESIGNS["external, safeguarded"]["update_every"]
DESIGNS |= {
    f"{rule}, capped": DESIGNS[rule] | {"max_probability": 0.45, "control_share": share}
    for rule, share in (("wei", "match"), ("doubly-adaptive-coin", "sqrt"), ("thompson", "match"))
}
TOP = FACTORS | {"control": "A"}


def _with_endpoint(name, design):
    """With none of the keys that are for a success or a failure."""
    settings = {k: v for k, v in design.items() if k not in ("scores", "covariate", "prior")}
    if "target" in settings and name != "alive":
        settings["target"] = "better" if "control_share" in settings else "neyman"
    won, lost = CYCLE["additions"].values()
    if design["rule"] == "custom" and name in ("alive", "function"):
        good, *others = ENDPOINTS[name]["success_outcomes"] + ENDPOINTS[name]["outcomes"]
        settings["additions"] = dict.fromkeys(others, lost) | {good: won}
    if design["rule"] == "graded" and name == "alive":
        settings["scores"] = {"dead": 0.1, "alive": 0.9}
    return settings | {"endpoints": (name, "score" if name == "alive" else name)}


def made_of(settings, **keys):
    settings = {**settings, **keys}
    if names := settings.pop("endpoints", None):
        return measuring(*dict.fromkeys(names), top=TOP, **settings)
    return protocol(top=TOP, **settings)


def _is_taken(settings):
    try:
        return bool(load_protocol(made_of(settings)))
    except ProtocolError:
        return False


PAIRS = {
    f"{label}, {name}": _with_endpoint(name, design)
    for label, design in DESIGNS.items()
    for name in ENDPOINTS
    if label in RULES or name == "score" or (name == "survival" and "target" in design)
}
DESIGNS |= {label: settings for label, settings in PAIRS.items() if _is_taken(settings)}


def test_each_rule_takes_the_endpoints_that_the_manual_says():
    refused = {label for label in PAIRS if label not in DESIGNS and label.count(",") == 1}
    urns = ["play-the-winner", "wei", "bai-hu-shen", "drop-the-loser", "custom"]
    expected = {f"{rule}, {name}" for rule in urns for name in ("score", "survival")}
    assert refused == expected | {"graded, survival"}


@pytest.fixture(params=DESIGNS)
def settings(request):
    return DESIGNS[request.param]


@pytest.fixture
def make(settings):
    names = (f"trial{number}.db" for number in itertools.count())
    return lambda **keys: Trial.create(made_of(settings, **keys), next(names))


class LivePatients:
    """Runs live trials, then gives the simulator their draws, responses and delays."""

    def __init__(self, trials):
        self.design, rng = Design(trials[0].protocol), np.random.default_rng(0)
        self.endpoint, shape = self.design.endpoint, (PATIENTS, len(trials))
        self.levels = rng.integers(2, size=(PATIENTS, 2, len(trials)))
        self.names = getattr(self.endpoint, "outcomes", ())
        self.outcomes = rng.integers(len(self.names) or 1, size=shape)
        self.numbers = rng.uniform(2, 24, shape).round(1)
        self.censored = (rng.random(shape) < 0.4) & self.endpoint.scale.censors
        self.seen = rng.random(shape) > 0.1
        self.due = np.minimum(
            rng.integers(1, 9, shape) + np.arange(PATIENTS)[:, None], PATIENTS + 1
        )
        self.events = np.array([self.conduct(trial, b) for b, trial in enumerate(trials)]).T

    def assign(self, trial, i, b, factors):
        trial.assign(str(i), factors)

    def conduct(self, trial, b):
        plan, name = self.design.trial, self.endpoint.name
        for i in range(PATIENTS):
            levels = zip(plan.factors.items(), self.levels[i, :, b], strict=True)
            self.assign(trial, i, b, {name: known[level] for (name, known), level in levels})
            if self.endpoint.scale.censors and self.seen[i, b]:
                trial.respond(str(i), 1, censored=True)
            for j in np.flatnonzero(self.due[:, b] == i + 1):
                outcome = self.names[self.outcomes[j, b]] if self.names else self.numbers[j, b]
                value = Value(outcome, self.censored[j, b]) if self.seen[j, b] else Value("missing")
                trial.respond(str(j), value.outcome, endpoint=name, censored=value.censored)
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
        if self.names:
            result = self.design.result(self.outcomes[i], arrival.levels)
            return Reply(result, self.due[i], self.seen[i])
        result = self.endpoint.scale.features(self.numbers[i], ~self.censored[i])
        if not self.endpoint.scale.censors:
            return Reply(result, self.due[i], self.seen[i])
        first_day = np.array([[1.0], [0], [1]]).repeat(result.shape[1], axis=1)
        rest = Reply(result - first_day, self.due[i], self.seen[i])
        return Reply(first_day, i + 1, self.seen[i], [rest])


@pytest.mark.parametrize("stratify_by", [[], ["site"]])
@pytest.mark.long(but_every=5)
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


class LivePlatforms(LivePatients):
    """Z joins, and is barred to women. B is suspended for a while, and later at one site. Some
    patients may not have the control."""

    JOINS, CLOSES, REOPENS, AT_LYON = 4, 14, 20, 27

    def excluded(self, i, b):
        return ["A"] if (i + b) % 3 == 0 and self.levels[i, 1, b] and self.JOINS < i < 14 else []

    def assign(self, trial, i, b, factors):
        if i == self.JOINS:
            own = {"burn_in": 2} if trial.protocol.design.adaptive else {"ratio": 2}
            own = {} if trial.protocol.design.rule == "minimization" else own
            trial.add_arm("Y", "Amendment")
            trial.add_arm("Z", "Amendment", barred={"sex": ["f"]}, **own)
        if i in (self.CLOSES, self.AT_LYON):
            trial.suspend_arm("B", "No supply", sites=["Lyon"] if i == self.AT_LYON else ())
        if i == self.REOPENS:
            trial.reopen_arm("B", "Supply")
        trial.assign(str(i), factors, exclude=self.excluded(i, b))

    def arrive(self, i):
        arrival, design, state = super().arrive(i), self.batch.design, self.batch.state
        for arm in design.added if i == self.JOINS else ():
            design.open(state, arm)
        if i in (self.CLOSES, self.REOPENS):
            (design.drop if i == self.CLOSES else design.open)(state, 1)
        arrival.allowed = allowed = np.ones((design.arms, 2), dtype=bool)
        allowed[0] = [not self.excluded(i, b) for b in range(2)]
        allowed[1] = (i < self.AT_LYON) | (self.levels[i, 0] == 0)
        allowed[-1] = self.levels[i, 1] == 1
        return arrival


@pytest.mark.usefixtures("few_runs")
@pytest.mark.long(but_every=3)
def test_arms_that_are_added_suspended_and_barred_go_the_same_live_and_simulated(make, settings):
    by = ["site"] if len(str(settings)) % 2 else []
    trials = [make(stratify_by=by) for _ in range(2)]
    source, design = LivePlatforms(trials), Design(trials[0].protocol)
    source.batch, arms = Batch(design, 2, 1 + len(by)), design.trial.arms
    for i, (chances, arm) in enumerate(source.batch.run(source, PATIENTS)):
        assert [arms[k] for k in arm] == [event.arm for event in source.events[i]]
        for b, theirs in enumerate(chances.T):
            record = trials[b].history(str(i))[0]
            np.testing.assert_allclose(theirs, record.probabilities, rtol=0, atol=1e-11)
            out = {*source.excluded(i, b), *(["Y", "Z"] if i < source.JOINS else [])}
            out |= {"Z"} if record.factors["sex"] == "f" else set()
            at_lyon = i >= source.AT_LYON and record.factors["site"] == "Lyon"
            out |= {"B"} if at_lyon or source.CLOSES <= i < source.REOPENS else set()
            assert all(record.probabilities[arms.index(name)] == 0 for name in out)
            assert set(record.allowed or arms[:-2]) == set(arms) - out
    assert any(record.arm in "YZ" for trial in trials for record in trial.history())
    assert trials[0].audit().findings == ()
    if "endpoints" not in settings:
        report = trials[1].report()
        assert (report.audit_findings, report.draw_check.alarm) == ((), False)
        assert bool(report.overall.band) != design.settings.external
    else:
        assert trials[1].audit().findings == ()


@pytest.mark.long(but_every=3)
def test_a_trial_with_corrections_an_outage_a_dropped_arm_and_a_new_site_is_audited_and_reported(
    make,
):
    trial = enrol(make(stratify_by=["sex"]), 14, lag=3)
    arms, name = trial.protocol.arms, trial.protocol.feeding.name
    outcomes = getattr(trial.protocol.feeding, "outcomes", ("7", "11"))
    for record in trial.history()[:4]:
        other = outcomes[record.outcomes[name].outcome == outcomes[0]]
        assert not trial.correct(record.patient, other, "Misread", endpoint=name).repeated
    trial.enter("E1", "B", "Outage", {"site": "Lyon", "sex": "f"})
    trial.add_level("site", "Turin", "Amendment")
    if len(arms) > 2:
        trial.drop_arm("C", "Board advice")
    for record in enrol(trial, 12, lag=2, first=15).history()[15:]:
        assert sum(record.probabilities[:2]) == 1
        if share := trial.protocol.design.control_share:
            assert record.probabilities[0] == pytest.approx(0.3 if share == 0.3 else 0.5)
    trial.respond("P14", outcomes[0], endpoint=name)
    report = trial.report("report.json")
    assert (report.audit_findings, report.patients) == ((), 27)
    if trial.protocol.design.external:
        assert (report.allocation_p, report.analysis.runs) == (None, 0)
        return
    assert all(arm.finite_band for stratum in report.strata for arm in stratum.arms)
    assert all(0 < c.rerandomization_p_one_sided <= 1 for c in report.analysis.comparisons)


@pytest.mark.long(but_every=4)
def test_theory_gives_the_law_of_a_long_simulation_or_says_that_there_is_none(settings):
    rates = [0.45, 0.3, 0.35][: settings.get("arms", 3)]
    if settings["rule"] == "graded":
        rates = {"cured": [0.3, 0.1, 0.2], "improved": [0.2] * 3, "failed": [0.5, 0.7, 0.6]}
    made = made_of(settings) if "endpoints" in settings else made_of(settings, rates=rates)
    theory = compute_theory(made, 1500)
    if settings["rule"] in ("thompson", "permuted-blocks", "minimization", "external"):
        assert ("no normal limit" in theory.reason, theory.allocation_covariance) == (True, None)
        return
    found, sd = simulate(made, 400, 1500, 1).scenarios[0], theory.limit_sd()
    if settings["rule"] == "bai-hu-shen":
        # Its limit is still a sixth away at this size, and is held to the expansion further on.
        far, sd = compute_theory(made, 10**6), np.divide(theory.at_size.sd, 1500)
        assert np.divide(far.at_size.sd, 10**6) == pytest.approx(far.limit_sd(), rel=0.05)
    errors = np.array(found.standard_errors["share_sd"])
    assert (np.abs(np.subtract(found.share_sd, sd)) < 4 * errors).all()
    # The mean lags its limit by a few patients, which is small beside the spread.
    assert (
        np.abs(np.subtract(found.share_mean, theory.limit)) < np.array(found.share_sd) / 2
    ).all()
    excess = np.subtract(theory.allocation_covariance, theory.lower_bound)
    assert np.linalg.eigvalsh(excess).min() > -1e-6


def test_trials_of_one_batch_with_different_arms_go_as_each_would_alone(settings):
    made = load_protocol(
        made_of(settings, **{"arms": 3} if "winner" not in settings["rule"] else {})
    )
    design, rng = Design(made), np.random.default_rng(0)
    together, alone = design.start(4), [design.start() for _ in range(4)]
    for step in range(14):
        if step in (5, 7) and design.arms > 2:
            trials = np.array([step == 5, step == 7, False, step == 5])
            design.drop(together, step % 3, trials)
            for b in np.flatnonzero(trials):
                design.drop(alone[b], step % 3)
        levels, (uniform, chance) = rng.integers(2, size=(2, 4)), rng.random((2, 4))
        chances = design.probabilities(together, levels)
        arm, result = choose(chances, uniform), rng.integers(design.results, size=4)
        if design.endpoint.kind != "category":
            result = design.endpoint.scale.features(20 * rng.random(4), result > 0)
        design.assign(together, arm, chance, levels)
        design.observe(together, arm, result)
        for b, state in enumerate(alone):
            one = slice(b, b + 1)
            assert design.probabilities(state, levels[:, one]) == pytest.approx(chances[:, one])
            design.assign(state, arm[one], chance[one], levels[:, one])
            design.observe(state, arm[one], result[..., one])
    assert design.arms == 2 or (chances[2, 0], chances[1, 1], chances[2, 3]) == (0, 0, 0)
