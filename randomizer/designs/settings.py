"""The keys of [design] that every rule shares. A rule's own are in its module."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Protocol, Self, cast

from pydantic import Field

from randomizer.endpoints import Endpoint
from randomizer.endpoints.scale import Prior, Scale, is_by_arm
from randomizer.inputs import limits
from randomizer.inputs.fields import (
    Count,
    Label,
    Labels,
    Magnitude,
    Number,
    Probability,
    Section,
    among,
    either,
    require,
)
from randomizer.inputs.text import quote

SAFEGUARDS = (
    *("burn_in", "min_probability", "max_probability"),
    *("control_share", "update_every", "update_at_looks"),
)
_Share = Annotated[Number, Field(gt=0, lt=1)]
IDLE: Mapping[str, Any] = {
    **dict.fromkeys(["initial_balls", "scores", "covariate", "additions"]),
    **dict.fromkeys(["ratio", "block_sizes", "balance"]),
    **{"target": "rsihr", "gamma": 2.0, "alpha": 0.5, "prior": (1.0, 1.0), "power": 1.0},
    "preferred_probability": 0.8,
}
"""Ledger format 1 gives a protocol these keys whatever its rule, so any rule takes them at these
values. The list never grows."""


Whole = Annotated[int, Field(strict=True, ge=1, le=1000)]
Balls = Annotated[Number, Field(gt=0, le=limits.BALLS)]


class ArmStart(Section):
    """How an arm that is added on the way starts. The defaults put it level with the others."""

    arm: Label
    burn_in: Count | None = None
    """In each stratum it gets an equal share until it has so many patients."""
    balls: Balls | None = None
    prior: Annotated[tuple[Magnitude, ...], Field(min_length=1)] | None = None
    ratio: Whole | None = None


def with_prior(prior: Prior, new: tuple[float, ...] | None, arms: int, scale: Scale) -> Prior:
    """The priors of so many arms, and then that of one more."""
    if new is None and not is_by_arm(prior):
        return prior
    own, old = new or scale.default_prior, prior or scale.default_prior
    require(own, "prior", "each arm has a prior of its own, so give one for this arm")
    require(old, "prior", "the other arms have the default prior, which cannot be mixed with one")
    scale.check_prior(own, (), "prior")
    each: Any = old if is_by_arm(old) else (old,) * arms
    return cast(Prior, (*each, own))


class Outline(Protocol):
    """What a design needs to know of a trial's protocol."""

    @property
    def arms(self) -> tuple[str, ...]: ...
    @property
    def added(self) -> Sequence[ArmStart]:
        """The last of the arms."""

    @property
    def control_index(self) -> int: ...
    @property
    def factors(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def design(self) -> "Settings": ...
    @property
    def feeding(self) -> Endpoint: ...


class Settings(Section):
    rule: Label
    endpoint: Label | None = None
    stratify_by: Labels = ()
    burn_in: Count = 0
    min_probability: Probability = 0.0
    max_probability: Probability | None = None
    control_share: (
        Annotated[
            float | str, either(lambda x: isinstance(x, str), Literal["sqrt", "match"], _Share)
        ]
        | None
    ) = None
    update_every: Annotated[Count, Field(ge=1)] = 1
    update_at_looks: Annotated[bool, Field(strict=True)] | None = None

    adaptive: ClassVar[bool] = True
    """Whether responses move the allocation. Only such a rule takes the safeguards."""
    external: ClassVar[bool] = False
    """Whether they do so through a model that is run outside, and so cannot be run again."""
    starts_with: ClassVar[tuple[str, ...]] = ()
    """The keys of an `ArmStart` that it uses, beside the burn-in."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return IDLE[name] if name in IDLE else super().__getattr__(name)

    @property
    def keys(self) -> tuple[str, ...]:
        """Those that the rule takes, beside `rule`, `endpoint` and `stratify_by`."""
        own = (key for key in type(self).model_fields if key not in Settings.model_fields)
        return (*(SAFEGUARDS if self.adaptive else ()), *own)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes that the rule's own table names, if it has one."""
        return tuple(self.worth)

    @property
    def worth(self) -> dict[str, float]:
        """By that table: how much each outcome favours the patient's own arm."""
        return {}

    @property
    def worth_is_score(self) -> bool:
        """Whether `worth` is the protocol's own word on which outcome is good."""
        return False

    @property
    def by_level_of(self) -> str | None:
        """The factor at whose levels the rule counts responses apart."""
        return None

    @property
    def treats_arms_differently(self) -> bool:
        return self.control_share is not None

    @property
    def own_prior(self) -> Prior:
        """That of a rule which has a posterior."""
        return None

    @property
    def needs_approval(self) -> bool:
        """Whether a second person must approve probabilities that are set from outside."""
        return False

    @property
    def fits_format_1(self) -> bool:
        later = (self.max_probability, self.update_at_looks)
        return later == (None, None) and not isinstance(self.control_share, str)

    def fixed_share(self, others: int) -> float:
        """The control's, beside so many other open arms; 0 if the rule or a match decides it."""
        if self.control_share == "sqrt":
            cap = max(self.max_probability or 1, 1 / (others + 1))
            return min(1 / (1 + math.sqrt(others)), cap)
        return 0.0 if isinstance(self.control_share, str) else self.control_share or 0.0

    def sized(self, per_stratum: int, growth: float = 1) -> Self:
        """With the defaults that depend on the size, for a trial `growth` times as large."""
        return self

    def with_arm(self, start: ArmStart, trial: Outline) -> Self:
        """With one more value in each list by arm. It raises ValueError if that cannot be."""
        return self

    def why_not(self, endpoint: Endpoint) -> str | None:
        """Why the rule cannot learn from this endpoint."""
        return None

    def cautions(self, endpoint: Endpoint) -> tuple[str, ...]:
        """What its author may not mean."""
        return ()

    def completed(self, endpoint: Endpoint) -> Self:
        """With the defaults that depend on the endpoint."""
        return self

    def check(self, trial: Outline) -> None:
        """Raise ValueError unless the settings fit the arms, the factors and the endpoint."""
        for key in () if self.adaptive else SAFEGUARDS:
            idle = getattr(self, key) == Settings.model_fields[key].default
            require(idle, f"design.{key}", f"the rule {self.rule} does not take this key")
        self.check_safeguards(len(trial.arms))
        among(self.stratify_by, trial.factors, "design.stratify_by", "factors")
        if why := self.why_not(trial.feeding):
            raise ValueError(
                f"design.rule: {self.rule} cannot take the endpoint {quote(trial.feeding.name)}, "
                f"because {why}. docs/designs.md lists the rules for each kind of endpoint"
            )

    def check_safeguards(self, arms: int) -> None:
        floor, cap = (
            self.min_probability,
            1 if self.max_probability is None else self.max_probability,
        )
        require(floor <= cap, "design.max_probability", "it is below min_probability")
        expected = f"1/{arms}, since there are {arms} arms"
        require(floor * arms <= 1 + 1e-12, "design.min_probability", f"expected at most {expected}")
        require(cap * arms >= 1 - 1e-12, "design.max_probability", f"expected at least {expected}")
        if fixed := self.fixed_share(arms - 1):
            shares, key = (fixed, (1 - fixed) / (arms - 1)), "design.control_share"
            require(floor <= min(shares) + 1e-12, key, "it leaves an arm below min_probability")
            require(cap >= max(shares) - 1e-12, key, "it leaves an arm above max_probability")
        one_way = not self.update_at_looks or self.update_every == 1
        require(one_way, "design.update_at_looks", "give this or update_every, not both")


def uneven(by_arm: object) -> bool:
    return isinstance(by_arm, tuple) and len(set(by_arm)) > 1
