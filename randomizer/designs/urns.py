"""The generalized Friedman urns of Bai and Hu (2005): draw a ball, add balls on the response."""

from abc import abstractmethod

import numpy as np

from randomizer.designs.rule import Rule
from randomizer.designs.state import Arms, Bools, Floats, Ints, State, arm_mask, one_hot, shares
from randomizer.protocol import Protocol


class Urn(Rule):
    """Arm k is drawn with probability Y_k / ΣY."""

    can_empty = False

    def start(self) -> dict[str, Floats]:
        return {"balls": np.array(self.protocol.design.initial_balls or [1.0] * self.arms)}

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        return shares(np.maximum(state.balls, 0) if self.can_empty else state.balls, arms)

    def composition(self, state: State) -> Floats:
        """Each open arm's share of the balls, (K, B)."""
        return shares(np.maximum(state.balls, 0), state.open)

    @abstractmethod
    def addition_table(self, state: State) -> Floats: ...

    def limit_matrix(self, rates: Floats, open_arms: Arms) -> Floats:
        """H, unscaled, (K, K, B): the balls that a response adds on average, in the long run."""
        return expected_additions(self.addition_table(settled(rates, open_arms)), rates)

    def target(self, rates: Floats, arms: Arms) -> Floats:
        """v, the left Perron vector of H (Assumption 2.3). `arms` are all the open ones."""
        live = np.flatnonzero(arms)
        matrices = self.limit_matrix(rates, arms)[np.ix_(live, live)].transpose(2, 1, 0)
        sums = matrices.sum(axis=1)
        root = sums[:, 0]
        if np.abs(sums - root[:, None]).max() > 1e-12:
            root = np.linalg.eigvals(matrices).real.max(axis=1)
        # Inverse iteration. Just above the root the inverse has no negative entry, and it exists
        # for a reducible H too.
        shifted = (root * (1 + 1e-10) + 1e-14)[:, None, None] * np.eye(len(live)) - matrices
        vector = np.ones((len(root), len(live), 1))
        for _ in range(2):
            vector = np.abs(np.linalg.solve(shifted, vector))
            vector /= vector.sum(axis=1, keepdims=True)
        limit = np.zeros((self.arms, len(root)))
        limit[live] = vector[:, :, 0].T
        return limit


LONG_RUN = 1e18
"""A number of patients at which starting values and the +1 in an estimate are lost in rounding."""


def settled(rates: Floats, open_arms: Arms) -> State:
    """A state with so many responses that every estimate equals its (C, K, B) rate."""
    results = rates * LONG_RUN
    return State({"assigned": results.sum(axis=0), "results": results}, open_arms)


def expected_additions(table: Floats, rates: Floats) -> Floats:
    """E D, (K, K, B), from a (C, K, K, B) addition table and (C, K, B) rates."""
    matrix: Floats = (table * rates[:, :, None, :]).sum(axis=0)
    return matrix


class TableUrn(Urn):
    """An urn whose additions depend only on the arm and the result."""

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol)
        self._tables: dict[Arms, Floats] = {}

    @abstractmethod
    def build_table(self, open_arms: Arms) -> Floats:
        """(C, K, K): for each result, row q is what a response on arm q adds."""

    def addition_table(self, state: State) -> Floats:
        if state.open not in self._tables:
            self._tables[state.open] = self.build_table(state.open)[..., None]
        return self._tables[state.open]

    def additions(self, state: State, arm: Ints, result: Ints) -> Floats:
        rows = self.addition_table(state).reshape(-1, self.arms)
        return rows.T.take(result.astype(np.intp) * self.arms + arm, axis=1)


class Graded(TableUrn):
    """Section 5.1: a score d adds d balls of the arm and shares 1 − d among the other open arms."""

    def scores(self) -> Floats:
        """(C, K)."""
        design, outcomes = self.protocol.design, self.protocol.outcomes
        levels = self.protocol.factors[design.covariate] if design.covariate else ("",)
        entries = [(design.scores or {})[outcome] for outcome in outcomes]
        by_arm = [e[level] if isinstance(e, dict) else e for level in levels for e in entries]
        return np.array([np.broadcast_to(scores, self.arms) for scores in by_arm], dtype=float)

    def build_table(self, open_arms: Arms) -> Floats:
        scores, own = self.scores()[:, :, None], np.eye(self.arms)
        others = (1 - own) * arm_mask(open_arms).T
        table: Floats = scores * own + (1 - scores) * others / others.sum(axis=1, keepdims=True)
        return table


class Wei(Graded):
    """Wei (1979): scores of 1 and 0. With two arms it is randomized play-the-winner."""

    def scores(self) -> Floats:
        return np.array([[1.0] * self.arms, [0.0] * self.arms])


class Custom(TableUrn):
    """The protocol's own matrix for each outcome. A count below zero is drawn as zero."""

    can_empty = True

    def build_table(self, open_arms: Arms) -> Floats:
        matrices = self.protocol.design.additions or {}
        return np.array([matrices[outcome] for outcome in self.protocol.outcomes], dtype=float)


class BaiHuShen(Urn):
    """Section 5.3: a failure's ball is shared among the other open arms in proportion to R."""

    reads_results = True

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol)
        self._own = np.eye(self.arms, dtype=bool)[:, None, :, None].repeat(2, axis=1)
        self._failed = np.array([False, True])[:, None, None]

    def _estimates(self, state: State) -> Floats:
        """R = (S + 1) / (responses + 1), (K, B); zero for a dropped arm."""
        estimates: Floats = state.results[0] + 1
        estimates /= estimates + state.results[1]
        return estimates if all(state.open) else estimates * arm_mask(state.open)

    @staticmethod
    def _added(estimates: Floats, own: Bools, failed: Bools) -> Floats:
        """Arms are on the first axis; `own` marks the patient's arm."""
        added: Floats = estimates * ~own
        added *= failed / added.sum(axis=0)
        added += own & ~failed
        return added

    def additions(self, state: State, arm: Ints, result: Ints) -> Floats:
        return self._added(self._estimates(state), one_hot(arm, self.arms), result == 1)

    def addition_table(self, state: State) -> Floats:
        added = self._added(self._estimates(state)[:, None, None, :], self._own, self._failed)
        return added.transpose(1, 2, 0, 3)
