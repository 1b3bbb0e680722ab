"""Tests and intervals on a time, where an arm has few patients at risk, or no event."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.duration.hazard_regression import PHReg

from randomizer.endpoints.hazards import Hazards
from randomizer.endpoints.scale import Observed
from randomizer.inference.cells import Comparer
from tests.endpoints.test_comparisons import loaded, times
from tests.reports.pages import first_page

pytestmark = pytest.mark.usefixtures("few_runs")
TIME = {"kind": "time", "better": "higher"}
BY_PERIOD = {"analysis": {"test": "periods", "periods": 3}, "max_patients": 90}
Z = stats.norm.ppf(0.975)


def pair_of(frame, arm):
    frame = frame.assign(period=frame.index // 30)
    pair = frame[frame.arm.isin(["A", arm])]
    return pair.assign(arm=1.0 * (pair.arm == arm))


def corrected(z, x):
    """As docs/methods.md has it."""
    if x <= 0:
        return z
    r, u = abs(z) * (2 * ((1 + x) * np.log(1 + x) - x)) ** 0.5 / x, abs(z) / (1 + x) ** 0.5
    return np.sign(z) * r * (u / r) ** (1 / max(r**2, 1))


def cox_test(pair):
    """The corrected z of Cox's score, as a function of the hazard ratio; and where it is 0."""
    model = PHReg(pair.value, pair[["arm"]], pair.event, strata=pair.period, ties="efron")
    peak = minimize_scalar(lambda x: -model.loglike(np.array([x])), tol=1e-12)

    def z(ratio):
        at, squares = np.log([ratio]), 0
        for (period, day), tied in pair[pair.event].groupby(["period", "value"]):
            at_risk = pair[(pair.period == period) & (pair.value >= day)]
            for gone in np.arange(len(tied)) / len(tied):
                ours = ratio * (at_risk.arm.sum() - gone * tied.arm.sum())
                share = ours / (ours + (1 - at_risk.arm).sum() - gone * (1 - tied.arm).sum())
                squares += ((tied.arm - share) ** 2).mean()
        information = -model.hessian(at)[0, 0]
        return corrected(model.score(at)[0] / information**0.5, squares / information - 1)

    return z, np.exp(peak.x)


def score_and_lean(pair):
    """The plain log-rank z, and the score weighted by its skew, over its variance."""
    score = variance = skew = 0
    for (period, day), tied in pair[pair.event].groupby(["period", "value"]):
        at_risk = pair[(pair.period == period) & (pair.value >= day)]
        counts, mean = np.arange(len(tied) + 1), len(tied) * at_risk.arm.mean()
        chances = stats.hypergeom.pmf(counts, len(at_risk), int(at_risk.arm.sum()), len(tied))
        second, third = (chances @ (counts - mean) ** n for n in (2, 3))
        if second > 1e-12:
            score += (excess := tied.arm.sum() - mean)
            variance += second
            skew += third / second * excess
    return score / variance**0.5, skew / variance


@pytest.mark.parametrize("small_arm_is_worse", [True, False])
def test_by_period_z_is_shrunk_for_an_excess_of_events_on_the_small_arm(small_arm_is_worse):
    frame = times(4)
    if not small_arm_is_worse:
        frame["value"] *= np.where(frame.arm == "A", 6, 1)
    found = loaded(TIME, frame, **BY_PERIOD).analyze().comparisons[1]
    plain, x = score_and_lean(pair_of(frame, "C"))
    assert (x > 0) == small_arm_is_worse
    assert found.z == pytest.approx(-corrected(plain, x))


@pytest.mark.parametrize("seed", [4, 5])
def test_by_period_a_hazard_ratios_interval_and_margin_go_by_the_corrected_score(seed):
    frame = times(seed)
    top = BY_PERIOD | {"analysis": BY_PERIOD["analysis"] | {"margin": 1.3}}
    analysis = loaded(TIME, frame, **top).analyze()
    for found, against in zip(analysis.comparisons, analysis.non_inferiority, strict=True):
        z, ratio = cox_test(pair_of(frame, found.arm))
        assert found.hazard_ratio == pytest.approx(ratio, 1e-6)
        assert [z(end) for end in found.hazard_ratio_interval] == pytest.approx([Z, -Z])
        assert against.z == pytest.approx(-z(1.3))


def test_a_small_arm_with_no_event_where_two_were_expected_is_not_found_better():
    """That happens in one trial in seven, though the likelihood ratio's z is over 2."""
    frame = pd.DataFrame({"arm": list("AAAAAAAAAB") * 9, "site": "x", "event": False, "value": 99})
    frame.loc[frame.index[frame.arm == "A"][:18], ["event", "value"]] = True, 5
    top = {"analysis": {"test": "periods", "periods": 1, "margin": 1.01}, "max_patients": 90}
    analysis = loaded(TIME, frame, arms="AB", **top).analyze()
    assert 1.4 < analysis.comparisons[0].z < 1.6
    assert 1.4 < analysis.non_inferiority[0].z < 1.6


def test_an_arm_of_six_against_54_has_the_nominal_level_where_the_log_rank_has_double():
    patients, trials = 60, 20_000
    days = np.random.default_rng(0).exponential(size=(patients, trials))
    arms = np.broadcast_to(np.arange(patients)[:, None] % 10 == 0, days.shape).astype(int)
    every = np.ones(days.shape, dtype=bool)
    observed = Observed(days, every, every, arms, np.zeros((patients, 1), int))
    pooled, periods = (
        Comparer(2, 0, test, 1, patients, ()).compare(Hazards(1), observed, intervals=False).z[1]
        for test in ("pooled", "periods")
    )
    assert (pooled < -Z).mean() > 0.05
    assert (periods < -Z).mean() == pytest.approx(0.025, abs=3 * (0.025 * 0.975 / trials) ** 0.5)
    assert (periods > Z).mean() < 0.025


@pytest.mark.parametrize(("events", "every"), [(1, 10), (2, 10), (3, 10), (1, 50), (2, 25), (5, 4)])
def test_when_a_small_arm_has_all_of_a_few_events_most_of_the_log_ranks_error_goes(events, every):
    patients = 600
    small = patients // every
    frame = few([-99] * (patients - small), [*range(1, events + 1), *[-99] * (small - events)])
    top = {"analysis": {"test": "periods", "periods": 1}, "max_patients": patients}
    [found] = loaded(TIME, frame, arms="AB", **top).analyze().comparisons
    exact = stats.norm.ppf(stats.hypergeom.pmf(events, patients, small, events))
    plain = -score_and_lean(frame.assign(period=0, arm=1.0 * (frame.arm == "B")))[0]
    assert abs(found.z - exact) < (exact - plain) / 4


def test_with_no_ties_the_test_behind_the_interval_is_the_one_that_is_printed():
    rng = np.random.default_rng(3)
    days, arms = rng.exponential(size=(80, 200)), 1 * (rng.random((80, 200)) < 0.2)
    observed = Observed(days, days < 2, days > 0, arms, np.arange(80)[:, None] // 20)
    found = Comparer(2, 0, "periods", 4, 80, ()).compare(Hazards(1), observed)
    assert -found.test_at(0.0)[0][1] == pytest.approx(found.z[1])


def test_the_simulator_fits_each_trial_as_a_report_does():
    rng = np.random.default_rng(6)
    days, events, known = rng.integers(9, size=(60, 4)) * 1.0, *(rng.random((2, 60, 4)) < 0.8)
    arms, cells = rng.integers(2, size=(2, 60, 4))
    observed = Observed(days, events, known, arms, cells)
    found = Comparer(2, 0, "pooled", 1, 60, ()).compare(Hazards(1), observed)
    for b, at in enumerate(known.T):
        days_, events_, arms_, cells_ = (x[at, b] for x in (days, events, arms, cells))
        fit = PHReg(days_, arms_[:, None], events_, strata=cells_, ties="efron").fit()
        assert (found.difference[1, b], found.error[1, b]) == pytest.approx((*fit.params, *fit.bse))


def with_events_on(arm, size=20):
    frame = pd.DataFrame({"arm": list("AB") * size, "site": "x"})
    return frame.assign(
        event=frame.arm == arm, value=np.where(frame.arm == arm, frame.index + 1, 99)
    )


@pytest.mark.parametrize("test", ["pooled", "periods"])
@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(("arm", "other", "ratio"), [("A", "B", "0"), ("B", "A", "infinite")])
def test_with_no_event_on_one_arm_the_page_explains_the_dash_and_the_margin_is_tested(
    test, better, arm, other, ratio
):
    analysis = {"test": test, "margin": 1.3}
    trial = loaded(TIME | {"better": better}, with_events_on(arm), arms="AB", analysis=analysis)
    assert (
        f"B has no hazard ratio yet, because it would be {ratio}: {other} has had no event that "
        f"can be set against {arm}. Its z and the guidelines still apply."
    ) in first_page(trial)[1]
    [against] = trial.analyze().non_inferiority
    ahead = (arm == "A") == (better == "higher")
    assert (against.shown, against.z > 3, against.z < -3) == (ahead, ahead, not ahead)


@pytest.mark.parametrize("frame", [times(4), with_events_on("neither")])
def test_nothing_is_said_of_a_dash_where_there_is_a_ratio_or_no_test(frame):
    text = first_page(loaded(TIME, frame))[1]
    assert "no hazard ratio" not in text
    assert "disagree on whether" not in text


@pytest.mark.parametrize("arm", ["A", "B"])
def test_arms_whose_times_do_not_overlap_have_no_hazard_ratio(arm):
    frame = with_events_on(arm, 2).assign(event=True)
    [found] = loaded(TIME, frame, arms="AB").analyze().comparisons
    assert (found.hazard_ratio, found.hazard_ratio_interval, found.z > 0) == (
        None,
        None,
        arm == "A",
    )


def test_an_interval_that_holds_1_beside_a_significant_z_is_explained():
    frame = pd.DataFrame({"arm": list("AB") * 100, "site": "x", "value": 28})
    frame["event"] = frame.index // 2 < np.where(frame.arm == "B", 95, 85)
    report, text = first_page(loaded(TIME, frame, arms="AB"))
    [found] = report.analysis.comparisons
    assert (found.hazard_ratio_interval[0] < 1, found.p_two_sided < 0.05) == (True, True)
    assert "For B, the interval and z disagree on whether there is an effect." in text


def few(a, b):
    """Each arm's days. A negative one is censored."""
    days = np.array([*a, *b])
    arms = ["A"] * len(a) + ["B"] * len(b)
    return pd.DataFrame({"arm": arms, "site": "x", "value": abs(days), "event": days > 0})


@pytest.mark.parametrize("margin", [1.05, 1.5, 3, 9])
@pytest.mark.parametrize(
    "frame",
    [few([1, 3, 5, 6, 7, -9], [2, -9]), few([2, 9], [1, 3, 4, 5, 6, 8]), few([1, 4, 5], [2, 3, 8])],
)
def test_a_handful_of_events_get_the_same_methods(frame, margin):
    top = {"analysis": {"test": "periods", "periods": 1, "margin": margin}, "max_patients": 30}
    analysis, pair = loaded(TIME, frame, arms="AB", **top).analyze(), pair_of(frame, "B")
    (z, ratio), (plain, x) = cox_test(pair), score_and_lean(pair)
    [found] = analysis.comparisons
    assert (found.hazard_ratio, found.z) == pytest.approx((ratio, -corrected(plain, x)), 1e-6)
    assert analysis.non_inferiority[0].z == pytest.approx(-z(margin), 1e-5)


def test_a_single_event_on_a_large_arm_counts_against_it():
    frame = few([-9], [2, -9, -9, -9])
    report, text = first_page(loaded(TIME, frame, arms="AB", analysis={"margin": 1.3}))
    assert "B has no hazard ratio yet, because it would be infinite: A has had no event" in text
    assert report.analysis.non_inferiority[0].z == pytest.approx(-((1 / (4 * 1.3)) ** 0.5))


@pytest.mark.parametrize("way", [1, -1])
def test_with_ties_the_interval_is_stretched_to_1_if_z_falls_short(way):
    days = [-4, 1, 1, 3, 3, 2, 3, 3, 3, -1, 3, 1, 1], [2, -3, -1, 3, -3, -4, 4]
    frame, top = few(*days[::way]), {"analysis": {"test": "periods", "periods": 1}}
    [found] = loaded(TIME, frame, arms="AB", **top).analyze().comparisons
    assert abs(found.z) < Z < abs(cox_test(pair_of(frame, "B"))[0](1))
    assert found.hazard_ratio_interval[way > 0] == 1
