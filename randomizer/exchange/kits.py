"""Lists of kits as files."""

from collections.abc import Iterable

from randomizer.ledger.store import Kit


def kit_rows(kits: Iterable[Kit]) -> list[tuple[str, ...]]:
    rows = [(kit.code, kit.arm, kit.site, "used" if kit.used_by else "in stock") for kit in kits]
    return [("code", "arm", "site", "state"), *rows]
