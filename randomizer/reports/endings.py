"""How simulated trials that follow their decisions end."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

from randomizer.reports.document import Block, Figure, Table, table_of
from randomizer.reports.formats import ABSENT, estimate, measured, number, share_estimate
from randomizer.simulation.endings import ENDINGS, Endings
from randomizer.simulation.study import Simulation
from randomizer.simulation.tally import ScenarioResult

_FIGURES = {
    "superiority": "Ends for superiority",
    "wrong_winner": "The winner is wrong",
    "equivalence": "Ends for equivalence",
    "futility": "Ends for futility",
    "undecided": "Ends with no decision",
    "expected_patients": "Patients",
    "failures": "Patients who fail",
}
WRONG = {
    "all": "A winner is wrong unless it is truly better than every other arm.",
    "control": "A winner is wrong unless it is truly better than the control.",
}


def _cell(endings: Endings, key: str, place: int | None = None) -> str:
    value, error = getattr(endings, key), endings.standard_errors[key]
    if place is not None:
        value, error = value[place], error[place]
    if value is None:
        return ABSENT
    in_patients = key in ("expected_patients", "failures", "patients_by_arm")
    return estimate(value, error) if in_patients else share_estimate(value, error)


def ending_rows(results: Sequence[Endings]) -> list[tuple[str, ...]]:
    """A column for each."""
    keys = [key for key in _FIGURES if getattr(results[0], key) is not None]
    rows = [(_FIGURES[key], *(_cell(one, key) for one in results)) for key in keys]
    return [*rows, ("SD of the number of patients", *(number(x.patients_sd, 1) for x in results))]


def arm_rows(results: Sequence[Endings], arms: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for label, key in (("{} wins", "winner"), ("Patients on {}", "patients_by_arm")):
        for k, arm in enumerate(arms):
            yield (label.format(arm), *(_cell(one, key, k) for one in results))


def ending_tables(
    result: ScenarioResult,
    endings: Endings,
    simulation: Simulation,
    biases: Sequence[str],
    caption: str,
) -> Iterator[Table]:
    arms, values = range(len(simulation.arms)), result.true_values
    columns = {
        "Arm": list(simulation.arms),
        simulation.measure: [measured(value, simulation.measure, values) for value in values],
        "Wins": [_cell(endings, "winner", k) for k in arms],
        "Goes out": [_cell(endings, "dropped", k) for k in arms],
        "Patients": [_cell(endings, "patients_by_arm", k) for k in arms],
        "Bias of estimate": list(biases),
    }
    yield table_of(caption, columns)
    columns = {"Look at": [f"{at:,}" for at in endings.at]}
    for name in _seen(endings):
        looks = range(len(endings.at))
        columns[f"Ends for {name}"] = [_cell(endings, f"{name}_by_look", look) for look in looks]
    if len(columns) > 1:
        yield table_of("", columns)


def _seen(endings: Endings) -> list[str]:
    return [name for name in ENDINGS if getattr(endings, name)]


def ending_plots(endings: Endings, arms: Sequence[str]) -> Iterator[Block]:
    from randomizer.reports.plots import dots

    yield path_plot({"": endings}, "The share of trials that have ended by each look.")
    errors, size = endings.standard_errors, endings.expected_patients
    content = {
        title: [
            (x / unit, 1.96 * e / unit)
            for x, e in zip(getattr(endings, key), errors[key], strict=True)
        ]
        for title, key, unit in (
            ("Wins", "winner", 1),
            ("Goes out", "dropped", 1),
            ("Share of all patients", "patients_by_arm", size),
        )
    }
    yield Figure("By arm. Bars are 95% Monte Carlo intervals.", dots(arms, content))


def path_plot(results: Mapping[str, Endings], caption: str) -> Figure:
    from randomizer.reports.plots import Panel, Series, panels

    def series(endings: Endings) -> Iterator[Series]:
        for name, style in zip(ENDINGS, ("main", "dashed", "dotted"), strict=True):
            if getattr(endings, name):
                so_far = accumulate(getattr(endings, f"{name}_by_look"), initial=0.0)
                yield Series(f"For {name}", style, [0, *endings.at], list(so_far))

    content = [Panel(title, list(series(endings))) for title, endings in results.items()]
    return Figure(caption, panels(content, "Responses, or events, at the look", "Trials"))
