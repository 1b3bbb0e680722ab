"""The [design] table: which rule allocates, with which settings and safeguards."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from randomizer.inputs import limits
from randomizer.inputs.fields import (
    Count,
    Label,
    Labels,
    Number,
    Probability,
    Section,
    among,
    one_per_arm,
    require,
)
from randomizer.inputs.text import listing, nearest, quote

# The keys that each rule takes, beside `rule` and `stratify_by`.
_SAFEGUARDS = ("burn_in", "min_probability", "control_share", "update_every")
_URN = (*_SAFEGUARDS, "initial_balls")
RULE_KEYS: Mapping[str, tuple[str, ...]] = {
    "play-the-winner": _URN,
    "wei": _URN,
    "bai-hu-shen": _URN,
    "graded": (*_URN, "scores", "covariate"),
    "custom": (*_URN, "additions"),
    "drop-the-loser": _URN,
    "doubly-adaptive-coin": (*_SAFEGUARDS, "target", "gamma"),
    "erade": (*_SAFEGUARDS, "target", "alpha"),
    "thompson": (*_SAFEGUARDS, "prior", "power"),
    "complete": ("ratio",),
    "permuted-blocks": ("ratio", "block_sizes"),
    "minimization": ("balance", "preferred_probability"),
}

Balls = Annotated[Number, Field(ge=-limits.BALLS, le=limits.BALLS)]
Whole = Annotated[int, Field(strict=True, ge=1, le=1000)]
Prior = Annotated[Number, Field(ge=0.5, le=10_000)]
ArmScores = float | tuple[float, ...]


class DesignSettings(Section):
    rule: Label
    initial_balls: tuple[Annotated[Number, Field(gt=0, le=limits.BALLS)], ...] | None = None
    burn_in: Count = 0
    min_probability: Probability = 0.0
    stratify_by: Labels = ()
    scores: dict[Label, ArmScores | dict[str, ArmScores]] | None = None
    covariate: Label | None = None
    additions: dict[Label, tuple[tuple[Balls, ...], ...]] | None = None
    control_share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    update_every: Annotated[Count, Field(ge=1)] = 1
    target: Literal["urn", "neyman", "rsihr"] = "rsihr"
    gamma: Annotated[Number, Field(ge=0, le=10)] = 2.0
    alpha: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    prior: tuple[Prior, Prior] = (1.0, 1.0)
    power: Probability = 1.0
    ratio: tuple[Whole, ...] | None = None
    block_sizes: Annotated[tuple[Whole, ...], Field(min_length=1, max_length=20)] | None = None
    balance: Labels | None = None
    preferred_probability: Annotated[Number, Field(ge=0.5, lt=1)] = 0.8

    @field_validator("rule")
    @classmethod
    def _known_rule(cls, rule: str) -> str:
        if rule not in RULE_KEYS:
            hint = nearest(rule, RULE_KEYS)
            raise ValueError(f"expected one of {listing(RULE_KEYS)}, not {quote(rule)}.{hint}")
        return rule

    @field_validator("scores", mode="before")
    @classmethod
    def _scores_in_range(cls, scores: Any) -> Any:
        """Checked here because pydantic's errors for a union list every branch."""
        for outcome, entry in scores.items() if isinstance(scores, dict) else ():
            for by_arm in entry.values() if isinstance(entry, dict) else [entry]:
                for score in by_arm if isinstance(by_arm, list | tuple) else [by_arm]:
                    fits = type(score) in (int, float) and 0 <= score <= 1
                    require(fits, outcome, f"expected a score from 0 to 1, not {quote(score)}")
        return scores

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes that the rule's own table names; none for a success-or-failure rule."""
        return tuple(self.scores or self.additions or ())

    @property
    def treats_arms_differently(self) -> bool:
        by_arm: list[object] = [self.initial_balls, self.ratio]
        for entry in (self.scores or {}).values():
            by_arm += entry.values() if isinstance(entry, dict) else [entry]
        uneven = any(isinstance(values, tuple) and len(set(values)) > 1 for values in by_arm)
        return uneven or self.additions is not None or self.control_share is not None

    @property
    def adaptive(self) -> bool:
        return "burn_in" in RULE_KEYS[self.rule]

    def balanced(self, factors: Iterable[str]) -> tuple[str, ...]:
        """The factors that minimization balances."""
        return self.balance or tuple(name for name in factors if name not in self.stratify_by)

    def check(self, arms: Sequence[str], factors: Mapping[str, Sequence[str]]) -> None:
        """Raise ValueError unless the settings fit the rule, the arms and the factors."""
        keys = RULE_KEYS[self.rule]
        for key, field in type(self).model_fields.items():
            applies = key in (*keys, "rule", "stratify_by") or getattr(self, key) == field.default
            require(applies, f"design.{key}", f"the rule {self.rule} does not take this key")
        for key in ("scores", "additions"):
            enough = key not in keys or len(self.outcomes) >= 2
            require(enough, f"design.{key}", f"the rule {self.rule} needs two outcomes or more")
        require(
            self.rule != "play-the-winner" or len(arms) == 2,
            "design.rule",
            "play-the-winner takes two arms; use wei or bai-hu-shen for more",
        )
        require(
            self.min_probability * len(arms) <= 1 + 1e-12,
            "design.min_probability",
            f"expected at most 1/{len(arms)}, since there are {len(arms)} arms",
        )
        if self.initial_balls is not None:
            one_per_arm(self.initial_balls, arms, "design.initial_balls")
        among(self.stratify_by, factors, "design.stratify_by", "factors")
        if self.covariate:
            among([self.covariate], factors, "design.covariate", "factors")
        self._check_scores(arms, factors)
        self._check_additions(arms)
        self._check_other_rules(arms, factors)

    def _check_other_rules(self, arms: Sequence[str], factors: Mapping[str, Sequence[str]]) -> None:
        if (share := self.control_share) is not None:
            room = self.min_probability <= min(share, (1 - share) / (len(arms) - 1)) + 1e-12
            require(room, "design.control_share", "it leaves an arm below min_probability")
        if self.rule == "drop-the-loser":
            whole = all(balls.is_integer() and balls <= 1000 for balls in self.initial_balls or ())
            require(whole, "design.initial_balls", "expected whole numbers up to 1,000")
        if self.ratio is not None:
            one_per_arm(self.ratio, arms, "design.ratio")
        unit = sum(self.ratio or [1] * len(arms))
        for size in self.block_sizes or ():
            require(size % unit == 0, "design.block_sizes", f"expected multiples of {unit}")
        if self.rule == "minimization":
            among(self.balance or (), factors, "design.balance", "factors")
            require(self.balanced(factors), "design.balance", "minimization needs a factor")

    def _check_scores(self, arms: Sequence[str], factors: Mapping[str, Sequence[str]]) -> None:
        for outcome, entry in (self.scores or {}).items():
            key = f"design.scores.{outcome}"
            if isinstance(entry, dict):
                require(
                    self.covariate,
                    key,
                    "scores by level need design.covariate; scores by arm are a list",
                )
                levels = factors[self.covariate or ""]
                require(set(entry) == set(levels), key, f"expected the levels {listing(levels)}")
            for by_arm in entry.values() if isinstance(entry, dict) else [entry]:
                if isinstance(by_arm, tuple):
                    one_per_arm(by_arm, arms, key)

    def _check_additions(self, arms: Sequence[str]) -> None:
        for outcome, matrix in (self.additions or {}).items():
            key = f"design.additions.{outcome}"
            one_per_arm(matrix, arms, key)
            for q, row in enumerate(matrix):
                where = f"{key}, row {q + 1}"
                one_per_arm(row, arms, where)
                others = row[:q] + row[q + 1 :]
                require(min(others) >= 0, where, "only the diagonal may be negative")
                require(sum(row) >= -1e-12, where, "a row's sum may not be negative")
