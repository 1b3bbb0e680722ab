"""The kinds of value that protocol sections are made of."""

from collections.abc import Callable, Iterable, Sized
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from randomizer.inputs import limits
from randomizer.inputs.text import flaw, fold, listing, nearest, quote


def _printable(text: str) -> str:
    if problem := flaw(text, limits.LABEL_LENGTH):
        raise ValueError(f"the text {problem}")
    return text


def distinct(names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f"{quote(name)} appears twice (letter case does not count)")
        seen.add(fold(name))


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    distinct(names)
    return names


Label = Annotated[str, Field(strict=True), AfterValidator(_printable)]
Labels = Annotated[tuple[Label, ...], Field(max_length=limits.LEVELS), AfterValidator(_distinct)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Magnitude = Annotated[Number, Field(ge=-limits.VALUE, le=limits.VALUE)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=0, le=limits.PATIENTS)]


def either(is_first: Callable[[Any], bool], first: Any, second: Any) -> BeforeValidator:
    """For a key with two forms, so that an error speaks only of the form that was meant."""

    def check(value: Any) -> Any:
        return TypeAdapter(first if is_first(value) else second).validate_python(value)

    return BeforeValidator(check)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


_Numbers = Annotated[tuple[Magnitude, ...], Field(min_length=1)]
Priors = Annotated[
    tuple[float, ...] | tuple[tuple[float, ...], ...],
    either(lambda x: is_list(x) and any(map(is_list, x)), tuple[_Numbers, ...], _Numbers),
]


class Section(BaseModel):
    """A table of the protocol. An unknown key is an error, since it is usually a typing slip."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [
                field.alias or name for name, field in cls.model_fields.items() if not field.exclude
            ]
            for key in data:
                if key not in known:
                    hint = nearest(str(key), known) or f" The keys here are {', '.join(known)}."
                    raise ValueError(f"unknown key {quote(key)}.{hint}")
        return data

    def but(self, **changes: Any) -> Self:
        """A copy with some values changed, not validated again."""
        return self.model_copy(update=changes)


def key_error(key: str, expected: str) -> ValidationError:
    """For a validator of a table to raise, so that the message names a key within the table."""
    problem: Any = {"type": "value_error", "loc": (key,), "input": key, "ctx": {"error": expected}}
    return ValidationError.from_exception_data("Section", [problem])


def require(holds: object, key: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"{key}: {expected}")


def one_per_arm(values: Sized, arms: Sized, key: str) -> None:
    expected = f"expected {len(arms)} values, one per arm, but there are {len(values)}"
    require(len(values) == len(arms), key, expected)


def among(names: Iterable[str], known: Iterable[str], key: str, what: str) -> None:
    known = list(known)
    for name in names:
        choices = listing(known) or "there are none"
        require(name in known, key, f"{quote(name)} is not one of the {what} ({choices})")
