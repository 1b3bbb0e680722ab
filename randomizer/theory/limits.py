"""Where a design's allocation settles, at many sets of rates at once."""

from typing import Any, cast

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design, State
from randomizer.designs.rule import LONG_RUN, Urn
from randomizer.designs.state import Arms, shares

_NUDGE = 1e-6
_TOLERANCE = 1e-14


def at_rest(design: Design, share: Floats, rates: Floats, open_arms: Arms) -> State:
    """The state per patient of trials that have long had (K, B) shares at (C, K, B) rates."""
    arrays = {"assigned": share, "results": rates * share}
    if design.urn:
        matrix = design.urn.limit_matrix(rates, open_arms)
        arrays["balls"] = (share[:, None] * matrix).sum(axis=0)
    return State(arrays, open_arms)


def long_run(state: State) -> State:
    return State({name: array * LONG_RUN for name, array in state.arrays.items()}, state.open)


def long_run_probabilities(design: Design, state: State) -> Floats:
    """The probabilities after very many patients, from the state per patient."""
    levels = np.zeros((len(design.factors), 1), dtype=np.intp)
    return design.probabilities(long_run(state), levels)


def unguarded_limit(design: Design, rates: Floats, open_arms: Arms) -> Floats | None:
    # An urn goes on adding balls for a control with a fixed share; other rules leave it out.
    arms = open_arms if design.urn else design.adapting(open_arms)
    return design.rule.target(rates, arms)


def limit_shares(design: Design, rates: Floats, open_arms: Arms | None = None) -> Floats | None:
    """v, (K, B), safeguards included; None for a rule with no known limit.

    Rates that add up to less than 1 on an arm mean that the rest of its outcomes go missing.
    """
    open_arms = open_arms or design.all_arms
    target = unguarded_limit(design, rates, open_arms)
    if target is None:
        return None
    if not design.urn:
        return design.guarded(target, open_arms)
    fixed = design.adapting(open_arms) != open_arms
    share = design.guarded(
        shares(target, design.adapting(open_arms)) if fixed else target, open_arms
    ).copy()
    # Where a safeguard bites, an urn's limit is the share that leads it to ask for that share.
    moving = np.flatnonzero(fixed | (np.abs(share - target).max(axis=0) > _TOLERANCE))
    last, pace = np.zeros_like(share), np.full(share.shape[1], 0.5)
    for _ in range(20_000):
        if not len(moving):
            break
        state = at_rest(design, share[:, moving], rates[..., moving], open_arms)
        step = long_run_probabilities(design, state) - share[:, moving]
        # An urn that removes balls can overshoot. Each turn back shortens its steps.
        pace[moving] *= np.where((step * last[:, moving]).sum(axis=0) < 0, 0.7, 1)
        share[:, moving] += step * pace[moving]
        last[:, moving] = step
        moving = moving[np.abs(step).max(axis=0) > _TOLERANCE]
    return share


def urn_shares(design: Design, share: Floats, rates: Floats, open_arms: Arms) -> Floats:
    """The urn's limiting composition, (K, B). It differs from v only under a safeguard."""
    return cast(Urn[Any], design.urn).composition(at_rest(design, share, rates, open_arms))


def lower_bound(design: Design, rates: Floats, share: Floats, open_arms: Arms) -> Floats:
    """The least Cov(N)/n of any design with this limit: that of the limit at the estimated rates.

    `rates` is (C, K) and `share` (K,). The derivatives are central differences.
    """
    nudges = _NUDGE * np.eye(rates.size).reshape(*rates.shape, -1)
    both = rates[..., None] * (1 + np.concatenate([nudges, -nudges], axis=-1))
    up, down = np.split(cast(Floats, limit_shares(design, both, open_arms)), 2, axis=1)
    # Each is a rate times the limit's derivative by that rate: (K, C, K).
    slopes = ((up - down) / (2 * _NUDGE)).reshape(-1, *rates.shape)
    per_arm, totals = (share > 0) / (share + (share == 0)), slopes.sum(axis=1)
    spread = np.einsum("ick,jck,ck->ij", slopes, slopes, per_arm / (rates + (rates == 0)))
    bound: Floats = spread - (totals * per_arm) @ totals.T
    return bound
