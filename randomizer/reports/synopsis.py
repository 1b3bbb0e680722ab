"""A protocol and a scenario in a few plain lines."""

from collections.abc import Iterable, Mapping

from randomizer.protocol import Protocol
from randomizer.protocol.design import RULE_KEYS
from randomizer.protocol.planning import ALL_OUTCOMES, Planning
from randomizer.reports.formats import count, percent

Facts = list[tuple[str, str]]


def _plain(value: object) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_plain(item)}" for key, item in value.items())
    if isinstance(value, tuple):
        nested = any(isinstance(item, tuple) for item in value)
        return (" / " if nested else ", ").join(map(_plain, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def design_facts(protocol: Protocol, *, by_arm: bool = True) -> Facts:
    """Without `by_arm`, settings that could tell one arm from another are left out."""
    design = protocol.design
    facts = [("Rule", design.rule), ("Arms", ", ".join(protocol.arms))]
    if protocol.control:
        facts.append(("Control", protocol.control))
    facts += [
        ("Planned size", count(protocol.max_patients, "patient")),
        ("Counted as success", ", ".join(protocol.success_outcomes)),
        ("Stratified by", ", ".join(design.stratify_by) or "nothing"),
    ]
    for key in RULE_KEYS[design.rule]:
        value = getattr(design, key)
        if key == "burn_in":
            facts.append(("Burn-in", f"{count(value, 'patient')} per stratum" if value else "none"))
        elif key == "min_probability":
            facts.append(("Lowest probability", percent(value) if value else "no floor"))
        elif key == "update_every":
            facts += [("Updated", f"every {value:,} patients")] * (value > 1)
        elif value is not None and (by_arm or not isinstance(value, tuple | Mapping)):
            facts.append((key.replace("_", " ").capitalize(), _plain(value)))
    return facts


def scenario_lines(scenario: Planning) -> Iterable[str]:
    if drift := scenario.drift:
        how = {
            "linear": "in a straight line from the first patient to the last",
            "step": f"in one step after {percent(drift.at, 0)} of the patients",
            "converging": f"at first, fading as the patient's number to the power −{drift.power:g}",
        }
        yield f"Success rates change by {_plain(drift.change)} {how[drift.kind]}."
    if scenario.mix:
        yield f"Mix of patients: {_plain(scenario.mix)}."
    if scenario.effects:
        yield f"Changes in the success rate by level: {_plain(scenario.effects)}."
    if delay := scenario.delay:
        means = _plain(delay.mean_days.get(ALL_OUTCOMES, delay.mean_days))
        yield (
            f"Patients arrive at random, {scenario.patients_per_day:g} a day. The delay to a "
            f"response is {delay.distribution}, with a mean in days of {means}."
        )
    if scenario.missing_rates:
        yield f"Share of outcomes that go missing: {_plain(scenario.missing_rates)}."
