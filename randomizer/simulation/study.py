"""A simulation study: scenarios in, operating characteristics out."""

from collections.abc import Callable
from dataclasses import dataclass

from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk, chunks
from randomizer.simulation.modelled import Modelling
from randomizer.simulation.tally import ScenarioResult, Tally

NULL, DRIFTING, AT_THE_MARGIN = "null", "null with drift", "at the margin"

Progress = Callable[[str, int, int], None]
"""Called with what is being simulated, the trials done and the trials in all."""
EachChunk = Callable[[Population, int, Chunk], None]
"""Called with the number of trials before a chunk, and the chunk."""


@dataclass(frozen=True)
class SampleSize:
    scenario: str
    target: float
    patients: int
    power: float
    standard_error: float
    power_with_one_fewer: float | None
    aim: str = "benefit"
    """Or non_inferiority, or with [decisions] superiority."""
    with_boundaries: bool = False
    events: int | None = None
    """Those to plan for at that size, if the looks go by events."""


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
    test: str = "pooled"
    margin: float | None = None
    against: str | None = None
    """With [decisions]: all, or control."""
    notes: tuple[str, ...] = ()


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
    test: str = "pooled"


@dataclass(frozen=True)
class Study:
    trials: int
    seed: int
    cores: int | None = None
    progress: Progress | None = None
    guessing: bool = False
    parts: int = 8
    """How many chunks to aim for. Several can be shared among cores; one is quicker on one."""
    modelling: Modelling | None = None

    def run(self, population: Population, each: EachChunk | None = None) -> ScenarioResult:
        tally, done = Tally(population), 0
        some = chunks(
            population,
            self.trials,
            self.seed,
            self.cores,
            self.guessing,
            self.parts,
            self.modelling,
        )
        for chunk in some:
            tally.add(chunk)
            if each:
                each(population, done, chunk)
            done += len(chunk.total)
            if self.progress:
                self.progress(f"{population.name}, n = {population.patients:,}", done, self.trials)
        return tally.result()
