"""Rules that steer the shares towards a target, which they estimate from the responses."""

import numpy as np

from randomizer.designs.rule import Rule
from randomizer.designs.state import Arms, Floats, Ints, State, arm_mask, shares

# Closer than this, a share is on its target: the last bits must not decide a probability.
_TIE = 1e-9


class Targeting(Rule):
    reads_results = True

    def _target(self, successes: Floats, failures: Floats, arms: Arms) -> Floats:
        rate, kind = successes / (successes + failures), self.protocol.design.target
        if kind == "urn":
            return shares((successes + failures) / failures, arms)
        return shares(np.sqrt(rate if kind == "rsihr" else rate * (1 - rate)), arms)

    def estimated_target(self, state: State, arms: Arms) -> Floats:
        return self._target(state.results[0] + 0.5, state.results[1] + 0.5, arms)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        return self._target(rates[0] + 1e-15, rates[1] + 1e-15, arms)


class DoublyAdaptiveCoin(Targeting):
    """Hu and Zhang (2004): arm k gets ρ_k·(ρ_k / x_k)^γ, for target ρ and present share x."""

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        target, present = self.estimated_target(state, arms), shares(state.assigned, arms)
        gamma, empty = self.protocol.design.gamma, present == 0
        if not empty.any():
            return shares(target * (target / present) ** gamma, arms)
        weights = target * (target / (present + empty)) ** gamma
        # The formula's limit: an arm with no patient yet comes first.
        waiting = empty * arm_mask(arms) * (gamma > 0)
        return shares(np.where(waiting.any(axis=0), waiting, weights), arms)


class Erade(Targeting):
    """Hu, Zhang and He (2009): an arm that is ahead of its target gets only α times that target.

    The arms that are behind share the rest equally, which with two arms is the published rule.
    """

    law = "efficient"
    why_not_smooth = "Its probabilities jump whenever an arm passes its target."

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        target = self.estimated_target(state, arms)
        gap = shares(state.assigned, arms) - target
        ahead, behind = gap > _TIE, gap < -_TIE
        short = behind.sum(axis=0)
        taken = target * ahead * ((1 - self.protocol.design.alpha) * (short > 0))
        chances: Floats = target - taken + behind * (taken.sum(axis=0) / np.maximum(short, 1))
        return chances
