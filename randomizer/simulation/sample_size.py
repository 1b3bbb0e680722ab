"""The smallest size at which a trial shows what it sets out to, with a given power."""

import math

import numpy as np
from scipy.special import ndtri

from randomizer.errors import RefusedError
from randomizer.inference.contrasts import critical_z
from randomizer.inputs import limits
from randomizer.inputs.text import quote
from randomizer.scenarios.population import Population
from randomizer.simulation.study import SampleSize, Study

_STEP = 1.25
_LEAST = 8


def sample_size(study: Study, population: Population, target: float) -> SampleSize:
    """From the textbook's size outwards, then by bisection, with the same random numbers."""
    protocol, tried = population.protocol, dict[int, tuple[float, float]]()

    def reaches(patients: int) -> bool:
        if patients not in tried:
            tried[patients] = _power(study, population, patients)
        return tried[patients][0] >= target

    low = high = guess = _textbook_size(population, target)
    while not reaches(high):
        if high >= min(max(16 * guess, 4096), limits.PATIENTS):
            raise RefusedError(
                f"No sample size reaches a power of {target:g}: with {high:,} patients the "
                f"scenario {quote(population.name)} gives {tried[high][0]:.3f}. A floor may help."
            )
        low, high = high, min(math.ceil(high * (_STEP if high < 2 * guess else 2)), limits.PATIENTS)
    while low and reaches(low):
        low, high = int(low / _STEP), low
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    monitoring = protocol.at_size(high).monitoring
    return SampleSize(
        population.name,
        target,
        high,
        *tried[high],
        power_with_one_fewer=tried[low][0] if low else None,
        aim="superiority"
        if protocol.decisions
        else "non_inferiority"
        if protocol.analysis.margin
        else "benefit",
        with_boundaries=monitoring is not None,
        events=monitoring.events if monitoring else None,
    )


def _power(study: Study, population: Population, patients: int) -> tuple[float, float]:
    """With its standard error. Finding an arm worse, or a wrong winner, is no success."""
    protocol = population.protocol.at_size(patients)
    result = study.run(Population(protocol, population.scenario, population.name, patients))
    if result.stopping:
        return result.stopping.probability, result.stopping.standard_errors["probability"]
    if found := result.decisions:
        right = found.superiority - found.wrong_winner
        return right, math.sqrt(max(right * (1 - right), 0) / study.trials)
    key = "power_non_inferiority" if protocol.analysis.margin else "power_benefit"
    return getattr(result, key), result.standard_errors[key]


def _textbook_size(population: Population, target: float) -> int:
    """For the most promising arm, under equal allocation and with one analysis."""
    protocol, truth = population.protocol, population.primary
    control, margin = protocol.control_index, protocol.analysis.margin
    if protocol.decisions:
        margin = None
        if protocol.decisions.against == "all":  # The best has to stand out from the next best.
            control = int(np.argsort(protocol.primary.scale.sign * truth.figures)[-2])
    leads = np.delete(truth.leads(control, margin), control)
    variances = np.delete(truth.variances() + truth.variances()[control], control)
    ahead = leads > 1e-12 * np.sqrt(variances)
    needed = max(critical_z(protocol)[0, 0] + ndtri(target), 0.1) ** 2 * len(protocol.arms)
    size = (needed * variances[ahead] / leads[ahead] ** 2).min(initial=math.inf)
    if size > 1.5 * limits.PATIENTS:
        than = "the margin" if margin else f"that of the control, {quote(protocol.arms[control])}"
        if protocol.decisions and protocol.decisions.against == "all":
            than = "every other's"
        raise RefusedError(
            f"No sample size reaches that power: in the scenario {quote(population.name)} no arm's "
            f"{truth.centre_name} is {'enough ' if ahead.any() else ''}better than {than}."
        )
    return int(np.clip(size, _LEAST, limits.PATIENTS))
