"""A row for each patient, as a trial's own model takes it. Simulated trials give the same."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints import MISSING, PENDING, Category, Endpoint
from randomizer.protocol import Protocol

Columns = dict[str, list[Any]]
"""None stands for a blank."""


class Values(NamedTuple):
    """Of one endpoint. Arrays are (n,)."""

    numbers: Floats
    events: Bools
    known: Bools
    pending: Bools
    outcomes: Sequence[str | None]
    """For a category."""


def tidy(
    protocol: Protocol,
    first: Columns,
    arms: Ints,
    levels: Ints,
    values: Mapping[str, Values],
    allowed: Bools,
    probabilities: Floats,
) -> Columns:
    """After the `first` columns. The last two arrays are (K, n), with NaN for no draw."""
    columns = first | {"arm": [protocol.arms[arm] for arm in arms.tolist()]}

    def add(name: str, cells: list[Any]) -> None:
        while name in columns:
            name += "_"
        columns[name] = cells

    for (factor, known), row in zip(protocol.factors.items(), levels.tolist(), strict=True):
        add(factor, [known[level] for level in row])
    for name, theirs in values.items():
        for suffix, cells in _of_endpoint(protocol.by_name[name], theirs):
            add(name + suffix, cells)
    for arm, row in zip(protocol.arms, allowed.astype(int).tolist(), strict=False):
        add(f"allowed_{arm}", row)
    for arm, chances in zip(protocol.arms, probabilities, strict=False):
        add(f"probability_{arm}", _where(~np.isnan(chances), chances.tolist()))
    return columns


def _of_endpoint(endpoint: Endpoint, values: Values) -> Iterator[tuple[str, list[Any]]]:
    numbers = [int(x) if x.is_integer() else x for x in values.numbers.tolist()]
    if isinstance(endpoint, Category):
        yield "", _where(values.known, values.outcomes)
        yield "_value", _where(values.known, numbers)
    else:
        yield "", _where(values.known, numbers)
    if endpoint.scale.censors:
        yield "_censored", _where(values.known, (~values.events).astype(int).tolist())
    unknown = np.where(values.pending, PENDING, MISSING)
    yield "_status", np.where(values.known, "known", unknown).tolist()


def _where(known: Bools, cells: Sequence[Any]) -> list[Any]:
    return [cell if has else None for cell, has in zip(cells, known.tolist(), strict=True)]
