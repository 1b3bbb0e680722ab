"""Operating characteristics, gathered chunk by chunk in memory that does not grow."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from randomizer.designs import Floats
from randomizer.inference.statistics import homogeneity, pooled_z
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk
from randomizer.simulation.looks import Stopping, StoppingTally
from randomizer.simulation.means import Mean

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True)
class ScenarioResult:
    """Lists follow the protocol's arm order. None means that a figure does not apply."""

    name: str
    success_rates: list[float]
    """Averaged over time and over the mix of patients."""
    share_mean: list[float]
    share_sd: list[float]
    share_quantiles: dict[str, list[float]]
    failure_rate: float
    equal_allocation_failure_rate: float
    failures_saved: float
    """Patients per trial, against equal allocation."""
    worse_arm_favoured: float | None
    """The chance that a worse arm gets more patients than the best."""
    smallest_arm: float
    empty_arm: float
    bias: list[float | None]
    """Of successes over responses, in the trials where the arm has a response."""
    power: float
    """The chance that any arm is found to differ from the control."""
    power_by_arm: list[float | None]
    homogeneity_power: float
    type_one_error: float | None
    """The chance that an arm equal to the control is found to differ from it."""
    standard_errors: dict[str, Any]
    """The Monte Carlo standard error of each figure above, in the same shape."""
    stopping: Stopping | None
    """What the boundaries would do. The other figures are for trials that run to the end."""
    guessed_from_probabilities: float | None = None
    """How often one who knows the probabilities names the next arm. `compare` gives it."""
    guessed_from_counts: float | None = None
    """The same for one who names the arm that is furthest behind."""


class Tally:
    def __init__(self, population: Population) -> None:
        self.population = population
        protocol, self.truth = population.protocol, population.mean_success
        arms, alpha = len(protocol.arms), protocol.analysis.alpha
        self.control = protocol.control_index
        self._critical_z = -ndtri(alpha / 2 / (arms - 1))
        self._critical_chi = chdtri(arms - 1, alpha)
        self._counts = np.zeros((arms, population.patients + 1))
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._stopping = protocol.monitoring and StoppingTally(population, protocol.monitoring)

    def add(self, chunk: Chunk) -> Floats:
        """Returns each trial's z against the control, (K, B)."""
        patients, means, assigned = self.population.patients, self._means, chunk.assigned
        for counts, row in zip(self._counts, assigned.astype(np.intp), strict=True):
            counts += np.bincount(row, minlength=patients + 1)
        means["share_mean"].add(assigned / patients)
        means["failure_rate"].add(chunk.failures / patients)
        means["failures_saved"].add(patients * (1 - self.truth.mean()) - chunk.failures)
        best = self.truth > self.truth.max() - 1e-12
        favoured = assigned[~best].max(axis=0, initial=0) > assigned[best].max(axis=0)
        means["worse_arm_favoured"].add(favoured, not best.all())
        means["smallest_arm"].add(assigned.min(axis=0))
        means["empty_arm"].add(assigned.min(axis=0) == 0)
        responses = chunk.responses.sum(axis=1)
        rates = chunk.successes.sum(axis=1) / np.maximum(responses, 1)
        means["bias"].add(rates - self.truth[:, None], responses > 0)
        z = pooled_z(chunk.successes, chunk.responses, self.control)
        rejected, alike = np.abs(z) > self._critical_z, self.population.like_control
        means["power"].add(rejected.any(axis=0))
        means["power_by_arm"].add(rejected, np.arange(len(z))[:, None] != self.control)
        means["type_one_error"].add(rejected[alike].any(axis=0), bool(alike.any()))
        statistic = homogeneity(chunk.successes, chunk.responses)
        means["homogeneity_power"].add(statistic > self._critical_chi)
        if chunk.guessed is not None:
            means["guessed_from_probabilities"].add(chunk.guessed[0])
            means["guessed_from_counts"].add(chunk.guessed[1])
        if self._stopping and chunk.looks:
            self._stopping.add(chunk.looks)
        return z

    def result(self) -> ScenarioResult:
        figures = {name: mean.result() for name, mean in self._means.items()}
        figures |= {"share_sd": self._spread(), "share_quantiles": self._quantiles()}
        return ScenarioResult(
            name=self.population.name,
            success_rates=self.truth.tolist(),
            equal_allocation_failure_rate=float(1 - self.truth.mean()),
            stopping=self._stopping.result() if self._stopping else None,
            standard_errors={name: error for name, (_, error) in figures.items()},
            **{name: value for name, (value, _) in figures.items()},
        )

    def _spread(self) -> tuple[Any, Any]:
        trials, shares = self._counts[0].sum(), np.linspace(0, 1, self._counts.shape[1])
        chances = self._counts / trials
        centred = shares - (chances @ shares)[:, None]
        second, fourth = ((chances * centred**power).sum(axis=1) for power in (2, 4))
        error = np.sqrt(np.maximum(fourth - second**2, 0) / trials / (4 * second + 1e-300))
        return np.sqrt(second * trials / max(trials - 1, 1)).tolist(), error.tolist()

    def _quantiles(self) -> tuple[Any, Any]:
        """The error is half the gap between the order statistics one binomial SD either side."""
        trials, running = self._counts[0].sum(), self._counts.cumsum(axis=1)

        def at(level: float) -> Floats:
            rank = np.clip(level * trials, 1, trials)
            return np.array([row.searchsorted(rank) / (len(row) - 1) for row in running])

        sd = {level: np.sqrt(level * (1 - level) / trials) for level in QUANTILES}
        return (
            {str(p): at(p).tolist() for p in QUANTILES},
            {str(p): ((at(p + sd[p]) - at(p - sd[p])) / 2).tolist() for p in QUANTILES},
        )
