"""Where a design's allocation settles, at many sets of rates at once."""

from typing import cast

import numpy as np

from randomizer.designs import Design, Floats, State
from randomizer.designs.state import Arms
from randomizer.designs.urns import LONG_RUN, Urn


def at_rest(design: Design, share: Floats, rates: Floats, open_arms: Arms) -> State:
    """The state per patient of trials that have long had (K, B) shares at (C, K, B) rates."""
    arrays = {"assigned": share, "results": rates * share}
    if isinstance(design.rule, Urn):
        matrix = design.rule.limit_matrix(rates, open_arms)
        arrays["balls"] = (share[:, None] * matrix).sum(axis=0)
    return State(arrays, open_arms)


def long_run(state: State) -> State:
    return State({name: array * LONG_RUN for name, array in state.arrays.items()}, state.open)


def long_run_probabilities(design: Design, state: State) -> Floats:
    """The probabilities after very many patients, from the state per patient."""
    levels = np.zeros((len(design.protocol.factors), 1), dtype=np.intp)
    return design.probabilities(long_run(state), levels)


def limit_shares(
    design: Design, rates: Floats, open_arms: Arms | None = None, tolerance: float = 1e-14
) -> Floats | None:
    """v, (K, B), safeguards included; None for a rule with no known limit.

    Rates that add up to less than 1 on an arm mean that the rest of its outcomes go missing.
    """
    open_arms = open_arms or design.all_arms
    target = design.rule.target(rates, open_arms)
    if target is None:
        return None
    share = design.guarded(target, open_arms).copy()
    # Where a safeguard bites, the limit is the share that leads the design to ask for itself.
    moving = np.flatnonzero(np.abs(share - target).max(axis=0) > tolerance)
    for _ in range(20_000):
        if not len(moving):
            break
        state = at_rest(design, share[:, moving], rates[..., moving], open_arms)
        step = long_run_probabilities(design, state) - share[:, moving]
        share[:, moving] += step / 2
        moving = moving[np.abs(step).max(axis=0) > tolerance]
    return share


def urn_shares(design: Design, share: Floats, rates: Floats, open_arms: Arms) -> Floats:
    """The urn's limiting composition, (K, B). It differs from v only under a safeguard."""
    return cast(Urn, design.rule).composition(at_rest(design, share, rates, open_arms))
