"""The advice that follows a simulated level."""

import pytest

from randomizer.reports.levels import level_advice

NOISE = "The two differ by no more than the simulation's noise."
HOLDS = "A nominal 2.00% would hold the intended level."


@pytest.mark.parametrize(
    ("simulated", "to_hold", "said"),
    [
        (0.0281, 0.02, [NOISE]),
        (0.0219, 0.02, [NOISE]),
        (0.0283, 0.02, [HOLDS]),
        (0.0217, 0.02, [HOLDS]),
        (0.06, None, []),
    ],
)
def test_another_level_is_advised_only_when_the_gap_is_more_than_noise(simulated, to_hold, said):
    assert list(level_advice(0.025, simulated, 0.0016, to_hold, arms_join=False)) == said


def test_where_arms_join_the_advice_is_a_factor_for_the_protocols_key():
    assert list(level_advice(0.025, 0.03, 0.001, 0.02, arms_join=True)) == [
        HOLDS,
        "That is the total of all arms: multiply monitoring.alpha by 0.80.",
    ]
