"""One patient's step of W = (N, responses, Y), linearised at its resting point.

Everything is taken from the design's own `probabilities` and `addition_table`.
"""

from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design, State
from randomizer.designs.rule import expected_additions
from randomizer.theory.limits import long_run, long_run_probabilities

# A derivative by complex step has no cancellation, and cannot straddle the kink at a floor.
_STEP = 1e-40


@dataclass(frozen=True)
class Dynamics:
    rest: Floats
    """w*, the state per patient, as one vector."""
    jacobian: Floats
    """A, with δf = δw·A."""
    noise: Floats
    """Γ, the covariance of one increment."""
    blocks: dict[str, slice]
    """Where each of the state's arrays lies in W."""


def increments(design: Design, state: State) -> Floats:
    """What each (result, arm) adds to W at a state with a batch of one: (C·K, size of W)."""
    cells = design.results * design.arms
    parts = {
        "assigned": np.tile(np.eye(design.arms), (design.results, 1)),
        "results": np.eye(cells),
    }
    if design.urn:
        parts["balls"] = design.urn.addition_table(state)[..., 0].reshape(cells, design.arms)
    return np.hstack([parts[name] for name in state.arrays])


def linearise(design: Design, rest: State, rates: Floats, *, estimation: bool = True) -> Dynamics:
    """`rest` has a batch of one and `rates` is (C, K, 1).

    Without `estimation` the additions are held at their limit, as Theorem 4.1 assumes.
    """
    point = np.concatenate([array.ravel() for array in rest.arrays.values()])
    size, blocks, start = len(point), {}, 0
    for name, array in rest.arrays.items():
        blocks[name] = slice(start, start := start + array.size)
    nudged = point[:, None] + 1j * _STEP * np.eye(size)
    state = State(
        {
            name: nudged[blocks[name]].reshape(*a.shape[:-1], size)
            for name, a in rest.arrays.items()
        },
        rest.open,
    )
    drawn = long_run_probabilities(design, state)
    drift = {"assigned": drawn, "results": (rates * drawn).reshape(-1, size)}
    if design.urn:
        table = design.urn.addition_table(long_run(state if estimation else rest))
        drift["balls"] = (drawn[:, None] * expected_additions(table, rates)).sum(axis=0)
    jacobian = np.vstack([drift[name] for name in rest.arrays]).imag.T / _STEP
    steps, chances = increments(design, long_run(rest)), rest.results.ravel()
    # A patient whose outcome goes missing adds to N alone.
    steps = np.vstack([steps, np.eye(size)[blocks["assigned"]]])
    chances = np.append(chances, np.maximum(rest.assigned - rest.results.sum(axis=0), 0))
    centred = steps - chances @ steps
    return Dynamics(point, jacobian, centred.T @ (centred * chances[:, None]), blocks)
