"""Each arm's mean and SD at a given size in a scenario, with its delay, drift and strata."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, pdtr, pdtrc, xlog1py, xlogy

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.endpoints import Category
from randomizer.scenarios.population import Population
from randomizer.theory.expansion import Expansion, expand
from randomizer.theory.schedule import Schedule, step_ends, timing_from

_SDS = 6
"""A stratum's size is within this many SDs of its mean."""


@dataclass(frozen=True)
class AtSize:
    """In patients, by arm."""

    patients: int
    mean: list[float]
    sd: list[float]


def why_not_at_size(design: Design, population: Population) -> str | None:
    """A report's band can still hold for a steep rule, since it is fitted to the estimates."""
    if design.rule.steep:
        return "At given rates its shares are far from normal: early luck can decide them."
    waits = design.summary.scale.censors and population.scenario.patients_per_day
    if waits and design.settings.adaptive and not design.why_not_smooth:
        return "Short times reach the rule first, and long ones in pieces."
    return design.why_not_smooth


class Growth:
    """How the allocation of a trial with a smooth rule grows, up to `furthest` patients."""

    def __init__(self, design: Design, population: Population, furthest: int) -> None:
        self.design, self.population, self.furthest = design, population, furthest
        self._known: dict[tuple[float, bytes], Expansion] = {}

    def of_stratum(self, levels: Mapping[str, str], patients: int) -> AtSize:
        mean, variance = _between(self._expansion(levels), np.array([patients]))
        return AtSize(patients, mean[0].tolist(), np.sqrt(variance[0]).tolist())

    def of_trial(self, patients: int) -> AtSize:
        """Strata are independent given their sizes, which are multinomial."""
        mean, variance, mean_slope = np.zeros((3, self.design.arms))
        for levels in self.population.protocol.strata:
            if not (share := self.population.share_of(levels)):
                continue
            sizes, chances = _binomial(patients, share)
            means, variances = _between(self._expansion(levels), sizes)
            mean += (own := chances @ means)
            variance += chances @ (variances + (means - own) ** 2)
            if len(sizes) > 1:
                gaps = sizes - patients * share
                slope = (chances * gaps) @ means / (chances @ gaps**2)
                mean_slope += share * slope
                variance += patients * (share * slope) ** 2
        # A patient more in one stratum is one fewer in another.
        variance -= patients * mean_slope**2
        return AtSize(patients, mean.tolist(), np.sqrt(np.maximum(variance, 0)).tolist())

    def _expansion(self, levels: Mapping[str, str]) -> Expansion:
        population, share = self.population, self.population.share_of(levels)
        peak = float(population.feeding.trend.max())
        cells = population.cells(levels, 0, peak)
        first, last = cells.result_rates
        if (key := (share, cells.key)) not in self._known:
            largest = int(_binomial(self.furthest, share)[0][-1])
            ends = step_ends(self.design, largest, [round(population.patients * share)])
            middles = (np.append(0, ends[:-1]) + 1 + ends) / 2
            # The place in the whole trial at which the stratum expects that patient.
            trend = population.feeding.trend_at((middles - 0.5) / share + 0.5)
            rates = first + trend[:, None, None] * (last - first) / (peak or 1)
            given, found = np.zeros((len(ends), self.design.arms)), []
            for recorded in self._recorded_by(ends - middles[:, None], share):
                schedule = Schedule(ends, given, rates, timing_from(recorded[..., None]))
                found.append(expand(cells.design, schedule))
            means = np.array([one.mean for one in found])
            variance = np.mean([one.variance for one in found], axis=0) + means.var(axis=0)
            self._known[key] = Expansion(found[0].patients, means.mean(axis=0), variance, {})
        return self._known[key]

    def _recorded_by(self, ages: Floats, share: float) -> list[Floats]:
        """The chance that at most so many of the stratum's patients arrive during a delay, in each
        of some equally likely trials."""
        scenario = self.population.scenario
        if not (delay := self.population.feeding.delay):
            return [np.ones((*ages.shape, 1))]
        endpoint = self.design.endpoint
        outcomes = endpoint.outcomes if isinstance(endpoint, Category) else [""]
        days: Sequence[float] = [delay.mean(outcome) for outcome in outcomes]
        days = days if len(set(days)) > 1 else days[:1]
        mean = np.array(days) * (scenario.patients_per_day or 1) * share + 1e-12
        whole, which = np.unique(np.maximum(ages, 0).astype(np.intp), return_inverse=True)
        age = whole[:, None]
        if delay.distribution == "fixed":
            # Neighbours wait through the same arrivals, so their lags are long or short together:
            # here, all in the lower half of the Poisson law, or all in the upper.
            below = 2 * pdtr(age, mean)
            chances = [np.minimum(below, 1), np.maximum(below - 1, 0)]
        elif delay.distribution == "exponential":
            chances = [1 - (mean / (1 + mean)) ** (age + 1)]
        else:  # E min(X, age + 1) / E X, for the Poisson count X in the longest delay.
            fewer = pdtr(np.maximum(age - 1, 0), 2 * mean) * (age > 0)
            chances = [fewer + (age + 1) * pdtrc(age, 2 * mean) / (2 * mean)]
        return [np.asarray(one[which.reshape(ages.shape)]) for one in chances]


def _between(expansion: Expansion, sizes: Ints) -> tuple[Floats, Floats]:
    """The mean and the variance at any sizes, both (sizes, K)."""
    mean, variance = (
        np.column_stack([np.interp(sizes, expansion.patients, arm) for arm in path.T])
        for path in (expansion.mean, expansion.variance)
    )
    return mean, variance


def _binomial(patients: int, share: float) -> tuple[Ints, Floats]:
    """The sizes that a stratum may have, and their chances."""
    if share > 1 - 1e-12:
        return np.array([patients]), np.ones(1)
    mean, reach = patients * share, _SDS * math.sqrt(patients * share * (1 - share)) + 3
    sizes = np.arange(max(int(mean - reach), 0), min(int(mean + reach), patients) + 1)
    logs = xlogy(sizes, share) + xlog1py(patients - sizes, -share)
    logs -= gammaln(sizes + 1) + gammaln(patients - sizes + 1)
    chances = np.exp(logs - logs.max())
    return sizes, chances / chances.sum()
