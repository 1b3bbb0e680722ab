"""What the urn rules share: their starting balls, and additions that come from a table."""

from abc import abstractmethod
from typing import TypeVar

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs.rule import Urn
from randomizer.designs.settings import Balls, Outline, Settings, uneven
from randomizer.designs.state import Arms, State
from randomizer.endpoints import Category, Endpoint
from randomizer.endpoints.summaries import Results, Summary
from randomizer.inputs.fields import one_per_arm, require
from randomizer.inputs.text import listing


class UrnSettings(Settings):
    starts_with = ("balls",)
    initial_balls: tuple[Balls, ...] | None = None

    def balls(self, arms: int) -> dict[str, Floats]:
        balls = np.array(self.initial_balls or [1.0] * arms)
        return {"balls": np.append(balls, np.zeros(arms - len(balls)))}

    def start_in_words(self, trial: Outline) -> str:
        balls = self.initial_balls or (1.0,) * len(trial.arms)
        each = ", ".join(f"{n:g} of {arm}" for n, arm in zip(balls, trial.arms, strict=False))
        start = "one ball of each arm" if set(balls) == {1} else f"these balls: {each}"
        return f"An arm is drawn in proportion to its balls, and the urn starts with {start}."

    @property
    def treats_arms_differently(self) -> bool:
        return super().treats_arms_differently or uneven(self.initial_balls)

    def why_not(self, endpoint: Endpoint) -> str | None:
        if not self.outcomes:
            return endpoint.why_no_success()
        if not isinstance(endpoint, Category):
            return f"its table is by outcome, and a {endpoint.kind} has none"
        return None

    def check(self, trial: Outline) -> None:
        super().check(trial)
        if self.initial_balls is not None:
            one_per_arm(self.initial_balls, trial.arms, "design.initial_balls")
        if self.outcomes and isinstance(endpoint := trial.feeding, Category):
            same = set(self.outcomes) == set(endpoint.outcomes)
            require(same, "outcomes", f"expected {listing(self.outcomes)}")


U = TypeVar("U", bound=UrnSettings)


class TableUrn(Urn[U]):
    """An urn whose additions depend only on the arm and the result."""

    def __init__(self, trial: Outline, summary: Summary) -> None:
        super().__init__(trial, summary)
        self._tables: dict[Arms, Floats] = {}

    def start(self) -> dict[str, Floats]:
        return self.settings.balls(self.arms)

    @property
    def outcomes(self) -> tuple[str, ...]:
        endpoint = self.trial.feeding
        return endpoint.outcomes if isinstance(endpoint, Category) else ()

    @abstractmethod
    def build_table(self, open_arms: Arms) -> Floats:
        """(C, K, K): for each result, row q is what a response on arm q adds."""

    def addition_table(self, state: State) -> Floats:
        if state.open not in self._tables:
            self._tables[state.open] = self.build_table(state.open)[..., None]
        return self._tables[state.open]

    def additions(self, state: State, arm: Ints, result: Results) -> Floats:
        rows = self.addition_table(state).reshape(-1, self.arms)
        return rows.T.take(result.astype(np.intp) * self.arms + arm, axis=1)
