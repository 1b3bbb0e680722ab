"""What keeps an adaptive rule from starving an arm."""

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs.state import Arms, State, arm_mask


def places_left(state: State, per_arm: int) -> Floats | None:
    """(K, B): the places left in the first block, which is the burn-in; None once it is over."""
    if not per_arm or state.assigned.min() >= per_arm:
        return None
    early = state.assigned.sum(axis=0) < per_arm * len(state.open)
    if not early.any():
        return None
    places: Floats = np.maximum(per_arm - state.assigned, 0) * arm_mask(state.open) * early
    return places


def with_floor(probabilities: Floats, floor: float, arms: Arms) -> Floats:
    """Raise arms below the floor to it and scale the rest down, until none is below.

    A trial with no arm below is left bit for bit, whatever else is in its batch.
    """
    below = probabilities < floor
    if not all(arms):
        below &= arm_mask(arms) > 0
    trials = np.flatnonzero(below.any(axis=0))
    if not len(trials):
        return probabilities
    probabilities, raised = probabilities.copy(), below.take(trials, axis=1)
    while len(trials):
        rest = probabilities.take(trials, axis=1) * ~raised
        total = rest.sum(axis=0)
        rest *= (1 - floor * raised.sum(axis=0, dtype=np.int8)) / (total + (total == 0))
        rest += floor * raised
        for row, values in zip(probabilities, rest, strict=True):
            row[trials] = values
        below = (rest < floor) & ~raised & (arm_mask(arms) > 0)
        again = np.flatnonzero(below.any(axis=0))
        trials, raised = trials[again], raised[:, again] | below[:, again]
    return probabilities
