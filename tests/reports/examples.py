"""Simulated trials that between them print nearly everything that a closed report can.

Each takes a function that sets the clock, and returns the trial and its report's options.
"""

import random
from pathlib import Path

from randomizer import Trial
from tests.making import ENDPOINTS, enrol, force, measuring, protocol, some_value
from tests.reports.pages import add, day, give

FACTORS = {"factors": {"site": ["Leeds", "Lyon"], "stage": ["early", "late"]}}
LOOKS = {"spending": "obrien-fleming", "looks": [0.4, 0.7], "futility": "pocock"}


class Clinic:
    """One patient a day. A bad outcome is known in 2 days, and a good one in `wait`."""

    def __init__(self, made, on_day, rates, wait=10, missing=0.06):
        self.trial, self.on_day = Trial.create(made, "example.db"), on_day
        self.rates, self.wait, self.missing = rates, wait, missing
        self.chance, self.today, self.waiting = random.Random(0), 0, []

    def run(self, days):
        plan, chance = self.trial.protocol, self.chance
        with self.trial.engine.writing() as writer:
            for self.today in range(self.today + 1, self.today + days + 1):  # noqa: B020
                self.on_day(self.today)
                factors = {name: chance.choice(levels) for name, levels in plan.factors.items()}
                arm = plan.arms.index(writer.assign(f"P{self.today}", factors).arm)
                good = chance.random() < self.rates[arm]
                self.waiting.append((self.today + (self.wait if good else 2), self.today, good))
                for _, number, good in (x for x in self.waiting if x[0] == self.today):
                    for name, endpoint in plan.by_name.items():
                        value, censored = some_value(endpoint, good, chance)
                        if chance.random() < self.missing:
                            value, censored = "missing", False
                        writer.respond(f"P{number}", value, endpoint=name, censored=censored)
        return self.trial


def three_arms(on_day):
    top = FACTORS | {"max_patients": 150, "monitoring": LOOKS, "outcome_due_days": 10}
    top |= {"analysis": {"test": "periods", "periods": 3}, "planning": {"patients_per_day": 1.2}}
    keys = {"burn_in": 6, "min_probability": 0.1, "stratify_by": ["site"]}
    made = protocol("bai-hu-shen", 3, top, [0.4, 0.5, 0.6], **keys)
    clinic = Clinic(made, on_day, (0.5, 0.05, 0.9))
    trial = clinic.run(72)
    trial.look("First meeting")
    trial.decide("modify", "B is futile")
    trial.drop_arm("B", "On the board's advice")
    clinic.run(30)
    trial.correct("P1", "missing", "Wrong visit")
    trial.flag("P2", "duplicate", "The same as P3")
    trial.flag("P4", "withdrawn", "Moved")
    trial.flag("P8", "error", "Too young")
    trial.unblind("P5", "Overdose")
    other = {"early": "late", "late": "early"}[trial.history("P6")[0].factors["stage"]]
    trial.correct_factor("P6", "stage", other, "Misread")
    trial.enter("E1", "A", "Envelope", {"site": "Lyon", "stage": "late"})
    rows = [f"P{n},Rash,no,{n % 3 + 1},{day(n)}" for n in range(1, 40, 3)]
    rows += [f"P{n},Bleed,yes,4,{day(n + 9)}" for n in (3, 7, 7, 20, 70)]
    rows += [f"P9,rash,,,{day(50)}", f"P11,Fall,yes,3,{day(200)}"]
    Path("ae.csv").write_bytes("\n".join(["patient,term,serious,grade,date", *rows]).encode())
    return trial, {"adverse_events": "ae.csv", "as_of": day(150)}


def coded(on_day):
    top = {"max_patients": 100, "monitoring": LOOKS, "control": "B"}
    clinic = Clinic(protocol("play-the-winner", 2, top, [0.4, 0.6]), on_day, (0.85, 0.25))
    clinic.run(45).look()
    clinic.trial.decide("continue", "A is ahead")
    return clinic.run(25), {"coded": True, "level": 0.9}


def a_number(on_day):
    top = {"max_patients": 90, "monitoring": LOOKS}
    top |= {"analysis": {"margin": 3, "test": "periods", "periods": 2}}
    made = measuring("score", rule="graded", top=top, burn_in=9)
    clinic = Clinic(made, on_day, (0.5, 0.9, 0.3), wait=2)
    clinic.run(40).look()
    clinic.run(26).look()
    return clinic.trial, {}


def a_time(on_day):
    top = {"max_patients": 100, "monitoring": LOOKS | {"events": 50}}
    plan = {"patients_per_day": 1, "visit_days": 50, "median_days": [150, 300]}
    made = measuring("survival", rule="erade", arms=2, top=top, plan=plan, burn_in=10)
    clinic = Clinic(made, on_day, (0.3, 0.7), wait=4)
    clinic.run(44).look()
    return clinic.run(16), {}


def ordered_after_an_early_endpoint(on_day):
    made = measuring("alive", "function", rule="thompson", arms=2, update_every=10, burn_in=10)
    made |= {"max_patients": 60, "monitoring": {"spending": "pocock", "looks": [0.5]}}
    clinic = Clinic(made, on_day, (0.4, 0.6), wait=2, missing=0)
    clinic.run(30).look()
    return clinic.run(9), {}


def dropping(on_day):
    decisions = {"at": [30, 60, 90], "superiority": 0.999, "inferiority": 0.02, "predictive": 0.01}
    decisions |= {"equivalence": {"margin": 0.1, "probability": 0.9}}
    top = {"max_patients": 90, "decisions": decisions}
    made = protocol("thompson", 3, top, update_at_looks=True, min_probability=0.15)
    clinic = Clinic(made, on_day, (0.5, 0.02, 0.7), wait=2, missing=0)
    clinic.run(32).look()
    clinic.trial.drop_arm("B", "Inferior")
    clinic.run(30).look()
    return clinic.run(5), {}


def against_a_control(on_day):
    decisions = {"at": [20, 60], "against": "control", "superiority": [0.9999, 0.98]}
    decisions |= {"futility": {"margin": 1.5, "probability": 0.7}, "prior": [1, 200]}
    top = {"max_patients": 90, "decisions": decisions}
    clinic = Clinic(measuring("survival", top=top), on_day, (0.4, 0.1, 0.8), wait=2, missing=0)
    clinic.run(45).look()
    return clinic.trial, {"coded": True}


def a_platform(on_day):
    top = FACTORS | {"barred": {"B": {"stage": ["late"]}}, "max_patients": 90, "control": "A"}
    made = protocol("wei", 3, top | {"monitoring": LOOKS}, burn_in=6)
    trial = enrol(Trial.create(made, "example.db"), 30, (0.3, 0.5, 0.4), lag=2)
    on_day(40)
    trial.look()
    trial.add_arm("D", "Amendment", alpha=0.01)
    trial.suspend_arm("C", "No supply", sites="Lyon")
    enrol(trial, 34, (0.2, 0.5, 0.4, 0.9), seed=1, lag=2, first=31).look()
    return trial, {}


def a_model(on_day):
    decisions = {"at": [20, 60], "against": "control", "superiority": 0.99, "predictive": 0.05}
    top = {"max_patients": 60, "control": "A", "decisions": decisions}
    trial = enrol(Trial.create(protocol("external", 2, top), "example.db"), 20, (0.3, 0.6))
    trial.set_probabilities({"A": 0.3, "B": 0.7}, "Look 1", as_of=trial.look())
    trial.add_arm("C", "Amendment")
    return enrol(trial, 20, (0.3, 0.6, 0.5), seed=1, first=21), {}


def many_strata(on_day):
    top = {"factors": {"site": [f"S{n}" for n in range(12)]}, "max_patients": 50}
    made = protocol("doubly-adaptive-coin", 2, top, stratify_by=["site"])
    return Clinic(made, on_day, (0.5, 0.6), wait=2, missing=0).run(30), {}


def broken_draws(on_day):
    trial = Trial.create(protocol("wei", 2, rates=[0.5, 0.5]), "example.db")
    return force(trial, "AAAAAAAAB" * 6, ["success", "failure"] * 27), {}


def imported(on_day):
    endpoints = {"recovery": ENDPOINTS["survival"] | {"better": "lower", "label": "Recovery"}}
    made = protocol("complete", 2, {"endpoints": endpoints, "analysis": {"margin": 1.3}})
    trial = Trial.create(made, "example.db")
    return give(trial, A=[9, 14, (20, True), 30, 41, None], B=[3, 5, 5, "missing", 12, 22]), {}


def slow_on_one_arm(on_day):
    """With a covariate, corrections, and outcomes that are missing, overdue or pending."""
    top = {"factors": {"sex": ["f", "m"]}, "max_patients": 220, "outcomes": ["good", "fair", "bad"]}
    scores = {"good": 1.0, "fair": {"f": 0.2, "m": 0.7}, "bad": 0.0}
    trial = Trial.create(protocol("graded", 2, top, covariate="sex", scores=scores), "example.db")
    chance, due = random.Random(0), {}
    with trial.engine.writing() as writer:
        for number in range(1, 211):
            arm = writer.assign(f"P{number}", {"sex": chance.choice("fm")}).arm
            outcome = chance.choice(
                ["good", "fair", "bad", "bad", "missing" if arm == "A" else "good"]
            )
            wait = chance.randint(0, 6) + 12 * (arm == "B") + 15 * (outcome == "good")
            due.setdefault(number + wait + 999 * (number % 19 == 0), []).append((number, outcome))
            for patient, outcome in due.pop(number, ()):
                writer.respond(f"P{patient}", outcome)
    for record in trial.history()[:6]:
        trial.correct(record.patient, "good" if record.outcome == "bad" else "bad", "Misread")
    return trial, {}


def corrected_early(on_day):
    trial = enrol(Trial.create(protocol("wei", 2), "example.db"), 8, (0.9, 0.2))
    for record in trial.history()[:3]:
        trial.correct(
            record.patient, "failure" if record.outcome == "success" else "success", "Why"
        )
    trial.correct("P4", "pending", "Wrong patient")
    trial.correct("P5", "missing", "Wrong visit")
    return enrol(trial, 8, (0.9, 0.2), seed=1, first=9), {}


def learning_at_looks(on_day):
    top = {"max_patients": 40, "monitoring": {"spending": "pocock", "looks": [0.3]}}
    trial = Trial.create(protocol("wei", 2, top, update_at_looks=True), "example.db")
    enrol(trial, 12, (0.1, 0.9)).look()
    return enrol(trial, 16, (0.5, 0.5), seed=1, first=13), {}


def a_time_in_pieces(on_day):
    """Follow-up is brought up to date after every second patient."""
    trial = Trial.create(measuring("survival", rule="doubly-adaptive-coin", arms=2), "example.db")
    chance, left = random.Random(0), {}
    with trial.engine.writing() as writer:
        for today in range(1, 41):
            on_day(today)
            arm = writer.assign(f"P{today}", {}).arm
            left[today] = chance.randint(2, 25 if arm == "A" else 70)
            for start, days in list(left.items()) if today % 2 == 0 else ():
                if start < today:
                    so_far = min(days, today - start)
                    writer.respond(f"P{start}", so_far, censored=so_far < days)
                    if so_far == days:
                        del left[start]
    return trial, {}


def no_value_yet(on_day):
    trial = Trial.create(measuring("score", rule="doubly-adaptive-coin", arms=2), "example.db")
    return enrol(trial, 12, lag=99), {}


def nobody(on_day):
    return add(Trial.create(protocol("wei", 2, {"monitoring": LOOKS}), "example.db")), {}


EXAMPLES = {
    example.__name__: example
    for example in (
        three_arms,
        coded,
        a_number,
        a_time,
        ordered_after_an_early_endpoint,
        dropping,
        against_a_control,
        a_platform,
        a_model,
        many_strata,
        broken_draws,
        imported,
        slow_on_one_arm,
        corrected_early,
        learning_at_looks,
        a_time_in_pieces,
        no_value_yet,
        nobody,
    )
}
