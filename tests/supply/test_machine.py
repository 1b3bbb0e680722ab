"""Any order of steps, against a model of the kits that is written apart from the product's."""

import itertools
from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from randomizer import RefusedError
from tests.reports.pages import day
from tests.supply.making import SITES, supplied

PICK, SITE = st.integers(0, 10**6), st.sampled_from(SITES)


class Supplies(RuleBasedStateMachine):
    """Of each kit: its arm, lot, last day, site and state."""

    files, set_clock, seen = itertools.count(), None, Counter()

    def __init__(self):
        super().__init__()
        self.pass_days(0, since=0)
        self.trial = supplied(f"{next(self.files)}.db", rule="wei", per_arm=20)
        self.kits = {
            x.code: {"arm": x.arm, "lot": x.lot, "last": 200, "site": x.site, "state": x.state}
            for x in self.trial.supply.inventory()
        }
        self.coming, self.patients, self.recalled, self.stopped = {}, {}, set(), set()
        self.dropped = set()

    def fit(self, site, arm):
        return [
            code
            for code, kit in self.kits.items()
            if (kit["site"], kit["arm"], kit["state"]) == (site, arm, "available")
            and kit["last"] >= self.today
            and kit["lot"] not in self.recalled
        ]

    def give(self, what, made):
        assert made.kit in self.fit(made.site, made.arm)
        assert made.arm not in self.stopped
        self.kits[made.kit]["state"], self.patients[made.patient] = "dispensed", made
        self.seen[what] += 1

    def some(self, pick, *states):
        codes = [code for code, kit in self.kits.items() if kit["state"] in states]
        return codes[pick % len(codes)] if codes else None

    @rule(days=st.sampled_from([7, 30, 120]))
    def pass_days(self, days, since=None):
        self.today = days + (self.today if since is None else since)
        type(self).set_clock(self.today)

    @rule(life=st.sampled_from([70, 400]))
    def make_kits(self, life):
        lot, last = f"lot {len(self.kits)}", self.today + life
        for kit in self.trial.generate_kits(10, lot=lot, expires=day(last)):
            self.kits[kit.code] = {"arm": kit.arm, "lot": lot, "last": last, "site": None}
            self.kits[kit.code]["state"] = "at the depot"

    @rule(site=SITE)
    def ship(self, site):
        with suppress(RefusedError):
            sent = self.trial.supply.ship(site, now=True)
            self.coming[sent.shipment] = sent.kits
            for kit in map(self.kits.get, sent.kits):
                assert (kit["state"], kit["last"] >= self.today + 60) == ("at the depot", True)
                assert kit["arm"] not in self.stopped
                kit |= {"site": site, "state": "in transit"}

    @rule(damaged=st.integers(0, 1), held=st.sampled_from([None, None, "Too warm"]))
    def receive(self, damaged, held):
        if self.coming:
            number, codes = self.coming.popitem()
            self.trial.supply.receive(number, damaged=codes[:damaged], quarantine=held)
            for place, kit in enumerate(map(self.kits.get, codes)):
                fine = "quarantined" if held or kit["lot"] in self.recalled else "available"
                kit["state"] = "damaged" if place < damaged else fine
            self.seen["received"] += 1

    @rule(site=SITE, patients=st.integers(1, 4))
    def randomize(self, site, patients):
        for _ in range(patients):
            stocked = all(self.fit(site, arm) for arm in {*"ABC"} - self.dropped)
            try:
                made = self.trial.assign(f"P{len(self.patients)}", {"site": site})
            except RefusedError:
                assert not stocked
                self.seen["turned away"] += 1
            else:
                assert stocked
                self.give("randomized", made)

    @rule(pick=PICK, visit=st.sampled_from([None, "week 4", "week 8"]))
    def another_kit(self, pick, visit):
        if not self.patients:
            return
        had = self.patients[f"P{pick % len(self.patients)}"]
        try:
            if visit:
                made = self.trial.dispense(had.patient, visit)
            else:
                made = self.trial.replace_kit(had.patient, had.kit, "Lost", beyond_limit=True)
        except RefusedError:
            assert visit or had.arm in self.stopped or not self.fit(had.site, had.arm)
            self.seen["dropped" if had.arm in self.stopped else "refused"] += 1
        else:
            assert made.arm == had.arm
            if not made.repeated:
                self.give("visit" if visit else "replaced", made)

    @rule(pick=PICK, how=st.sampled_from(["quarantined", "lost"]))
    def set_aside(self, pick, how):
        if code := self.some(pick, "available", "at the depot"):
            self.trial.supply.set_state(code, how, "Why")
            self.kits[code]["state"] = how

    @rule(pick=PICK)
    def release(self, pick):
        with suppress(RefusedError):
            self.trial.supply.set_state(
                code := self.some(pick, "quarantined") or "", "released", "R"
            )
            kit = self.kits[code]
            assert kit["lot"] not in self.recalled
            kit["state"] = "available" if kit["site"] else "at the depot"

    @rule(pick=PICK)
    def recall(self, pick):
        if len(self.patients) < 4 or not (code := self.some(pick, "available")):
            return
        self.recalled.add(lot := self.kits[code]["lot"])
        ours = {code: kit for code, kit in self.kits.items() if kit["lot"] == lot}
        exposed = {one.kit for one in self.trial.supply.recall(lot, "Why")}
        assert exposed == {code for code, kit in ours.items() if kit["state"] == "dispensed"}
        for kit in ours.values():
            if kit["state"] in ("available", "at the depot"):
                kit["state"] = "quarantined"
        self.seen["recalled"] += 1

    @rule(pick=PICK)
    def drop_an_arm_or_decide_on_it(self, pick):
        if self.dropped:
            key = "keep_treating" if self.stopped else "stop_treating"
            self.trial.decide("modify", "Why", **{key: [*self.dropped]})
            self.stopped ^= self.dropped
        elif self.patients:
            self.trial.drop_arm(arm := self.patients[f"P{pick % len(self.patients)}"].arm, "Toxic")
            self.dropped, self.stopped = {arm}, {arm}

    @invariant()
    def every_kit_is_accounted_for(self):
        expected = {
            code: (x["site"], "expired" if unused and x["last"] < self.today else x["state"])
            for code, x in self.kits.items()
            for unused in [x["state"] in ("available", "at the depot")]
        }
        assert {x.code: (x.site, x.state) for x in self.trial.supply.inventory()} == expected
        self.seen["expired"] += any(state == "expired" for _, state in expected.values())

    def teardown(self):
        assert sum(one.kits for one in self.trial.supply.accountability()) == len(self.kits)
        assert self.trial.audit().findings == ()
        self.trial.disconnect()


@pytest.mark.long
def test_no_order_of_steps_gives_out_a_wrong_expired_or_used_kit(on_day):
    Supplies.set_clock = on_day
    run_state_machine_as_test(Supplies, settings=settings(max_examples=40, stateful_step_count=40))
    reached = "received randomized visit replaced recalled dropped expired"
    assert {*reached.split(), "turned away"} <= set(+Supplies.seen)
