"""A calibration's result, for the terminal."""

from collections.abc import Iterator

from randomizer.reports.document import Block, Table, Text
from randomizer.reports.formats import count, number, percent
from randomizer.simulation.calibration import Calibration, Confirmed


def _figure(found: Confirmed) -> str:
    return f"{percent(found.chance, 2)} ({number(100 * found.standard_error, 2)})"


def calibration_blocks(found: Calibration) -> Iterator[Block]:
    what = "any arm wins" if found.table == "decisions" else "any arm crosses the boundary"
    yield Text(
        f"{found.trial}: calibrated to a type I error of {percent(found.target, 2)}, the chance "
        f"that {what} in the worst null. Each try had {count(found.trials, 'trial')}, seed "
        f"{found.seed}. The figures below are from fresh random numbers, with their Monte Carlo "
        "standard errors. Those for power and for an unplanned drift have a quarter of the trials."
    )
    for header, results in (("Type I error", found.nulls), ("Power", found.powers)):
        if results:
            rows = [(x.scenario, _figure(x), number(x.expected_patients, 1)) for x in results]
            yield Table("", ("Scenario", header, "Patients"), rows)
    if not found.holds:
        line = "The error is over two standard errors above the target. Run it with more --trials."
        yield Text(line, "warning")
    elif found.type_one_error < found.target - 4 * found.standard_error:
        yield Text("The error is below the target: no value that can be given brings it nearer.")
    if found.unplanned_drifts:
        errors = ", and ".join(f"{_figure(x)} {x.scenario}" for x in found.unplanned_drifts)
        worst = max(found.unplanned_drifts, key=lambda one: one.chance)
        yield Text(
            f"No scenario has a drift. With a large one the error would be {errors}. To hold it "
            "under drift, give --drift or a scenario that has one.",
            "warning" if worst.chance > found.target + 3 * worst.standard_error else "body",
        )
