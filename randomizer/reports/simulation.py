"""A simulation's results: tables for the terminal, and a report to attach to a protocol."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from randomizer.reports.conditions import scenario_lines
from randomizer.reports.document import Block, Document, Figure, Section, Table, Text, table_of
from randomizer.reports.endings import WRONG, ending_plots, ending_rows, ending_tables
from randomizer.reports.formats import (
    ABSENT,
    count,
    decimals,
    estimate,
    interval,
    measured,
    number,
    percent,
    share_estimate,
)
from randomizer.reports.levels import level_advice
from randomizer.reports.synopsis import TESTS, design_facts
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import example_shares
from randomizer.simulation.kits import ENOUGH, KitNeeds
from randomizer.simulation.modelled import Modelling
from randomizer.simulation.stopping import Stopping
from randomizer.simulation.study import AT_THE_MARGIN, Simulation
from randomizer.simulation.tally import ScenarioResult
from randomizer.theory.summary import theory_of

_EXAMPLES = 12
FIGURES = {
    "power_benefit": "Any arm found better than the control (power)",
    "power_non_inferiority": "Any arm found non-inferior",
    "power_harm": "Any arm found worse than the control",
    "power": "Any arm found to differ, either way",
    "type_one_error": "An equal arm found to differ (type I error)",
    "homogeneity_power": "The arms found to differ by chi-square",
    "failure_rate": "Patients who fail",
    "failures_saved": "Failures saved against equal allocation",
    "mean_value": "Mean outcome of all patients",
    "equal_allocation_mean_value": "The same under equal allocation",
    "events": "Events",
    "worse_arm_favoured": "A worse arm gets more patients than the best",
    "smallest_arm": "Patients on the smallest arm",
    "empty_arm": "An arm gets no patient",
}
_IN_PATIENTS = ("failures_saved", "smallest_arm", "events")
_ALWAYS = ("type_one_error", "worse_arm_favoured")
_WITH_DECISIONS = ("mean_value", "equal_allocation_mean_value", "events")
_TESTS = {"Success": "z-test", "Median days": "log-rank test"}


def figure_of(result: ScenarioResult, key: str, arm: int | None = None) -> str:
    """A figure with its Monte Carlo standard error in brackets."""
    value, error = getattr(result, key), result.standard_errors.get(key)
    if arm is not None:
        value, error = value[arm], result.standard_errors[key][arm]
    if value is None:
        return ABSENT
    if key.endswith("mean_value") or (key == "bias" and result.success_rates is None):
        digits = max(
            decimals(result.standard_errors["mean_value"] if error is None else error) - 1, 0
        )
        return number(value, digits) + ("" if error is None else f" ({number(error, digits)})")
    if key in _IN_PATIENTS:
        return estimate(value, error or 0)
    return share_estimate(value, error or 0)


def _overview(simulation: Simulation) -> Iterator[Block]:
    test = _TESTS.get(simulation.measure, "Welch's test")
    size_is = ""
    judged = (
        f"Each arm is compared with {simulation.control} by {test} (the {TESTS[simulation.test]}), "
        f"with a two-sided level of {simulation.alpha:g} split among the comparisons."
    )
    if simulation.against:
        size_is, judged = "up to ", f"Each trial follows its decisions. {WRONG[simulation.against]}"
    yield Text(
        f"{count(simulation.trials, 'trial')} of {size_is}{count(simulation.patients, 'patient')} "
        f"per scenario, seed {simulation.seed}. {judged} Monte Carlo standard errors are in "
        "brackets, in the same unit."
    )
    yield from map(Text, (*simulation.directions, *simulation.notes))
    if any(scenario.name == AT_THE_MARGIN for scenario in simulation.scenarios):
        yield Text(
            "At the margin every arm is just as far behind the control as the margin allows, so "
            "finding one non-inferior there is the type I error."
        )
    if size := simulation.sample_size:
        aim = size.aim.replace("_", "-") + (" at the boundaries" if size.with_boundaries else "")
        events = f" and {count(size.events, 'event')}" if size.events else ""
        yield Text(
            f"The smallest size with a power of {percent(size.target, 0)} to show {aim} in the "
            f"scenario {size.scenario} is {count(size.patients, 'patient')}{events}: it gives "
            f"{share_estimate(size.power, size.standard_error)}, and one fewer gives "
            f"{percent(size.power_with_one_fewer)}."
        )
    for start in range(0, len(simulation.scenarios), 3):
        some = simulation.scenarios[start : start + 3]
        keys = [key for key in FIGURES if key in _ALWAYS or getattr(some[0], key) is not None]
        rows = []
        if simulation.against:
            keys = [key for key in keys if key in _WITH_DECISIONS]
            rows = ending_rows([s.decisions for s in some if s.decisions])
        rows += [(FIGURES[key], *(figure_of(s, key) for s in some)) for key in keys]
        for name in some[0].power_by_endpoint or ():
            powers = ((s.power_by_endpoint or {}).get(name) for s in some)
            rows.append((f"Any arm found to differ on {name}", *map(percent, powers)))
        yield Table("", ("Scenario", *(s.name for s in some)), rows)


def _arm_table(result: ScenarioResult, simulation: Simulation, caption: str) -> Table:
    measure = simulation.measure
    low, high = result.share_quantiles["0.025"], result.share_quantiles["0.975"]
    rows = [
        (
            arm,
            measured(result.true_values[k], measure, result.true_values),
            *(figure_of(result, key, k) for key in ("share_mean", "share_sd")),
            interval((low[k], high[k])),
            *(figure_of(result, key, k) for key in ("bias", "power_by_arm")),
        )
        for k, arm in enumerate(simulation.arms)
    ]
    bias = "Bias of rate" if result.success_rates else "Bias of estimate"
    header = ("Arm", measure, "Mean share", "SD", "Middle 95%", bias, "Found to differ")
    return Table(caption, header, rows)


def _stopping(stopping: Stopping | None, simulation: Simulation) -> Iterator[Block]:
    if stopping is None:
        return
    errors, aim = stopping.standard_errors, "non-inferiority" if simulation.margin else "benefit"

    def chances(key: str) -> list[str]:
        pairs = zip(getattr(stopping, key), errors[key], strict=True)
        return [
            ABSENT if chance is None else share_estimate(chance, error) for chance, error in pairs
        ]

    columns = {
        "Information": [percent(fraction, 0) for fraction in stopping.information],
        "Boundary z": [number(z) for z in stopping.boundaries],
        f"Stops for {aim}": chances("by_look"),
    }
    by_arm = {"Arm": list(simulation.arms), "Out for harm": chances("harm_by_arm")}
    if any(z is not None for z in stopping.futility_boundaries):
        columns["Futility z"] = [number(z) for z in stopping.futility_boundaries]
        columns["Stops for futility"] = chances("futility_by_look")
        by_arm["Out for futility"] = chances("futility_by_arm")
    columns["Stops for harm"] = chances("harm_by_look")
    yield table_of("Following the guidelines", columns)
    lines = [
        f"The boundary for {aim} is crossed in "
        f"{share_estimate(stopping.probability, errors['probability'])} of trials, and the "
        f"expected size is {estimate(stopping.expected_size, errors['expected_size'])} "
        f"patients. Harm is a z of {number(stopping.harm_z, 2)} or less."
    ]
    if stopping.true_level is not None:
        lines.append(
            "If the trial never stops for harm or futility, benefit is declared in "
            f"{share_estimate(stopping.true_level, errors['true_level'])}. That is the true "
            f"level, against a nominal {percent(stopping.nominal_level, 2)}."
        )
        lines += level_advice(
            stopping.nominal_level,
            stopping.true_level,
            errors["true_level"],
            stopping.level_to_hold,
            arms_join=stopping.own_clocks,
        )
    if stopping.own_clocks:
        lines.append(
            "The boundaries shown are those of the first arms; one that joins has its own."
        )
    yield Text(" ".join(lines))
    if len(simulation.arms) > 2:
        yield table_of("", by_arm)
        yield Text(
            "A trial stops for harm or futility once every arm is out. An arm that is out cannot "
            "win, but goes on getting its share of the simulated patients.",
            "note",
        )


def _by_scenario(result: ScenarioResult, simulation: Simulation, caption: str) -> Iterator[Block]:
    simulation = replace(simulation, arms=result.arms)
    if result.decisions:
        biases = [figure_of(result, "bias", k) for k in range(len(simulation.arms))]
        yield from ending_tables(result, result.decisions, simulation, biases, caption)
    else:
        yield _arm_table(result, simulation, caption)
        yield from _stopping(result.stopping, simulation)
    if result.kits:
        yield from _kits(result.kits, result.arms)


def _kits(kits: KitNeeds, arms: Sequence[str]) -> Iterator[Block]:
    to = "dispense" if kits.turned_away is None else "ship"
    columns = {
        "Arm": list(arms),
        "Kits dispensed": [number(mean, 1) for mean in kits.dispensed],
        f"Enough to {to} in {percent(ENOUGH, 0)} of trials": [f"{n:,}" for n in kits.needed],
    }
    yield table_of(f"Kits, in {count(kits.trials, 'further trial')}", columns)
    line = "With [supply] and patients_per_day, this would count the kits left at sites too."
    if kits.turned_away is not None and kits.any_turned_away is not None:
        each, ever = (
            share_estimate(getattr(kits, name), kits.standard_errors[name] or 0)
            for name in ("turned_away", "any_turned_away")
        )
        line = f"A patient is turned away for want of a kit with a chance of {each}."
        line += f" That happens at all in {ever} of trials."
    yield Text(f"{line} Add kits for losses and expiry.", "note")


def simulation_blocks(simulation: Simulation) -> Iterator[Block]:
    yield Text(f"{simulation.trial} ({simulation.rule})", "heading")
    yield from _overview(simulation)
    for result in simulation.scenarios:
        yield from _by_scenario(result, simulation, f"Scenario: {result.name}")


def simulation_document(
    simulation: Simulation, populations: Sequence[Population], modelling: Modelling | None = None
) -> Document:
    sections = [
        Section("Design", [Table("", (), design_facts(populations[0].protocol), text_columns=2)]),
        Section("Results", list(_overview(simulation))),
    ]
    for result, population in zip(simulation.scenarios, populations, strict=True):
        blocks = list(_scenario(simulation, result, population, modelling))
        sections.append(Section(f"Scenario: {result.name}", blocks, new_page=True))
    dateline = f"Simulated patients. Seed {simulation.seed}, randomizer {simulation.version}."
    return Document(simulation.trial, "Simulation report", dateline, sections)


def _scenario(
    simulation: Simulation,
    result: ScenarioResult,
    population: Population,
    modelling: Modelling | None,
) -> Iterator[Block]:
    from randomizer.reports.plots import Panel, Series, panels

    # The theory knows nothing of stopping, or of arms that are not open to everyone throughout.
    theory = None if result.decisions or population.arms_vary else theory_of(population)
    arms, n = result.arms, simulation.patients
    lines = " ".join(scenario_lines(population, population.truths.values()))
    yield Text(lines or "Rates are constant, and each response is known before the next patient.")
    yield from _by_scenario(result, simulation, "Simulation")
    if result.decisions:
        yield from ending_plots(result.decisions, arms)
    x, shares = example_shares(population, _EXAMPLES, simulation.seed, modelling)
    content = []
    for k, arm in enumerate(arms):
        series = [Series("One trial", "faint", x, path.tolist()) for path in shares[:, k].T]
        if theory and theory.limit:
            series.append(Series("Limit", "dashed", x, [theory.limit[k]] * len(x)))
        content.append(Panel(arm, series))
    caption = f"Each arm's share as patients arrive, in {_EXAMPLES} further trials."
    yield Figure(caption, panels(content, "Patients", "Share of patients"))
    if theory is None:
        return
    sd, at_size = theory.limit_sd(), theory.at_size
    rows = [
        (
            arm,
            percent(result.share_mean[k]),
            percent(at_size.mean[k] / n if at_size else None),
            percent(theory.limit[k] if theory.limit else None),
            percent(result.share_sd[k]),
            percent(at_size.sd[k] / n if at_size else None),
            percent(sd[k] if sd else None),
        )
        for k, arm in enumerate(arms)
    ]
    header = (
        "Arm",
        "Mean: simulated",
        "at this size",
        "limit",
        "SD: simulated",
        "at this size",
        "limit",
    )
    yield Table("Theory beside simulation: share of patients", header, rows)
    if theory.reason:
        yield Text(f"There is no limiting SD. {theory.reason}", "note")
    if theory.why_not_at_size:
        yield Text(f"Theory gives no figures at this size. {theory.why_not_at_size}", "note")
