"""The list of rules, by the name that a protocol gives."""

from typing import Any

from randomizer.designs.bai_hu_shen import BaiHuShen
from randomizer.designs.baselines import Complete, Minimization, PermutedBlocks
from randomizer.designs.custom import Custom
from randomizer.designs.drop_the_loser import DropTheLoser
from randomizer.designs.external import External
from randomizer.designs.graded import Graded, PlayTheWinner, Wei
from randomizer.designs.rule import Rule
from randomizer.designs.settings import IDLE, Settings
from randomizer.designs.targeting import DoublyAdaptiveCoin, Erade
from randomizer.designs.thompson import Thompson
from randomizer.inputs.fields import key_error
from randomizer.inputs.text import listing, nearest, quote

RULES: dict[str, type[Rule[Any]]] = {
    "play-the-winner": PlayTheWinner,
    "wei": Wei,
    "bai-hu-shen": BaiHuShen,
    "graded": Graded,
    "custom": Custom,
    "drop-the-loser": DropTheLoser,
    "doubly-adaptive-coin": DoublyAdaptiveCoin,
    "erade": Erade,
    "thompson": Thompson,
    "external": External,
    "complete": Complete,
    "permuted-blocks": PermutedBlocks,
    "minimization": Minimization,
}


def settings_of(table: Any) -> Any:
    """The [design] table, as the settings of the rule that it names."""
    if not isinstance(table, dict):
        return table
    if not isinstance(name := table.get("rule"), str):
        return Settings.model_validate({k: v for k, v in table.items() if k not in IDLE})
    if name not in RULES:
        hint = nearest(name, RULES)
        raise key_error("rule", f"expected one of {listing(RULES)}, not {quote(name)}.{hint}")
    takes, own = RULES[name].takes, {}
    for key, value in table.items():
        of_some_rule = any(key in rule.takes.model_fields for rule in RULES.values())
        if key in takes.model_fields or not of_some_rule:
            own[key] = value
        elif key not in IDLE or IDLE[key] != (tuple(value) if isinstance(value, list) else value):
            raise key_error(key, f"the rule {name} does not take this key")
    return takes.model_validate(own)
