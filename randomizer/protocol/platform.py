"""The protocol's tables for arms that some patients may not have, and for arms that join."""

from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import Field

from randomizer.designs.settings import ArmStart
from randomizer.inputs.fields import Count, Label, Labels, Number, Section, among, distinct, require

Some = Annotated[Labels, Field(min_length=1)]
Levels = dict[Label, Some]
"""By factor."""


class Question(Section):
    """Staff answer it for every patient. They need not know which arms a yes rules out."""

    text: Label
    bars: Some


class NewArm(ArmStart):
    """All that an amendment says of an arm."""

    alpha: Annotated[Number, Field(ge=1e-6, le=0.5)] | None = None
    """The two-sided level of its comparison. By default it is that of each of the first ones."""
    barred: Levels | None = None
    questions: dict[Label, Label | None] | None = None
    """By name, each that bars it: the text of a new one, or None for one that is asked already."""


class PlannedArm(NewArm):
    at: Annotated[Number, Field(ge=0, lt=1)]
    """The share of the patients who come before it."""


class AddedArm(NewArm):
    after: Count
    """The patients who came before it."""
    since: Annotated[Number, Field(ge=0)]
    """What they are to bring, of the information that was first planned."""
    at: float | None = None
    """For one that only a scenario has: as it plans."""


def check_levels(levels: Levels, factors: Mapping[str, Sequence[str]], key: str) -> None:
    among(levels, factors, key, "factors")
    for factor, some in levels.items():
        among(some, factors[factor], f"{key}.{factor}", "levels")


def check_bars(
    barred: Mapping[str, Levels],
    questions: Mapping[str, Question],
    arms: Sequence[str],
    factors: Mapping[str, Sequence[str]],
) -> None:
    among(barred, arms, "barred", "arms")
    for arm, levels in barred.items():
        check_levels(levels, factors, f"barred.{arm}")
        for factor, some in levels.items():
            key = f"barred.{arm}.{factor}"
            require(len(some) < len(factors[factor]), key, "it bars the arm to every patient")
    distinct(questions)
    for name, question in questions.items():
        require("=" not in name, f"questions.{name}", "a question's name may not hold '='")
        among(question.bars, arms, f"questions.{name}.bars", "arms")
