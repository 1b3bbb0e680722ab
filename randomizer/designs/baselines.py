"""Rules that take no notice of the responses."""

from collections.abc import Iterable
from typing import Annotated, Self, TypeVar

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats, Ints, one_hot
from randomizer.designs.rule import Rule
from randomizer.designs.settings import ArmStart, Outline, Settings, Whole, uneven
from randomizer.designs.state import Arms, State, arm_mask, mean_over, shares
from randomizer.endpoints.summaries import Summary
from randomizer.inputs.fields import Labels, Number, among, one_per_arm, require
from randomizer.inputs.text import in_words


class RatioSettings(Settings):
    adaptive = False
    starts_with = ("ratio",)
    ratio: tuple[Whole, ...] | None = None

    def ratio_in_words(self, arms: int) -> str:
        return ":".join(map(str, self.ratio or (1,) * arms))

    def with_arm(self, start: ArmStart, trial: Outline) -> Self:
        """By default it has the ratio of the last arm that is not the control."""
        ratio = self.ratio or (1,) * len(trial.arms)
        last = [part for k, part in enumerate(ratio) if k != trial.control_index][-1]
        return self.but(ratio=(*ratio, start.ratio or last)) if self.ratio or start.ratio else self

    @property
    def treats_arms_differently(self) -> bool:
        return uneven(self.ratio)

    def check(self, trial: Outline) -> None:
        super().check(trial)
        if self.ratio is not None:
            one_per_arm(self.ratio, trial.arms, "design.ratio")


R = TypeVar("R", bound=RatioSettings)


class Complete(Rule[R]):
    """Every patient is drawn alone, in the protocol's ratio."""

    takes = RatioSettings

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        self.ratio = np.array(self.settings.ratio or [1] * self.arms, dtype=float)[:, None]

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        return shares(self.ratio, arms).repeat(state.batch, axis=1)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        return shares(self.ratio, arms).repeat(rates.shape[-1], axis=1)

    def in_words(self) -> str:
        return f"complete randomization, in the ratio {self.settings.ratio_in_words(self.arms)}."


class BlockSettings(RatioSettings):
    block_sizes: Annotated[tuple[Whole, ...], Field(min_length=1, max_length=20)] | None = None

    def check(self, trial: Outline) -> None:
        super().check(trial)
        unit = sum(self.ratio or [1] * len(trial.arms))
        for size in self.block_sizes or ():
            require(size % unit == 0, "design.block_sizes", f"expected multiples of {unit}")


class PermutedBlocks(Complete[BlockSettings]):
    """A block's size is drawn with its first patient, whose probabilities do not depend on it.

    A patient who may not have every open arm is drawn alone, and takes no place in a block.
    """

    takes = BlockSettings
    needs_chance = True
    law = "Each block restores the ratio, so the counts stay within a block of it."
    why_not_smooth = law

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        sizes, unit = self.settings.block_sizes, self.ratio[: self.arms - len(trial.added)].sum()
        self._multiples = np.array(sizes) / unit if sizes else np.array([2.0, 3.0])

    def start(self) -> dict[str, Floats]:
        return {"places": np.zeros(self.arms)}

    def joins(self, state: State, others: Arms, start: ArmStart) -> dict[str, Floats]:
        ratio = self.ratio[self.trial.arms.index(start.arm)]
        left = mean_over(state.arrays["places"] / self.ratio, others)
        return {"places": np.ceil((left * ratio).round(9))}

    def _places(self, state: State, arms: Arms, multiple: Floats | float) -> Floats:
        """What is left of the block, or else a new one."""
        left = state.arrays["places"] * arm_mask(arms)
        places: Floats = left + ~left.any(axis=0) * multiple * (self.ratio * arm_mask(arms))
        return places

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        if arms != state.open:
            return super().probabilities(state, arms, levels)
        return shares(self._places(state, arms, 1.0), arms)

    def assign(
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        """An allocation made elsewhere takes no place in a block."""
        if chance is not None and arms == state.open:
            multiple = self._multiples.take((chance * len(self._multiples)).astype(np.intp))
            state.arrays["places"][...] = self._places(state, arms, multiple) - one_hot(
                arm, self.arms
            )

    def in_words(self) -> str:
        ratio = self.settings.ratio_in_words(self.arms)
        return f"permuted blocks, in the ratio {ratio}. The sizes of the blocks are not disclosed."


class MinimizationSettings(Settings):
    adaptive = False
    balance: Labels | None = None
    preferred_probability: Annotated[Number, Field(ge=0.5, lt=1)] = 0.8

    def balanced(self, factors: Iterable[str]) -> tuple[str, ...]:
        return self.balance or tuple(name for name in factors if name not in self.stratify_by)

    def check(self, trial: Outline) -> None:
        super().check(trial)
        among(self.balance or (), trial.factors, "design.balance", "factors")
        require(self.balanced(trial.factors), "design.balance", "minimization needs a factor")


class Minimization(Rule[MinimizationSettings]):
    """Pocock and Simon (1975), with the range of the arms' counts as each factor's imbalance.

    A patient who may not have every open arm is drawn evenly and is not counted. Otherwise a barred
    arm would stay behind, and be the likely one for every patient who may have it.
    """

    takes = MinimizationSettings
    law = "It keeps the counts close to equal, so their spread does not grow with the trial."
    why_not_smooth = law

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        balanced = self.settings.balanced(trial.factors)
        self._factors = {
            f"margin{f}": f for f, name in enumerate(trial.factors) if name in balanced
        }

    def start(self) -> dict[str, Floats]:
        sizes = [len(levels) for levels in self.trial.factors.values()]
        return {name: np.zeros((sizes[f], self.arms)) for name, f in self._factors.items()}

    def joins(self, state: State, others: Arms, start: ArmStart) -> dict[str, Floats]:
        return self.reopens(state, others)

    def reopens(self, state: State, others: Arms) -> dict[str, Floats]:
        """Level with the others, or it would be the likely arm until it had caught up."""
        return {name: mean_over(state.arrays[name], others).round() for name in self._factors}

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        if arms != state.open:
            return shares(np.ones(state.assigned.shape), arms)
        live, trials = np.flatnonzero(arms), np.arange(state.batch)
        scores = np.zeros((len(live), state.batch))
        for name, f in self._factors.items():
            counts = state.arrays[name][levels[f], live[:, None], trials]
            lowest = counts == counts.min(axis=0)
            # A patient raises the top if their arm is there, and the bottom if it is there alone.
            scores += counts == counts.max(axis=0)
            scores -= lowest & (lowest.sum(axis=0) == 1)
        best, preferred = scores == scores.min(axis=0), self.settings.preferred_probability
        other = (1 - preferred) / (len(live) - 1)
        chances = np.zeros(state.assigned.shape)
        chances[live] = other + best * ((preferred - other) / best.sum(axis=0))
        return chances

    def assign(
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        for name, f in self._factors.items() if arms == state.open else ():
            state.arrays[name][levels[f], arm, np.arange(state.batch)] += 1

    def target(self, rates: Floats, arms: Arms) -> Floats:
        return shares(self.ratio, arms).repeat(rates.shape[-1], axis=1)

    def in_words(self) -> str:
        return (
            f"minimization on {in_words(self.settings.balanced(self.trial.factors))}. The arm that "
            "leaves the least imbalance is given with a probability of "
            f"{self.settings.preferred_probability:g}."
        )
