"""Thompson sampling: each arm's posterior probability of being the best, tempered by a power.

The probabilities come from a fixed quadrature and not from sampling, so a replay gives them again.
On the logit scale every Beta density is smooth. Panels follow each arm's own centre and spread, so
that an arm with ten responses and one with ten thousand are both resolved.
"""

import numpy as np
from numpy.polynomial import legendre

from randomizer.designs.rule import Rule
from randomizer.designs.state import Arms, Floats, Ints, State, shares

_NODES, _WEIGHTS = legendre.leggauss(8)
# Row i integrates, from a panel's start to its node i, the polynomial through values at the nodes.
_UP_TO_NODE = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 7)), lbnd=-1)
).T
# A panel's edge is so many SDs out, and so many more lengths of the density's exponential tail.
_SDS, _TAILS = np.array([[1.6, 3.6, 6.4], [0.0, 2.0, 14.0]])[:, :, None, None]
_SMALLEST = 1e-8
"""Below this the quadrature is not accurate enough to be raised to a small power."""
_AT_ONCE = 128


def chance_best(a: Floats, b: Floats) -> Floats:
    """For independent Beta(a, b) rates, (K, B): the probability that each is the largest."""
    mode, sd = np.log(a / b), np.sqrt(1 / a + 1 / b)
    edges = np.concatenate([mode - _SDS * sd - _TAILS / a, [mode], mode + _SDS * sd + _TAILS / b])
    edges = np.sort(edges.reshape(-1, a.shape[1]), axis=0)
    half = np.diff(edges, axis=0)[:, None] / 2
    logit = edges[:-1, None] + half * (_NODES[:, None] + 1)
    log_total = np.log1p(np.exp(logit))
    a, b, mode = (x[:, None, None] for x in (a, b, mode))
    # (K, panels, nodes, B), scaled to 1 at the mode.
    density = np.exp(a * (logit - mode) - (a + b) * (log_total - np.log1p(a / b)))
    density *= half
    masses = _WEIGHTS @ density
    below = _UP_TO_NODE @ density
    below += (masses.cumsum(axis=1) - masses)[:, :, None]
    np.maximum(below, 1e-12 * masses.sum(axis=1)[:, None, None], out=below)
    best = (_WEIGHTS @ (density / below * below.prod(axis=0))).sum(axis=1)
    chances: Floats = best / best.sum(axis=0)
    return chances


class Thompson(Rule):
    law = "The best arm tends to get all that the safeguards allow; between equals it is random."
    steep = True
    reads_results = True
    rounding = 1e-8
    costly = True

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        settings, live = self.protocol.design, np.flatnonzero(arms)
        a, b = state.results[:, live] + np.array(settings.prior)[:, None, None]
        best = np.zeros(state.assigned.shape)
        for start in range(0, state.batch, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            best[live, some] = chance_best(a[:, some], b[:, some])
        return shares(np.maximum(best, _SMALLEST) ** settings.power, arms)
