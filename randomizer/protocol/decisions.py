"""[decisions]: the posterior probabilities at which an arm is dropped, or the trial stops."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field

from randomizer.endpoints import Endpoint
from randomizer.inputs.fields import (
    Count,
    Magnitude,
    Priors,
    Probability,
    Section,
    either,
    is_list,
    require,
)

_MOST_LOOKS = 200
_Margin = Annotated[Magnitude, Field(ge=0)]
ByLook = float | tuple[float, ...]
Chances = Annotated[ByLook, either(is_list, tuple[Probability, ...], Probability)]


class Closeness(Section):
    margin: Annotated[ByLook, either(is_list, tuple[_Margin, ...], _Margin)]
    """A difference, or for a time a hazard ratio."""
    probability: Chances


class Thresholds(NamedTuple):
    """Those of one look. A probability of 1 cannot be passed, and nothing is below one of 0."""

    superiority: float
    inferiority: float
    equivalence: float
    equivalence_margin: float
    futility: float
    futility_margin: float
    predictive: float


class Decisions(Section):
    at: Annotated[
        tuple[Annotated[Count, Field(ge=1)], ...], Field(min_length=1, max_length=_MOST_LOOKS)
    ]
    """Responses on the primary endpoint, or for a time its events."""
    against: Literal["all", "control"] = "all"
    superiority: Chances | None = None
    inferiority: Chances | None = None
    equivalence: Closeness | None = None
    futility: Closeness | None = None
    predictive: Chances | None = None
    """Futility is also met below this predictive probability of superiority at the last look."""
    prior: Priors | None = None

    def _given(self) -> dict[str, ByLook]:
        """By key, in the order of `Thresholds`."""
        given: dict[str, ByLook | None] = {
            "superiority": self.superiority,
            "inferiority": self.inferiority,
        }
        for name, table in (("equivalence", self.equivalence), ("futility", self.futility)):
            given[f"{name}.probability"] = table.probability if table else None
            given[f"{name}.margin"] = table.margin if table else None
        given["predictive"] = self.predictive
        return {key: value for key, value in given.items() if value is not None}

    def thresholds(self, look: int) -> Thresholds:
        """Of a planned look, from 0."""
        found = {k: v[look] if isinstance(v, tuple) else v for k, v in self._given().items()}
        return Thresholds(
            superiority=found.get("superiority", 1.0),
            inferiority=found.get("inferiority", 0.0),
            equivalence=found.get("equivalence.probability", 1.0),
            equivalence_margin=found.get("equivalence.margin", 0.0),
            futility=found.get("futility.probability", 1.0),
            futility_margin=found.get("futility.margin", 0.0),
            predictive=found.get("predictive", 0.0),
        )

    def reached(self, information: int) -> int:
        """How many of the planned looks have this much information, or less."""
        return bisect_right(self.at, information)

    def look_for(self, information: int, final: bool) -> int:
        """The planned look, from 0, whose thresholds a real one has."""
        return len(self.at) - 1 if final else max(self.reached(information) - 1, 0)

    def check(self, primary: Endpoint, arms: Sequence[str], patients: int) -> None:
        for earlier, later in pairwise(self.at):
            expected = f"expected looks in rising order, but {later:,} follows {earlier:,}"
            require(earlier < later, "decisions.at", expected)
        require(self.at[-1] <= patients, "decisions.at", "expected at most max_patients")
        expected = "give superiority, inferiority, equivalence or futility"
        require(self._given(), "decisions", expected)
        for key, value in self._given().items():
            fits = not isinstance(value, tuple) or len(value) == len(self.at)
            require(
                fits, f"decisions.{key}", f"expected one value, or {len(self.at)}: one per look"
            )
        if self.futility:
            expected = 'it needs against = "control". Among all arms, use `predictive`'
            require(self.against == "control", "decisions.futility", expected)
        if self.predictive:
            expected = "it needs a superiority below 1 at the last look"
            require(self.thresholds(-1).superiority < 1, "decisions.predictive", expected)
        primary.scale.check_prior(self.prior, arms, "decisions.prior")
        for look in range(len(self.at)):
            for key, expected in self._flaws(self.thresholds(look), primary, len(arms)):
                where = f" (at look {look + 1})" if isinstance(self._given()[key], tuple) else ""
                raise ValueError(f"decisions.{key}: {expected}{where}")

    def _flaws(self, at: Thresholds, primary: Endpoint, arms: int) -> Iterator[tuple[str, str]]:
        if at.inferiority >= at.superiority:
            yield "inferiority", "it must be below superiority"
        if at.superiority <= 0.5:
            yield "superiority", "expected more than 0.5, or equal arms would have a winner"
        among = arms if self.against == "all" else 2
        if at.inferiority >= 1 / among:
            yield "inferiority", f"expected less than 1/{among}, or equal arms would be dropped"
        if at.predictive >= 0.5:
            yield "predictive", "expected less than 0.5: futility is met below it"
        for name in (name for name in ("equivalence", "futility") if getattr(self, name)):
            margin, scale = getattr(at, f"{name}_margin"), primary.scale
            if getattr(at, name) <= 0.5:
                yield f"{name}.probability", "expected more than 0.5: it is met above this"
            if scale.name == "rate" and margin >= 1:
                yield f"{name}.margin", "expected a difference below 1, as in 0.1 for 10 points"
            if scale.censors and margin < 1:
                yield f"{name}.margin", "for a time, expected a hazard ratio from 1, as in 1.2"
            if name == "equivalence" and not scale.allowance(margin):
                yield "equivalence.margin", "no arms can be within a margin of no difference"

    def cautions(self, censors: bool, patients: int) -> Iterator[str]:
        if self.at[-1] < patients and not censors:
            yield (
                f"The last look is at {self.at[-1]:,} responses, so no decision rests on the "
                f"patients from there to {patients:,}."
            )
        for at in map(self.thresholds, range(len(self.at))) if self.against == "all" else ():
            if self.superiority and at.inferiority > 1 - at.superiority + 1e-9:
                yield (
                    "decisions.inferiority is more than 1 less decisions.superiority. The last of "
                    f"two arms will win at {1 - at.inferiority:g}, when the other is dropped."
                )
                return

    def scaled(self, patients: int, planned: int) -> Self:
        """For a trial of another size, with its looks in proportion. Some may then coincide."""
        return self.but(at=tuple(-(-at * patients // planned) for at in self.at))
