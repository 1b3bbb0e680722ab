"""What theory says of a design as a Document, with the way from the given size to the limit."""

import math
from collections.abc import Iterator, Sequence

from randomizer.reports.conditions import scenario_lines
from randomizer.reports.document import Block, Document, Figure, Section, Table, Text
from randomizer.reports.formats import count, percent
from randomizer.reports.plots import Panel, Series, panels
from randomizer.reports.synopsis import design_facts
from randomizer.reports.theory import NORMAL_95, theory_blocks
from randomizer.scenarios.population import Population
from randomizer.theory.at_size import AtSize
from randomizer.theory.summary import Theory, way_to_the_limit
from randomizer.version import __version__


def theory_document(theory: Theory, population: Population) -> Document:
    conditions = " ".join(scenario_lines(population, [population.feeding]))
    facts: list[Block] = [Table("", (), design_facts(population.protocol), text_columns=2)]
    sections = [
        Section("As the trial grows", list(_growth(theory, population))),
        Section("Theory", list(theory_blocks(theory))),
        Section("Design", [*facts, Text(conditions)] if conditions else facts),
    ]
    dateline = f"Scenario: {population.name}. Made by randomizer {__version__}."
    return Document(theory.name, "Theory", dateline, sections)


def _growth(theory: Theory, population: Population) -> Iterator[Block]:
    if theory.at_size is None:
        yield Text(f"There is no plot for this rule. {theory.why_not_at_size} Use `simulate`.")
        return
    way = way_to_the_limit(theory, population)
    content = [Panel(arm, _series(theory, way, k)) for k, arm in enumerate(theory.arms)]
    caption = (
        f"Each arm's share of the patients. The dot is at {count(theory.patients, 'patient')}."
    )
    if theory.limit is None:
        caption += " There is no limit to go on to."
    yield Figure(caption, panels(content, "Patients", "Share of patients", log_x=True))
    shown = [point for point in way if point.patients / theory.patients in (1, 10, 100)]
    rows = [[f"{point.patients:,}", *_cells(point)] for point in shown]
    rows += [["Limit", *map(percent, theory.limit)]] if theory.limit else []
    yield Table("Mean share, with its SD", ("Patients", *theory.arms), rows)


def _cells(point: AtSize) -> Iterator[str]:
    for mean, sd in zip(point.mean, point.sd, strict=True):
        yield f"{percent(mean / point.patients)} ({percent(sd / point.patients)})"


def _series(theory: Theory, way: Sequence[AtSize], arm: int) -> list[Series]:
    def band(label: str, style: str, means: Sequence[float], sds: Sequence[float]) -> Series:
        low = [max(mean - NORMAL_95 * sd, 0) for mean, sd in zip(means, sds, strict=True)]
        high = [min(mean + NORMAL_95 * sd, 1) for mean, sd in zip(means, sds, strict=True)]
        return Series(label, style, sizes, low, high)

    sizes = [point.patients for point in way]
    means = [point.mean[arm] / point.patients for point in way]
    series = [
        band("Mean ± 1.96 SD", "shaded", means, [p.sd[arm] / p.patients for p in way]),
        Series("Mean", "main", sizes, means),
        Series("", "points", [theory.patients], [means[sizes.index(theory.patients)]]),
    ]
    if theory.limit:
        limits = [theory.limit[arm]] * len(sizes)
        series.append(Series("Limit", "dotted", sizes, limits))
        if theory.allocation_covariance:
            sds = [(theory.limit_sd(size) or [math.nan] * (arm + 1))[arm] for size in sizes]
            series.append(band("Limit ± 1.96 SD, by the limit law", "dashed", limits, sds))
    return series
