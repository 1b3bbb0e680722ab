"""What is done about the skew of a score on times, when an arm has few patients at risk."""

import numpy as np

from randomizer.arrays import Floats

_NO_LEAN = 1e-6


def without_skew(z: Floats, lean: Floats) -> Floats:
    """A score's z, taken to Barndorff-Nielsen's r* where that is the smaller.

    The plain test too readily finds an excess of events on a small arm, and an adaptive rule makes
    a small arm of one that starts badly. `lean` is about that arm's events over those expected,
    less 1, and is 0 for equal arms. A lack of events leaves z alone, since it is then cautious.
    """
    x = np.maximum(lean, _NO_LEAN)
    likelihood = np.sqrt(2 * ((1 + x) * np.log1p(x) - x)) / x
    observed = 1 / np.sqrt(1 + x)
    # Those take z to r and w. In the tails this mean is r + ln(w / r) / r, and it has no pole at 0.
    weight = 1 / np.maximum((z * likelihood) ** 2, 1)
    return z * np.where(lean > _NO_LEAN, likelihood ** (1 - weight) * observed**weight, 1)
