"""Each simulated trial as a row of CSV."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from randomizer.arrays import Floats
from randomizer.exchange.spreadsheet import csv_file
from randomizer.files import PathLike
from randomizer.protocol import Protocol
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk
from randomizer.simulation.study import EachChunk

_MOMENTS = {"rate": ("successes",), "mean": ("mean",), "hazard": ("events", "days")}


@contextmanager
def trial_rows(path: PathLike, protocol: Protocol) -> Iterator[EachChunk]:
    """On the primary endpoint."""
    scale = protocol.primary.scale
    overall = {"rate": "failures", "mean": "mean", "hazard": "events"}[scale.name]
    kinds = ("patients", "responses", *_MOMENTS[scale.name], "z")
    with csv_file(path) as write:
        write([["scenario", "trial", overall, *(f"{k}_{a}" for k in kinds for a in protocol.arms)]])

        def each(population: Population, before: int, chunk: Chunk, z: Floats) -> None:
            responses, total = scale.count_and_total(chunk.moments)
            first, own = population.patients - chunk.total, [total]
            if scale.name == "mean":
                first, own = chunk.total / population.patients, [scale.figure(chunk.moments)[0]]
                own[0][responses == 0] = np.nan
            elif scale.censors:
                first, own = chunk.moments[1].sum(axis=0), [*chunk.moments[1:]]
            counts = np.vstack([first, chunk.assigned, responses, *own]).T.tolist()
            rows = enumerate(zip(counts, z.round(6).T.tolist(), strict=True), before + 1)
            write([population.name, number, *map(_cell, row), *zs] for number, (row, zs) in rows)

        yield each


def _cell(number: float) -> float | None:
    if math.isnan(number):
        return None
    return int(number) if number.is_integer() else number
