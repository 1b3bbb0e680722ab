"""The graded urn of Bai and Hu's section 5.1, and Wei's, which is the case of 1 and 0."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import field_validator

from randomizer.arrays import Floats, Ints, ratio
from randomizer.designs.rule import expected_additions
from randomizer.designs.settings import ArmStart, Outline, uneven
from randomizer.designs.state import Arms, State, arm_mask
from randomizer.designs.urns import TableUrn, UrnSettings
from randomizer.endpoints import Endpoint
from randomizer.endpoints.summaries import Counts, Results
from randomizer.inputs.fields import Label, among, one_per_arm, require
from randomizer.inputs.text import in_words, listing, quote

ArmScores = float | tuple[float, ...]


def scored_table(scores: Floats, open_arms: Arms) -> Floats:
    """(C, K or 1) scores. One of d adds d balls of the arm, and 1 − d among the other open arms."""
    scores, own = scores[:, :, None], np.eye(len(open_arms))
    others = (1 - own) * arm_mask(open_arms).T
    table: Floats = scores * own + (1 - scores) * others / others.sum(axis=1, keepdims=True)
    return table


class Wei(TableUrn[UrnSettings]):
    """Wei (1979)."""

    takes = UrnSettings

    def build_table(self, open_arms: Arms) -> Floats:
        return scored_table(self.counts.is_success[:, None].astype(float), open_arms)

    def in_words(self) -> str:
        name = "the randomized play-the-winner urn" if self.arms == 2 else "Wei's urn"
        other = "the other arm" if self.arms == 2 else "the other arms, shared equally"
        return (
            f"{name}. {self.settings.start_in_words(self.trial)} A success adds one ball of the "
            f"patient's arm, and a failure one ball of {other}."
        )


class TwoArmSettings(UrnSettings):
    def check(self, trial: Outline) -> None:
        expected = "play-the-winner takes two arms; use wei or bai-hu-shen for more"
        require(len(trial.arms) == 2, "design.rule", expected)
        super().check(trial)


class PlayTheWinner(Wei):
    takes = TwoArmSettings


def _at_each_level(entry: Any) -> Iterator[Any]:
    yield from entry.values() if isinstance(entry, dict) else [entry]


class GradedSettings(UrnSettings):
    scores: dict[Label, ArmScores | dict[str, ArmScores]] | None = None
    covariate: Label | None = None

    @field_validator("scores", mode="before")
    @classmethod
    def _scores_in_range(cls, scores: Any) -> Any:
        """Checked here because pydantic's errors for a union list every branch."""
        for outcome, entry in scores.items() if isinstance(scores, dict) else ():
            require(entry not in ({}, [], ()), outcome, "expected a score from 0 to 1")
            for by_arm in _at_each_level(entry):
                for score in (by_arm or [by_arm]) if isinstance(by_arm, list | tuple) else [by_arm]:
                    fits = type(score) in (int, float) and 0 <= score <= 1
                    require(fits, outcome, f"expected a score from 0 to 1, not {quote(score)}")
        return scores

    @property
    def worth(self) -> dict[str, float]:
        return {
            outcome: float(np.mean([np.mean(by_arm) for by_arm in _at_each_level(entry)]))
            for outcome, entry in (self.scores or {}).items()
        }

    @property
    def worth_is_score(self) -> bool:
        return True

    @property
    def by_level_of(self) -> str | None:
        return self.covariate

    @property
    def treats_arms_differently(self) -> bool:
        scores = (x for entry in (self.scores or {}).values() for x in _at_each_level(entry))
        return super().treats_arms_differently or any(map(uneven, scores))

    def with_arm(self, start: ArmStart, trial: Outline) -> Self:
        """Where scores are by arm, the new one has their mean."""

        def longer(entry: Any) -> Any:
            if isinstance(entry, dict):
                return {key: longer(value) for key, value in entry.items()}
            return (*entry, sum(entry) / len(entry)) if isinstance(entry, tuple) else entry

        return self.but(scores=longer(self.scores))

    def why_not(self, endpoint: Endpoint) -> str | None:
        return super().why_not(endpoint) if self.scores else endpoint.why_no_score()

    def check(self, trial: Outline) -> None:
        if self.scores is not None or trial.design.endpoint is None:
            enough = len(self.outcomes) >= 2
            require(enough, "design.scores", f"the rule {self.rule} needs two outcomes or more")
        super().check(trial)
        if self.covariate:
            require(self.scores, "design.covariate", "it needs design.scores")
            among([self.covariate], trial.factors, "design.covariate", "factors")
        for outcome, entry in (self.scores or {}).items():
            key = f"design.scores.{outcome}"
            if isinstance(entry, dict):
                needed = "scores by level need design.covariate; scores by arm are a list"
                require(self.covariate, key, needed)
                levels = trial.factors[self.covariate or ""]
                require(set(entry) == set(levels), key, f"expected the levels {listing(levels)}")
            for by_arm in _at_each_level(entry):
                if isinstance(by_arm, tuple):
                    one_per_arm(by_arm, trial.arms, key)


class Graded(TableUrn[GradedSettings]):
    """A score comes from the protocol's table, or else from the endpoint's utility or number.

    A number counts as a mixture of two results, the best value and the worst.
    """

    takes = GradedSettings

    def _scores(self) -> Floats:
        settings = self.settings
        if not isinstance(self.summary, Counts):
            return np.array([[1.0], [0.0]])
        if not settings.scores:
            return self.trial.feeding.score(self.summary.numbers)
        levels = self.trial.factors[settings.covariate] if settings.covariate else ("",)
        entries = [settings.scores[outcome] for outcome in self.outcomes]
        by_arm = [e[level] if isinstance(e, dict) else e for level in levels for e in entries]
        return np.array([np.broadcast_to(scores, self.arms) for scores in by_arm], dtype=float)

    def build_table(self, open_arms: Arms) -> Floats:
        return scored_table(self._scores(), open_arms)

    def additions(self, state: State, arm: Ints, result: Results) -> Floats:
        if isinstance(self.summary, Counts):
            return super().additions(state, arm, result)
        best, worst = self.addition_table(state)[:, arm, :, 0].transpose(1, 2, 0)
        score = self.trial.feeding.score(result[1])
        return np.asarray(score * best + (1 - score) * worst)

    def generating_matrix(self, state: State) -> Floats:
        if isinstance(self.summary, Counts):
            return super().generating_matrix(state)
        count, total = state.results[:2]
        score = (count * self.trial.feeding.score(ratio(total, count)) + 0.5) / (count + 1)
        return expected_additions(self.addition_table(state), np.array([score, 1 - score]))

    def in_words(self) -> str:
        score = "is its utility, on a scale from 0 to 1"
        if scores := self.settings.scores:
            by = f", by {self.settings.covariate}" * bool(self.settings.covariate)
            score = f"is as follows{by} ({in_words(scores)})"
        elif self.trial.feeding.kind == "number":
            score = "runs from 0 at the worse end of the endpoint's range to 1 at the better end"
        return (
            f"an urn with graded responses. {self.settings.start_in_words(self.trial)} A response "
            f"with the score d adds d balls of the patient's arm, and shares 1 − d equally among "
            f"the others. Its score {score}."
        )
