"""A rule with its safeguards: the one object that every part of the system runs."""

from collections.abc import Mapping

import numpy as np

from randomizer.designs import baselines, targeting, urns
from randomizer.designs.drop_the_loser import DropTheLoser
from randomizer.designs.rule import Rule
from randomizer.designs.safeguards import with_burn_in, with_floor
from randomizer.designs.state import Arms, Bools, Floats, Ints, State, one_hot, shares
from randomizer.designs.thompson import Thompson
from randomizer.protocol import Protocol

RULES: Mapping[str, type[Rule]] = {
    "play-the-winner": urns.Wei,
    "wei": urns.Wei,
    "bai-hu-shen": urns.BaiHuShen,
    "graded": urns.Graded,
    "custom": urns.Custom,
    "drop-the-loser": DropTheLoser,
    "doubly-adaptive-coin": targeting.DoublyAdaptiveCoin,
    "erade": targeting.Erade,
    "thompson": Thompson,
    "complete": baselines.Complete,
    "permuted-blocks": baselines.PermutedBlocks,
    "minimization": baselines.Minimization,
}
_NO_LEVELS = np.zeros((0, 1), dtype=np.intp)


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
        self.control, self.control_share = protocol.control_index, settings.control_share
        self.update_every = settings.update_every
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
            **({"held": np.zeros(self.arms)} if self.update_every > 1 else {}),
        }
        batched = {name: a[..., None].repeat(batch, axis=-1) for name, a in arrays.items()}
        return State(batched, open_arms or self.all_arms)

    def levels(self, factors: Mapping[str, str]) -> Ints:
        """One patient's factors as an (F, 1) column of level numbers."""
        if not factors:
            return _NO_LEVELS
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
        probabilities = self.guarded(self._of_rule(state, levels), state.open)
        if self.burn_in_per_arm:
            probabilities = with_burn_in(probabilities, state, self.burn_in_per_arm)
        return probabilities

    def adapting(self, open_arms: Arms) -> Arms:
        """The arms among which the rule chooses: all but a control with a fixed share."""
        if self.control_share is None:
            return open_arms
        return tuple(is_open and k != self.control for k, is_open in enumerate(open_arms))

    def _of_rule(self, state: State, levels: Ints) -> Floats:
        """Fresh at the end of the burn-in and every `update_every` patients; else as last time."""
        arms = self.adapting(state.open)
        if "held" not in state.arrays:
            return self.rule.probabilities(state, arms, levels)
        probabilities = shares(state.arrays["held"], arms)
        since = state.assigned.sum(axis=0) - self.burn_in_per_arm * self.arms
        if len(due := np.flatnonzero(since % self.update_every == 0)):
            theirs = levels if levels.shape[1] == 1 else levels[:, due]
            probabilities[:, due] = self.rule.probabilities(state.take(due), arms, theirs)
        return probabilities

    def guarded(self, probabilities: Floats, open_arms: Arms) -> Floats:
        """The rule's probabilities after the safeguards that last for the whole trial."""
        fixed = (self.control_share or 0.0) * open_arms[self.control]
        arms = self.adapting(open_arms)
        if self.floor:
            probabilities = with_floor(probabilities, self.floor / (1 - fixed), arms)
        if fixed:
            probabilities = probabilities * (1 - fixed)
            probabilities[self.control] = fixed
        return probabilities

    def assign(self, state: State, arm: Ints, chance: Floats | None, levels: Ints) -> None:
        """A patient goes to `arm`, (B,). `chance` is uniform, for a rule that needs it."""
        if "held" in state.arrays:
            state.arrays["held"][...] = self._of_rule(state, levels)
        self.rule.assign(state, self.adapting(state.open), arm, chance, levels)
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
