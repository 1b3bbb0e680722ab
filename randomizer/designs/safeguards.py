"""What keeps an adaptive rule from starving an arm."""

import numpy as np

from randomizer.designs.state import Arms, Floats, State, arm_mask, shares


def with_burn_in(probabilities: Floats, state: State, per_arm: int) -> Floats:
    """In trials still in their first block, draw from the places left in that block."""
    if state.assigned.min() >= per_arm:
        return probabilities
    early = state.assigned.sum(axis=0) < per_arm * len(state.open)
    places = np.maximum(per_arm - state.assigned, 0) * arm_mask(state.open)
    return np.where(early & places.any(axis=0), shares(places, state.open), probabilities)


def with_floor(probabilities: Floats, floor: float, arms: Arms) -> Floats:
    """Raise arms below the floor to it and scale the rest down, until none is below."""
    if probabilities.min() >= floor:
        return probabilities
    eligible = arm_mask(arms) > 0
    raised = np.zeros(probabilities.shape, dtype=bool)
    for _ in arms:
        below = (probabilities < floor) & eligible & ~raised
        if not below.any():
            break
        raised |= below
        rest = probabilities * ~raised
        total = rest.sum(axis=0)
        scale = (1 - floor * raised.sum(axis=0)) / (total + (total == 0))
        # A trial with no arm below is left bit for bit, whatever else is in its batch.
        probabilities = np.where(below.any(axis=0), rest * scale + floor * raised, probabilities)
    return probabilities
