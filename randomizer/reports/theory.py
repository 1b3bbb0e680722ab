"""What theory says of a design, laid out for a statistician."""

import math
from collections.abc import Iterator

from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import ABSENT, count, interval, measured, number, percent
from randomizer.reports.listings import MATRIX_KEY, matrix_table
from randomizer.theory.summary import Theory

NORMAL_95 = 1.959964


def _eigenvalue(real: float, imaginary: float) -> str:
    sign = "+" if imaginary > 0 else "−"
    return number(real) + (f" {sign} {number(abs(imaginary))}i" if imaginary else "")


def theory_blocks(theory: Theory) -> Iterator[Block]:
    yield Text(f"{theory.name}, at {count(theory.patients, 'patient')}", "heading")
    yield Text(_meaning(theory))
    yield from _tables(theory)
    yield from (Text(warning, "warning") for warning in theory.warnings)
    if theory.why_not_at_size:
        yield Text(f"There is no mean or SD at this size. {theory.why_not_at_size}", "note")
    elif theory.why_not_exact:
        note = f"The mean and SD at this size are not exact, because {theory.why_not_exact}."
        yield Text(note, "note")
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
    if theory.limit:
        top, equal = max(theory.limit), 1 - sum(theory.true_values) / len(theory.arms)
        most = "the arms get equal shares"
        if top - min(theory.limit) > 1e-9:
            most = f"{theory.arms[theory.limit.index(top)]} gets the largest share, {percent(top)}"
        if theory.failure_rate is not None:
            most += (
                f", and {percent(theory.failure_rate)} of patients fail, against {percent(equal)} "
                "under equal allocation"
            )
        lines.append(f"In the long run {most}.")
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


def _tables(theory: Theory) -> Iterator[Table]:
    """At this size by the exact moments, or else by the expansion; then by the limit law."""
    n, sd = max(theory.patients, 1), theory.limit_sd()
    if at_size := theory.at_size:
        means, sds = at_size.mean, at_size.sd
        if exact := theory.exact:
            means = exact.mean
            sds = [math.sqrt(max(row[k], 0)) for k, row in enumerate(exact.covariance)]
        rows = [
            (arm, number(mean, 1), number(spread, 1), *_cells(mean / n, spread / n))
            for arm, mean, spread in zip(theory.arms, means, sds, strict=True)
        ]
        header: tuple[str, ...] = ("Arm", "Patients", "SD", "Share", "SD", "Share ± 1.96 SD")
        yield Table("At this size" + (", exactly" if exact else ""), header, rows)
    rows = [
        (
            arm,
            measured(theory.true_values[k], theory.measure, theory.true_values),
            *_cells(_of(theory.limit, k), _of(sd, k)),
        )
        for k, arm in enumerate(theory.arms)
    ]
    if theory.limit:
        header = ("Arm", theory.measure, "Limit", "SD", "Limit ± 1.96 SD")
        yield Table("By the limit law", header, rows)
    else:
        yield Table("At the start", ("Arm", theory.measure), [row[:2] for row in rows])


def _of(values: list[float] | None, arm: int) -> float | None:
    return values[arm] if values else None


def _cells(share: float | None, sd: float | None) -> tuple[str, ...]:
    likely = ABSENT
    if share is not None and sd is not None:
        likely = interval((max(share - NORMAL_95 * sd, 0), min(share + NORMAL_95 * sd, 1)))
    return percent(share), percent(sd), likely
