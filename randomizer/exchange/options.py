"""An import's options as people type them, in a command or a form."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from randomizer.endpoints import MISSING, PENDING, Category
from randomizer.errors import RefusedError
from randomizer.exchange.layout import Options
from randomizer.inputs.text import fold, quote
from randomizer.protocol import Protocol
from randomizer.protocol.importing import NO_ARM

_FORMS = {
    "codes": "CODE=OUTCOME",
    "arm_codes": "CODE=ARM",
    "factor_columns": "FACTOR=COLUMN",
    "recode": "COLUMN:CODE=MEANING",
}
REPEATED = (*_FORMS, "where", "accept")


def _pair(text: str, key: str, names: Collection[str]) -> tuple[str, str]:
    """A code or a name may hold = itself, as >=50% does, so a known name decides."""
    places = [place for place, character in enumerate(text) if character == "="]
    if not places:
        raise RefusedError(f"{quote(text)} has no '=' in it. Write it as {_FORMS[key]}.")
    before_a_name = (place for place in places if fold(text[place + 1 :]) in names)
    place = places[0] if key == "factor_columns" else next(before_a_name, places[-1])
    return text[:place].strip(), text[place + 1 :].strip()


def _pairs(texts: Iterable[str], key: str, names: Collection[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for code, meaning in (_pair(text, key, names) for text in texts):
        if found.setdefault(code, meaning) != meaning:
            raise RefusedError(f"{quote(code)} is given twice. Give it one meaning.")
    return found


def _by_column(codes: Mapping[str, str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for text, meaning in codes.items():
        column, colon, code = text.partition(":")
        if not colon:
            raise RefusedError(f"{quote(text)} names no column. Write it as {_FORMS['recode']}.")
        found.setdefault(column.strip(), {})[code.strip()] = meaning
    return found


def options_from(typed: Mapping[str, Any], protocol: Protocol) -> Options:
    """Each key that is REPEATED has a list of texts. The others stay as they are."""
    categories = (one for one in protocol.by_name.values() if isinstance(one, Category))
    known: list[Sequence[str]] = [protocol.arms, *protocol.factors.values(), (MISSING, PENDING)]
    names = {fold(name) for some in (*known, *(x.outcomes for x in categories)) for name in some}
    options = dict(typed)
    for key in _FORMS.keys() & typed.keys():
        options[key] = _pairs(typed[key] or (), key, names)
    options["arm_codes"] = {c: arm or NO_ARM for c, arm in options.get("arm_codes", {}).items()}
    options["recode"] = _by_column(options.get("recode", {}))
    if isinstance(width := options.get("id_width"), str) and width.isdecimal():
        options["id_width"] = int(width[:9])
    return options
