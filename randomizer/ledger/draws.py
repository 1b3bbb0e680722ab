"""From probabilities and a 256-bit draw to an arm, in whole numbers so that any replay agrees."""

from collections.abc import Iterable, Sequence

WEIGHT_SCALE = 10**12
_DRAW_BITS = 256


def to_weights(probabilities: Iterable[float]) -> tuple[int, ...]:
    return tuple(round(probability * WEIGHT_SCALE) for probability in probabilities)


def to_probabilities(weights: Sequence[int]) -> tuple[float, ...]:
    total = sum(weights)
    return tuple(weight / total for weight in weights)


def pick(weights: Sequence[int], draw: str) -> tuple[int, float]:
    """The arm that a draw selects, and what is left of the draw as a uniform number.

    The draw, scaled to the total weight, has a whole part that picks the arm and a fraction that
    says nothing about it. A rule that needs further chance gets the fraction's first 53 bits.
    """
    ticket, rest = divmod(int(draw, 16) * sum(weights), 1 << _DRAW_BITS)
    chance = (rest >> (_DRAW_BITS - 53)) / (1 << 53)
    for arm, weight in enumerate(weights):
        if ticket < weight:
            return arm, chance
        ticket -= weight
    raise ValueError("no arm has any weight")
