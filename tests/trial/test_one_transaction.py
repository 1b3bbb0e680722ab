"""Several steps in one transaction, as in an import, do what they would do one by one."""

import pytest

from randomizer import RefusedError
from randomizer.kits.supply import Lot


def test_patients_enrolled_in_one_transaction_get_different_kits(create):
    trial = create("permuted-blocks", 2, {"double_blind": True}, block_sizes=[2])
    with trial.engine.writing() as writer:
        writer.add_kits([((f"{arm}{n}", arm, None), Lot()) for arm in "AB" for n in range(4)])
        kits = {writer.assign(f"P{number}", {}).kit for number in range(6)}
    assert len(kits) == 6
    assert trial.status().stock[0].kits == [1, 1]
    assert trial.audit().ok


def test_one_kit_is_not_entered_for_two_patients_in_one_transaction(create):
    trial = create("complete", 2, {"double_blind": True})
    trial.add_kits([("K1", "A", None)])

    def enter_both():
        with trial.engine.writing() as writer:
            for patient in ("P1", "P2"):
                writer.enter(patient, "A", {}, "Envelope", kit="K1")

    with pytest.raises(RefusedError, match="used or removed already"):
        enter_both()
    assert trial.history() == ()


def test_an_allocation_that_followed_the_design_has_its_probabilities_and_a_possible_arm(create):
    trial = create("permuted-blocks", 2, block_sizes=[2])
    arm = trial.assign("P1").arm
    with (
        trial.engine.writing() as writer,
        pytest.raises(RefusedError, match="could not have given"),
    ):
        writer.enter("P2", arm, {}, None, followed_design=True)
    other, probabilities = ("B", (0, 1)) if arm == "A" else ("A", (1, 0))
    with trial.engine.writing() as writer:
        assert (
            writer.enter("P2", other, {}, None, followed_design=True).probabilities == probabilities
        )
    assert trial.enter("P3", arm, "Envelope").probabilities is None
