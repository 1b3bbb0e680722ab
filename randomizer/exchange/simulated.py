"""Each simulated trial as a row of CSV."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from randomizer.exchange.spreadsheet import csv_file
from randomizer.files import PathLike
from randomizer.inference.contrasts import deviates
from randomizer.inference.decisions import KINDS, NOTHING
from randomizer.protocol import Protocol
from randomizer.scenarios.population import Population
from randomizer.simulation.chunks import Chunk
from randomizer.simulation.study import EachChunk

_MOMENTS = {"rate": ("successes",), "mean": ("mean",), "hazard": ("events", "days")}


@contextmanager
def trial_rows(path: PathLike, protocol: Protocol, arms: Sequence[str]) -> Iterator[EachChunk]:
    """On the primary endpoint. An arm that a scenario does not have is blank in it."""
    scale = protocol.primary.scale
    overall = {"rate": "failures", "mean": "mean", "hazard": "events"}[scale.name]
    kinds = ("patients", "responses", *_MOMENTS[scale.name], *([] if protocol.decisions else ["z"]))
    ending = ["ending", "winner", "look"] if protocol.decisions else []
    with csv_file(path) as write:
        write(
            [
                [
                    "scenario",
                    "trial",
                    overall,
                    *(f"{k}_{a}" for k in kinds for a in arms),
                    *ending,
                ]
            ]
        )

        def each(population: Population, before: int, chunk: Chunk) -> None:
            responses, total = scale.count_and_total(chunk.moments)
            first, own = chunk.patients - chunk.total, [total]
            if scale.name == "mean":
                first, own = chunk.total / chunk.patients, [scale.figure(chunk.moments)[0]]
                own[0][responses == 0] = np.nan
            elif scale.censors:
                first, own = chunk.moments[1].sum(axis=0), [*chunk.moments[1:]]
            by_arm, theirs = [chunk.assigned, responses, *own], population.protocol.arms
            if not chunk.ends:
                by_arm.append(deviates(chunk.contrasts[protocol.primary.name]).round(6))
            blank = np.full(len(first), np.nan)
            columns = (x[theirs.index(a)] if a in theirs else blank for x in by_arm for a in arms)
            counts = np.vstack([first, *columns]).T.tolist()
            rows = enumerate(zip(counts, _endings(theirs, chunk), strict=True), before + 1)
            write([population.name, number, *map(_cell, row), *zs] for number, (row, zs) in rows)

        yield each


def _endings(arms: Sequence[str], chunk: Chunk) -> list[list[Any]]:
    """With [decisions], how each trial ended."""
    if not (ends := chunk.ends):
        return [[]] * len(chunk.total)
    trials = zip(ends.ending.tolist(), ends.winner.tolist(), ends.look.tolist(), strict=True)
    return [
        ["undecided", None, None]
        if ending == NOTHING
        else [KINDS[ending], None if winner == NOTHING else arms[winner], look + 1]
        for ending, winner, look in trials
    ]


def _cell(number: float) -> float | None:
    if math.isnan(number):
        return None
    return int(number) if number.is_integer() else number
