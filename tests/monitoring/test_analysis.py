import pytest

from randomizer import RefusedError
from randomizer.monitoring import rerandomization
from tests.making import enrol, force

MONITORED = {"monitoring": {"spending": "obrien-fleming", "looks": [0.3, 0.65]}, "max_patients": 40}


def test_the_michigan_ecmo_trial_gives_2_in_39(create, run):
    trial = create("play-the-winner", ["ECMO", "conventional"], {"control": "conventional"})
    force(
        trial, ["ECMO", "conventional", *["ECMO"] * 10], ["success", "failure", *["success"] * 10]
    )
    found = run("analyze", "--statistic", "successes", "--json")
    assert found["exact"]
    assert found["comparisons"][0]["rerandomization_p_one_sided"] == pytest.approx(2 / 39)
    assert "is exact" in run("analyze")


def test_sampling_agrees_with_enumeration_through_strata_delays_and_corrections(
    create, monkeypatch
):
    top = {"factors": {"site": ["Leeds", "Lyon"]}}
    trial = enrol(create("bai-hu-shen", top=top, stratify_by=["site"]), 6, lag=1)
    trial.correct("P1", "failure" if trial.history()[0].outcome == "success" else "success", "slip")
    exact = enrol(trial, 4, first=7).analyze()
    monkeypatch.setattr(rerandomization, "_MOST_PATHS", 0)
    sampled = trial.analyze(runs=40_000)
    assert (exact.exact, sampled.exact, exact.stratified) == (True, False, True)
    assert "no arm differs" in exact.notes[0]
    for one, other in zip(exact.comparisons, sampled.comparisons, strict=True):
        p = one.rerandomization_p_one_sided
        assert abs(other.rerandomization_p_one_sided - p) < 4 * (p * (1 - p) / 40_000) ** 0.5


def test_the_count_of_successes_is_refused_for_three_arms(create):
    with pytest.raises(RefusedError, match="two arms only"):
        create().analyze("successes")


def test_a_look_fixes_its_information_and_a_report_spends_nothing(create, run):
    trial = enrol(create("wei", 2, MONITORED, burn_in=26), 12, rates=(0, 1))
    assert "[ACTION] Benefit: a formal look is due." in run("report")
    run("look")
    with pytest.raises(RefusedError, match="no new information"):
        trial.look()
    enrol(trial, 14, rates=(0, 1), first=13)
    receipt = trial.receipt
    assert [look.crossed for look in trial.report().guideline.looks] == [()]
    assert trial.receipt == receipt
    trial.look()
    guideline = trial.report().guideline
    found = [look.boundary for look in guideline.looks + guideline.planned]
    assert found == pytest.approx([3.929, 2.548, 1.990], abs=0.001)
    assert guideline.looks[1].z == {"B": pytest.approx(26**0.5)}
    assert "[ACTION] Benefit: B has crossed the stopping boundary." in " ".join(
        run("report").split()
    )
    enrol(trial, 1, first=27).look(final=True)
    with pytest.raises(RefusedError, match="final look has been taken"):
        enrol(trial, 1, first=28).look()


def test_a_trial_with_no_boundaries_takes_no_look(create):
    with pytest.raises(RefusedError, match="no boundaries"):
        enrol(create(), 2).look()


def test_a_rigged_draw_raises_both_alarms(create):
    trial = force(create("wei", 2), "AAAAAAAAB" * 10, ["success", "failure"] * 45)
    report = trial.report()
    assert report.audit_ok
    assert report.draw_check.alarm
    assert report.allocation_alarm


def test_a_drift_in_the_rates_is_noticed(create):
    trial = enrol(enrol(create(), 40, rates=[0.1] * 3), 40, rates=[0.9] * 3, first=41)
    assert trial.report().drift_check.z > 4


def test_the_bands_are_those_of_the_closed_forms(create):
    """Play-the-winner at (0.5, 0.3) has the fitted variance 0.289 in the limit."""
    trial = create("wei", 2, rates=[0.5, 0.3], burn_in=28)
    outcomes = ["success"] * 7 + ["failure"] * 7 + ["success"] * 4 + ["failure"] * 10
    arm = force(trial, "A" * 14 + "B" * 14, outcomes).report().strata[0].arms[0]
    half = 1.96 * (0.289 / 28) ** 0.5
    assert arm.asymptotic_band == pytest.approx((7 / 12 - half, 7 / 12 + half), abs=3e-4)
    # The trial is still at the end of its burn-in, which only the other bands know.
    for band in (arm.corrected_band, arm.planned_band):
        assert band == pytest.approx((0.5, 0.5), abs=1e-5)


def test_a_looks_information_is_the_responses_that_its_z_uses(create):
    trial = enrol(create("wei", 2, MONITORED | {"flagged_feed_urn": []}), 21)
    trial.flag("P1", "withdrawn", "Moved away"), trial.flag("P2", "duplicate", "Same as P3")
    trial.look()
    guideline = trial.report().guideline
    assert guideline.looks[0].information == guideline.information == 0.5
    trial.raise_size(80, "Amendment")
    with pytest.raises(RefusedError, match="none to spend until 41 responses"):
        enrol(trial, 1, first=22).look()


def test_at_the_end_of_the_burn_in_every_sound_trial_is_balanced(create):
    report = enrol(create("wei", 2, burn_in=10), 10).report()
    assert (report.strata[0].arms[0].finite_band, report.allocation_p) == ((0.5, 0.5), 1)
