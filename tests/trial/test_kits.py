import numpy as np
import pytest

from randomizer import RefusedError

BLIND = {"double_blind": True, "factors": {"site": ["Leeds", "Lyon"]}, "low_stock": 1}
LEEDS = {"site": "Leeds"}


def test_a_patient_gets_an_unused_kit_of_their_arm_and_site(create, run):
    trial = create(top=BLIND)
    kits = {kit["code"]: kit for kit in run("kits", "generate", 12, "--json")["kits"]}
    for number in range(10):
        made = trial.assign(str(number), LEEDS)
        kit = kits.pop(made.kit)
        assert (kit["arm"], kit["site"]) == (made.arm, "Leeds")
    assert trial.assign("9", LEEDS).kit == made.kit
    assert sum(kit.used_by is None for kit in trial.kits()) == 62
    assert "assigned to: kit " in run("assign", "10", "--factor", "site=Lyon")
    assert trial.audit().ok


def test_the_order_in_which_kits_go_out_is_not_that_of_their_codes(create):
    trial = create("wei", 2, BLIND)
    trial.add_kits((f"{n:03}", "AB"[n % 2], "Leeds") for n in range(400))
    codes = [int(trial.assign(str(number), LEEDS).kit) for number in range(100)]
    assert abs(np.corrcoef(codes, range(100))[0, 1]) < 4 / np.sqrt(99)


def test_a_site_short_of_any_open_arm_is_refused_before_a_draw(create, run):
    trial = create(arms=["placebo", "aspirin", "heparin"], top=BLIND)
    trial.add_kits(
        [("1", "placebo", "Leeds"), ("2", "aspirin", "leeds"), ("3", "heparin", "Leeds")]
    )
    run("kits", "remove", "3", "--reason", "Vial broken")
    receipt = trial.receipt
    with pytest.raises(RefusedError, match="not enough kits") as refusal:
        trial.assign("P1", LEEDS)
    assert "heparin" not in str(refusal.value)
    assert trial.receipt == receipt
    assert "Kits are running low for: Leeds, Lyon" in run("status")
    trial.drop_arm("heparin", "Supply ended")
    assert trial.assign("P1", LEEDS).number == 1


def test_a_kit_cannot_change_its_arm_or_be_used_twice(create):
    trial = create("wei", 2, BLIND)
    trial.add_kits([("K1", "A", "Leeds"), ("K2", "B", "Leeds")])
    assert trial.add_kits([("k1", "A", "Leeds")]) == ()
    with pytest.raises(RefusedError, match="another arm"):
        trial.add_kits([("K1", "B", "Leeds")])
    with pytest.raises(RefusedError, match="not of that arm"):
        trial.enter("P1", "B", "Outage", LEEDS, kit="K1")
    trial.enter("P1", "A", "Outage", LEEDS, kit="K1")
    with pytest.raises(RefusedError, match="used or removed"):
        trial.enter("P2", "A", "Outage", LEEDS, kit="K1")


def test_a_damaged_kit_is_replaced_once_by_another_of_the_same_arm(create, run):
    trial = create(top=BLIND)
    arms = {kit.code: kit.arm for kit in trial.generate_kits(3)}
    made = trial.assign("P1", LEEDS)
    new, again = (
        run("kits", "replace", "P1", made.kit, "--reason", "Dropped", "--json") for _ in range(2)
    )
    assert made.kit != new["kit"] == again["kit"] == trial.history()[0].kit
    assert (arms[new["kit"]], again["repeated"], trial.audit().ok) == (made.arm, True, True)
