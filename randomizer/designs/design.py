"""A rule with its safeguards: the one object that every part of the system runs."""

from collections.abc import Mapping

import numpy as np

from randomizer.designs import urns
from randomizer.designs.rule import Rule
from randomizer.designs.safeguards import with_burn_in, with_floor
from randomizer.designs.state import Arms, Bools, Floats, Ints, State, one_hot
from randomizer.protocol import Protocol

RULES: Mapping[str, type[Rule]] = {
    "play-the-winner": urns.Wei,
    "wei": urns.Wei,
    "bai-hu-shen": urns.BaiHuShen,
    "graded": urns.Graded,
    "custom": urns.Custom,
}


class Design:
    """The steps of one stratum. It holds no state itself, so threads and trials can share it."""

    def __init__(self, protocol: Protocol) -> None:
        settings = protocol.design
        self.protocol = protocol
        self.rule = RULES[settings.rule](protocol)
        self.arms = len(protocol.arms)
        self.outcomes = len(protocol.outcomes)
        self.all_arms: Arms = (True,) * self.arms
        self.floor = settings.min_probability
        self.burn_in_per_arm = -(-settings.burn_in // self.arms)
        covariate = settings.covariate
        self.covariate = list(protocol.factors).index(covariate) if covariate else None
        self.covariate_levels = len(protocol.factors[covariate]) if covariate else 1
        self.results = self.outcomes * self.covariate_levels
        success = [outcome in protocol.success_outcomes for outcome in protocol.outcomes]
        self.is_success = np.array(success * self.covariate_levels)

    def start(self, batch: int = 1, open_arms: Arms | None = None) -> State:
        arrays = {
            "assigned": np.zeros(self.arms),
            "results": np.zeros((self.results, self.arms)),
            **self.rule.start(),
        }
        batched = {name: a[..., None].repeat(batch, axis=-1) for name, a in arrays.items()}
        return State(batched, open_arms or self.all_arms)

    def levels(self, factors: Mapping[str, str]) -> Ints:
        """One patient's factors as an (F, 1) column of level numbers."""
        numbers = [levels.index(factors[name]) for name, levels in self.protocol.factors.items()]
        return np.array(numbers, dtype=np.intp)[:, None]

    def result(self, outcome: Ints, levels: Ints) -> Ints:
        """The result's number for (B,) outcome numbers and (F, B) levels."""
        if self.covariate is None:
            return outcome
        result: Ints = levels[self.covariate] * self.outcomes + outcome
        return result

    def probabilities(self, state: State, levels: Ints) -> Floats:
        """The (K, B) probabilities for the next patient, safeguards included."""
        probabilities = self.guarded(self.rule.probabilities(state, state.open, levels), state.open)
        if self.burn_in_per_arm:
            probabilities = with_burn_in(probabilities, state, self.burn_in_per_arm)
        return probabilities

    def guarded(self, probabilities: Floats, open_arms: Arms) -> Floats:
        """The rule's probabilities after the safeguards that last for the whole trial."""
        return with_floor(probabilities, self.floor, open_arms) if self.floor else probabilities

    def assign(self, state: State, arm: Ints, chance: Floats | None, levels: Ints) -> None:
        """A patient goes to `arm`, (B,). `chance` is uniform, for a rule that needs it."""
        self.rule.assign(state, state.open, arm, chance, levels)
        state.assigned[...] += one_hot(arm, self.arms)

    def observe(
        self, state: State, arm: Ints, result: Ints, seen: Bools | None = None
    ) -> Floats | None:
        """A response is observed, in the trials marked `seen` or in all.

        Returns the balls it added, which `take_back` needs.
        """
        added, cell = self.rule.additions(state, arm, result), self._cell(arm, result)
        if added is not None:
            state.balls[...] += added if seen is None else added * seen
        state.results[...] += cell if seen is None else cell & seen
        return added

    def _cell(self, arm: Ints, result: Ints) -> Bools:
        return one_hot(result, self.results)[:, None] & one_hot(arm, self.arms)

    def take_back(self, state: State, arm: Ints, result: Ints, added: Floats | None) -> None:
        """Undo exactly what `observe` did for this response."""
        if added is not None:
            state.balls[...] -= added
        state.results[...] -= self._cell(arm, result)

    def drop(self, state: State, arm: int) -> None:
        state.open = tuple(is_open and k != arm for k, is_open in enumerate(state.open))

    def estimates(self, results: Floats) -> Floats:
        """p̂ = (count + ½) / (responses + M/2), (C, K, B), with the ½ split over the levels."""
        smoothed = results + 0.5 / self.covariate_levels
        rates: Floats = smoothed / (results.sum(axis=0) + self.outcomes / 2)
        return rates

    def successes(self, results: Floats) -> Floats:
        """The (K, ...) total of (C, K, ...) counts or rates over the results that are successes."""
        total: Floats = results[self.is_success].sum(axis=0)
        return total

    def generating_matrix(self, state: State) -> Floats | None:
        """The estimated H_i of section 5.3, (K, K, B), scaled so that its mean row sum is 1."""
        table = self.rule.addition_table(state)
        if table is None:
            return None
        matrix = urns.expected_additions(table, self.estimates(state.results))
        scale = matrix.sum(axis=(0, 1)) / self.arms
        scaled: Floats = matrix / (scale + (scale == 0))
        return scaled


def choose(probabilities: Floats, uniform: Floats) -> Ints:
    """The (B,) index whose stretch of [0, 1) holds `uniform`, with the stretches in order."""
    edge = probabilities[0]
    index: Ints = (uniform >= edge).view(np.int8)
    if len(probabilities) > 127:
        index = index.astype(np.int16)
    for row in probabilities[1:-1]:
        edge = edge + row
        index += (uniform >= edge).view(np.int8)
    return index
