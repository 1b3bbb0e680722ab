"""Each simulated trial as a row of CSV."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from randomizer.designs import Floats
from randomizer.exchange.spreadsheet import csv_file
from randomizer.files import PathLike
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk
from randomizer.simulation.study import EachChunk


@contextmanager
def trial_rows(path: PathLike, arms: Sequence[str]) -> Iterator[EachChunk]:
    with csv_file(path) as write:
        kinds = ("patients", "responses", "successes", "z")
        write([["scenario", "trial", "failures", *(f"{k}_{arm}" for k in kinds for arm in arms)]])

        def each(population: Population, before: int, chunk: Chunk, z: Floats) -> None:
            by_arm = (chunk.assigned, chunk.responses.sum(axis=1), chunk.successes.sum(axis=1))
            counts = np.vstack([chunk.failures, *by_arm]).astype(int).T.tolist()
            rows = enumerate(zip(counts, z.round(6).T.tolist(), strict=True), before + 1)
            write([population.name, number, *row, *zs] for number, (row, zs) in rows)

        yield each
