"""The keys of [design] that every rule shares. A rule's own are in its module."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self

from pydantic import Field

from randomizer.endpoints import Endpoint
from randomizer.inputs.fields import (
    Count,
    Label,
    Labels,
    Number,
    Probability,
    Section,
    among,
    require,
)
from randomizer.inputs.text import quote

SAFEGUARDS = ("burn_in", "min_probability", "control_share", "update_every")
IDLE: Mapping[str, Any] = {
    **dict.fromkeys(["initial_balls", "scores", "covariate", "additions"]),
    **dict.fromkeys(["ratio", "block_sizes", "balance"]),
    **{"target": "rsihr", "gamma": 2.0, "alpha": 0.5, "prior": (1.0, 1.0), "power": 1.0},
    "preferred_probability": 0.8,
}
"""Ledger format 1 gives a protocol these keys whatever its rule, so any rule takes them at these
values. The list never grows."""


class Outline(Protocol):
    """What a design needs to know of a trial's protocol."""

    @property
    def arms(self) -> tuple[str, ...]: ...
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
    control_share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    update_every: Annotated[Count, Field(ge=1)] = 1

    adaptive: ClassVar[bool] = True
    """Whether responses move the allocation. Only such a rule takes the safeguards."""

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
        arms, floor, share = len(trial.arms), self.min_probability, self.control_share
        for key in () if self.adaptive else SAFEGUARDS:
            idle = getattr(self, key) == Settings.model_fields[key].default
            require(idle, f"design.{key}", f"the rule {self.rule} does not take this key")
        expected = f"expected at most 1/{arms}, since there are {arms} arms"
        require(floor * arms <= 1 + 1e-12, "design.min_probability", expected)
        if share is not None:
            room = floor <= min(share, (1 - share) / (arms - 1)) + 1e-12
            require(room, "design.control_share", "it leaves an arm below min_probability")
        among(self.stratify_by, trial.factors, "design.stratify_by", "factors")
        if why := self.why_not(trial.feeding):
            raise ValueError(
                f"design.rule: {self.rule} cannot take the endpoint {quote(trial.feeding.name)}, "
                f"because {why}. docs/designs.md lists the rules for each kind of endpoint"
            )


def uneven(by_arm: object) -> bool:
    return isinstance(by_arm, tuple) and len(set(by_arm)) > 1
