"""A protocol and a scenario in a few plain lines."""

from collections.abc import Mapping

from randomizer.protocol import Protocol
from randomizer.reports.formats import count, percent

Facts = list[tuple[str, str]]


def in_words(value: object) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {in_words(item)}" for key, item in value.items())
    if isinstance(value, tuple):
        nested = any(isinstance(item, tuple) for item in value)
        return (" / " if nested else ", ").join(map(in_words, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def design_facts(protocol: Protocol, *, by_arm: bool = True) -> Facts:
    """Without `by_arm`, settings that could tell one arm from another are left out."""
    design = protocol.design
    facts = [("Rule", design.rule), ("Arms", ", ".join(protocol.arms))]
    if protocol.control:
        facts.append(("Control", protocol.control))
    facts += [
        ("Planned size", count(protocol.max_patients, "patient")),
        *(("Endpoint" if protocol.endpoints else "Outcomes", x) for x in protocol.directions),
        ("Stratified by", ", ".join(design.stratify_by) or "nothing"),
    ]
    for key in design.keys:
        value = getattr(design, key)
        if key == "burn_in":
            facts.append(("Burn-in", f"{count(value, 'patient')} per stratum" if value else "none"))
        elif key == "min_probability":
            facts.append(("Lowest probability", percent(value) if value else "no floor"))
        elif key == "update_every":
            facts += [("Updated", f"every {value:,} patients")] * (value > 1)
        elif value is not None and (by_arm or not isinstance(value, tuple | Mapping)):
            facts.append((key.replace("_", " ").capitalize(), in_words(value)))
    return facts
