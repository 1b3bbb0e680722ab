"""Changes to a whole trial: its status, its levels and its key."""

from pathlib import Path

import pytest

from randomizer import KeyFileError, RefusedError, restore
from randomizer.inputs import limits
from tests.making import FACTORS, enrol, sql


def test_a_full_trial_can_be_locked_without_being_closed(create):
    trial = enrol(create(top={"max_patients": 2}), 1)
    with pytest.raises(RefusedError, match="Close it first"):
        trial.lock()
    enrol(trial, 1, first=2).lock()
    assert trial.status().status == "locked"


def test_a_closed_trial_is_not_reopened_even_when_full(create):
    trial = enrol(create(top={"max_patients": 1}), 1)
    trial.close()
    for step in (trial.resume, trial.pause):
        with pytest.raises(RefusedError, match="The trial is closed"):
            step()


def test_a_locked_trial_takes_what_changes_no_data(create):
    trial = enrol(create(top={"max_patients": 1, "monitoring": {"spending": "pocock"}}), 1)
    trial.lock()
    with pytest.raises(RefusedError, match="locked"):
        trial.enter("P2", "A", "Envelope")
    trial.look()
    trial.replace_key("Routine")
    assert trial.unblind("P1", "Overdose").unblinded
    assert restore(trial.export(), "again.db", key_file=trial.key_file).audit().ok


def test_a_second_new_level_leaves_the_first_with_its_own_urn(create):
    trial = create("wei", 2, FACTORS, stratify_by=["site"])
    trial.add_level("site", "Turin", "Amendment")
    trial.enter("P1", "A", "Envelope", {"site": "Turin", "sex": "f"})
    trial.respond("P1", "success")
    trial.add_level("site", "Ghent", "Amendment")
    assert [(stratum.levels["site"], stratum.balls) for stratum in trial.status().strata] == [
        ("Leeds", [1, 1]),
        ("Lyon", [1, 1]),
        ("Turin", [2, 1]),
        ("Ghent", [1, 1]),
    ]


def test_minimization_balances_a_new_level_from_its_first_patient(create):
    trial = create("minimization", 2, {"factors": {"site": ["Leeds"]}})
    trial.enter("P1", "B", "Envelope", {"site": "Leeds"})
    trial.add_level("site", "Turin", "Amendment")
    trial.enter("P2", "A", "Envelope", {"site": "Turin"})
    assert trial.assign("P3", {"site": "Turin"}).probabilities == (0.2, 0.8)
    assert trial.assign("P4", {"site": "Leeds"}).probabilities == (0.8, 0.2)
    assert trial.audit().ok


def test_the_covariate_of_a_rules_scores_takes_no_new_level(create):
    trial = create("graded", 2, FACTORS, covariate="sex", scores={"good": 1.0, "bad": 0.0})
    with pytest.raises(RefusedError, match="change the rule"):
        trial.add_level("sex", "x", "Amendment")


@pytest.mark.parametrize("limit", ["LEVELS", "STRATA"])
def test_levels_are_added_up_to_the_limit_and_no_further(create, monkeypatch, limit):
    trial = create(top=FACTORS, stratify_by=["site"])
    monkeypatch.setattr(limits, limit, 3)
    trial.add_level("site", "Turin", "Amendment")
    with pytest.raises(RefusedError, match="at most"):
        trial.add_level("site", "Ghent", "Amendment")


def test_a_key_is_replaced_without_the_old_one_only_when_that_is_declared_lost(create):
    trial = create()
    trial.key_file.unlink()
    with pytest.raises(KeyFileError, match="--lost"):
        trial.replace_key("Disk failed")
    receipt = trial.replace_key("Disk failed", lost=True, new_key_file="new.key")
    assert trial.key_file == Path("new.key").absolute()
    assert enrol(trial, 1).audit(receipt).ok


def test_a_restored_trial_does_not_repeat_a_draw_that_has_been_seen(create):
    trial = create()
    export = trial.export()
    copies = [restore(export, name, key_file=trial.key_file) for name in ("one.db", "two.db")]
    for each in (trial, *copies):
        assert enrol(each, 1).audit().ok
    draws = {sql(db, "SELECT draw FROM allocations")[0] for db in ("trial.db", "one.db", "two.db")}
    assert len(draws) == 3


def test_a_trial_is_not_restored_beside_itself_though_its_row_was_renamed(create):
    trial = create()
    export = trial.export()
    sql("trial.db", "UPDATE trials SET name = 'other'")
    with pytest.raises(RefusedError, match="already holds"):
        restore(export, "trial.db")
