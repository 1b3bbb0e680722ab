"""From probabilities and a draw to an arm, on the edges that docs/ledger.md fixes."""

import pytest

from randomizer.ledger.draws import pick, to_probabilities, to_weights


def test_weights_are_probabilities_times_a_trillion_rounded_to_the_nearest():
    assert to_weights([1 / 3, 2 / 3, 0]) == (333_333_333_333, 666_666_666_667, 0)


def test_recorded_probabilities_are_the_weights_shares():
    assert to_probabilities([1, 0, 3]) == (0.25, 0, 0.75)


@pytest.mark.parametrize(
    ("draw", "arm", "chance"),
    [
        (0, 1, 0),
        # The weights sum to 4. Five eighths of that is ticket 2, with a half left over.
        (5 << 253, 2, 0.5),
        (3 << 254, 3, 0),
        ((1 << 256) - 1, 3, 1 - 2**-53),
    ],
)
def test_a_draws_whole_part_picks_the_arm_and_its_fraction_is_the_further_chance(draw, arm, chance):
    assert pick([0, 1, 2, 1, 0], f"{draw:064x}") == (arm, chance)


def test_no_arm_is_drawn_when_none_has_weight():
    with pytest.raises(ValueError, match="no arm"):
        pick([0, 0], "0" * 64)
