"""Simulated patients' factors, and the arms that those and their answers leave them."""

import numpy as np

from randomizer.arrays import Bools, Ints
from randomizer.scenarios.population import Population

_MOST_TRIES = 2_000


class Screening:
    def __init__(self, population: Population, rng: np.random.Generator) -> None:
        protocol, self._population, self._rng = population.protocol, population, rng
        self._edges = [np.cumsum(population.weights(name, {}))[:-1] for name in protocol.factors]

        def spared(factors: dict[str, str], answers: dict[str, bool]) -> Bools:
            return ~np.isin(protocol.arms, [*protocol.barred_for(factors, answers)])

        self._by_level = [
            np.array([spared({name: level}, {}) for level in levels]).T
            for name, levels in (protocol.factors.items() if protocol.barred else ())
        ]
        rates = (population.scenario.yes_rates or {}).items()
        self._by_answer = [(rate, spared({}, {name: True})[:, None]) for name, rate in rates]

    def levels(self, size: int) -> Ints:
        """(F, size)."""
        drawn = [edges.searchsorted(self._rng.random(size), "right") for edges in self._edges]
        return np.array(drawn, dtype=np.intp).reshape(-1, size)

    def eligible(self, open_arms: Bools, size: int) -> tuple[Ints, Bools]:
        """Levels and (K, size) allowed arms. As in a live trial, a patient with fewer than two of
        the open arms is turned away, and the next one comes."""
        levels = np.zeros((len(self._edges), size), np.intp)
        allowed, waiting = np.ones((len(open_arms), size), dtype=bool), np.arange(size)
        for _ in range(_MOST_TRIES):
            levels[:, waiting] = self.levels(len(waiting))
            allowed[:, waiting] = self._allowed(levels[:, waiting], len(open_arms))
            if not len(waiting := np.flatnonzero((allowed & open_arms).sum(axis=0) < 2)):
                return levels, allowed
        raise self._population.feeding.refusal("hardly any patient may have two of the open arms")

    def _allowed(self, levels: Ints, arms: int) -> Bools:
        allowed = np.ones((arms, levels.shape[1]), dtype=bool)
        for spared, row in zip(self._by_level, levels, strict=False):
            allowed &= spared[:, row]
        for rate, spared in self._by_answer:
            allowed &= spared | (self._rng.random(levels.shape[1]) >= rate)
        return allowed
