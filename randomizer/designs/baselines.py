"""Rules that take no notice of the responses."""

import numpy as np

from randomizer.designs.rule import Rule
from randomizer.designs.state import Arms, Floats, Ints, State, arm_mask, one_hot, shares
from randomizer.protocol import Protocol


class Complete(Rule):
    """Every patient is drawn alone, in the protocol's ratio."""

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol)
        self.ratio = np.array(protocol.design.ratio or [1] * self.arms, dtype=float)[:, None]

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        return shares(self.ratio, arms).repeat(state.batch, axis=1)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        return shares(self.ratio, arms).repeat(rates.shape[-1], axis=1)


class PermutedBlocks(Complete):
    """A block's size is drawn with its first patient, whose probabilities do not depend on it."""

    needs_chance = True
    law = "Each block restores the ratio, so the counts stay within a block of it."
    why_not_smooth = law

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol)
        sizes = protocol.design.block_sizes
        self._multiples = np.array(sizes) / self.ratio.sum() if sizes else np.array([2.0, 3.0])

    def start(self) -> dict[str, Floats]:
        return {"places": np.zeros(self.arms)}

    def _places(self, state: State, arms: Arms, multiple: Floats | float) -> Floats:
        """What is left of the block, or else a new one."""
        left = state.arrays["places"] * arm_mask(arms)
        places: Floats = left + ~left.any(axis=0) * multiple * (self.ratio * arm_mask(arms))
        return places

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        return shares(self._places(state, arms, 1.0), arms)

    def assign(
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        """An allocation made elsewhere takes no place in a block."""
        if chance is not None:
            multiple = self._multiples.take((chance * len(self._multiples)).astype(np.intp))
            state.arrays["places"][...] = self._places(state, arms, multiple) - one_hot(
                arm, self.arms
            )


class Minimization(Complete):
    """Pocock and Simon (1975), with the range of the arms' counts as each factor's imbalance."""

    law = "It keeps the counts close to equal, so their spread does not grow with the trial."
    why_not_smooth = law

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol)
        balanced = protocol.design.balanced(protocol.factors)
        self._factors = {
            f"margin{f}": f for f, name in enumerate(protocol.factors) if name in balanced
        }

    def start(self) -> dict[str, Floats]:
        sizes = [len(levels) for levels in self.protocol.factors.values()]
        return {name: np.zeros((sizes[f], self.arms)) for name, f in self._factors.items()}

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        live, trials = np.flatnonzero(arms), np.arange(state.batch)
        scores = np.zeros((len(live), state.batch))
        for name, f in self._factors.items():
            counts = state.arrays[name][levels[f], live[:, None], trials]
            lowest = counts == counts.min(axis=0)
            # A patient raises the top if their arm is there, and the bottom if it is there alone.
            scores += counts == counts.max(axis=0)
            scores -= lowest & (lowest.sum(axis=0) == 1)
        best, preferred = scores == scores.min(axis=0), self.protocol.design.preferred_probability
        other = (1 - preferred) / (len(live) - 1)
        chances = np.zeros(state.assigned.shape)
        chances[live] = other + best * ((preferred - other) / best.sum(axis=0))
        return chances

    def assign(
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        for name, f in self._factors.items():
            state.arrays[name][levels[f], arm, np.arange(state.batch)] += 1
