"""A simulation study: scenarios in, operating characteristics and a sample size out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats
from randomizer.errors import RefusedError
from randomizer.inputs import limits
from randomizer.inputs.text import quote
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk, chunks
from randomizer.simulation.tally import ScenarioResult, Tally

NULL, DRIFTING = "null", "null with drift"

Progress = Callable[[str, int, int], None]
"""Called with what is being simulated, the trials done and the trials in all."""
EachChunk = Callable[[Population, int, Chunk, Floats], None]
"""Called with the number of trials before a chunk, the chunk and its z statistics."""


@dataclass(frozen=True)
class SampleSize:
    scenario: str
    target: float
    patients: int
    power: float
    standard_error: float
    power_with_one_fewer: float | None


@dataclass(frozen=True)
class Simulation:
    trial: str
    rule: str
    arms: tuple[str, ...]
    control: str
    alpha: float
    patients: int
    trials: int
    seed: int
    version: str
    scenarios: tuple[ScenarioResult, ...]
    sample_size: SampleSize | None = None
    measure: str = "Success"
    """What each arm's true value is, on the primary endpoint."""
    directions: tuple[str, ...] = ()


@dataclass(frozen=True)
class DesignResult:
    name: str
    rule: str
    scenarios: tuple[ScenarioResult, ...]
    """The last two are the null without drift, and with it."""


@dataclass(frozen=True)
class DesignComparison:
    arms: tuple[str, ...]
    alpha: float
    patients: int
    trials: int
    seed: int
    version: str
    designs: tuple[DesignResult, ...]
    measure: str = "Success"
    directions: tuple[str, ...] = ()
    higher_is_better: bool = True


@dataclass(frozen=True)
class Study:
    trials: int
    seed: int
    cores: int | None = None
    progress: Progress | None = None
    guessing: bool = False
    parts: int = 8
    """How many chunks to aim for. Several can be shared among cores; one is quicker on one."""

    def run(self, population: Population, each: EachChunk | None = None) -> ScenarioResult:
        tally, done = Tally(population), 0
        some = chunks(population, self.trials, self.seed, self.cores, self.guessing, self.parts)
        for chunk in some:
            z = tally.add(chunk)
            if each:
                each(population, done, chunk, z)
            done += len(chunk.total)
            if self.progress:
                self.progress(f"{population.name}, n = {population.patients:,}", done, self.trials)
        return tally.result()

    def sample_size(self, population: Population, target: float) -> SampleSize:
        """By doubling and bisection, with the same random numbers at every size."""
        protocol, name = population.protocol, population.name
        truth = population.primary
        gap = np.abs(truth.figures - truth.figures[protocol.control_index]) / (2 * truth.spread())
        # Even with equal arms, a smaller gap needs more patients than the limit.
        if gap.max() < 4 / np.sqrt(limits.PATIENTS):
            raise RefusedError(
                f"No sample size reaches that power: in the scenario {quote(name)} no arm's "
                f"{truth.centre_name} differs enough from the control's."
            )
        tried: dict[int, ScenarioResult] = {}

        def reaches(patients: int) -> bool:
            tried[patients] = self.run(Population(protocol, population.scenario, name, patients))
            return tried[patients].power >= target

        low, high = 1, 16
        while not reaches(high):
            stalled = high >= 4096 and tried[high].power <= tried[high // 4].power
            if high == limits.PATIENTS or (stalled and high * gap.max() ** 2 > 100):
                raise RefusedError(
                    f"No sample size reaches a power of {target:g}: with {high:,} patients the "
                    f"scenario {quote(name)} gives {tried[high].power:.3f}. A floor may help."
                )
            low, high = high, min(2 * high, limits.PATIENTS)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if reaches(middle) else (middle, high)
        found, fewer = tried[high], tried[low].power if low in tried else None
        return SampleSize(name, target, high, found.power, found.standard_errors["power"], fewer)
