"""Designs side by side."""

from collections.abc import Iterator, Sequence

from randomizer.reports.document import Block, Document, Figure, Section, Table, Text
from randomizer.reports.formats import count, number, percent
from randomizer.reports.synopsis import design_facts, scenario_lines
from randomizer.scenarios.population import Population
from randomizer.simulation.study import DesignComparison, DesignResult
from randomizer.simulation.tally import ScenarioResult

Estimate = tuple[float, float]
_COLUMNS = {
    "Power": "Power",
    "Type I": "Type I error",
    "With drift": "Type I error with drift",
    "Failures": "Patients who fail",
    "Share SD": "SD of the best arm's share",
    "Guessed": "Guessed from the probabilities",
    "From counts": "Guessed from the counts",
}


def _figures(design: DesignResult, result: ScenarioResult) -> list[Estimate]:
    def of(scenario: ScenarioResult, key: str) -> Estimate:
        return getattr(scenario, key), scenario.standard_errors[key]

    best = result.success_rates.index(max(result.success_rates))
    return [
        of(result, "power"),
        *(of(null, "type_one_error") for null in design.scenarios[-2:]),
        of(result, "failure_rate"),
        (result.share_sd[best], result.standard_errors["share_sd"][best]),
        *(of(result, f"guessed_from_{source}") for source in ("probabilities", "counts")),
    ]


def comparison_blocks(comparison: DesignComparison) -> Iterator[Block]:
    yield Text(
        f"{count(comparison.trials, 'trial')} of {count(comparison.patients, 'patient')} for each "
        f"design and scenario, seed {comparison.seed}, two-sided level {comparison.alpha:g}."
    )
    rows, errors, scenarios = [], list[float](), len(comparison.designs[0].scenarios) - 2
    for place in range(scenarios):
        for design in comparison.designs:
            result = design.scenarios[place]
            values, margins = zip(*_figures(design, result), strict=True)
            cells = [percent(value) for value in values]
            cells[3] = number(values[3] * comparison.patients, 1)
            rows.append((design.name + (f" ({result.name})" if scenarios > 1 else ""), *cells))
            errors += margins
    yield Table("", ("Design", *_COLUMNS), rows)
    yield Text(
        "Type I is the z-test's error when no arm differs, without and with drift. Failures are "
        "patients per trial. Share SD is that of the best arm. Guessed is how often the next arm "
        "is named by someone who knows its probabilities; from counts, by someone who names the "
        f"arm that is furthest behind. No Monte Carlo standard error is above "
        f"{percent(max(errors), 2)}.",
        "note",
    )


def comparison_document(
    comparison: DesignComparison, populations: Sequence[Sequence[Population]]
) -> Document:
    from randomizer.reports.plots import dots

    designs, results = comparison.designs, list(comparison_blocks(comparison))
    for place, population in enumerate(populations[0][:-2]):
        columns = zip(
            *(_figures(design, design.scenarios[place]) for design in designs), strict=True
        )
        content = {
            title: [(value, 1.96 * error) for value, error in column]
            for title, column in zip(_COLUMNS.values(), columns, strict=True)
        }
        caption = f"Scenario: {population.name}. Bars are 95% Monte Carlo intervals."
        results.append(Figure(caption, dots([design.name for design in designs], content)))
    scenarios = [
        (one.name, ", ".join(map(percent, one.success)), " ".join(scenario_lines(one.scenario)))
        for one in populations[0]
    ]
    facts = [
        Table(
            design.name, (), design_facts(ours[0].protocol.but(max_patients=comparison.patients)), 2
        )
        for design, ours in zip(designs, populations, strict=True)
    ]
    sections = [
        Section("Results", results),
        Section(
            "Scenarios", [Table("", ("Scenario", "Success rates", "Conditions"), scenarios, 3)]
        ),
        Section("Designs", facts),
    ]
    dateline = f"Simulated patients. Seed {comparison.seed}, randomizer {comparison.version}."
    return Document("Comparison of designs", "Simulation report", dateline, sections)
