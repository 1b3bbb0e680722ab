"""The exact mean and covariance of the urn and the allocation at a given size.

When every response adds the same number of balls, the probabilities are linear in the urn, so the
first two moments of Z = (Y, N) follow a linear recursion. It holds for any τ and any time trend.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs.rule import Urn
from randomizer.scenarios.population import Population


@dataclass(frozen=True)
class Exact:
    """In patients and in balls."""

    patients: int
    mean: list[float]
    covariance: list[list[float]]
    urn_mean: list[float]
    urn_covariance: list[list[float]]


def obstacle(population: Population, levels: Mapping[str, str]) -> str | None:
    """What keeps the recursion from holding, if anything."""
    truth = population.feeding
    design, _, rates = population.cells(levels, 0, truth.trend.max())
    if not (urn := design.urn) or urn.reads_results:
        return "the rule is not an urn with fixed additions"
    if design.floor:
        return "a floor makes the probabilities non-linear in the urn"
    if design.control_share or design.cap or design.update_every > 1 or design.at_looks:
        return "the probabilities are not those of the present urn"
    if truth.delay or truth.missing.any():
        return "responses are late or missing"
    if truth.expected.drift and (design.burn_in_per_arm or levels):
        return "a time trend is combined with a burn-in or strata"
    if population.patients < design.burn_in_per_arm * design.arms:
        return "the trial ends within its burn-in"
    state = design.start()
    rows = urn.addition_table(state)[..., 0][rates.sum(axis=0) > 0]
    if np.ptp(rows.sum(axis=1)) > 1e-12:
        return "the number of balls added is random"
    for column, start in zip(rows.T, state.balls[:, 0], strict=True):
        if urn.can_empty and column.min() < 0:
            # Counts that move in whole multiples of the one amount removed stop at zero.
            multiples = np.append(column, start) / column.min()
            if design.burn_in_per_arm or np.abs(multiples - multiples.round()).max() > 1e-9:
                return "a count of balls can fall below zero"
    return None


def exact_moments(population: Population, levels: Mapping[str, str], patients: int) -> Exact:
    """For a design with no `obstacle`."""
    peak = float(population.feeding.trend.max()) or 1.0
    design, _, (at_start, at_peak) = population.cells(levels, 0, population.feeding.trend.max())
    arms, state = design.arms, design.start()
    table = cast(Urn[Any], design.urn).addition_table(state)[..., 0]
    steps = np.concatenate([table, np.broadcast_to(np.eye(arms), table.shape)], axis=2)

    def step_moments(rates: Floats) -> tuple[Floats, Floats]:
        """Given the arm: the step's mean, (K, 2K), and its second moment, (K, 4K²)."""
        second = np.einsum("cq,cqi,cqj->qij", rates, steps, steps)
        return np.einsum("cq,cqi->qi", rates, steps), second.reshape(arms, -1)

    # Both are linear in the trend.
    (first, second), (first_peak, second_peak) = step_moments(at_start), step_moments(at_peak)
    first_slope, second_slope = (first_peak - first) / peak, (second_peak - second) / peak
    burn_in, size = design.burn_in_per_arm, 2 * arms
    mean = np.append(state.balls[:, 0], np.zeros(arms)) + burn_in * first.sum(axis=0)
    covariance = burn_in * (second.sum(axis=0).reshape(size, size) - first.T @ first)
    for trend in population.feeding.trend[burn_in * arms : patients].tolist():
        total, step = mean[:arms].sum(), first + trend * first_slope
        chances = mean[:arms] / total
        moved, shared = chances @ step, covariance[:, :arms] @ step / total
        squares = (chances @ (second + trend * second_slope)).reshape(size, size)
        covariance = covariance + shared + shared.T + squares - np.outer(moved, moved)
        mean = mean + moved
    urn, allocation = slice(0, arms), slice(arms, size)
    return Exact(
        patients,
        mean[allocation].tolist(),
        covariance[allocation, allocation].tolist(),
        mean[urn].tolist(),
        covariance[urn, urn].tolist(),
    )
