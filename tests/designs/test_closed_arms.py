"""The rules among the arms that are left, in cases worked by hand."""

import numpy as np
import pytest

from randomizer import load_protocol
from randomizer.designs import Design
from tests.designs.test_urns import play
from tests.making import CYCLE, EVERY_RULE, FACTORS, protocol


def chances(design, state, **factors):
    return design.probabilities(state, design.levels(factors))[:, 0].tolist()


@pytest.mark.parametrize(
    "rule", [rule for rule in EVERY_RULE if rule not in ("play-the-winner", "graded", "custom")]
)
def test_under_every_rule_a_second_dropped_arm_leaves_the_first_closed(rule):
    design = Design(load_protocol(protocol(rule, 4, FACTORS)))
    state = design.start()
    design.drop(state, 3)
    design.drop(state, 1)
    assert chances(design, state, site="Leeds", sex="f") == pytest.approx([0.5, 0, 0.5, 0])


def test_a_burn_in_has_no_places_for_a_dropped_arm():
    design, state, _ = play(protocol(burn_in=6), ("A", "success"))
    design.drop(state, 2)
    assert chances(design, state) == pytest.approx([1 / 3, 2 / 3, 0])


def test_a_burn_in_ends_when_the_open_arms_have_filled_their_places():
    design, state, _ = play(protocol(burn_in=3), ("A", "success"), ("B", "failure"))
    design.drop(state, 2)
    assert chances(design, state) == pytest.approx([2.5 / 3.5, 1 / 3.5, 0])


def test_the_floor_does_not_reopen_a_dropped_arm():
    design, state, _ = play(protocol(initial_balls=[1, 19, 5], min_probability=0.2))
    design.drop(state, 2)
    assert chances(design, state) == pytest.approx([0.2, 0.8, 0])


def test_a_dropped_control_loses_its_fixed_share():
    made = protocol(top={"control": "A"}, initial_balls=[1, 1, 3], control_share=0.4)
    design, state, _ = play(made)
    design.drop(state, 0)
    assert chances(design, state) == pytest.approx([0, 0.25, 0.75])


def test_a_block_goes_on_without_a_dropped_arms_places():
    design, state, _ = play(protocol("permuted-blocks", block_sizes=[3]), ("A", "success"))
    design.drop(state, 2)
    assert chances(design, state) == [0, 1, 0]
    design.assign(state, np.array([1]), np.array([0.5]), design.levels({}))
    assert chances(design, state) == [0.5, 0.5, 0]
    design.assign(state, np.array([1]), np.array([0.5]), design.levels({}))
    assert state.arrays["places"][:, 0].tolist() == [1, 0, 0]


def test_the_coin_does_not_wait_for_an_empty_arm_that_was_dropped():
    """Equal targets and shares of 2/3 and 1/3 give weights in the ratio 1 to 4."""
    design, state, _ = play(protocol("doubly-adaptive-coin"))
    state.assigned[:, 0] = [2, 1, 0]
    design.drop(state, 2)
    assert chances(design, state) == pytest.approx([0.2, 0.8, 0])


def test_bai_hu_shen_gives_a_dropped_arm_no_part_of_a_failures_ball():
    design, state, _ = play(protocol("bai-hu-shen", 4), ("B", "failure"))
    design.drop(state, 3)
    added = design.observe(state, np.array([0]), np.array([1]))
    assert added[:, 0] == pytest.approx([0, 1 / 3, 2 / 3, 0])


@pytest.mark.parametrize("chance", [0.1, 0.9, 0.995])
@pytest.mark.parametrize("arm", [0, 1])
def test_drop_the_loser_goes_on_as_an_urn_that_never_had_the_dropped_arm(arm, chance):
    three, state, _ = play(protocol("drop-the-loser", 3, initial_balls=[1, 2, 5]))
    two, smaller, _ = play(protocol("drop-the-loser", 2, initial_balls=[1, 2]))
    three.drop(state, 2)
    assert chances(three, state) == pytest.approx([*chances(two, smaller), 0])
    for design, its_state in [(three, state), (two, smaller)]:
        design.assign(its_state, np.array([arm]), np.array([chance]), design.levels({}))
    assert state.balls[:, 0].tolist() == [*smaller.balls[:, 0], 5]


def test_an_allocation_made_elsewhere_to_a_dropped_arm_leaves_drop_the_losers_urn_alone():
    design, state, _ = play(protocol("drop-the-loser", initial_balls=[1, 2, 5]))
    design.drop(state, 2)
    design.assign(state, np.array([2]), None, design.levels({}))
    assert state.balls[:, 0].tolist() == [1, 2, 5]


def test_an_urn_with_no_balls_of_the_open_arms_gives_them_equal_chances():
    design, state, _ = play(protocol("custom", **CYCLE))
    state.balls[:, 0] = [0, -1, 4]
    design.drop(state, 2)
    assert chances(design, state) == [0.5, 0.5, 0]
