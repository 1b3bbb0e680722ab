"""Planning a trial from its protocol alone: theory and simulation."""

import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from randomizer.errors import ProtocolError, RefusedError
from randomizer.exchange.simulated import trial_rows
from randomizer.files import PathLike
from randomizer.inputs import limits
from randomizer.inputs.text import fold, match
from randomizer.protocol import Protocol, ProtocolSource, load_protocol
from randomizer.protocol.planning import Planning, Scenario
from randomizer.protocol.reading import validate
from randomizer.reports.comparison import comparison_document
from randomizer.reports.saving import check_name, save
from randomizer.reports.simulation import simulation_document
from randomizer.scenarios.nulls import at_the_margin, drifting_nulls, nulls_of, without_drift
from randomizer.scenarios.population import Population, null_of
from randomizer.simulation.calibration import (
    Calibration,
    Confirmed,
    Dial,
    chance_to_win,
    find_factor,
)
from randomizer.simulation.kits import kit_needs
from randomizer.simulation.modelled import Model, Modelling
from randomizer.simulation.sample_size import sample_size
from randomizer.simulation.study import (
    AT_THE_MARGIN,
    DRIFTING,
    NULL,
    DesignComparison,
    DesignResult,
    Progress,
    Simulation,
    Study,
)
from randomizer.simulation.tally import ScenarioResult
from randomizer.theory.summary import Theory, theory_of
from randomizer.version import __version__

Settings = Mapping[str, Any]
"""Keys and values as the protocol's [planning] table has them."""


def compute_theory(
    protocol: ProtocolSource,
    patients: int | None = None,
    *,
    scenario: str | None = None,
    conditions: Settings | None = None,
    out: PathLike | None = None,
) -> Theory:
    """Means and SDs at a size, limits and covariances, at the planning rates or in a scenario.

    `conditions` replace keys of the planning table. `patients` is `max_patients` by default.
    `out` gets a report, with a plot of the way from that size to the limit.
    """
    protocol = load_protocol(protocol)
    if out is not None:
        check_name(out)
    name, chosen = "planned", _planned(protocol, conditions)
    if scenario is not None:
        named = _scenarios(protocol, conditions, ())
        chosen = named[name := match(scenario, list(named), "scenario")]
    population = Population(protocol, chosen, name, _patients(protocol, patients))
    if population.protocol.added or protocol.bars_arms:
        raise RefusedError(
            "The theory is for arms that are open to every patient throughout. With arms that join "
            "or are barred, use `simulate`."
        )
    theory = theory_of(population)
    if out is not None:
        from randomizer.reports.theory_document import theory_document

        save(out, theory, lambda: theory_document(theory, population))
    return theory


def simulate(
    protocol: ProtocolSource,
    trials: int = 10_000,
    patients: int | None = None,
    seed: int | None = None,
    *,
    scenarios: Sequence[Settings] = (),
    conditions: Settings | None = None,
    power: float | None = None,
    out: PathLike | None = None,
    csv: PathLike | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
    model: Model | None = None,
    looks: Sequence[int] = (),
) -> Simulation:
    """Simulate the planning rates, the protocol's scenarios, any further ones, and the null.

    With `power`, also find the smallest size that shows benefit, or non-inferiority, that often in
    the first scenario. `out` gets a report and `csv` a row for each trial. The seed is random
    unless given, and is in the result.

    With the rule external, `model(data, arms)` is called at each look of each trial, and returns
    what `Trial.set_probabilities` takes. `data` is as `Trial.analysis_data` gives it. `looks` are
    numbers of responses, in place of the looks of [monitoring].
    """
    protocol, study = load_protocol(protocol), _study(trials, seed, cores, progress)
    protocol = protocol.at_size(patients := _patients(protocol, patients))
    if model or looks:
        study = replace(study, modelling=_modelling(protocol, model, looks), cores=cores or 1)
    if power is not None and not 0 < power < 1:
        raise RefusedError(f"The power must be above 0 and below 1, not {power}.")
    if out is not None:
        check_name(out)
    named = _scenarios(protocol, conditions, scenarios)
    if protocol.analysis.margin and not protocol.decisions:
        null = named.pop(NULL)
        with suppress(ProtocolError):  # No arm may be able to do that badly.
            behind = at_the_margin(protocol, null)
            Population(protocol, behind, AT_THE_MARGIN, patients)
            named = (named or {"equal arms": null}) | {AT_THE_MARGIN: behind}
        named[NULL] = null
    populations = [Population(protocol, one, name, patients) for name, one in named.items()]
    size = None if power is None else sample_size(study, populations[0], power)
    arms = tuple(dict.fromkeys(arm for one in populations for arm in one.protocol.arms))
    with nullcontext() if csv is None else trial_rows(csv, protocol, arms) as each:
        results = tuple(study.run(population, each) for population in populations)
    if protocol.double_blind:
        needs = (kit_needs(one, trials, study.seed, study.modelling) for one in populations)
        results = tuple(replace(x, kits=kits) for x, kits in zip(results, needs, strict=True))
    simulation = Simulation(
        trial=protocol.name,
        rule=protocol.design.rule,
        arms=arms,
        control=protocol.arms[protocol.control_index],
        alpha=protocol.analysis.alpha,
        patients=patients,
        trials=trials,
        seed=study.seed,
        version=__version__,
        scenarios=results,
        sample_size=size,
        measure=protocol.primary.measure,
        directions=protocol.directions,
        test=protocol.analysis.test or "pooled",
        margin=protocol.analysis.margin,
        against=protocol.decisions.against if protocol.decisions else None,
        notes=tuple(_notes(populations, study)),
    )
    if out is not None:
        save(out, simulation, lambda: simulation_document(simulation, populations, study.modelling))
    return simulation


def _modelling(protocol: Protocol, model: Model | None, looks: Sequence[int]) -> Modelling:
    if not (callable(model) and protocol.design.external):
        raise RefusedError('A model is a function, and is for a protocol with rule = "external".')
    if looks and protocol.decisions:
        raise RefusedError("The model is called at the looks of [decisions], so give no others.")
    if not (looks or protocol.decisions or protocol.monitoring):
        raise RefusedError(
            "The protocol has no looks. Say when to call the model: looks=[50, 100]."
        )
    size = protocol.max_patients
    return Modelling(model, tuple(_whole(at, "size at a look", 1, size) / size for at in looks))


def _notes(populations: Sequence[Population], study: Study) -> Iterator[str]:
    protocols = [one.protocol for one in populations]
    if protocols[0].design.external and not study.modelling:
        yield "No model was given, so the arms are equal. The library's `simulate` takes one."
    if any(one.added or one.bars_arms for one in protocols):
        yield (
            "An arm is compared only with controls who could have had it. Its bias is that of its "
            "plain estimate, against its figure over all the trial's patients."
        )
    if (most := max(one.share_of_level for one in protocols)) > 1 and not protocols[0].decisions:
        total = most * protocols[0].analysis.alpha
        yield f"With the arms that join, the comparisons' two-sided levels add up to {total:.3g}."
    for one in populations[:1]:
        if unasked := set(one.protocol.questions or ()) - set(one.scenario.yes_rates or ()):
            yield f"Nobody answers yes to {', '.join(sorted(unasked))}: see planning.yes_rates."


def compare(
    protocols: Sequence[ProtocolSource],
    trials: int = 10_000,
    patients: int | None = None,
    seed: int | None = None,
    *,
    conditions: Settings | None = None,
    out: PathLike | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> DesignComparison:
    """Simulate several designs at the first protocol's size, level and scenarios.

    Each also runs under the null without drift, and with the planned drift. If none is planned, it
    gets a linear one each way, and the worse is kept. A design with [decisions] follows them.
    """
    loaded = [load_protocol(protocol) for protocol in protocols]
    if len(loaded) < 2:
        raise RefusedError("Give two protocols or more to compare.")
    if out is not None:
        check_name(out)
    first, study = loaded[0], replace(_study(trials, seed, cores, progress), guessing=True)
    patients, named = _patients(first, patients), _scenarios(first, conditions, ())
    del named["null"]
    planned = next(iter(named.values()), _planned(first, conditions))
    drifts = len(drifting_nulls(first, planned))
    populations = []
    for own in loaded:
        if (own.arms, own.control_index) != (first.arms, first.control_index):
            raise ProtocolError(
                f"The protocol {own.name!r} must have the first one's arms and control."
            )
        if _endpoints_of(own) != _endpoints_of(first):
            raise ProtocolError(
                f"The protocol {own.name!r} must have the first one's endpoints, and the same one "
                "must feed its rule."
            )
        if not set(first.analysis.stratify_by or ()) <= set(own.factors):
            raise ProtocolError(
                f"The protocol {own.name!r} must have the factors of the first one's "
                "analysis.stratify_by."
            )
        # Boundaries stop nothing here, but a rule may need their looks.
        looks = own.monitoring if own.design.update_at_looks else None
        protocol = own.but(analysis=first.analysis, monitoring=looks).at_size(patients)
        ours = {name: _checked(protocol, one, f"{own.name}, {name}") for name, one in named.items()}
        scenarios = [*ours.items(), (NULL, null_of(protocol, without_drift(protocol, planned)))]
        scenarios += [(DRIFTING, one) for one in drifting_nulls(protocol, planned)]
        populations.append([Population(protocol, one, name, patients) for name, one in scenarios])
    designs = tuple(
        DesignResult(name, own.design.rule, _with_worse_drift([*map(study.run, ours)], drifts))
        for name, own, ours in zip(_labels(loaded), loaded, populations, strict=True)
    )
    comparison = DesignComparison(
        first.arms,
        first.analysis.alpha,
        patients,
        trials,
        study.seed,
        __version__,
        designs,
        first.primary.measure,
        first.directions,
        first.primary.scale.sign > 0,
        first.analysis.test or "pooled",
    )
    if out is not None:
        save(out, comparison, lambda: comparison_document(comparison, populations))
    return comparison


def calibrate(
    protocol: ProtocolSource,
    alpha: float | None = None,
    trials: int = 20_000,
    seed: int | None = None,
    *,
    conditions: Settings | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Find the threshold for superiority, or a boundary's nominal level, that holds a type I error.

    It holds `alpha` in the worst null of the planning figures and the scenarios, each with any
    drift that it has and without. That is 0.05 by default, or with boundaries their own level.
    """
    protocol, study = load_protocol(protocol), _study(trials, seed, cores, progress)
    dial, named = Dial(protocol), _scenarios(protocol, conditions, ())
    if alpha is None:
        alpha = protocol.monitoring.alpha if protocol.monitoring else 0.05
    if not 0 < alpha < 0.5:
        raise RefusedError(f"The type I error must be above 0 and below 0.5, not {alpha}.")
    if alpha * trials < 20:
        raise RefusedError(f"An error of {alpha:g} needs {math.ceil(20 / alpha):,} trials or more.")
    given = {name: one for name, one in named.items() if name != NULL}
    stated = NULL in (scenario.name for scenario in protocol.scenarios)
    nulls = nulls_of(protocol, named if stated or not given else given)
    factor = find_factor(study, dial, nulls, alpha)
    found, fresh = dial.at(factor), replace(study, seed=study.seed + 1)
    confirmed = [chance_to_win(fresh, found, *pair) for pair in nulls.items()]
    worst, fewer = (
        max(confirmed, key=lambda one: one.chance),
        replace(fresh, trials=-(-trials // 4)),
    )
    return Calibration(
        trial=protocol.name,
        target=alpha,
        table=dial.table,
        values=dial.values(factor),
        lines=dial.lines(factor),
        nulls=tuple(confirmed),
        type_one_error=worst.chance,
        standard_error=worst.standard_error,
        holds=worst.chance <= alpha + 2 * worst.standard_error,
        powers=tuple(chance_to_win(fewer, found, *pair, null=False) for pair in given.items()),
        unplanned_drifts=tuple(_under_large_drifts(fewer, found, nulls, worst.scenario)),
        trials=trials,
        seed=study.seed,
        version=__version__,
    )


def _under_large_drifts(
    study: Study, protocol: Protocol, nulls: Mapping[str, Planning], worst: str
) -> Iterator[Confirmed]:
    """Unless a null has a drift of its own."""
    if any(one.of(protocol.primary.name, protocol.feeding.name).drift for one in nulls.values()):
        return
    each_way = drifting_nulls(protocol, nulls[worst])
    for way, null in zip(("for the better", "for the worse"), each_way, strict=False):
        with suppress(ProtocolError):  # At a margin, an arm may have no room to drift that way.
            yield chance_to_win(study, protocol, way, at_the_margin(protocol, null))


def _with_worse_drift(results: list[ScenarioResult], drifts: int) -> tuple[ScenarioResult, ...]:
    """Of the last so many, only the one with the larger type I error."""
    return (*results[:-drifts], max(results[-drifts:], key=lambda one: one.type_one_error or 0))


def _endpoints_of(protocol: Protocol) -> object:
    """What must agree for the same scenario to mean the same. Words and due dates need not."""
    tables = (protocol.endpoints or {}).items()
    plain = {name: one.model_dump(exclude={"label", "due_days"}) for name, one in tables}
    return plain, protocol.design.endpoint


def _labels(protocols: Sequence[Protocol]) -> list[str]:
    """Their names if those differ, else their rules, else numbered."""
    for labels in ([p.name for p in protocols], [p.design.rule for p in protocols]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{number}. {label}" for number, label in enumerate(labels, 1)]


def _whole(value: int, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise RefusedError(
            f"The {what} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)


def _patients(protocol: Protocol, patients: int | None) -> int:
    size = protocol.max_patients if patients is None else patients
    return _whole(size, "number of patients", 1, limits.PATIENTS)


def _study(trials: int, seed: int | None, cores: int | None, progress: Progress | None) -> Study:
    return Study(
        _whole(trials, "number of trials", 1, limits.SIMULATED_TRIALS),
        secrets.randbelow(10**9) if seed is None else _whole(seed, "seed", 0, 2**53),
        None if cores is None else _whole(cores, "number of cores", 1, 1024),
        progress,
    )


def _checked(protocol: Protocol, scenario: Planning, key: str) -> Planning:
    try:
        protocol.check_scenario(scenario, key)
    except ValueError as error:
        raise ProtocolError(f"The scenario is not valid:\n  {error}") from None
    return scenario


def _planned(protocol: Protocol, conditions: Settings | None) -> Planning:
    given = validate(Planning, conditions or {}, "The scenario")
    return _checked(protocol, given.under(protocol.planning), "planning")


def _scenarios(
    protocol: Protocol, conditions: Settings | None, further: Sequence[Settings]
) -> dict[str, Planning]:
    planned = _planned(protocol, conditions)
    named = {"planned": planned} if planned.given else {}
    extra = [validate(Scenario, settings, "The scenario") for settings in further]
    for scenario in (*protocol.scenarios, *extra):
        if fold(scenario.name) in map(fold, named):
            raise ProtocolError(f"Two scenarios are named {scenario.name!r}. Rename one.")
        named[scenario.name] = _checked(protocol, scenario.under(planned), f"[{scenario.name}]")
    name, first = next(iter(named.items()), ("planned", planned))
    return {**named, "null": named.get("null") or null_of(protocol, first, name)}
