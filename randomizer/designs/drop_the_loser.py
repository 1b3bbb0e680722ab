"""Drop-the-loser (Ivanova 2003), for any number of arms and with late responses.

The urn has one immigration ball beside the arms' balls. Drawing it adds a ball of each arm, and the
draw is repeated. An arm's ball stays out until a success brings it back.

With T balls of K arms in the urn, j immigrations and then arm k have probability (Y_k + j)·w_j,
where w_j is the product of 1/(1 + T + iK) over i from 0 to j. The arm is drawn from the sum over j,
and the number of immigrations then from its distribution given the arm, which is the same in law.
"""

from functools import lru_cache
from typing import Self

import numpy as np

from randomizer.arrays import Floats, Ints, one_hot
from randomizer.designs.rule import Rule
from randomizer.designs.settings import ArmStart, Outline
from randomizer.designs.state import Arms, State, arm_mask, shares
from randomizer.designs.urns import UrnSettings
from randomizer.endpoints.summaries import Results
from randomizer.inputs.fields import require

# Twenty immigrations in a row have a probability below 1/20!, which is lost in rounding.
_MOST = 20


@lru_cache(maxsize=32)
def _running_sums(arms: int, size: int) -> tuple[Floats, Floats]:
    """Of w_j and of j·w_j, each (j, T) for every T below `size`."""
    j = np.arange(_MOST)[:, None]
    weights = np.cumprod(1 / (1.0 + np.arange(size) + j * arms), axis=0)
    return weights.cumsum(axis=0), (j * weights).cumsum(axis=0)


class WholeBallSettings(UrnSettings):
    def check(self, trial: Outline) -> None:
        super().check(trial)
        whole = all(balls.is_integer() and balls <= 1000 for balls in self.initial_balls or ())
        require(whole, "design.initial_balls", "expected whole numbers up to 1,000")

    def with_arm(self, start: ArmStart, trial: Outline) -> Self:
        whole = start.balls is None or (start.balls.is_integer() and start.balls <= 1000)
        require(whole, "balls", "expected a whole number up to 1,000")
        return self


class DropTheLoser(Rule[WholeBallSettings]):
    takes = WholeBallSettings
    needs_chance = True
    law = "efficient"
    why_not_smooth = "Its urn holds only a few whole balls, however large the trial."

    def start(self) -> dict[str, Floats]:
        return self.settings.balls(self.arms)

    def joins(self, state: State, others: Arms, start: ArmStart) -> dict[str, Floats]:
        return {"balls": np.ceil(super().joins(state, others, start)["balls"])}

    @staticmethod
    def _urn(state: State, arms: Arms) -> tuple[Floats, Ints, Floats, Floats]:
        """A correction can take back a ball that has been drawn again; that count is zero."""
        balls = np.maximum(state.balls, 0)
        if not all(arms):
            balls *= arm_mask(arms)
        total = balls.sum(axis=0).astype(np.intp)
        return balls, total, *_running_sums(sum(arms), 64 << (int(total.max()) >> 6).bit_length())

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        chances, total, each, extra = self._urn(state, arms)
        chances *= each[-1].take(total)
        chances += extra[-1].take(total) if all(arms) else extra[-1].take(total) * arm_mask(arms)
        return chances

    def assign(
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        """An allocation made elsewhere takes the median number of immigrations."""
        balls, total, each, extra = self._urn(state, arms)
        drawn = one_hot(arm, self.arms)
        if not all(arms):
            drawn &= arm_mask(arms) > 0
        own = (balls * drawn).sum(axis=0)
        point = (own * each[-1].take(total) + extra[-1].take(total)) * (
            0.5 if chance is None else chance
        )
        further = point >= own * each[0].take(total)
        going = np.flatnonzero(further if all(arms) else further & drawn.any(axis=0))
        immigrations = np.zeros(len(total))
        for j in range(1, _MOST):
            if not len(going):
                break
            immigrations[going], at = j, total[going]
            going = going[point[going] >= own[going] * each[j].take(at) + extra[j].take(at)]
        balls += immigrations
        balls -= drawn
        state.balls[...] = balls if all(arms) else np.where(arm_mask(arms) > 0, balls, state.balls)

    def additions(self, state: State, arm: Ints, result: Results) -> Floats:
        return np.asarray(one_hot(arm, self.arms) & ~self.counts.failed(result), dtype=float)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        """A missing outcome loses its ball, as a failure does."""
        return shares(1 / np.maximum(1 - self.counts.won_and_lost(rates)[0], 1e-12), arms)

    def in_words(self) -> str:
        return (
            f"the drop-the-loser urn. {self.settings.start_in_words(self.trial)} A ball that is "
            "drawn returns only after a success. One further ball, when it is drawn, adds a ball "
            "of each arm, and the draw is repeated."
        )
