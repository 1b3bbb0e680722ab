"""Designs side by side."""

from collections.abc import Iterator, Sequence

from randomizer.reports.conditions import scenario_lines
from randomizer.reports.document import Block, Document, Figure, Section, Table, Text
from randomizer.reports.endings import arm_rows, ending_rows, path_plot
from randomizer.reports.formats import count, decimals, measured, number, percent
from randomizer.reports.synopsis import TESTS, design_facts
from randomizer.scenarios.population import Population
from randomizer.simulation.endings import Endings
from randomizer.simulation.study import DesignComparison, DesignResult
from randomizer.simulation.tally import ScenarioResult

Estimate = tuple[float, float]
_HOW_PATIENTS_FARE = {
    "failure_rate": ("Failures", "Failures are patients per trial."),
    "mean_value": ("Mean", "Mean is the mean outcome of all the patients."),
    "events": ("Events", "Events are per trial."),
}
_COLUMNS = {
    "Power": "Power",
    "Type I": "Type I error",
    "With drift": "Type I error with drift",
    "Failures": "Patients who fail",
    "Share SD": "SD of the best arm's share",
    "Guessed": "Guessed from the probabilities",
    "From counts": "Guessed from the counts",
}
_FARING = list(_COLUMNS).index("Failures")


def _faring(comparison: DesignComparison) -> str:
    """The figure that says how the patients fare on this endpoint."""
    first = comparison.designs[0].scenarios[0]
    return next(key for key in _HOW_PATIENTS_FARE if getattr(first, key) is not None)


def _figures(comparison: DesignComparison, design: DesignResult, place: int) -> list[Estimate]:
    def of(scenario: ScenarioResult, key: str) -> Estimate:
        return getattr(scenario, key), scenario.standard_errors[key]

    result = design.scenarios[place]
    best = result.true_values.index(
        (max if comparison.higher_is_better else min)(result.true_values)
    )
    return [
        of(result, "power"),
        *(of(null, "type_one_error") for null in design.scenarios[-2:]),
        of(result, _faring(comparison)),
        (result.share_sd[best], result.standard_errors["share_sd"][best]),
        *(of(result, f"guessed_from_{source}") for source in ("probabilities", "counts")),
    ]


def comparison_blocks(comparison: DesignComparison) -> Iterator[Block]:
    yield Text(
        f"{count(comparison.trials, 'trial')} of {count(comparison.patients, 'patient')} for each "
        f"design and scenario, seed {comparison.seed}, two-sided level {comparison.alpha:g}, by "
        f"the {TESTS[comparison.test]}."
    )
    yield from map(Text, comparison.directions)
    faring = _faring(comparison)
    heading, meaning = _HOW_PATIENTS_FARE[faring]
    rows, errors, scenarios = [], list[float](), len(comparison.designs[0].scenarios) - 2
    for place in range(scenarios):
        for design in comparison.designs:
            result = design.scenarios[place]
            values, margins = zip(*_figures(comparison, design, place), strict=True)
            cells = [percent(value) for value in values]
            per_trial = values[_FARING] * (comparison.patients if faring == "failure_rate" else 1)
            if result.decisions and result.decisions.failures is not None:
                per_trial = result.decisions.failures
            digits = max(decimals(margins[_FARING]) - 1, 0) if faring == "mean_value" else 1
            cells[_FARING] = number(per_trial, digits)
            rows.append((design.name + (f" ({result.name})" if scenarios > 1 else ""), *cells))
            errors += [*margins[:_FARING], *margins[_FARING + 1 :]]
    yield Table("", ("Design", *(heading if x == "Failures" else x for x in _COLUMNS)), rows)
    yield Text(
        "Power is the chance that any arm is found to differ from the control, either way. "
        f"Type I is the test's error when no arm differs, without and with drift. Unless a drift "
        f"is planned, that is the worse of one each way. {meaning} "
        "Share SD is that of the best arm. Guessed is how often the next arm "
        "is named by someone who knows its probabilities; from counts, by someone who names the "
        f"arm that is furthest behind. No percentage has a Monte Carlo standard error above "
        f"{percent(max(errors), 2)}.",
        "note",
    )
    yield from _endings(comparison)


def _following(comparison: DesignComparison, place: int) -> dict[str, Endings]:
    """By name, the designs that have decisions."""
    found = {design.name: design.scenarios[place].decisions for design in comparison.designs}
    return {name: endings for name, endings in found.items() if endings}


def _endings(comparison: DesignComparison) -> Iterator[Block]:
    if not _following(comparison, 0):
        return
    yield Text(
        "A design with decisions follows them, and may stop early. Its power and its type I error "
        "are the chance that any arm wins."
    )
    for place, scenario in enumerate(comparison.designs[0].scenarios):
        found = _following(comparison, place)
        rows = [
            *ending_rows(list(found.values())),
            *arm_rows(list(found.values()), scenario.arms),
        ]
        yield Table(f"Scenario: {scenario.name}", ("Design", *found), rows)


def comparison_document(
    comparison: DesignComparison, populations: Sequence[Sequence[Population]]
) -> Document:
    from randomizer.reports.plots import dots

    designs, results = comparison.designs, list(comparison_blocks(comparison))
    for place, population in enumerate(populations[0][: len(designs[0].scenarios) - 2]):
        columns = zip(*(_figures(comparison, design, place) for design in designs), strict=True)
        content = {
            title: [(value, 1.96 * error) for value, error in column]
            for title, column in zip(_COLUMNS.values(), columns, strict=True)
        }
        if _faring(comparison) != "failure_rate":
            del content[_COLUMNS["Failures"]]  # The other panels are percentages.
        caption = f"Scenario: {population.name}. Bars are 95% Monte Carlo intervals."
        results.append(Figure(caption, dots([design.name for design in designs], content)))
        if following := _following(comparison, place):
            caption = (
                f"Scenario: {population.name}. The share of trials that have ended by each look."
            )
            results.append(path_plot(following, caption))
    scenarios = [
        (
            one.name,
            ", ".join(
                measured(x, comparison.measure) for x in one.primary.figure(one.primary.base)
            ),
            " ".join(scenario_lines(one, one.truths.values())),
        )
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
            "Scenarios", [Table("", ("Scenario", comparison.measure, "Conditions"), scenarios, 3)]
        ),
        Section("Designs", facts),
    ]
    dateline = f"Simulated patients. Seed {comparison.seed}, randomizer {comparison.version}."
    return Document("Comparison of designs", "Simulation report", dateline, sections)
