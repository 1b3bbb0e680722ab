"""The limit law of a design at given rates, or the assumption that keeps it from having one."""

from dataclasses import dataclass, replace

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import Design, State
from randomizer.designs.state import Arms
from randomizer.theory import spectrum
from randomizer.theory.dynamics import Dynamics, increments, linearise
from randomizer.theory.limits import (
    at_rest,
    limit_shares,
    long_run,
    lower_bound,
    unguarded_limit,
    urn_shares,
)
from randomizer.theory.spectrum import CRITICAL_WIDTH, Complexes


@dataclass(frozen=True)
class LimitLaw:
    """Covariances are divided by n, or by n·log^`log_power` n in the critical regime."""

    regime: str
    """normal, critical, slow, or outside when another assumption fails."""
    reason: str | None = None
    """Why there is no normal limit."""
    generating_matrix: Floats | None = None
    balls_per_response: float | None = None
    eigenvalues: Complexes | None = None
    tau: float | None = None
    limit: Floats | None = None
    safeguard_binds: bool = False
    log_power: int = 0
    allocation_covariance: Floats | None = None
    fixed_matrix_allocation_covariance: Floats | None = None
    fitted_covariance: Floats | None = None
    """Of N/n − v(p̂)."""
    lower_bound: Floats | None = None
    urn_covariance: Floats | None = None
    urn_limit: Floats | None = None
    fitted_urn_share_covariance: Floats | None = None


def limit_law(
    design: Design, rates: Floats, open_arms: Arms | None = None, *, whole: bool = False
) -> LimitLaw:
    """`rates` is (C, K): the probability of each result on each arm. The rest go missing.

    The `whole` law also has the lower bound, and the covariance with H fixed.
    """
    open_arms, rates = open_arms or design.all_arms, rates[..., None]
    if design.at_looks:
        return LimitLaw("outside", "The theory does not cover probabilities that change at looks.")
    law = LimitLaw("normal")
    if design.urn:
        matrix = design.urn.limit_matrix(rates, open_arms)[..., 0]
        law, settles = _generating_matrix(design, matrix, open_arms)
        if not settles:
            return law
    share = limit_shares(design, rates, open_arms)
    target = unguarded_limit(design, rates, open_arms)
    if share is None or target is None or design.rule.law not in ("smooth", "efficient"):
        reason = f"This rule has no normal limit of its own. {design.rule.law}"
        return LimitLaw("outside", reason, limit=None if share is None else share[:, 0])
    on_edge = (
        design.summary.scale.name == "rate" and (rates[:, np.flatnonzero(open_arms)] < 1e-5).any()
    )
    if on_edge and design.settings.adaptive and not design.urn:
        return LimitLaw("outside", "The rule's theory needs success rates above 0 and below 1.")
    law = replace(law, limit=share[:, 0], safeguard_binds=bool(np.abs(share - target).max() > 1e-9))
    if design.urn:
        law = replace(law, urn_limit=urn_shares(design, share, rates, open_arms)[:, 0])
    if law.regime == "outside":
        return law
    if design.rule.law == "efficient":
        return _at_the_bound(design, law, rates[..., 0], target[:, 0], open_arms)
    rest = at_rest(design, share, rates, open_arms)
    law = _fluctuations(design, law, rest, rates)
    if law.allocation_covariance is None or not whole:
        return law
    if design.urn:
        fixed = _with_fixed_matrix(design, law, rest, rates)
        law = replace(law, fixed_matrix_allocation_covariance=fixed)
    return replace(law, lower_bound=lower_bound(design, rates[..., 0], share[:, 0], open_arms))


def _at_the_bound(
    design: Design, law: LimitLaw, rates: Floats, target: Floats, open_arms: Arms
) -> LimitLaw:
    """The shares follow their estimated target, but for the draws of a fixed control."""
    fixed = design.fixed_share(open_arms)
    control = np.eye(design.arms)[design.control]
    share = fixed * control + (1 - fixed) * target
    if law.limit is None or np.abs(law.limit - share).max() > 1e-9:
        return LimitLaw("outside", "A safeguard binds, and this rule's theory does not cover that.")
    bound, coin = lower_bound(design, rates, share, open_arms), control - target
    noise = fixed * (1 - fixed) * np.outer(coin, coin)
    return replace(
        law, lower_bound=bound, allocation_covariance=bound + noise, fitted_covariance=noise
    )


def _generating_matrix(design: Design, whole: Floats, open_arms: Arms) -> tuple[LimitLaw, bool]:
    """H and its spectrum with Assumptions 2.1 and 2.3 checked, and whether there is a limit."""
    live = np.flatnonzero(open_arms)
    matrix = whole[np.ix_(live, live)]
    sums = matrix.sum(axis=1)
    root = float(np.linalg.eigvals(matrix).real.max()) if np.ptp(sums) > 1e-12 else float(sums[0])
    if root <= 1e-12:
        reason = "Assumption 2.1 fails: on average no balls are added, so the urn does not grow."
        return LimitLaw("outside", reason, generating_matrix=whole), False
    values = spectrum.eigenvalues(matrix / root)
    law = LimitLaw(
        "normal",
        generating_matrix=whole / root,
        balls_per_response=root,
        eigenvalues=values,
        tau=float(values[1].real.round(14)) + 0.0,
    )
    leads_to = (np.abs(matrix) > 1e-14) | np.eye(len(live), dtype=bool)
    reducible = not np.linalg.matrix_power(leads_to, len(live)).all()
    if reducible and not (design.floor and values[1].real < 1 - 1e-9):
        reason = (
            "Assumption 2.3 fails: the generating matrix is reducible. Responses on some arms "
            "never lead to balls of the others, so an arm can die out or the limit can be random."
        )
        return replace(law, regime="outside", reason=reason), False
    if np.ptp(sums) > 1e-9 * root:
        reason = (
            "Assumption 2.1 fails: the rows of the generating matrix have unequal sums "
            f"(from {sums.min():.4g} to {sums.max():.4g} balls per response, by arm)."
        )
        return replace(law, regime="outside", reason=reason), True
    return law, True


def _fluctuations(design: Design, law: LimitLaw, rest: State, rates: Floats) -> LimitLaw:
    dynamics = linearise(design, rest, rates)
    if np.abs(dynamics.jacobian).max() > 1e12:
        reason = (
            "Assumption 2.3 fails: at these rates the rule divides one zero estimate by another, "
            "so the generating matrix has no limit."
        )
        return LimitLaw("outside", reason)
    growth = float(spectrum.eigenvalues(dynamics.jacobian)[0].real)
    if growth > 0.5 + CRITICAL_WIDTH:
        reason = (
            f"τ = {growth:.4g} is above 1/2, and Theorem 4.1 needs τ ≤ 1/2. Early responses "
            "leave a lasting mark, so the allocation has no normal limit."
        )
        return replace(law, regime="slow", reason=reason)
    covariance, power = _covariance(dynamics, growth)
    patients = dynamics.blocks["assigned"]
    departure = np.eye(len(covariance)) - _fitted_gradient(design, dynamics, rest, rates)
    law = replace(
        law,
        regime="critical" if power else "normal",
        log_power=power,
        allocation_covariance=covariance[patients, patients],
        fitted_covariance=_transformed(covariance, departure[:, patients]),
    )
    if "balls" not in dynamics.blocks:
        return law
    balls = dynamics.blocks["balls"]
    live = np.array(rest.open, dtype=float)
    total = live @ dynamics.rest[balls]
    composition = np.zeros((len(covariance), design.arms))
    composition[balls] = (
        np.diag(live) - np.outer(live, live * dynamics.rest[balls] / total)
    ) / total
    return replace(
        law,
        urn_covariance=covariance[balls, balls],
        fitted_urn_share_covariance=_transformed(covariance, departure @ composition),
    )


def _with_fixed_matrix(design: Design, law: LimitLaw, rest: State, rates: Floats) -> Floats | None:
    """The allocation's covariance by Theorem 4.1, if that has the same scale as the full one."""
    fixed = linearise(design, rest, rates, estimation=False)
    growth = float(spectrum.eigenvalues(fixed.jacobian)[0].real)
    if growth > 0.5 + CRITICAL_WIDTH:
        return None
    (covariance, power), patients = _covariance(fixed, growth), fixed.blocks["assigned"]
    return covariance[patients, patients] if power == law.log_power else None


def _covariance(dynamics: Dynamics, growth: float) -> tuple[Floats, int]:
    if growth >= 0.5 - CRITICAL_WIDTH:
        return spectrum.critical_covariance(dynamics.jacobian, dynamics.noise)
    return spectrum.normal_covariance(dynamics.jacobian, dynamics.noise), 0


def _transformed(covariance: Floats, gradient: Floats) -> Floats:
    return gradient.T @ covariance @ gradient


def _fitted_gradient(design: Design, dynamics: Dynamics, rest: State, rates: Floats) -> Floats:
    """How the resting point at p̂ changes with W, for the delta method.

    The limit solves w = f(w, p), so a change in the rates moves it by δf·(I − A)⁻¹.
    """
    size, (cells, arms) = len(dynamics.rest), (rates.size, design.arms)
    steps = increments(design, long_run(rest)).reshape(design.results, arms, size)
    # One more response in a cell moves that arm's p̂ towards the cell by 1/N_k, and the arm is
    # drawn with probability N_k, so the two cancel.
    mean = (rates * steps).sum(axis=0) / rates.sum(axis=0)
    pushes = (steps - mean) * (rest.assigned > 0)
    moves = np.zeros((size, size))
    moves[dynamics.blocks["results"]] = np.linalg.solve(
        (np.eye(size) - dynamics.jacobian).T, pushes.reshape(cells, size).T
    ).T
    return moves
