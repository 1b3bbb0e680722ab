"""Small trials at the edges of what a report prints."""

import pytest

from randomizer import Trial
from tests.making import enrol, measuring
from tests.reports.pages import add, first_page, give

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")


def scores(**by_arm):
    return give(Trial.create(measuring("score", arms=2)), **by_arm).report().endpoints[0]


@pytest.mark.parametrize(
    ("a", "b", "edges", "bars"),
    [
        ([1, 2, 2], [4], [0.5, 1.5, 2.5, 3.5, 4.5], [1, 2, 0, 0]),
        ([-3, -3], [-3], [-3.5, -2.5], [2]),
        ([0.3, 0.35], [0.7], [0.25 + 0.05 * step for step in range(11)], None),
    ],
)
def test_a_histogram_has_round_bars_and_loses_no_value(a, b, edges, bars):
    found = scores(A=a, B=b)
    assert found.axis == pytest.approx(edges)
    assert [sum(arm.histogram) for arm in found.arms] == [len(a), len(b)]
    assert bars in (None, found.arms[0].histogram)


def test_two_values_have_an_sd_and_equal_ones_no_interval():
    two, equal = scores(A=[1, 3], B=[0.1, 0.1, 0.1]).arms
    assert (two.sd, equal.sd, equal.mean_interval) == (pytest.approx(2**0.5), 0, None)


@pytest.mark.parametrize(("days", "ticks"), [([0, 70], range(0, 71, 10)), ([0, 0], [0])])
def test_numbers_at_risk_are_counted_on_round_days(days, ticks):
    trial = give(Trial.create(measuring("survival", arms=2)), A=days, B=days)
    assert trial.report().endpoints[0].axis == list(ticks)


def test_an_arm_with_no_test_still_counts_in_the_adjustment(create):
    [tested, empty] = add(create("complete", 3), A=(5, 20), B=(14, 20)).analyze().comparisons
    assert (tested.p_adjusted, empty.p_adjusted) == (pytest.approx(2 * tested.p_two_sided), None)


def test_a_z_just_above_zero_has_a_one_sided_p_below_a_half(create):
    [found] = add(create("complete", 2), A=(10, 20), B=(11, 20)).analyze().comparisons
    assert found.p_one_sided == found.p_two_sided / 2


def test_a_cell_of_one_pair_counts_in_the_difference_in_sds():
    made = measuring("score", arms=2, top={"factors": {"site": ["x", "y"]}}, stratify_by=["site"])
    trial = give(
        give(Trial.create(made), {"site": "x"}, A=[0, 2], B=[2, 4]), {"site": "y"}, A=[9], B=[11]
    )
    size = trial.analyze().comparisons[0].effects["standardised_difference"].estimate
    assert size == pytest.approx(2 / 2**0.5)


def test_the_band_of_all_strata_takes_a_stratum_from_elsewhere_as_given(create):
    trial = create(
        "permuted-blocks",
        2,
        {"factors": {"site": ["x", "y"]}},
        stratify_by=["site"],
        block_sizes=[2],
    )
    add(trial, {"site": "y"}, A=(5, 10))
    for number in range(10):
        trial.assign(f"N{number}", {"site": "x"})
    assert [arm.finite_band for arm in trial.report().overall.arms] == [(0.75, 0.75), (0.25, 0.25)]


@pytest.mark.parametrize(("at_x", "weak"), [(5, False), (8, True)])
def test_the_check_is_weak_when_most_patients_are_in_strata_with_wide_bands(create, at_x, weak):
    """Under complete randomization the band of 3 to 5 patients spans over 50 points."""
    sites = ["big", *(f"S{n}" for n in range(at_x))]
    trial = create("complete", 2, {"factors": {"site": sites}}, stratify_by=["site"])
    with trial.engine.writing() as writer:
        for number, site in enumerate(["big"] * 28 + sites[1:] * 4):
            writer.assign(str(number), {"site": site})
    assert ("this check is weak" in first_page(trial)[1]) == weak


def test_an_outcome_dated_before_its_allocation_is_counted_as_a_deviation(create, on_day):
    on_day(5)
    trial = enrol(create("complete", 2), 2, lag=1)
    trial.respond("P2", "success", date="2020-01-02")
    assert trial.open_report().pooled.deviations["Outcome dated before the allocation"] == 1


@pytest.mark.parametrize(
    ("rule", "patients", "exact"),
    [("wei", 10, True), ("wei", 11, False), ("drop-the-loser", 4, False)],
)
def test_re_randomization_is_exact_only_when_the_paths_can_be_counted(
    create, rule, patients, exact
):
    found = enrol(create(rule), patients).analyze(runs=1)
    assert found.exact == exact
    assert exact or found.comparisons[0].rerandomization_p_one_sided in (0.5, 1)
