"""An urn with the protocol's own matrix of additions for each outcome."""

from typing import Annotated

import numpy as np
from pydantic import Field

from randomizer.arrays import Floats
from randomizer.designs.settings import Outline
from randomizer.designs.state import Arms
from randomizer.designs.urns import TableUrn, UrnSettings
from randomizer.inputs import limits
from randomizer.inputs.fields import Label, Number, one_per_arm, require
from randomizer.inputs.text import in_words

Added = Annotated[Number, Field(ge=-limits.BALLS, le=limits.BALLS)]


class CustomSettings(UrnSettings):
    additions: dict[Label, tuple[tuple[Added, ...], ...]] | None = None

    @property
    def worth(self) -> dict[str, float]:
        """The balls of the patient's own arm, less those of the others."""
        return {
            outcome: sum(2 * sum(row[q : q + 1]) - sum(row) for q, row in enumerate(matrix))
            for outcome, matrix in (self.additions or {}).items()
        }

    @property
    def treats_arms_differently(self) -> bool:
        return True

    def check(self, trial: Outline) -> None:
        enough = len(self.outcomes) >= 2
        require(enough, "design.additions", f"the rule {self.rule} needs two outcomes or more")
        super().check(trial)
        for outcome, matrix in (self.additions or {}).items():
            key = f"design.additions.{outcome}"
            one_per_arm(matrix, trial.arms, key)
            for q, row in enumerate(matrix):
                where = f"{key}, row {q + 1}"
                one_per_arm(row, trial.arms, where)
                others = row[:q] + row[q + 1 :]
                require(min(others) >= 0, where, "only the diagonal may be negative")
                require(sum(row) >= -1e-12, where, "a row's sum may not be negative")


class Custom(TableUrn[CustomSettings]):
    """A count below zero is drawn as zero."""

    takes = CustomSettings
    can_empty = True

    def build_table(self, open_arms: Arms) -> Floats:
        matrices = self.settings.additions or {}
        table = np.array([matrices[outcome] for outcome in self.outcomes], dtype=float)
        return _with_added_arms(table, open_arms) if self.trial.added else table

    def in_words(self) -> str:
        return (
            f"a generalized Friedman urn. {self.settings.start_in_words(self.trial)} For each "
            "outcome, a response adds the row of balls that belongs to the patient's arm "
            f"({in_words(self.settings.additions)})."
        )


def _with_added_arms(given: Floats, open_arms: Arms) -> Floats:
    """Each row keeps its sum. An added arm that is open gets an even part of what a row gives to
    the other arms, and its own row is the mean one, with the others' part spread evenly."""
    first, arms = given.shape[1], len(open_arms)
    own = np.einsum("cqq->cq", given)
    to_others = given.sum(axis=2) - own
    takes = np.array([True] * first + list(open_arms[first:])) * (1 - np.eye(arms))
    even = takes / takes.sum(axis=1, keepdims=True)
    own, to_others = (np.pad(x, [(0, 0), (0, arms - first)], mode="mean") for x in (own, to_others))
    table: Floats = to_others[:, :, None] * even
    table[:, :first, :first] = given * even[0, :first].sum()
    table[:, range(arms), range(arms)] = own
    return table
