"""Sequences worked by hand."""

from fractions import Fraction as F

import numpy as np
import pytest

from randomizer import load_protocol
from randomizer.designs import Design
from randomizer.designs.safeguards import raise_to_floor
from tests.making import GRADED, WITHOUT_REPLACEMENT, protocol


def play(made, *responses):
    """Each response is an arm, an outcome and perhaps factors. Returns the state and chances."""
    design = Design(load_protocol(made))
    state, chances = design.start(), []
    for arm, outcome, *factors in responses:
        levels = design.levels(factors[0] if factors else {})
        k = np.array([design.trial.arms.index(arm)])
        chances.append(design.probabilities(state, levels)[k[0], 0])
        design.assign(state, k, np.array([0.5]), levels)
        number = np.array([design.trial.outcomes.index(outcome)])
        design.observe(state, k, design.result(number, levels))
    return design, state, chances


def balls(made, *responses):
    return pytest.approx(play(made, *responses)[1].balls[:, 0].tolist())


def test_play_the_winner_rewards_a_success_and_the_other_arm_on_a_failure():
    sequence = [("A", "success"), ("B", "failure"), ("A", "failure")]
    assert balls(protocol("play-the-winner", 2), *sequence) == [3, 2]


def test_a_failure_under_wei_adds_fractions_of_a_ball():
    sequence = [("A", "failure"), ("B", "success"), ("D", "failure")]
    assert balls(protocol("wei", 4), *sequence) == [4 / 3, 8 / 3, 5 / 3, 4 / 3]


def test_bai_hu_shen_shares_a_failure_by_the_other_arms_estimates():
    # R is (1, 1, 1), then (1/2, 1, 1) for B's failure, then (1/2, 1/2, 1) for C's success and A's.
    sequence = [("A", "failure"), ("B", "failure"), ("C", "success"), ("A", "failure")]
    expected = [1 + F(1, 3), 1 + F(1, 2) + F(1, 3), 1 + F(1, 2) + F(2, 3) + 1 + F(2, 3)]
    assert balls(protocol("bai-hu-shen"), *sequence) == [float(x) for x in expected]


def test_a_graded_score_is_split_between_the_arm_and_the_others():
    sequence = [("A", "improved"), ("B", "cured"), ("C", "failed")]
    assert balls(protocol("graded", **GRADED), *sequence) == [2, 2.75, 1.25]


def test_a_graded_score_may_depend_on_the_arm_and_a_covariate():
    scores = {"good": {"mild": [0.6, 0.7], "severe": 1.0}, "bad": 0.0}
    top = {"factors": {"stage": ["mild", "severe"]}}
    made = protocol("graded", 2, top, scores=scores, covariate="stage")
    sequence = [("B", "good", {"stage": "mild"}), ("A", "good", {"stage": "severe"})]
    assert balls(made, *sequence) == [2.3, 1.7]


def test_a_custom_count_below_zero_is_drawn_as_zero():
    made = protocol("custom", 2, **WITHOUT_REPLACEMENT)
    design, state, _ = play(made, ("A", "failure"), ("A", "failure"))
    assert state.balls[:, 0].tolist() == [-1, 5]
    assert design.probabilities(state, design.levels({}))[:, 0].tolist() == [0, 1]


def test_the_michigan_ecmo_sequence_has_probability_one_in_26():
    sequence = [("A", "success"), ("B", "failure"), *[("A", "success")] * 10]
    assert np.prod(play(protocol("play-the-winner", 2), *sequence)[2]) == pytest.approx(1 / 26)


def test_the_estimated_generating_matrix_is_that_of_section_5_3():
    design, state, _ = play(protocol("bai-hu-shen"), ("A", "success"), ("B", "failure"))
    # p̂ = (3/4, 1/4, 1/2) and R = (1, 1/2, 1).
    expected = [[3 / 4, 1 / 12, 1 / 6], [3 / 8, 1 / 4, 3 / 8], [1 / 3, 1 / 6, 1 / 2]]
    np.testing.assert_allclose(design.generating_matrix(state)[..., 0], expected)


def test_the_floor_is_applied_again_when_scaling_pushes_another_arm_below_it():
    raised = np.array([[0.0], [0.21], [0.79]])
    raise_to_floor(raised, 0.2, (True,) * 3)
    np.testing.assert_allclose(raised[:, 0], [0.2, 0.2, 0.6])


def test_the_burn_in_is_one_block_rounded_up_and_its_responses_feed_the_urn():
    sequence = [(arm, "success") for arm in "AAB"] + [(arm, "failure") for arm in "BCCA"]
    chances = play(protocol(burn_in=4), *sequence)[2]
    assert chances == pytest.approx([2 / 6, 1 / 5, 2 / 4, 1 / 3, 1, 1, 4.5 / 9])
