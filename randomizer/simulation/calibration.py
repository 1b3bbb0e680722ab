"""Finding the threshold, or the nominal level of a boundary, that holds a type I error.

One factor tunes either. It multiplies the nominal level, or 1 less the threshold at each look.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from randomizer.errors import RefusedError
from randomizer.protocol import Protocol
from randomizer.protocol.decisions import ByLook, Decisions
from randomizer.protocol.planning import Planning
from randomizer.scenarios.nulls import without_futility_or_harm
from randomizer.scenarios.population import Population
from randomizer.simulation.stopping import Stopping
from randomizer.simulation.study import Study

_MOST_TRIES = 14
_FINEST = 1e-5
"""The least tail of a threshold. Posterior probabilities are no more accurate than this."""


@dataclass(frozen=True)
class Confirmed:
    """In one scenario, on random numbers that the search did not use."""

    scenario: str
    chance: float
    standard_error: float
    expected_patients: float


@dataclass(frozen=True)
class Calibration:
    trial: str
    target: float
    table: str
    """decisions or monitoring."""
    values: dict[str, ByLook]
    """The keys to change in it."""
    lines: str
    """The same as TOML."""
    nulls: tuple[Confirmed, ...]
    type_one_error: float
    """The worst of those, with its `standard_error`."""
    standard_error: float
    holds: bool
    """Whether that is no more than two standard errors above the target."""
    powers: tuple[Confirmed, ...]
    """In the scenarios as they are given."""
    unplanned_drifts: tuple[Confirmed, ...]
    """If no null has a drift: what a large one would do. The search takes no account of these."""
    trials: int
    seed: int
    version: str


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _each(thresholds: ByLook, change: Callable[[float], float]) -> ByLook:
    return tuple(map(change, thresholds)) if isinstance(thresholds, tuple) else change(thresholds)


class Dial:
    """A protocol's keys at each factor."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol, self.table = protocol, "decisions" if protocol.decisions else "monitoring"
        if protocol.monitoring:
            self.least, self.most = (x / protocol.monitoring.alpha for x in (1e-6, 0.25))
            return
        decisions = protocol.decisions
        looks = [decisions.thresholds(n) for n in range(len(decisions.at))] if decisions else []
        if not (decisions and (tails := [1 - x.superiority for x in looks if x.superiority < 1])):
            raise RefusedError(
                "There is nothing to calibrate. Give the protocol decisions.superiority, as a "
                "first guess, or a [monitoring] table."
            )
        mirrored = all(abs(x.superiority + x.inferiority - 1) < 1e-9 for x in looks)
        self._mirrored = mirrored and decisions.against == "all"
        room = 1 / len(protocol.arms) if self._mirrored else 0.5
        self.least, self.most = _FINEST / min(tails), 0.99 * room / max(tails)

    def values(self, factor: float) -> dict[str, ByLook]:
        if monitoring := self.protocol.monitoring:
            return {"alpha": _rounded(factor * monitoring.alpha)}
        given = cast(ByLook, cast(Decisions, self.protocol.decisions).superiority)
        tails = _each(given, lambda threshold: _rounded(factor * (1 - threshold)))
        found = {"superiority": _each(tails, lambda tail: round(1 - tail, 10))}
        return found | {"inferiority": tails} if self._mirrored else found

    def at(self, factor: float) -> Protocol:
        table = getattr(self.protocol, self.table)
        return self.protocol.but(**{self.table: table.but(**self.values(factor))})

    def lines(self, factor: float) -> str:
        def text(value: ByLook) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(map(text, value))}]"
            return f"{value:.10f}".rstrip("0").removesuffix(".")

        keys = (f"{key} = {text(value)}" for key, value in self.values(factor).items())
        return "\n".join([f"[{self.table}]", *keys])


def chance_to_win(
    study: Study, protocol: Protocol, name: str, scenario: Planning, *, null: bool = True
) -> Confirmed:
    protocol = without_futility_or_harm(protocol) if null else protocol
    result = study.run(Population(protocol, scenario, name, protocol.max_patients))
    if found := result.decisions:
        chance = found.superiority - (0 if null else found.wrong_winner)
        error = math.sqrt(max(chance * (1 - chance), 0) / study.trials)
        return Confirmed(name, chance, error, found.expected_patients)
    stopping = cast(Stopping, result.stopping)
    error = stopping.standard_errors["probability"]
    return Confirmed(name, stopping.probability, error, stopping.expected_size)


def find_factor(study: Study, dial: Dial, nulls: Mapping[str, Planning], target: float) -> float:
    """The largest that holds the target in every null. Each try has the same random numbers."""
    factor, most = min(max(1, dial.least), dial.most), dial.most

    def error(name: str, factor: float) -> float:
        ours = study
        if progress := study.progress:
            tried = dial.lines(factor).splitlines()[1][:40]
            ours = replace(
                study, progress=lambda _, done, of: progress(f"{name}: {tried}", done, of)
            )
        return chance_to_win(ours, dial.at(factor), name, nulls[name]).chance

    for name in nulls:
        factor = most = _search(
            partial(error, name), target, factor, dial.least, most, study.trials
        )
    return factor


def _search(
    error: Callable[[float], float],
    target: float,
    factor: float,
    least: float,
    most: float,
    trials: int,
) -> float:
    """The error is about in proportion to the factor, but rises in steps when outcomes are few."""
    near = 0.3 * math.sqrt(target * (1 - target) / trials)
    holding = failing = None
    for attempt in range(_MOST_TRIES):
        found = max(error(factor), 0.5 / trials)
        if found <= target:
            holding = (factor, found)
            if target - found <= near or factor >= most:
                break
        else:
            failing = (factor, found)
            if factor <= least:
                break
        if holding and failing:
            (low, below), (high, above) = holding, failing
            if high < 1.01 * low:
                break
            part = math.log((target - near / 2) / below) / math.log(above / below)
            factor = low * (high / low) ** (0.5 if attempt % 3 == 2 else min(max(part, 0.1), 0.9))
        else:
            step = ((target - near / 2) / found) ** (1 + attempt / 2)
            factor = min(max(factor * step, least), most)
    if holding is None:
        raise RefusedError(
            f"Nothing holds a type I error of {target:g}: the strictest value tried gives "
            f"{found:.3f}. Inferiority can leave one arm as the winner, so lower that; or adapt "
            "less, or plan for less drift."
        )
    return holding[0]
