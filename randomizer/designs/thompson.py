"""Thompson sampling: a weight from each arm's posterior, tempered by a power."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats, Ints
from randomizer.designs.rule import Rule
from randomizer.designs.settings import ArmStart, Outline, Settings, with_prior
from randomizer.designs.state import Arms, State, shares
from randomizer.endpoints import Endpoint
from randomizer.endpoints.posterior import Posterior
from randomizer.endpoints.scale import Prior, is_by_arm
from randomizer.endpoints.summaries import Summary
from randomizer.inputs.fields import Count, Priors, Probability, either, require
from randomizer.inputs.text import in_words

_SMALLEST = 1e-8
"""Below this the quadrature is not accurate enough to be raised to a small power."""
RISING = "n/2N"
_MODELS = {
    "rate": "a beta-binomial model",
    "mean": "a normal model",
    "hazard": "an exponential model",
}


class ThompsonSettings(Settings):
    starts_with = ("prior",)
    prior: Priors | None = None
    power: Annotated[
        float | str, either(lambda x: isinstance(x, str), Literal["n/2N"], Probability)
    ] = 1.0
    weights: Literal["best", "information", "mean"] | None = None
    horizon: Annotated[Count, Field(ge=1)] | None = None
    """The N of n/2N. It is filled in at the start, so that a raised size leaves the rule alone."""

    @property
    def own_prior(self) -> Prior:
        return self.prior

    @property
    def treats_arms_differently(self) -> bool:
        return super().treats_arms_differently or is_by_arm(self.prior)

    @property
    def fits_format_1(self) -> bool:
        plain = self.weights is None and self.power != RISING and not is_by_arm(self.prior)
        return plain and super().fits_format_1

    def completed(self, endpoint: Endpoint) -> Self:
        return self.but(prior=self.prior or endpoint.scale.default_prior)

    def sized(self, per_stratum: int, growth: float = 1) -> Self:
        if self.power != RISING:
            return self
        return self.but(horizon=max(round(growth * (self.horizon or per_stratum)), 1))

    def with_arm(self, start: ArmStart, trial: Outline) -> Self:
        return self.but(
            prior=with_prior(self.prior, start.prior, len(trial.arms), trial.feeding.scale)
        )

    def check(self, trial: Outline) -> None:
        super().check(trial)
        trial.feeding.scale.check_prior(self.prior, trial.arms, "design.prior")
        if self.horizon:
            require(self.power == RISING, "design.horizon", f'it is for power = "{RISING}"')
        if self.weights == "mean" and trial.feeding.scale.name == "mean":
            why = trial.feeding.why_no_score()
            require(not why, "design.weights", f"the endpoint's mean is no weight, because {why}")


class Thompson(Rule[ThompsonSettings]):
    takes = ThompsonSettings
    law = "The best arm tends to get all that the safeguards allow; between equals it is random."
    steep = True
    reads_results = True
    rounding = 1e-8

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        self.costly = not self.settings.update_at_looks and self.settings.weights != "mean"
        if self.settings.weights not in (None, "best"):
            self.law = "No limit has been worked out for its weights."

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        settings, live, prior = self.settings, np.flatnonzero(arms), self.settings.prior
        if is_by_arm(prior):
            prior = tuple(map(tuple, np.array(prior)[live]))
        moments, weights = self.summary.moments(state.results), np.zeros(state.assigned.shape)
        posterior = self.summary.scale.posterior(moments[:, live], prior)
        weights[live] = self._weights(posterior, state.assigned[live])
        power = self._rising_power(state) if isinstance(settings.power, str) else settings.power
        return shares(weights**power, arms)

    def _rising_power(self, state: State) -> Floats:
        patients: Floats = state.assigned.sum(axis=0)
        return np.minimum(patients / (2 * (self.settings.horizon or 1)), 0.5)

    def _weights(self, posterior: Posterior, patients: Floats) -> Floats:
        if self.settings.weights == "mean":
            weights = self._worth(posterior.mean_and_variance()[0])
        else:
            weights = np.maximum(posterior.chance_best(), _SMALLEST)
        if self.settings.weights == "information":
            weights = np.sqrt(weights * posterior.mean_and_variance()[1] / (patients + 1))
        return np.where(posterior.ready.all(axis=0), weights, 1 / len(weights))

    def _worth(self, mean: Floats) -> Floats:
        """Above 0, and larger for a better arm."""
        scale = self.summary.scale
        if scale.name == "mean":
            return np.maximum(self.trial.feeding.score(mean), _SMALLEST)
        return mean**scale.favour

    def in_words(self) -> str:
        settings, scale = self.settings, self.summary.scale
        prior = f"the prior {in_words(settings.prior)}" if settings.prior else "its default prior"
        weight = {
            "information": (
                "√(P × V / (n + 1)), where P is its posterior probability of being the best, V its "
                "posterior variance and n its patients"
            ),
            "mean": "its posterior mean, on a scale on which more is better",
        }.get(settings.weights or "", "its posterior probability of being the best")
        power = in_words(settings.power)
        if settings.power == RISING:
            power = f"n/{2 * (settings.horizon or 1)} after n patients, and at most ½"
        return (
            f"Thompson sampling, from {_MODELS[scale.name]} with {prior}. An arm's probability is "
            f"in proportion to {weight}{f', raised to the power {power}' * (settings.power != 1)}."
        )
