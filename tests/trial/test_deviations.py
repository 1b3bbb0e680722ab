import pytest

from randomizer import RefusedError
from tests.making import FACTORS, enrol, eventful

SITES = {"factors": {"site": ["Leeds", "Lyon"]}}


def balls(trial):
    return sum(trial.status().strata[0].balls)


@pytest.mark.parametrize(
    ("top", "flag", "feeds"),
    [({}, "error", True), ({}, "duplicate", False), ({"flagged_feed_urn": []}, "withdrawn", False)],
)
def test_the_protocol_says_whether_a_flagged_patients_response_feeds_the_urn(
    create, top, flag, feeds
):
    trial = enrol(create("bai-hu-shen", top=top), 2, lag=1)
    arms = [record.arm for record in trial.history()]
    for patient in ("P1", "P2"):
        trial.flag(patient, flag, "found at monitoring")
    trial.respond("P2", "failure")
    assert balls(trial) == pytest.approx(5 if feeds else 3)
    assert sum(arm.responses for arm in trial.report().outcomes) == (
        0 if flag == "duplicate" else 2
    )
    assert trial.status().flagged[flag] == 2
    trial.flag("P2", flag, "flagged wrongly", lift=True)
    assert balls(trial) == pytest.approx(5 if feeds else 4)
    assert [record.arm for record in trial.history()] == arms
    assert trial.audit().ok


def test_a_wrong_factor_keeps_the_value_used_and_the_true_one(create, run):
    trial = create(top=SITES, stratify_by=["site"])
    trial.assign("P1", {"site": "Leeds"})
    assert "used Leeds, true Lyon" in run("correct-factor", "P1", "site=lyon", "--reason", "Slip")
    trial.respond("P1", "success")
    assert [sum(stratum.responses) for stratum in trial.status().strata] == [1, 0]
    assert trial.open_report().pooled.factors == {"site": {"Leeds": 0, "Lyon": 1}}
    assert trial.assign("P1", {"site": "Lyon"}).repeated


def test_an_allocation_made_elsewhere_is_marked_and_left_out_of_the_draws(create, run):
    trial = create("wei", 2)
    trial.pause()
    run("enter", "P1", "b", "--reason", "Envelope", "--date", "2020-01-02")
    trial.resume()
    trial.respond("P1", "success")
    assert trial.assign("P1").origin == "elsewhere"
    assert trial.assign("P2").probabilities == pytest.approx((1 / 3, 2 / 3))
    trial.respond("P2", "success")
    report = trial.report()
    assert (report.draw_check.allocations, report.draw_check.left_out) == (1, 1)
    # P1 stays on B, so B has both successes exactly when P2 is drawn to it.
    p = trial.analyze("successes").comparisons[0].rerandomization_p_one_sided
    assert p == pytest.approx(2 / 3 if trial.history()[1].arm == "B" else 1)


def test_a_dropped_arm_gets_no_patient_and_no_ball(create, run):
    trial = enrol(create(burn_in=3, min_probability=0.2), 3, lag=3)
    run("drop-arm", "C", "--reason", "Board advice")
    for patient in ("P1", "P2", "P3"):
        trial.respond(patient, "failure")
    assert trial.status().strata[0].balls == [2.5, 2.5, 1]
    assert trial.status().dropped_arms == ("C",)
    stratum = enrol(trial, 30, first=4).report().strata[0]
    assert stratum.arms[2].count == 1
    assert stratum.arms[0].finite_band[0] < stratum.arms[0].limit
    assert "dropped" in stratum.notes[0]
    with pytest.raises(RefusedError, match="two open arms"):
        trial.drop_arm("A", "Board advice")


def test_a_new_site_gets_its_own_urn_and_leaves_the_others_alone(create, run):
    trial = enrol(create(top=FACTORS, stratify_by=["sex", "site"], rates=[0.5] * 3), 12)
    before = trial.status().strata
    run("add-level", "site=Turin", "--reason", "Amendment")
    assert trial.status().strata[:4] == before
    made = trial.assign("T1", {"site": "turin", "sex": "m"})
    assert made.probabilities == pytest.approx([1 / 3] * 3)
    assert trial.report().strata[5].name == "sex: m, site: Turin"
    with pytest.raises(RefusedError, match="already has"):
        trial.add_level("site", "TURIN", "Again")


def test_a_full_trial_can_be_made_larger_but_not_smaller(create, run):
    trial = enrol(create(top={"max_patients": 2}), 2)
    run("raise-size", 3, "--reason", "Amendment")
    assert trial.assign("P3").number == 3
    with pytest.raises(RefusedError, match="must be above 3"):
        trial.raise_size(2, "Amendment")


def test_reports_list_the_deviations_and_changes(create, run):
    trial = eventful(create(top=FACTORS))
    report = trial.open_report()
    assert [what for what, n in report.pooled.deviations.items() if n] == [
        "Duplicate record",
        "Factor entered wrongly",
        "Allocated elsewhere",
        "Outcome corrected",
    ]
    assert report.changes[1].what == "An arm dropped"
    assert (trial.report().changes[1].what, report.changes[1].actor) == ("Arm C dropped", "tester")
    assert "1 flagged as duplicate" in run("status")
    assert "The same person as P3" in run("history", "P2")
