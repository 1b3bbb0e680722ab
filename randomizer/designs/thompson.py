"""Thompson sampling: each arm's posterior probability of being the best, tempered by a power."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats, Ints
from randomizer.designs.rule import Rule
from randomizer.designs.settings import Outline, Settings
from randomizer.designs.state import Arms, State, shares
from randomizer.endpoints import Endpoint
from randomizer.inputs.fields import Number, Probability, require

_SMALLEST = 1e-8
"""Below this the quadrature is not accurate enough to be raised to a small power."""
_AT_ONCE = 128

Prior = Annotated[Number, Field(ge=0.5, le=10_000)]


class ThompsonSettings(Settings):
    prior: tuple[Prior, Prior] | None = None
    power: Probability = 1.0

    def completed(self, endpoint: Endpoint) -> Self:
        return self.but(prior=self.prior or endpoint.scale.default_prior)

    def check(self, trial: Outline) -> None:
        super().check(trial)
        fits = self.prior is None or trial.feeding.scale.takes_prior
        require(fits, "design.prior", "a number or a utility has the reference prior, and no other")


class Thompson(Rule[ThompsonSettings]):
    takes = ThompsonSettings
    law = "The best arm tends to get all that the safeguards allow; between equals it is random."
    steep = True
    reads_results = True
    rounding = 1e-8
    costly = True

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        settings, scale, live = self.settings, self.summary.scale, np.flatnonzero(arms)
        moments, best = self.summary.moments(state.results)[:, live], np.zeros(state.assigned.shape)
        for start in range(0, state.batch, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            best[live, some] = scale.chance_best(moments[..., some], settings.prior)
        return shares(np.maximum(best, _SMALLEST) ** settings.power, arms)
