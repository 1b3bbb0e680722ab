"""Each kit goes out once, and the stock says which entry used it."""

import pytest

from randomizer import RefusedError
from tests.making import sql


@pytest.fixture
def trial(create):
    """Entry 2 adds two kits of A, two of B and one of C."""
    trial = create("complete", top={"double_blind": True})
    trial.add_kits([(code, code[0], None) for code in ("A1", "A2", "B1", "B2", "C1")])
    return trial


def test_each_kit_names_the_entry_that_gave_it_out_or_removed_it(trial):
    trial.enter("P1", "A", "Envelope", kit="a1")
    assert trial.replace_kit("P1", "A1", "Dropped").kit == "A2"
    trial.remove_kit("B2", "Expired")
    expected = [("A1", 2, 3), ("A2", 2, 4), ("B1", 2, None), ("B2", 2, 5), ("C1", 2, None)]
    assert sql("trial.db", "SELECT code, entry, used_by FROM kits ORDER BY code") == expected
    assert [(kit.code, kit.entry, kit.used_by) for kit in trial.kits()] == expected
    assert trial.audit().ok


def test_a_dropped_arm_needs_no_stock_and_gets_no_new_kits(trial):
    trial.remove_kit("C1", "Recalled")
    with pytest.raises(RefusedError, match="not enough kits"):
        trial.assign("P1")
    trial.drop_arm("C", "Harm")
    allocation = trial.assign("P1")
    assert allocation.kit[0] == allocation.arm
    assert sorted(kit.arm for kit in trial.generate_kits(1)) == ["A", "B"]


def test_a_patient_of_a_dropped_arm_gets_no_kit_of_another(trial):
    trial.enter("P1", "C", "Envelope", kit="C1")
    trial.drop_arm("C", "Harm")
    with pytest.raises(RefusedError, match="not enough kits"):
        trial.replace_kit("P1", "C1", "Dropped")


def test_a_list_too_long_for_one_entry_is_added_whole(trial):
    codes = [f"K{number:03}" for number in range(205)]
    trial.add_kits([(code, "B", None) for code in codes])
    assert [kit.code for kit in trial.kits()][5:] == codes
    assert trial.status().stock[0].kits == [2, 207, 1]


def test_a_patient_cannot_hand_in_a_kit_that_was_never_theirs(trial):
    trial.enter("P1", "A", "Envelope", kit="A1")
    with pytest.raises(RefusedError, match="not this patient's"):
        trial.replace_kit("P1", "B1", "Dropped")


def test_kits_made_for_one_site_are_given_out_only_there(create):
    trial = create("complete", 2, {"double_blind": True, "factors": {"site": ["Leeds", "Lyon"]}})
    codes = {kit.code for kit in trial.generate_kits(1, "Lyon")}
    with pytest.raises(RefusedError, match="not enough kits"):
        trial.assign("P1", {"site": "Leeds"})
    assert trial.assign("P1", {"site": "Lyon"}).kit in codes
