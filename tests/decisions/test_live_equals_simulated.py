"""A live trial that is given a simulated one's draws and responses, and follows its signals."""

import numpy as np
import pytest

from randomizer import Trial, load_protocol
from randomizer.inference.decisions import KINDS, NOTHING
from randomizer.ledger.keys import Secret
from randomizer.scenarios.population import Population
from randomizer.simulation.patients import SimulatedPatients, generator
from randomizer.simulation.trials import Trials
from randomizer.trial.restrictions import NONE
from tests.making import EVERY_RULE, FACTORS, GRADED, measuring, protocol

SIZE, PATIENTS = 4, 42
LOOSE = {"at": [12, 21, 30, 42], "superiority": 0.97, "inferiority": 0.12}
VERSUS = LOOSE | {"against": "control", "predictive": 0.1}
LATE = {
    "patients_per_day": 1,
    "delay": {"distribution": "exponential", "mean_days": 9},
    "missing_rates": 0.1,
}
AT_LOOKS = {"rule": "thompson", "update_at_looks": True, "min_probability": 0.1}


def top(decisions, **plan):
    return (
        FACTORS
        | {"control": "A", "max_patients": PATIENTS, "decisions": decisions}
        | ({"planning": plan} if plan else {})
    )


def of_rule(rule, **keys):
    settings, rates = {"arms": 3, **EVERY_RULE[rule], **keys}, [0.4, 0.25, 0.6]
    if rule == "graded":
        rates = dict(zip(GRADED["scores"], [rates, [0.2] * 3, [0.4, 0.55, 0.2]], strict=True))
    return protocol(
        rule,
        top=top(LOOSE, **LATE),
        rates=rates[: settings["arms"]] if rule != "graded" else rates,
        **settings,
    )


BARRED = {"barred": {"B": {"sex": ["f"]}}}
TIMES = {"patients_per_day": 0.05, "missing_rates": 0.05}
DESIGNS = {rule: of_rule(rule) for rule in EVERY_RULE} | {
    "at once": protocol(top=top(LOOSE), rates=[0.4, 0.25, 0.6], burn_in=15, **AT_LOOKS),
    "an urn at looks": of_rule("bai-hu-shen", update_at_looks=True, stratify_by=["site"]),
    "a matched control": protocol(
        top=top(VERSUS, **LATE),
        rates=[0.4, 0.25, 0.6],
        control_share="match",
        max_probability=0.45,
        **AT_LOOKS,
    ),
    "a number": measuring(
        "score",
        top=top(LOOSE | {"equivalence": {"margin": 5, "probability": 0.7}}),
        plan=LATE,
        weights="information",
        **AT_LOOKS,
    ),
    "a time": measuring(
        "survival",
        top=top(VERSUS | {"at": [6, 14, 22, 34]}),
        plan=TIMES,
        stratify_by=["sex"],
        power="n/2N",
        **AT_LOOKS,
    ),
    "a platform, among all": protocol(
        top=top(LOOSE, **LATE, joins=[{"arm": "D", "at": 0.3, "burn_in": 3}]) | BARRED,
        rates=[0.4, 0.1, 0.6, 0.8],
        **AT_LOOKS,
    ),
    "a platform, against the control": protocol(
        "bai-hu-shen",
        top=top(VERSUS, **LATE, joins=[{"arm": "D", "at": 0.5}]) | BARRED,
        rates=[0.4, 0.1, 0.6, 0.8],
        stratify_by=["site"],
        update_at_looks=True,
    ),
    "a later endpoint": measuring(
        "alive",
        "function",
        top=top(LOOSE),
        plan={
            "patients_per_day": 1,
            "function": {
                "outcome_rates": {
                    "dead": [0.4, 0.7, 0.2],
                    "home": [0.3, 0.1, 0.6],
                    "hospital": [0.3, 0.2, 0.2],
                },
                "delay": LATE["delay"],
            },
        },
        **AT_LOOKS,
    ),
}


class Recorded(SimulatedPatients):
    def _follow(self, truth, number, arm, arrival, luck):
        followed = super()._follow(truth, number, arm, arrival, luck)
        self.patients.setdefault(number, (arrival, arm, {}))[2][truth] = followed
        return followed


class Clinic:
    """Runs trial b of a simulation live."""

    def __init__(self, made, source, b, monkeypatch):
        self.trial, self.source, self.b = Trial.create(made, f"{b}.db"), source, b
        self.times = np.arange(PATIENTS + 1.0) if source.times is None else source.times[b]
        self.waiting = []
        monkeypatch.setattr(Secret, "draw", lambda *_: self.draw)

    def assign(self, number):
        (arrival, arm, values), b = self.source.patients[number], self.b
        factors = {
            name: known[arrival.levels[f, b]]
            for f, (name, known) in enumerate(FACTORS["factors"].items())
        }
        for added in self.source.population.protocol.added:
            if added.after == number:
                self.trial.add_arm(added.arm, "As planned", burn_in=added.burn_in)
        with self.trial.engine.writing() as writer:
            allowed = writer.trial_state.allowed(factors, NONE)
            total = sum(writer.trial_state.weights(factors, allowed))
            chance = int(2**60 * (0.5 if arrival.chance is None else arrival.chance[b]))
            ticket = (int(arrival.uniform[b] * total) << 60) + chance
            self.draw = f"{(ticket << 196) // total + 1:064x}"
            assert writer.assign(str(number), factors).arm == "ABCD"[arm[b]]
        for truth, one in values.items():
            when = self.times[number] + (0 if one.late is None else one.late[b])
            self.waiting.append((when, number, truth.endpoint, one))

    def record(self, until):
        """Returns whether the trial goes on."""
        due = [item for item in self.waiting if item[0] <= until]
        self.waiting = [item for item in self.waiting if item[0] > until]
        for _, number, endpoint, one in due:
            self.respond(number, endpoint, one)
        return not self.trial.status().looks.due or self.look(until)

    def respond(self, number, endpoint, one, days=None):
        b = self.b
        value = float(one.numbers[b]) if one.outcome is None else endpoint.outcomes[one.outcome[b]]
        censored = days is not None or not np.broadcast_to(one.events, SIZE)[b]
        if one.seen is None or one.seen[b]:
            self.trial.respond(
                str(number), days or value, endpoint=endpoint.name, censored=censored
            )
        elif days is None:
            self.trial.respond(str(number), "missing", endpoint=endpoint.name)

    def look(self, now, final=False):
        for _, number, endpoint, one in (
            self.waiting if self.trial.protocol.primary.scale.censors else ()
        ):
            self.respond(number, endpoint, one, float(now - self.times[number]) / self.source.rate)
        self.trial.look(final=final or self.trial.status().looks.final)
        look = self.trial.status().last_look
        for arm in () if look.ending else look.met:
            self.trial.drop_arm(arm, "The look calls for it")
        return not look.ending

    def run(self):
        for number in range(PATIENTS):
            self.assign(number)
            if not self.record(self.times[number + 1] - 1e-9):
                return
        for until in sorted(item[0] for item in self.waiting):
            if not self.record(until):
                return
        if (
            looks := self.trial.status().looks
        ).next_at and looks.known > self.trial.status().last_look.responses:
            self.look(np.inf, final=True)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.long(but_every=3)
def test_they_make_the_same_allocations_and_end_the_same_way(name, monkeypatch):
    made = load_protocol(DESIGNS[name])
    monkeypatch.setattr("randomizer.simulation.trials.SimulatedPatients", Recorded)
    trials = Trials(Population(made, made.planning, "", PATIENTS), SIZE, generator(0))
    trials.source.patients = {}
    list(trials.run())
    ends = trials.steering.ends
    for b in range(SIZE):
        clinic = Clinic(made, trials.source, b, monkeypatch)
        clinic.run()
        status = clinic.trial.status()
        assert (
            np.sum([x.assigned for x in status.strata], axis=0).tolist()
            == trials.assigned[: len(status.arms), b].tolist()
        )
        assert status.last_look.ending == (
            None if ends.ending[b] == NOTHING else KINDS[ends.ending[b]]
        )
        assert status.last_look.winner == (
            None if ends.winner[b] == NOTHING else "ABCD"[ends.winner[b]]
        )
        clinic.trial.key_file.unlink()
        assert clinic.trial.audit().findings == ()
    assert (ends.ending != NOTHING).any() or ends.dropped.any()
