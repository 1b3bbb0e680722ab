"""Operating characteristics, gathered chunk by chunk in memory that does not grow."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtri

from randomizer.arrays import Bools, Floats, one_hot
from randomizer.inference.contrasts import critical_z, deviates
from randomizer.inference.looks import Evidence
from randomizer.inference.statistics import homogeneity
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk
from randomizer.simulation.endings import Endings, EndingTally
from randomizer.simulation.kits import KitNeeds
from randomizer.simulation.means import Mean
from randomizer.simulation.stopping import Stopping, StoppingTally

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_NONE: tuple[Any, Any] = (None, None)


@dataclass(frozen=True)
class ScenarioResult:
    """Lists follow the protocol's arm order. None means that a figure does not apply."""

    name: str
    success_rates: list[float] | None
    """The same as `true_values`, when the primary endpoint is a success or a failure."""
    share_mean: list[float]
    share_sd: list[float]
    share_quantiles: dict[str, list[float]]
    failure_rate: float | None
    equal_allocation_failure_rate: float | None
    failures_saved: float | None
    """Patients per trial, against equal allocation."""
    worse_arm_favoured: float | None
    """The chance that a worse arm gets more patients than the best."""
    smallest_arm: float
    empty_arm: float
    bias: list[float | None]
    """Of the arm's estimated rate, mean or median, in the trials where it has one."""
    power: float
    """The chance that any arm is found to differ from the control."""
    power_by_arm: list[float | None]
    homogeneity_power: float | None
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
    true_values: list[float] = field(default_factory=list)
    """Each arm's rate, mean or median, averaged over time and over the mix of patients."""
    mean_value: float | None = None
    """Of all the patients, on a number or a utility."""
    equal_allocation_mean_value: float | None = None
    events: float | None = None
    """Per trial, on a time."""
    power_by_endpoint: dict[str, float] | None = None
    """For each that is simulated, if there are several. Every other figure is the primary one's."""
    power_benefit: float = 0.0
    """The chance that any arm is found better than the control."""
    power_harm: float = 0.0
    power_non_inferiority: float | None = None
    """The chance that any arm is shown to be within the protocol's margin, or better."""
    decisions: Endings | None = None
    """With [decisions]. Every figure is then of trials that follow them, and an arm is found to
    differ, or to be better, when it wins."""
    arms: tuple[str, ...] = ()
    """The protocol's, and then any that join in this scenario."""
    kits: KitNeeds | None = None
    """`simulate` gives it for a double-blind trial."""


class Tally:
    def __init__(self, population: Population) -> None:
        self.population = population
        protocol, self.truth = population.protocol, population.primary.figures
        self.scale = protocol.primary.scale
        arms, alpha = len(protocol.arms), protocol.analysis.alpha
        self.control = protocol.control_index
        self._critical_z = critical_z(protocol)
        self._critical_chi = chdtri(arms - 1, alpha)
        self._counts = np.zeros((arms, population.patients + 1))
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._powers: dict[str, Mean] = defaultdict(Mean)
        self._stopping = protocol.monitoring and StoppingTally(population, protocol.monitoring)
        self._endings = protocol.decisions and EndingTally(population, protocol.decisions)

    def add(self, chunk: Chunk) -> None:
        patients, means, assigned = self.population.patients, self._means, chunk.assigned
        shares = assigned / chunk.patients
        for counts, row in zip(
            self._counts, np.rint(shares * patients).astype(np.intp), strict=True
        ):
            counts += np.bincount(row, minlength=patients + 1)
        means["share_mean"].add(shares)
        primary = self.population.primary
        favoured = assigned[~primary.best].max(axis=0, initial=0) > assigned[primary.best].max(
            axis=0
        )
        means["worse_arm_favoured"].add(favoured, not primary.best.all())
        means["smallest_arm"].add(assigned.min(axis=0))
        means["empty_arm"].add(assigned.min(axis=0) == 0)
        estimates, estimated = self.scale.figure(chunk.moments)
        means["bias"].add(estimates - self.truth[:, None], estimated)
        if self._endings and chunk.ends:
            self._endings.add(chunk.ends, assigned, chunk.total)
            self._add_winners(one_hot(chunk.ends.winner, len(assigned)))
        else:
            self._add_tests(chunk)
        self._add_patients(chunk)
        if chunk.guessed is not None:
            means["guessed_from_probabilities"].add(chunk.guessed[0])
            means["guessed_from_counts"].add(chunk.guessed[1])
        if self._stopping and chunk.looks:
            self._stopping.add(chunk.looks)

    def _add_winners(self, won: Bools) -> None:
        means, equal = self._means, self.population.primary.like_control
        equal[self.control] = equal.any()
        means["power"].add(won.any(axis=0))
        means["power_benefit"].add(won.any(axis=0) & ~won[self.control])
        means["power_harm"].add(won[self.control])
        means["power_by_arm"].add(won, np.arange(len(won))[:, None] != self.control)
        means["type_one_error"].add(won[equal].any(axis=0), bool(equal.any()))

    def _add_tests(self, chunk: Chunk) -> None:
        protocol, means, critical = self.population.protocol, self._means, self._critical_z
        z, aim = Evidence.of(protocol, chunk.contrasts[protocol.primary.name], self.control)
        rejected, alike = np.abs(z) > critical, self.population.primary.like_control
        means["power"].add(rejected.any(axis=0))
        means["power_benefit"].add((z > critical).any(axis=0))
        means["power_harm"].add((z < -critical).any(axis=0))
        if protocol.analysis.margin:
            means["power_non_inferiority"].add((aim > critical).any(axis=0))
        means["power_by_arm"].add(rejected, np.arange(len(z))[:, None] != self.control)
        means["type_one_error"].add(rejected[alike].any(axis=0), bool(alike.any()))
        if self.scale.name == "rate" and not (protocol.added or protocol.bars_arms):
            statistic = homogeneity(chunk.moments[0], chunk.moments.sum(axis=0))
            means["homogeneity_power"].add(statistic > self._critical_chi)
        for name, contrast in chunk.contrasts.items() if len(chunk.contrasts) > 1 else ():
            self._powers[name].add((np.abs(deviates(contrast)) > critical).any(axis=0))

    def _add_patients(self, chunk: Chunk) -> None:
        """How the patients fared."""
        patients, means, kind = chunk.patients, self._means, self.scale.name
        if kind == "rate":
            means["failure_rate"].add(1 - chunk.total / patients)
            means["failures_saved"].add(chunk.total - patients * self.truth.mean())
        elif kind == "mean":
            means["mean_value"].add(chunk.total / patients)
        else:
            means["events"].add(chunk.moments[1].sum(axis=0))

    def result(self) -> ScenarioResult:
        figures = dict.fromkeys(["failure_rate", "failures_saved", "homogeneity_power"], _NONE)
        figures |= {name: mean.result() for name, mean in self._means.items()}
        figures |= {"share_sd": self._spread(), "share_quantiles": self._quantiles()}
        if powers := {name: mean.result() for name, mean in self._powers.items()}:
            values, errors = ({name: x[part] for name, x in powers.items()} for part in (0, 1))
            figures["power_by_endpoint"] = (values, errors)
        equal, kind = float(self.truth.mean()), self.scale.name
        return ScenarioResult(
            name=self.population.name,
            arms=self.population.protocol.arms,
            true_values=self.truth.tolist(),
            success_rates=self.truth.tolist() if kind == "rate" else None,
            equal_allocation_failure_rate=1 - equal if kind == "rate" else None,
            equal_allocation_mean_value=equal if kind == "mean" else None,
            stopping=self._stopping.result() if self._stopping else None,
            decisions=self._endings.result() if self._endings else None,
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
