"""A running mean over trials, with its Monte Carlo standard error."""

from typing import Any

import numpy as np


class Mean:
    def __init__(self) -> None:
        self._sums: Any = 0.0

    def add(self, values: Any, counted: np.ndarray | bool = True) -> None:
        """Trials are on the last axis."""
        weight = np.broadcast_to(counted, values.shape).astype(float)
        self._sums += np.array([weight, weight * values, weight * values * values]).sum(axis=-1)

    def result(self) -> tuple[Any, Any]:
        """The mean and its standard error; None where no trial counted."""
        trials, total, squares = self._sums
        mean = total / np.maximum(trials, 1)
        spread = np.maximum(squares - total * mean, 0) / np.maximum(trials - 1, 1)
        both = (mean, np.sqrt(spread / np.maximum(trials, 1)))
        means, errors = (np.where(trials > 0, x, np.array(None)).tolist() for x in both)
        return means, errors
