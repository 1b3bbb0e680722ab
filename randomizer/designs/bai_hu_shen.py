"""The urn of Bai, Hu and Shen (2002), whose additions follow the estimated success rates."""

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, one_hot
from randomizer.designs.rule import Urn
from randomizer.designs.settings import Outline
from randomizer.designs.state import State, arm_mask
from randomizer.designs.urns import UrnSettings
from randomizer.endpoints.summaries import Results, Summary


class BaiHuShen(Urn[UrnSettings]):
    """Section 5.3: a failure's ball is shared among the other open arms in proportion to R."""

    takes = UrnSettings
    reads_results = True

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        self._own = np.eye(self.arms, dtype=bool)[:, None, :, None].repeat(summary.size, axis=1)
        self._failed = ~self.counts.is_success[:, None, None]

    def start(self) -> dict[str, Floats]:
        return self.settings.balls(self.arms)

    def _estimates(self, state: State) -> Floats:
        """R = (S + 1) / (responses + 1), (K, B); zero for a dropped arm."""
        won, lost = self.counts.won_and_lost(state.results)
        estimates: Floats = won + 1
        estimates /= estimates + lost
        return estimates if all(state.open) else estimates * arm_mask(state.open)

    @staticmethod
    def _added(estimates: Floats, own: Bools, failed: Bools) -> Floats:
        """Arms are on the first axis; `own` marks the patient's arm. It uses up `estimates`."""
        added = estimates
        added *= ~own
        added *= failed / added.sum(axis=0)
        added += own & ~failed
        return added

    def additions(self, state: State, arm: Ints, result: Results) -> Floats:
        return self._added(
            self._estimates(state), one_hot(arm, self.arms), self.counts.failed(result)
        )

    def addition_table(self, state: State) -> Floats:
        estimates = self._estimates(state)[:, None, None, :] * np.ones(self._own.shape)
        added = self._added(estimates, self._own, self._failed)
        return added.transpose(1, 2, 0, 3)

    def in_words(self) -> str:
        return (
            f"the urn of Bai, Hu and Shen. {self.settings.start_in_words(self.trial)} A success "
            "adds one ball of the patient's arm. A failure shares one ball among the other arms, "
            "in proportion to their estimated success rates."
        )
