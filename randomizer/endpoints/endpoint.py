"""What every endpoint provides."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import Field

from randomizer.arrays import Floats
from randomizer.endpoints.scale import Scale
from randomizer.endpoints.summaries import Summary
from randomizer.errors import RefusedError
from randomizer.inputs.fields import Count, Label, Section
from randomizer.inputs.text import fold, quote

MISSING = "missing"
"""Recorded when an outcome will never be known."""
PENDING = "pending"
"""What a response is corrected to when it should not have been recorded at all."""
SOLE = "outcome"
"""The name of the one endpoint of a protocol with no [endpoints]."""


@dataclass(frozen=True, slots=True)
class Value:
    """What is recorded of one patient on one endpoint."""

    outcome: str
    """An outcome's name, a number in its shortest form, or "missing"."""
    censored: bool = False
    """Of a time: the patient was followed that long, and the event had not happened."""

    def __str__(self) -> str:
        return f"{self.outcome} (censored)" if self.censored else self.outcome

    @property
    def observed(self) -> bool:
        return self.outcome not in (MISSING, PENDING)


class Endpoint(Section):
    kind: str
    label: Label | None = None
    due_days: Count | None = None
    name: str = Field(default=SOLE, exclude=True)
    named: bool = Field(default=False, exclude=True)
    """Whether it has a table in [endpoints]. Only then do its ledger entries give its name."""

    @property
    def title(self) -> str:
        return self.label or self.name

    @property
    @abstractmethod
    def scale(self) -> Scale:
        """How its arms are compared."""

    @property
    @abstractmethod
    def good(self) -> str:
        """A sentence that says which way is good."""

    @property
    def worst(self) -> float | None:
        """The number of its worst outcome, if it has one."""
        return None

    def good_in(self, labels: Mapping[str, str]) -> str:
        """The same, with these labels in place of its outcomes' names."""
        return self.good

    @property
    @abstractmethod
    def measure(self) -> str:
        """A heading for the figure that describes an arm."""

    @abstractmethod
    def summary(self, levels: int = 1) -> Summary:
        """What a rule keeps of it, for each level of the rule's covariate."""

    @abstractmethod
    def _read(self, given: object) -> str:
        """An outcome as it is stored."""

    @abstractmethod
    def number(self, value: Value) -> float:
        """What an observed value is worth on the scale."""

    def read(self, given: object, censored: bool = False, *, correction: bool = False) -> Value:
        """A user's value as it is stored, or RefusedError."""
        word = fold(given) if isinstance(given, str) else None
        if word == MISSING or (word == PENDING and correction):
            value = Value(word, bool(censored))
        else:
            value = Value(self._read(given), bool(censored))
        if censored and not (self.scale.censors and value.observed):
            raise RefusedError(
                f"Only a time can be censored, not {quote(given)} for {quote(self.title)}."
            )
        return value

    def result(self, value: Value, level: int = 0) -> int | tuple[float, ...]:
        """What an observed value adds to the summary."""
        return tuple(map(float, self.scale.features(self.number(value), not value.censored)))

    def follows(self, earlier: Value, later: Value) -> bool:
        """Whether `later` only carries on the follow-up of `earlier`, and so corrects nothing."""
        return False

    def is_open(self, value: Value | None) -> bool:
        """Whether more is awaited of a patient with this value."""
        return value is None

    def describe(self, value: Value | None) -> str:
        return PENDING if value is None else value.outcome

    def why_no_score(self) -> str | None:
        """Why its values cannot be put from 0 for the worst to 1 for the best."""
        return "a time has no best and worst value"

    def score(self, numbers: Floats) -> Floats:
        raise TypeError(self.why_no_score())

    def why_no_success(self) -> str | None:
        """Why its values are not successes and failures."""
        return f"a {self.kind} is no success or failure"
