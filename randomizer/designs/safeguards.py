"""What keeps an adaptive rule from starving an arm."""

import numpy as np

from randomizer.arrays import Bools, Floats, ratio
from randomizer.designs.state import Arms, State, arm_mask

_LEAST = 1e-15
"""So that arms with no weight can take what a cap leaves over."""


def places_left(state: State, per_arm: int, first_arms: int | None = None) -> Floats | None:
    """(K, B): the places left in the first block, which is the burn-in; None once it is over.

    It is for the arms that the trial began with, which come first.
    """
    assigned = state.assigned[:first_arms]
    if not per_arm or assigned.min() >= per_arm:
        return None
    early = assigned.sum(axis=0) < per_arm * len(assigned)
    if not early.any():
        return None
    places: Floats = per_arm - state.assigned
    places[len(assigned) :] = 0
    if places.min() < 0:
        places = np.maximum(places, 0)
    return places if all(state.open) and early.all() else places * (arm_mask(state.open) * early)


def with_equal_shares(probabilities: Floats, new: Bools, arms: Arms) -> Floats:
    """Each arm marked `new`, (K, B or 1), gets an equal share, and the others scale to the rest."""
    equal, others = new * arm_mask(arms) / sum(arms), ~new * arm_mask(arms)
    rest = probabilities * others
    rest = rest + others * (rest.sum(axis=0) == 0)
    changed = equal + ratio(rest, rest.sum(axis=0)) * (1 - equal.sum(axis=0))
    return np.where(equal.any(axis=0), changed, probabilities)


def raise_to_floor(probabilities: Floats, floor: float, arms: Arms) -> None:
    """Raise arms below the floor to it and scale the rest down, in place, until none is below.

    A trial with no arm below is left bit for bit, whatever else is in its batch.
    """
    below = _below(probabilities, floor, arms)
    trials = np.flatnonzero(below.any(axis=0))
    raised = below.take(trials, axis=1)
    while len(trials):
        rest = probabilities.take(trials, axis=1)
        rest *= ~raised
        total = rest.sum(axis=0)
        rest *= (1 - floor * raised.sum(axis=0, dtype=np.int8)) / (total + (total == 0))
        rest += floor * raised
        for row, values in zip(probabilities, rest, strict=True):
            row[trials] = values
        if not (below := _below(rest, floor, arms)).any():
            return
        again = below.any(axis=0)
        trials, raised = trials[again], (raised | below)[:, again]


def _below(probabilities: Floats, floor: float, arms: Arms) -> Bools:
    below = probabilities < floor
    return below if all(arms) else below & (arm_mask(arms) > 0)


def between(probabilities: Floats, floor: float, cap: float, arms: Arms) -> Floats:
    """Scaled by one factor, and held between the floor and the cap, so as to add up to 1.

    Each round holds the arms on whichever side is further out in all, since the rescaling will
    not bring those back. Where the arms are too few for the cap, they are equal.
    """
    cap, free = max(cap, 1 / sum(arms)), np.broadcast_to(arm_mask(arms) > 0, probabilities.shape)
    weights, held = probabilities + _LEAST, np.zeros_like(probabilities)
    for _ in arms:
        scaled = ratio(weights * free, (weights * free).sum(axis=0)) * (1 - held.sum(axis=0))
        low, high = free & (scaled.real < floor), free & (scaled.real > cap)
        lacks = ((floor - scaled.real) * low).sum(axis=0) > ((scaled.real - cap) * high).sum(axis=0)
        low, high = low & lacks, high & ~lacks
        held, free = held + floor * low + cap * high, free & ~(low | high)
        if not (low | high).any():
            break
    return np.asarray(held + scaled * free)
