"""Rules that steer the shares towards a target, which they estimate from the responses."""

from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats, Ints
from randomizer.designs.rule import LONG_RUN, Rule
from randomizer.designs.settings import ArmStart, Outline, Settings
from randomizer.designs.state import Arms, State, arm_mask, mean_over, shares
from randomizer.endpoints import Endpoint
from randomizer.inputs.fields import Number, require
from randomizer.inputs.text import listing

# Closer than this, a share is on its target: the last bits must not decide a probability.
_TIE = 1e-9
_TARGETS = {
    "rsihr": "the square root of its success rate",
    "urn": "the inverse of its failure rate",
    "neyman": "the standard deviation of one response on it (Neyman's allocation)",
    "better": "1 + tanh(d), where d is its mean's lead over the average of the arms' means, in SDs",
}
_TARGETS_OF_A_TIME = {
    "neyman": "its mean time, over the square root of the fraction of its patients with an event",
    "better": "its mean time if longer is better, or the inverse of that if shorter is",
}


class TargetSettings(Settings):
    target: Literal["urn", "neyman", "rsihr", "better"] | None = None

    def completed(self, endpoint: Endpoint) -> Self:
        return self.but(target=self.target or endpoint.scale.targets[0])

    def cautions(self, endpoint: Endpoint) -> tuple[str, ...]:
        if self.target == "neyman" and endpoint.scale.censors and endpoint.scale.sign < 0:
            return (
                "Neyman's target gives more patients to the arm with the longer times, which here "
                'is the worse arm. Consider design.target = "better".',
            )
        return ()

    def check(self, trial: Outline) -> None:
        super().check(trial)
        known = trial.feeding.scale.targets
        expected = f"for this kind of endpoint, expected one of {listing(known)}"
        require(self.target in known, "design.target", expected)


T = TypeVar("T", bound=TargetSettings)


class Targeting(Rule[T]):
    reads_results = True

    def start(self) -> dict[str, Floats]:
        return {"credit": np.zeros(self.arms)} if self.trial.added else {}

    def joins(self, state: State, others: Arms, start: ArmStart) -> dict[str, Floats]:
        """It counts as having as many patients as the others, or it would get nearly everyone until
        it had caught up."""
        return {"credit": mean_over(self._patients(state), others)}

    @staticmethod
    def _patients(state: State) -> Floats:
        credit = state.arrays.get("credit")
        return state.assigned if credit is None else state.assigned + credit

    def _target(self, results: Floats, arms: Arms) -> Floats:
        moments, target = self.summary.moments(results), self.settings.target or ""
        return shares(self.summary.scale.target_weights(target, moments, arm_mask(arms)), arms)

    def _target_in_words(self) -> str:
        targets = _TARGETS_OF_A_TIME if self.summary.scale.censors else _TARGETS
        return (
            "This steers each arm's share of the patients towards a target in proportion to "
            f"{targets[self.settings.target or '']}, as estimated from the responses so far."
        )

    def estimated_target(self, state: State, arms: Arms) -> Floats:
        return self._target(state.results, arms)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        return self._target(rates * LONG_RUN, arms)


class CoinSettings(TargetSettings):
    gamma: Annotated[Number, Field(ge=0, le=10)] = 2.0


class DoublyAdaptiveCoin(Targeting[CoinSettings]):
    """Hu and Zhang (2004): arm k gets ρ_k·(ρ_k / x_k)^γ, for target ρ and present share x."""

    takes = CoinSettings

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        target, present = self.estimated_target(state, arms), shares(self._patients(state), arms)
        gamma, empty = self.settings.gamma, present == 0
        if not empty.any():
            return shares(target * (target / present) ** gamma, arms)
        weights = target * (target / (present + empty)) ** gamma
        # The formula's limit: an arm with no patient yet comes first.
        waiting = empty * arm_mask(arms) * (gamma > 0)
        return shares(np.where(waiting.any(axis=0), waiting, weights), arms)

    def in_words(self) -> str:
        name = f"the doubly adaptive biased coin, with γ = {self.settings.gamma:g}."
        return f"{name} {self._target_in_words()}"


class EradeSettings(TargetSettings):
    alpha: Annotated[Number, Field(gt=0, lt=1)] = 0.5


class Erade(Targeting[EradeSettings]):
    """Hu, Zhang and He (2009): an arm that is ahead of its target gets only α times that target.

    The arms that are behind share the rest equally, which with two arms is the published rule.
    """

    takes = EradeSettings
    law = "efficient"
    why_not_smooth = "Its probabilities jump whenever an arm passes its target."

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        target = self.estimated_target(state, arms)
        gap = shares(self._patients(state), arms) - target
        ahead, behind = gap > _TIE, gap < -_TIE
        short = behind.sum(axis=0)
        taken = target * ahead * ((1 - self.settings.alpha) * (short > 0))
        chances: Floats = target - taken + behind * (taken.sum(axis=0) / np.maximum(short, 1))
        return chances

    def in_words(self) -> str:
        name = (
            f"the efficient randomized-adaptive design (ERADE), with α = {self.settings.alpha:g}."
        )
        return f"{name} {self._target_in_words()}"
