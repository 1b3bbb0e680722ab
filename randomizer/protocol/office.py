"""[labels] and [sites]: what people are shown, and what each site is expected to do."""

from collections.abc import Collection, Mapping
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

from randomizer.inputs.fields import Count, Label, Section, among, distinct


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("expected a time zone, such as Europe/London") from None
    return name


class SitePlan(Section):
    time_zone: Annotated[Label, AfterValidator(known_zone)] | None = None
    target: Count | None = None
    """The patients that it is to recruit."""


class Wording(Section):
    """Pages show these in place of names. Files, commands and the API keep the names."""

    factors: dict[Label, Label] = Field(default_factory=dict)
    levels: dict[Label, dict[Label, Label]] = Field(default_factory=dict)
    outcomes: dict[Label, Label] = Field(default_factory=dict)

    def check(self, factors: Mapping[str, Collection[str]], outcomes: Collection[str]) -> None:
        among(self.factors, factors, "labels.factors", "factors")
        among(self.levels, factors, "labels.levels", "factors")
        among(self.outcomes, outcomes, "labels.outcomes", "outcomes")
        for name, levels in self.levels.items():
            among(levels, factors[name], f"labels.levels.{name}", "levels")
            distinct(self.level(name, level) for level in factors[name])
        distinct(map(self.outcome, outcomes))

    def factor(self, name: str) -> str:
        return self.factors.get(name) or name[:1].upper() + name[1:]

    def level(self, factor: str, level: str) -> str:
        return self.levels.get(factor, {}).get(level, level)

    def outcome(self, name: str) -> str:
        return self.outcomes.get(name, name)
