"""What theory says of a design, laid out for a statistician."""

import math
from collections.abc import Iterator

from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import ABSENT, count, interval, number, percent
from randomizer.reports.listings import MATRIX_KEY, matrix_table
from randomizer.theory.summary import Theory

_Z = 1.959964


def _eigenvalue(real: float, imaginary: float) -> str:
    sign = "+" if imaginary > 0 else "−"
    return number(real) + (f" {sign} {number(abs(imaginary))}i" if imaginary else "")


def theory_blocks(theory: Theory) -> Iterator[Block]:
    yield Text(f"{theory.name}, at {count(theory.patients, 'patient')}", "heading")
    yield Text(_meaning(theory))
    yield _shares(theory)
    yield from (Text(warning, "warning") for warning in theory.warnings)
    if theory.why_not_exact:
        yield Text(f"There are no exact moments, because {theory.why_not_exact}.", "note")
    if theory.generating_matrix:
        caption = f"Generating matrix H {MATRIX_KEY}"
        yield matrix_table(caption, theory.arms, theory.generating_matrix)
    if theory.eigenvalues:
        values = ", ".join(_eigenvalue(*value) for value in theory.eigenvalues)
        yield Text(
            f"Eigenvalues: {values}. τ = {number(theory.tau)}. "
            f"Balls added per patient: {number(theory.balls_per_response)}."
        )
    scale = f"n·log^{theory.log_power} n" if theory.log_power else "n"
    for caption, matrix in (
        ("of the allocation, in full", theory.allocation_covariance),
        ("of the allocation with H fixed (Theorem 4.1)", theory.fixed_matrix_allocation_covariance),
        ("of the allocation about its fitted limit", theory.fitted_covariance),
        ("of the urn (Theorem 3.2)", theory.urn_covariance),
    ):
        if matrix:
            yield matrix_table(f"Covariance {caption}, divided by {scale}", theory.arms, matrix)
    if theory.lower_bound:
        caption = "Lower bound: the least covariance of any design with this limit, divided by n"
        yield matrix_table(caption, theory.arms, theory.lower_bound)
    if theory.total_balls_variance is not None:
        variance = number(theory.total_balls_variance)
        yield Text(f"Variance of the total number of balls, divided by {scale}: {variance}.")
    for stratum in theory.strata:
        yield from theory_blocks(stratum)


def _meaning(theory: Theory) -> str:
    lines = []
    if theory.limit and theory.failure_rate is not None:
        top, equal = max(theory.limit), 1 - sum(theory.success_rates) / len(theory.arms)
        most = "the arms get equal shares"
        if top - min(theory.limit) > 1e-9:
            most = f"{theory.arms[theory.limit.index(top)]} gets the largest share, {percent(top)}"
        lines.append(
            f"In the long run {most}, and {percent(theory.failure_rate)} of patients fail, against "
            f"{percent(equal)} under equal allocation."
        )
    if theory.safeguard_binds:
        lines.append("A safeguard binds, so the limit and its regime are not the bare rule's.")
    if theory.reason:
        lines.append(f"No limiting variance is given. {theory.reason}")
    else:
        lines.append("The allocation is asymptotically normal.")
    full, fixed = theory.allocation_covariance, theory.fixed_matrix_allocation_covariance
    if full and fixed and not math.isclose(full[0][0], fixed[0][0], rel_tol=1e-6, abs_tol=1e-9):
        lines.append(
            "H is estimated, so use the full covariance: Theorem 4.1 leaves out that noise."
        )
    return " ".join(lines)


def _shares(theory: Theory) -> Table:
    """The range is the mean ± 1.96 SD: exact where there are exact moments, else by the limit."""
    sd, exact, n, rows = theory.limit_sd(), theory.exact, max(theory.patients, 1), []
    for k, arm in enumerate(theory.arms):
        by_limit = (theory.limit[k] if theory.limit else None, sd[k] if sd else None)
        mean, spread = by_limit
        cells = [arm, percent(theory.success_rates[k]), *map(percent, by_limit)]
        if exact:
            mean, spread = exact.mean[k] / n, math.sqrt(max(exact.covariance[k][k], 0)) / n
            cells += [percent(mean), percent(spread)]
        likely = ABSENT
        if mean is not None and spread is not None:
            likely = interval((max(mean - _Z * spread, 0), min(mean + _Z * spread, 1)))
        rows.append([*cells, likely])
    middle = ("Exact mean", "Exact SD") if exact else ()
    return Table(
        "Share of patients", ("Arm", "Success", "Limit", "SD", *middle, "Mean ± 1.96 SD"), rows
    )
