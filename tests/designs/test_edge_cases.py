"""Defaults, ties and allocations made elsewhere, in cases worked by hand."""

import numpy as np
import pytest

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.designs.design import choose
from tests.designs.test_other_rules import next_chances
from tests.designs.test_urns import play
from tests.making import FACTORS, protocol


def assign(design, state, arm, chance):
    """A chance of None is an allocation made elsewhere."""
    chances = None if chance is None else np.array([chance])
    design.assign(state, np.array([arm]), chances, design.levels({}))


def chances(design, state):
    return design.probabilities(state, design.levels({}))[:, 0].tolist()


@pytest.mark.parametrize(("chance", "left"), [(0.49, [1, 4]), (0.5, [2, 6])])
def test_a_block_is_two_or_three_times_the_ratio_by_default(chance, left):
    design, state, _ = play(protocol("permuted-blocks", 2, ratio=[1, 2]))
    assign(design, state, 0, chance)
    assert state.arrays["places"][:, 0].tolist() == left


def test_an_allocation_made_elsewhere_takes_no_place_in_a_block():
    design, state, _ = play(protocol("permuted-blocks", 2, block_sizes=[4]), ("A", "success"))
    assign(design, state, 0, None)
    assert chances(design, state) == pytest.approx([1 / 3, 2 / 3])


def test_minimization_ignores_a_factor_that_it_is_not_to_balance():
    made = protocol("minimization", 2, FACTORS, balance=["sex"])
    first = ("A", "success", {"site": "Leeds", "sex": "f"})
    assert next_chances(made, first, site="Leeds", sex="m") == pytest.approx([0.5, 0.5])
    assert next_chances(made, first, site="Lyon", sex="f") == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize(("before", "after"), [([1, 1], [0, 1]), ([0, 0], [0, 1])])
def test_an_allocation_made_elsewhere_takes_the_median_number_of_immigrations(before, after):
    """That is none if the arm has a ball, and one in an empty urn."""
    design, state, _ = play(protocol("drop-the-loser", 2))
    assert state.balls[:, 0].tolist() == [1, 1]
    state.balls[:, 0] = before
    assign(design, state, 0, None)
    assert state.balls[:, 0].tolist() == after


def test_the_lowest_chance_still_brings_an_immigration_for_an_arm_with_no_ball():
    design, state, _ = play(protocol("drop-the-loser", 2))
    state.balls[:, 0] = [0, 3]
    assign(design, state, 0, 0.0)
    assert state.balls[:, 0].tolist() == [0, 4]


def test_drop_the_loser_serves_a_small_and_a_large_urn_in_one_batch():
    design = Design(load_protocol(protocol("drop-the-loser", 2)))
    state = design.start(2)
    state.balls[...] = [[1, 500], [1, 500]]
    assert design.probabilities(state, design.levels({})) == pytest.approx(np.full((2, 2), 0.5))


@pytest.mark.parametrize(("gamma", "expected"), [(0, [0.5, 0.5]), (0.5, [0, 1])])
def test_the_coin_puts_an_empty_arm_first_unless_gamma_is_zero(gamma, expected):
    design, state, _ = play(protocol("doubly-adaptive-coin", 2, gamma=gamma))
    assign(design, state, 0, 0.5)
    assert chances(design, state) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("assigned", "expected"),
    [
        ([2, 2, 2], [1 / 3, 1 / 3, 1 / 3]),
        ([3, 2, 1], [1 / 6, 1 / 3, 1 / 2]),
        ([4, 1, 1], [1 / 6, 5 / 12, 5 / 12]),
        ([3, 3, 0], [1 / 6, 1 / 6, 2 / 3]),
        # The first arm is barely ahead, and the others too near their targets to count as behind.
        ([150_000_001, 150_000_000, 150_000_000], [1 / 3, 1 / 3, 1 / 3]),
    ],
)
def test_erade_halves_the_arms_ahead_and_shares_that_among_those_behind(assigned, expected):
    design, state, _ = play(protocol("erade"))
    state.assigned[:, 0] = assigned
    assert chances(design, state) == pytest.approx(expected)


def test_updates_are_counted_from_the_end_of_the_burn_in():
    """The urn is (3, 3) after the burn-in of 4, (6, 3) three patients later, and then (9, 3)."""
    successes = [(arm, "success") for arm in "ABAB" + "A" * 7]
    found = play(protocol("wei", 2, burn_in=4, update_every=3), *successes)[2]
    assert found[4:] == pytest.approx([1 / 2] * 3 + [2 / 3] * 3 + [3 / 4])


def test_probabilities_can_be_held_for_just_two_patients():
    found = play(protocol("wei", 2, update_every=2), *[("A", "success")] * 4)[2]
    assert found == pytest.approx([1 / 2, 1 / 2, 3 / 4, 3 / 4])


def test_an_arm_overfilled_from_elsewhere_has_no_place_left_in_the_burn_in():
    design, state, _ = play(protocol(burn_in=6))
    for arm in (0, 0, 0, 1):
        assign(design, state, arm, None)
    assert chances(design, state) == pytest.approx([0, 1 / 3, 2 / 3])


def test_the_burn_in_ends_at_its_size_though_an_arm_is_short():
    design, state, _ = play(protocol("wei", 2, burn_in=4, initial_balls=[3, 1]))
    for arm in (0, 0, 0, 1):
        assign(design, state, arm, None)
    assert chances(design, state) == pytest.approx([3 / 4, 1 / 4])


def test_a_response_counts_only_in_the_trials_that_have_seen_it():
    design = Design(load_protocol(protocol("wei", 2)))
    state, first = design.start(2), np.array([0, 0])
    design.observe(state, first, first, seen=np.array([True, False]))
    assert state.balls.T.tolist() == [[2, 1], [1, 1]]
    assert state.results.sum(axis=(0, 1)).tolist() == [1, 0]


def test_a_number_on_the_edge_between_two_arms_goes_to_the_later():
    uniform = np.array([0, 0.25, 0.5, 0.75])
    assert choose(np.array([[0], [0.25], [0.5], [0.25]]), uniform).tolist() == [1, 2, 2, 3]


def test_a_covariates_levels_are_counted_apart_and_share_the_half_in_an_estimate():
    top = {"factors": {"stage": ["mild", "severe"]}}
    made = protocol("graded", 2, top, scores={"good": 1.0, "bad": 0.0}, covariate="stage")
    design, state, _ = play(made, ("A", "good", {"stage": "severe"}))
    assert state.results[:, 0, 0].tolist() == [0, 0, 1, 0]
    assert design.summary.won_and_lost(design.summary.estimates(state.results))[
        0, :, 0
    ].tolist() == [1.5 / 2, 0.5]


def test_the_generating_matrix_is_scaled_to_one_ball_a_response():
    additions = {"success": [[4, 0], [0, 4]], "failure": [[0, 4], [4, 0]]}
    design, state, _ = play(protocol("custom", 2, additions=additions), ("A", "success"))
    assert design.generating_matrix(state)[..., 0].tolist() == [[0.75, 0.25], [0.5, 0.5]]


def test_an_arm_with_no_balls_is_raised_to_the_floor_at_the_others_cost():
    design, state, _ = play(protocol(min_probability=0.1))
    state.balls[:, 0] = [0, 1, 3]
    assert chances(design, state) == pytest.approx([0.1, 0.225, 0.675])
