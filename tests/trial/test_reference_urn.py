"""The engine against an urn written plainly, in exact fractions."""

import tempfile
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from randomizer import RefusedError, Trial
from tests.making import protocol

SITES = ["Leeds", "Lyon"]
OUTCOMES = st.sampled_from(["success", "failure", "missing"])


class PlainUrn:
    def __init__(self, rule):
        self.rule, self.balls, self.wins, self.seen = rule, [Fraction(1)] * 3, [0] * 3, [0] * 3

    def addition(self, arm, outcome):
        if outcome == "success":
            return [Fraction(k == arm) for k in range(3)]
        rates = [Fraction(s + 1, n + 1) for s, n in zip(self.wins, self.seen, strict=True)]
        weights = [0 if k == arm else rates[k] if self.rule != "wei" else 1 for k in range(3)]
        return [Fraction(weight) / sum(weights) for weight in weights]

    def change(self, arm, outcome, added, sign):
        self.balls = [y + sign * d for y, d in zip(self.balls, added, strict=True)]
        self.seen[arm] += sign
        self.wins[arm] += sign * (outcome == "success")

    @property
    def probabilities(self):
        return [float(y / sum(self.balls)) for y in self.balls]


class TrialMachine(RuleBasedStateMachine):
    @initialize(name=st.sampled_from(["wei", "bai-hu-shen"]))
    def create(self, name):
        self.folder = tempfile.TemporaryDirectory()
        self.db = Path(self.folder.name, "trial.db")
        made = protocol(name, top={"factors": {"site": SITES}}, stratify_by=["site"])
        self.trial = Trial.create(made, self.db)
        self.urns, self.patients = {site: PlainUrn(name) for site in SITES}, []

    @rule(site=st.sampled_from(SITES))
    def assign(self, site):
        made = self.trial.assign(f"P{len(self.patients)}", {"site": site})
        assert made.probabilities == pytest.approx(self.urns[site].probabilities, abs=1e-11)
        arm = "ABC".index(made.arm)
        self.patients.append({"id": made.patient, "site": site, "arm": arm, "outcome": None})

    @precondition(lambda self: self.patients)
    @rule(index=st.integers(0, 99), outcome=OUTCOMES)
    def respond(self, index, outcome):
        patient = self.patients[index % len(self.patients)]
        if patient["outcome"] in (None, outcome):
            self.trial.respond(patient["id"], outcome)
            self.record(patient, outcome)
        else:
            with pytest.raises(RefusedError, match="correct"):
                self.trial.respond(patient["id"], outcome)

    @precondition(lambda self: any(patient["outcome"] for patient in self.patients))
    @rule(index=st.integers(0, 99), outcome=OUTCOMES | st.just("pending"))
    def correct(self, index, outcome):
        answered = [patient for patient in self.patients if patient["outcome"]]
        patient = answered[index % len(answered)]
        self.trial.correct(patient["id"], outcome, "entered wrongly")
        self.record(patient, None if outcome == "pending" else outcome)

    def record(self, patient, outcome):
        urn, arm = self.urns[patient["site"]], patient["arm"]
        if outcome == patient["outcome"]:
            return
        if patient["outcome"] in ("success", "failure"):
            urn.change(arm, patient["outcome"], patient["added"], -1)
        patient["outcome"] = outcome
        if outcome in ("success", "failure"):
            patient["added"] = urn.addition(arm, outcome)
            urn.change(arm, outcome, patient["added"], 1)

    @rule()
    def reopen(self):
        self.trial.disconnect()
        self.trial = Trial.open(self.db)

    @invariant()
    def agrees(self):
        status = self.trial.status()
        assert status.pending == sum(patient["outcome"] is None for patient in self.patients)
        for stratum, urn in zip(status.strata, self.urns.values(), strict=True):
            assert stratum.balls == pytest.approx([float(y) for y in urn.balls])
            assert (stratum.successes, stratum.responses) == (urn.wins, urn.seen)

    def teardown(self):
        if hasattr(self, "trial"):
            with self.folder, self.trial:
                assert self.trial.audit().findings == ()


TestTrialMachine = TrialMachine.TestCase
TestTrialMachine.settings = settings(max_examples=15, stateful_step_count=30)
