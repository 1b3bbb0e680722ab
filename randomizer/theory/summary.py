"""All that theory says of one protocol in one scenario: by stratum, and for the whole trial."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design
from randomizer.scenarios.population import Population
from randomizer.theory.asymptotics import LimitLaw, limit_law
from randomizer.theory.at_size import AtSize, Growth, why_not_at_size
from randomizer.theory.exact import Exact, exact_moments, obstacle

Matrix = list[list[float]]


@dataclass(frozen=True)
class Theory:
    """Covariances are divided by n, or by n·log^`log_power` n. None means it does not apply."""

    name: str
    arms: tuple[str, ...]
    patients: int
    success_rates: list[float] | None
    regime: str
    """normal, critical, slow, or outside when another assumption fails."""
    reason: str | None
    generating_matrix: Matrix | None
    balls_per_response: float | None
    eigenvalues: list[tuple[float, float]] | None
    """Real and imaginary parts."""
    tau: float | None
    limit: list[float] | None
    failure_rate: float | None
    safeguard_binds: bool
    log_power: int
    allocation_covariance: Matrix | None
    fixed_matrix_allocation_covariance: Matrix | None
    fitted_covariance: Matrix | None
    lower_bound: Matrix | None
    """The least covariance of the allocation that any design with this limit can have."""
    urn_covariance: Matrix | None
    """In balls, as the protocol counts them."""
    total_balls_variance: float | None
    exact: Exact | None
    why_not_exact: str | None
    warnings: tuple[str, ...]
    strata: tuple["Theory", ...] = ()
    """For a stratified trial, each at its expected size."""
    at_size: AtSize | None = None
    why_not_at_size: str | None = None
    true_values: list[float] = field(default_factory=list)
    """Each arm's rate, mean or median on the endpoint that feeds the rule, before any drift."""
    measure: str = "Success"

    def limit_sd(self, patients: int | None = None) -> list[float] | None:
        """The standard deviation of each share by the limit law, at this size or another."""
        patients = patients or self.patients
        if self.allocation_covariance is None or patients < 2:
            return None
        scale = math.log(patients) ** self.log_power / patients
        return list(np.sqrt(np.maximum(np.diag(self.allocation_covariance), 0) * scale))


def theory_of(population: Population) -> Theory:
    design, protocol = Design(population.protocol), population.protocol
    growth = Growth(design, population, population.patients)
    laws: dict[bytes, LimitLaw] = {}

    def law_for(levels: Mapping[str, str]) -> LimitLaw:
        cells = population.cells(levels)
        if cells.key not in laws:
            laws[cells.key] = _law(cells.design, population, cells.result_rates[0])
        return laws[cells.key]

    if not protocol.design.stratify_by:
        why = obstacle(population, {})
        return _theory(growth, protocol.name, {}, law_for({}), why)
    present = [levels for levels in protocol.strata if population.share_of(levels) > 0]
    strata = tuple(
        _theory(growth, protocol.stratum_name(levels), levels, law_for(levels), why)
        for levels in present
        for why in [obstacle(population, levels)]
    )
    weights = np.array([population.share_of(levels) for levels in present])
    law = _combined([law_for(levels) for levels in present], weights)
    whole = _theory(growth, protocol.name, {}, law, "the strata's sizes are random")
    failures = [stratum.failure_rate for stratum in strata]
    rate = None if law.limit is None or None in failures else float(weights @ np.array(failures))
    return replace(whole, strata=strata, failure_rate=rate)


def way_to_the_limit(theory: Theory, population: Population) -> list[AtSize]:
    """From a tenth of the trial's size to a hundred times it, if there is a limit to approach."""
    n, times = theory.patients, 100 if theory.limit else 1
    growth = Growth(Design(population.protocol), population, n * times)
    spaced = np.geomspace(max(n / 10, 1), n * times, 60).round().astype(int).tolist()
    return [growth.of_trial(size) for size in sorted({*spaced, n, n * min(times, 10)})]


def _law(design: Design, population: Population, rates: Floats) -> LimitLaw:
    if not rates.any(axis=0).all():
        return LimitLaw("outside", "Every outcome of an arm goes missing, so nothing is learned.")
    law, drift = limit_law(design, rates, whole=True), population.scenario.drift
    if drift and drift.kind != "converging" and population.feeding.change.any():
        reason = (
            f"Assumption 2.2 fails: under a {drift.kind} drift the rates do not converge as the "
            "trial grows. Any generating matrix given is the one at the start."
        )
        start = (law.generating_matrix, law.balls_per_response, law.eigenvalues, law.tau)
        return LimitLaw("outside", reason, *start)
    return law


def _combined(laws: Sequence[LimitLaw], weights: Floats) -> LimitLaw:
    """Independent urns, whose numbers of patients are multinomial."""
    if all(law is laws[0] for law in laws):
        return laws[0]
    limits = [law.limit for law in laws if law.limit is not None]
    limit = weights @ np.array(limits) if len(limits) == len(laws) else None
    whole = LimitLaw("normal", limit=limit, safeguard_binds=any(x.safeguard_binds for x in laws))
    for law in laws:
        if law.allocation_covariance is None:
            return replace(
                whole, regime=law.regime, reason=f"In at least one stratum: {law.reason}"
            )
    power = max(law.log_power for law in laws)
    leading = weights * [law.log_power == power for law in laws]
    covariance = np.tensordot(leading, np.array([law.allocation_covariance for law in laws]), 1)
    if not power:
        covariance += np.cov(np.array(limits).T, aweights=weights, bias=True)
    regime = "critical" if power else "normal"
    return replace(whole, regime=regime, log_power=power, allocation_covariance=covariance)


def _listed(array: Floats | None) -> Any:
    return None if array is None else (array.round(14) + 0.0).tolist()


def _theory(
    growth: Growth,
    name: str,
    levels: Mapping[str, str],
    law: LimitLaw,
    why_not_exact: str | None,
) -> Theory:
    design, population, at_size = growth.design, growth.population, None
    patients = round(population.patients * population.share_of(levels))
    if not (why_not := why_not_at_size(design, population)):
        at_size = growth.of_stratum(levels, patients) if levels else growth.of_trial(patients)
    if not why_not_exact and patients < design.burn_in_per_arm * design.arms:
        why_not_exact = "the stratum ends within its burn-in"
    truth, is_rate = population.feeding, design.summary.scale.name == "rate"
    rates, urn, values = truth.figure(truth.centres(0, levels)), law.urn_covariance, law.eigenvalues
    theory = Theory(
        name=name,
        arms=design.trial.arms,
        patients=patients,
        success_rates=rates.tolist() if is_rate else None,
        regime=law.regime,
        reason=law.reason,
        generating_matrix=_listed(law.generating_matrix),
        balls_per_response=law.balls_per_response,
        eigenvalues=None if values is None else [(z.real, z.imag) for z in values.tolist()],
        tau=law.tau,
        limit=_listed(law.limit),
        failure_rate=None if law.limit is None or not is_rate else float(1 - law.limit @ rates),
        safeguard_binds=law.safeguard_binds,
        log_power=law.log_power,
        allocation_covariance=_listed(law.allocation_covariance),
        fixed_matrix_allocation_covariance=_listed(law.fixed_matrix_allocation_covariance),
        fitted_covariance=_listed(law.fitted_covariance),
        lower_bound=None if law.lower_bound is None else _listed(law.lower_bound.round(8)),
        urn_covariance=_listed(urn),
        total_balls_variance=None if urn is None else max(round(float(urn.sum()), 12), 0.0),
        exact=None if why_not_exact else exact_moments(population, levels, patients),
        why_not_exact=why_not_exact,
        warnings=(),
        at_size=at_size,
        why_not_at_size=why_not,
        true_values=rates.tolist(),
        measure=design.endpoint.measure,
    )
    return replace(theory, warnings=tuple(_warnings(design, population, theory)))


def _warnings(design: Design, population: Population, theory: Theory) -> list[str]:
    found, sd, n, drift = [], theory.limit_sd(), theory.patients, population.scenario.drift
    if theory.at_size and theory.limit and n > 1:
        true_sd = np.array(theory.at_size.sd) / n
        gap = np.abs(np.array(theory.at_size.mean) / n - theory.limit)
        off = sd is not None and (np.abs(sd - true_sd) > 0.1 * true_sd + 1e-9).any()
        if off or (gap > 0.25 * true_sd + 1e-9).any():
            found.append(
                f"At {n:,} patients the limit is far from the mean and SD at that size. Plan on "
                "those, or on a simulation."
            )
    if population.protocol.decisions:
        found.append("These figures are for trials that never stop or drop an arm. Use `simulate`.")
    if theory.regime == "critical":
        found.append("At τ = 1/2 convergence is very slow: no real trial is near this limit.")
    if sd and drift and drift.power <= 0.5:
        found.append(
            "The rates converge too slowly for condition (2.13): the covariance is about the "
            "allocation's mean, which lags behind the limit."
        )
    shares = zip(theory.limit or (), sd or (), strict=False)
    if design.floor and any(1e-9 < share - design.floor < spread for share, spread in shares):
        found.append("An arm's limit is close to the floor, which narrows its real spread.")
    if sd and not theory.at_size:
        found.append("Real trials can be far from the limit. Check it with `simulate`.")
    if theory.at_size and not theory.exact and (cause := _why_rough(design, theory)):
        found = [text for text in found if "Plan on" not in text]
        found.append(
            f"{cause}, so the figures at this size may be a tenth off or more. Check them with "
            "`simulate`."
        )
    return found


def _why_rough(design: Design, theory: Theory) -> str | None:
    at_size = cast(AtSize, theory.at_size)
    mean, sd, rates = np.array(at_size.mean), np.array(at_size.sd), theory.success_rates
    if design.rule.reads_results and not design.urn:
        if rates is not None and (mean * np.minimum(rates, np.subtract(1, rates))).min() < 8:
            return "An arm's target rests on few successes or few failures"
        if rates is None and design.burn_in_per_arm < 8:
            return "With a burn-in of under 8 an arm, early estimates of the target are wild"
    least = design.floor * at_size.patients
    if design.floor and ((sd > 0.08 * at_size.patients) & (mean - 2.5 * sd < least)).any():
        return "An arm meets the floor in some trials and stays far from it in others"
    if design.urn and (sd > 0.6 * mean).any():
        return "An arm's size is spread so widely that it is far from normal"
    return None
