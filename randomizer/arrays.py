"""The kinds of array that the arithmetic is written in."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


@cache
def _column(size: int, dtype: np.dtype[Any]) -> Ints:
    return np.arange(size, dtype=dtype)[:, None]


def one_hot(index: Ints, size: int) -> Bools:
    """(B,) indices as a (size, B) mask."""
    mask: Bools = index == _column(size, index.dtype)
    return mask


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 0 where `bottom` is 0."""
    empty = bottom == 0
    quotient: Floats = top * ~empty / (bottom + empty)
    return quotient


def total_of(rows: Floats) -> Floats:
    """Over the first axis. For a large batch, adding row to row saves the copy that `sum` makes."""
    if rows.shape[-1] < 1000 or len(rows) < 2:
        return np.asarray(rows.sum(axis=0))
    total: Floats = rows[0] + rows[1]
    for row in rows[2:]:
        total += row
    return total
