"""The urn of Bai, Hu and Shen (2002), whose additions follow the estimated success rates."""

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, one_hot, total_of
from randomizer.designs.rule import Urn
from randomizer.designs.settings import Outline
from randomizer.designs.state import State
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

    def _added(self, state: State, results: Floats, own: Bools, failed: Bools) -> Floats:
        """Arms are on the first axis of `own`, which marks the patient's arm."""
        won, lost = self.counts.won_and_lost(results)
        top, others = won + 1, ~own
        if not all(state.open):
            others &= np.reshape(state.open, (-1, *[1] * (own.ndim - 1)))
        added: Floats = top * others / (top + lost)  # R = (S + 1) / (responses + 1)
        added *= failed / total_of(added)
        added += own & ~failed
        return added

    def additions(self, state: State, arm: Ints, result: Results) -> Floats:
        own = one_hot(arm, self.arms)
        return self._added(state, state.results, own, self.counts.failed(result))

    def addition_table(self, state: State) -> Floats:
        results = state.results[:, :, None, None, :]
        return self._added(state, results, self._own, self._failed).transpose(1, 2, 0, 3)

    def in_words(self) -> str:
        return (
            f"the urn of Bai, Hu and Shen. {self.settings.start_in_words(self.trial)} A success "
            "adds one ball of the patient's arm. A failure shares one ball among the other arms, "
            "in proportion to their estimated success rates."
        )
