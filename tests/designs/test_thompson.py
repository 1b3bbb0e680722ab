"""Thompson sampling against closed forms."""

import numpy as np
import pytest
from scipy.special import betaln

from tests.designs.test_other_rules import next_chances
from tests.designs.test_urns import play
from tests.making import protocol


@pytest.mark.parametrize(
    ("prior", "outcome", "expected"),
    [
        # Beta(a, 1) has the distribution function x^a, so it beats Beta(c, 1) a times in a + c.
        ([3, 1], "success", 4 / 7),
        # By symmetry, Beta(1, b) beats Beta(1, d) d times in b + d.
        ([1, 3], "failure", 3 / 7),
        # Against Beta(3, 1), X wins with probability E X³: for Beta(3, 2), (3·4·5) / (5·6·7).
        ([3, 1], "failure", 2 / 7),
        ([1, 3], "success", 5 / 7),
    ],
)
def test_an_uneven_prior_gives_the_closed_form_after_one_response(prior, outcome, expected):
    """A prior (a, b) counts as a successes and b failures on every arm."""
    found = next_chances(protocol("thompson", 2, prior=prior), ("A", outcome))
    assert found == pytest.approx([expected, 1 - expected], abs=1e-5)


def chance_of_first_arm(successes, failures, **settings):
    design, state, _ = play(protocol("thompson", 2, **settings))
    state.results[..., 0] = [successes, failures]
    return design.probabilities(state, design.levels({}))[0, 0]


@pytest.mark.parametrize(
    ("successes", "failures"),
    [
        ((0, 0), (0, 7)),
        ((9, 0), (0, 0)),
        ((3, 400), (2, 600)),
        ((0, 2), (5000, 9000)),
        ((5000, 9000), (0, 2)),
        ((30_000, 30_200), (70_000, 69_800)),
    ],
)
def test_two_arms_of_any_size_match_the_finite_sum_for_whole_parameters(successes, failures):
    """P(Beta(a, b) > Beta(c, d)) is Σ B(c + i, b + d) / ((b + i)·B(1 + i, b)·B(c, d)), i < a."""
    (a, c), (b, d) = np.add(successes, 1), np.add(failures, 1)
    i = np.arange(a)
    terms = np.exp(betaln(c + i, b + d) - betaln(1 + i, b) - betaln(c, d)) / (b + i)
    assert chance_of_first_arm(successes, failures) == pytest.approx(terms.sum(), abs=1e-5)


def test_a_hopeless_arm_is_taken_to_be_best_once_in_a_hundred_million():
    # The fourth root of 10⁻⁸ is 0.01.
    assert chance_of_first_arm((0, 500), (500, 0), power=0.25) == pytest.approx(0.01 / 1.01)
