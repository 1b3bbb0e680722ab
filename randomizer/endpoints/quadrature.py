"""The probability that each of several independent variables is the largest, without sampling.

A replay must give it again, so it comes from a fixed rule. Panels follow each variable's own centre
and spread, so that an arm with ten responses and one with ten thousand are both resolved.
"""

import numpy as np
from numpy.polynomial import legendre

from randomizer.arrays import Floats

_NODES, _WEIGHTS = legendre.leggauss(8)
# Row i integrates, from a panel's start to its node i, the polynomial through values at the nodes.
_UP_TO_NODE = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 7)), lbnd=-1)
).T
# A panel's edge is so many SDs out, and so many more lengths of the density's exponential tail.
SDS, TAILS = np.array([[1.6, 3.6, 6.4], [0.0, 2.0, 14.0]])[:, :, None, None]


def panels(edges: Floats) -> tuple[Floats, Floats]:
    """From every variable's edges, (E, K, B): the (panels, nodes, B) points, and half-widths."""
    edges = np.sort(edges.reshape(-1, edges.shape[-1]), axis=0)
    half = np.diff(edges, axis=0)[:, None] / 2
    return edges[:-1, None] + half * (_NODES[:, None] + 1), half


def chance_largest(density: Floats, half: Floats) -> Floats:
    """(K, B), from (K, panels, nodes, B) densities, each known up to a factor."""
    density *= half
    masses = _WEIGHTS @ density
    below = _UP_TO_NODE @ density
    below += (masses.cumsum(axis=1) - masses)[:, :, None]
    np.maximum(below, 1e-12 * masses.sum(axis=1)[:, None, None], out=below)
    best = (_WEIGHTS @ (density / below * below.prod(axis=0))).sum(axis=1)
    chances: Floats = best / best.sum(axis=0)
    return chances


def integral(values: Floats, half: Floats) -> Floats:
    """Over the panels and nodes, which are the two axes before the last."""
    return np.asarray((_WEIGHTS @ (values * half)).sum(axis=-2))


def running_integral(density: Floats, half: Floats) -> tuple[Floats, Floats]:
    """The densities scaled to a total of 1, and the distribution functions at the same points."""
    density /= integral(density, half)[:, None, None]
    masses = _WEIGHTS @ (density * half)
    return density, (_UP_TO_NODE @ density) * half + (masses.cumsum(axis=1) - masses)[:, :, None]
