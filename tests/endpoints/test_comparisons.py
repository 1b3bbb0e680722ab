"""Comparisons of arms on generated data, against statsmodels, lifelines and SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import logrank_test
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.weightstats import CompareMeans

from randomizer import Trial
from randomizer.endpoints.hazards import Hazards
from randomizer.endpoints.scale import Method, Observed
from tests.making import protocol

EXACTLY = {"precision": 1e-12, "r_precision": 1e-15}
SITES = {"factors": {"site": ["x", "y", "z"]}}


def loaded(endpoint, frame, stratified=False, arms="ABC", followed=False, **top):
    top |= {"endpoints": {"v": endpoint}, **SITES}
    made = protocol("complete", list(arms), top, stratify_by=["site"] if stratified else [])
    trial = Trial.create(made)
    with trial.engine.writing() as writer:
        for number, row in enumerate(frame.itertuples()):
            writer.enter(str(number), row.arm, {"site": row.site}, None, followed_design=followed)
            writer.respond(str(number), row.value, censored=not getattr(row, "event", True))
    return trial


def generated(seed, size=90):
    rng = np.random.default_rng(seed)
    arm, site = rng.choice(3, size, p=[0.2, 0.3, 0.5]), rng.choice(3, size)
    frame = pd.DataFrame({"arm": np.array(list("ABC"))[arm], "site": np.array(list("xyz"))[site]})
    return frame, arm, site, rng


@pytest.mark.parametrize(("seed", "better", "offset"), [(0, "higher", 0), (1, "lower", 1e7)])
def test_a_number_gets_welchs_test_and_interval(seed, better, offset):
    frame, arm, _, rng = generated(seed)
    frame["value"] = offset + rng.normal(arm, 1 + arm)
    found, sign = loaded({"kind": "number", "better": better}, frame).analyze(), (-1) ** seed
    for comparison in found.comparisons:
        ours, control = (frame.value[frame.arm == name] for name in (comparison.arm, "A"))
        theirs = CompareMeans.from_data(ours - offset, control - offset)
        t, p, degrees = theirs.ttest_ind(usevar="unequal")
        assert (comparison.z, comparison.p_two_sided) == pytest.approx((sign * t, p))
        assert comparison.p_one_sided == pytest.approx(stats.t.sf(sign * t, degrees))
        assert comparison.difference == pytest.approx(ours.mean() - control.mean())
        assert comparison.difference_interval == pytest.approx(
            theirs.tconfint_diff(usevar="unequal")
        )


def test_a_stratified_difference_is_the_regressions_and_ignores_the_strata_themselves():
    frame, arm, site, rng = generated(2)
    frame["value"] = rng.normal(arm + 50 * site)
    [_, found] = loaded({"kind": "number", "better": "higher"}, frame, True).analyze().comparisons
    pair = arm != 1
    columns = np.column_stack([arm == 2, np.eye(3)[site]])[pair]
    assert found.difference == pytest.approx(np.linalg.lstsq(columns, frame.value[pair])[0][0])
    assert np.ptp(found.difference_interval) < 1.5


def test_a_means_variance_comes_from_every_cell_with_both_arms_and_no_other():
    cells = {"x": ([1, 4], [6, 7]), "y": ([2], [3, 9]), "z": ([], [0, 50, 100])}
    rows = [
        (a, s, x) for s, both in cells.items() for a, xs in zip("AB", both, strict=True) for x in xs
    ]
    frame = pd.DataFrame(rows, columns=["arm", "site", "value"])
    trial = loaded({"kind": "number", "better": "higher"}, frame, True, "AB")
    [found] = trial.analyze().comparisons
    # The weights are 1 and 2/3. A's variance is 4.5, and B's 18.5 / 2.
    variance = 4.5 * (1 / 2 + 4 / 9) + 9.25 * (1 / 2 + 2 / 9)
    assert found.z == pytest.approx(4 * 5 / 3 / variance**0.5)
    assert found.effects["standardised_difference"].estimate == pytest.approx(4 / (23 / 3) ** 0.5)


def test_utilities_are_compared_as_numbers():
    frame, _, _, rng = generated(3)
    worth = {"bad": -1, "best": 10, "fair": 4}
    frame["value"] = rng.choice(list(worth), len(frame))
    endpoint = {"kind": "category", "outcomes": list(worth), "utilities": list(worth.values())}
    ours, control = (frame.value[frame.arm == name].map(worth) for name in "BA")
    expected = stats.ttest_ind(ours, control, equal_var=False).statistic
    assert loaded(endpoint, frame).analyze().comparisons[0].z == pytest.approx(expected)


def times(seed):
    frame, arm, site, rng = generated(seed)
    days = np.ceil(rng.exponential(6 * (1 + arm) * (1 + site)))
    followed = rng.integers(0, 40, len(days))
    return frame.assign(value=np.minimum(days, followed), event=days <= followed)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_time_with_ties_gets_the_log_rank_test_and_coxs_ratio(stratified, better):
    frame = times(4)
    found = loaded({"kind": "time", "better": better}, frame, stratified).analyze()
    for comparison in found.comparisons:
        pair = frame[frame.arm.isin(["A", comparison.arm])]
        pair = pair.assign(arm=1 * (pair.arm != "A"))
        chi, p = survdiff(
            pair.value, pair.event, pair.arm, strata=pair.site if stratified else None
        )
        assert (comparison.z**2, comparison.p_two_sided) == pytest.approx((chi, p))
        fit = CoxPHFitter().fit(
            pair,
            "value",
            "event",
            formula="arm",
            strata=["site"] if stratified else None,
            fit_options=EXACTLY,
        )
        ends = np.exp(fit.confidence_intervals_.to_numpy()[0])
        assert comparison.hazard_ratio == pytest.approx(fit.hazard_ratios_["arm"], 1e-4)
        assert comparison.hazard_ratio_interval == pytest.approx(ends, 1e-4)
        assert (comparison.z > 0) == ((comparison.hazard_ratio < 1) == (better == "higher"))


def test_kaplan_meier_curves_agree_with_lifelines():
    frame = times(5)
    [result] = loaded({"kind": "time", "better": "higher"}, frame).report().endpoints
    for arm in result.arms:
        theirs = frame[frame.arm == arm.name]
        fit = KaplanMeierFitter().fit(theirs.value, theirs.event)
        days, free = zip(*arm.survival, strict=True)
        assert free == pytest.approx(fit.survival_function_at_times(days).to_numpy())
        assert (arm.median_days or np.inf) == fit.median_survival_time_
        assert arm.at_risk == [(theirs.value >= day).sum() for day in result.axis]


def test_the_simulators_log_rank_takes_each_trials_own_times_and_strata():
    rng = np.random.default_rng(6)
    days, events, known = rng.integers(9, size=(60, 4)) * 1.0, *(rng.random((2, 60, 4)) < 0.8)
    arms, cells = rng.integers(2, size=(2, 60, 4))
    terms = Hazards(1).terms(Observed(days, events, known, arms, cells), 2, 0)
    z = Hazards(1).contrast(terms, Method(small_cells=True)).z[1]
    for b, at in enumerate(known.T):
        chi, _ = survdiff(days[at, b], events[at, b], arms[at, b], strata=cells[at, b])
        assert z[b] ** 2 == pytest.approx(chi)


def test_an_arm_with_no_event_has_a_test_but_no_hazard_ratio():
    frame = pd.DataFrame({"arm": list("AAABBB"), "site": "x", "value": [1, 2, 3, 4, 5, 6]})
    frame["event"] = frame.arm == "A"
    [found] = loaded({"kind": "time", "better": "higher"}, frame, arms="AB").analyze().comparisons
    expected = logrank_test([1, 2, 3], [4, 5, 6], [1] * 3, [0] * 3).test_statistic
    assert (found.z, found.hazard_ratio) == (pytest.approx(expected**0.5), None)


def test_values_that_are_all_equal_give_no_test():
    frame = pd.DataFrame({"arm": list("AAABBB"), "site": "x", "value": [0.1] * 3 + [0.7] * 3})
    [found] = loaded({"kind": "number", "better": "lower"}, frame, arms="AB").analyze().comparisons
    assert (found.difference, found.z, found.difference_interval) == (
        pytest.approx(0.6),
        None,
        None,
    )


def test_the_re_randomization_test_of_a_number_is_the_enumeration_of_welchs_t():
    values = np.array([3, 9, 4, 12, 1, 7.5, 8, 2])
    frame = pd.DataFrame({"arm": list("BABABAAB"), "site": "x", "value": values})
    trial = loaded({"kind": "number", "better": "lower"}, frame, arms="AB", followed=True)

    def t(on_b):
        if not 2 <= on_b.sum() <= 6:
            return 0
        return stats.ttest_ind(values[~on_b], values[on_b], equal_var=False).statistic

    every = np.array([t(np.array(arms)) for arms in itertools.product([False, True], repeat=8)])
    expected = (every >= t((frame.arm == "B").to_numpy()) - 1e-9).mean()
    assert trial.analyze().comparisons[0].rerandomization_p_one_sided == pytest.approx(expected)


def test_a_difference_of_rates_is_weighted_over_the_strata():
    """The arms are alike in each stratum, but B has more of the easy one."""
    cells = [("A", "x", 8, 2), ("B", "x", 32, 8), ("A", "y", 8, 32), ("B", "y", 2, 8)]
    rows = [(a, s, o) for a, s, won, lost in cells for o in ["success"] * won + ["failure"] * lost]
    frame = pd.DataFrame(rows, columns=["arm", "site", "value"])
    [found] = loaded({"kind": "category"}, frame, True, "AB").analyze().comparisons
    half = 1.959964 * (0.16 / 16) ** 0.5
    assert (found.difference, *found.difference_interval) == pytest.approx((0, -half, half))
