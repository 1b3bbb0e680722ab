import random

import numpy as np

from randomizer.ledger.draws import pick
from randomizer.ledger.keys import Secret


def test_each_arm_owns_a_stretch_of_the_draws():
    quarter = 1 << 254
    draws = [0, quarter - 1, quarter, 4 * quarter - 1]
    assert [pick([1, 0, 3], f"{draw:064x}")[0] for draw in draws] == [0, 0, 2, 2]


def test_keyed_draws_meet_unequal_weights_and_leave_independent_chance():
    secret, size = Secret(random.Random(1).randbytes(32)), 40_000
    arms, chances = np.array([pick([1, 2, 7], secret.draw("t", n, "")) for n in range(size)]).T
    for arm, share in enumerate([0.1, 0.2, 0.7]):
        drawn = arms == arm
        assert abs(drawn.mean() - share) < 4 * np.sqrt(share * (1 - share) / size)
        assert abs(chances[drawn].mean() - 0.5) < 4 * np.sqrt(1 / 12 / drawn.sum())
