"""A protocol and a scenario in a few plain lines."""

from collections.abc import Mapping

from randomizer.endpoints.scale import is_by_arm
from randomizer.inputs.text import in_words
from randomizer.protocol import Protocol
from randomizer.protocol.analysis import BETA, PERIODS
from randomizer.protocol.platform import AddedArm
from randomizer.reports.formats import count, number, percent

Facts = list[tuple[str, str]]
SPENDING = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"}
TESTS = {"pooled": "pooled test", "periods": "test by period"}
_LABELS = {"alpha": "ERADE's α", "power": "Exponent of the weights"}
"""For the settings whose own names would read as a test's level and power."""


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
            whole = -(-value // protocol.first_arms) * protocol.first_arms  # As the design has it.
            facts.append(("Burn-in", f"{count(whole, 'patient')} per stratum" if whole else "none"))
        elif key == "min_probability":
            facts.append(("Lowest probability", percent(value) if value else "no floor"))
        elif key == "max_probability":
            facts += [("Highest probability", percent(value))] if value else []
        elif key == "update_at_looks":
            facts += [("Updated", "at the looks")] if value else []
        elif key == "approval":
            facts += [("Approval", "by a second person")] if value else []
        elif key == "update_every":
            facts += [("Updated", f"every {value:,} patients")] * (value > 1)
        elif value is not None and (by_arm or not isinstance(value, tuple | Mapping)):
            facts.append((_LABELS.get(key, key.replace("_", " ").capitalize()), in_words(value)))
    facts += _bar_facts(protocol, by_arm)
    return facts + _decision_facts(protocol, by_arm) + _analysis_facts(protocol)


def _bar_facts(protocol: Protocol, by_arm: bool) -> Facts:
    if not by_arm:
        return [("Question", one.text) for one in (protocol.questions or {}).values()]
    facts = [(f"{arm} is barred to", in_words(x)) for arm, x in (protocol.barred or {}).items()]
    for one in (protocol.questions or {}).values():
        facts.append(("Question", f"{one.text} A yes bars {', '.join(one.bars)}."))
    return facts + [(f"{one.arm} is added", start_words(protocol, one)) for one in protocol.added]


def start_words(protocol: Protocol, added: AddedArm) -> str:
    """How an added arm starts, defaults included."""
    design, arm = protocol.design, protocol.arms.index(added.arm)
    words = [f"after {count(added.after, 'patient')}"]
    if design.adaptive:
        per_arm = -(-design.burn_in // protocol.first_arms)
        burn_in = per_arm if added.burn_in is None else added.burn_in
        words.append(
            f"an equal share until it has {count(burn_in, 'patient')} in a stratum"
            if burn_in
            else "no burn-in"
        )
    if "balls" in design.starts_with:
        words.append(
            f"{added.balls:g} balls" if added.balls else "the mean of the other arms' balls"
        )
    if "prior" in design.starts_with or protocol.decisions:
        words.append(f"the prior {in_words(added.prior)}" if added.prior else "the usual prior")
    if ratio := getattr(design, "ratio", None):
        words.append(f"a ratio of {ratio[arm]}")
    words.append(f"a two-sided level of {protocol.analysis.alpha / protocol.split_for(arm):.3g}")
    if protocol.monitoring:
        words.append("boundaries by the information since it joined")
    if protocol.decisions:
        words.append("the protocol's thresholds")
    return "; ".join(words)


def _decision_facts(protocol: Protocol, by_arm: bool) -> Facts:
    if not (decisions := protocol.decisions):
        return []
    scale, at = protocol.primary.scale, ", ".join(f"{at:,}" for at in decisions.at)
    among = "among all arms" if decisions.against == "all" else "against the control"
    facts = [("Looks", f"at {at} {'events' if scale.censors else 'responses'}, {among}")]
    for name, side, value in (
        ("Superiority", "above", decisions.superiority),
        ("Inferiority", "below", decisions.inferiority),
        ("Predictive futility", "below", decisions.predictive),
    ):
        facts += [(name, f"{side} {in_words(value)}")] if value is not None else []
    for name, table in (("Equivalence", decisions.equivalence), ("Futility", decisions.futility)):
        if table:
            margins = table.margin if isinstance(table.margin, tuple) else (table.margin,)
            sizes = ", ".join(margin_size(margin, scale.name) for margin in margins)
            facts.append((name, f"above {in_words(table.probability)}, with a margin of {sizes}"))
    prior = protocol.prior_of(protocol.primary) or scale.default_prior
    if by_arm or not is_by_arm(prior):
        facts.append(("Prior of the decisions", in_words(prior or "the default")))
    return facts


def _analysis_facts(protocol: Protocol) -> Facts:
    analysis, monitoring, harm = protocol.analysis, protocol.monitoring, protocol.harm_guideline
    test = (
        f"within {analysis.periods or PERIODS} periods" if analysis.test == "periods" else "pooled"
    )
    within = f", by {', '.join(protocol.compared_by)}" if protocol.compared_by else ""
    among = f", split among {analysis.comparisons} comparisons" if analysis.comparisons else ""
    facts = [("Comparison", f"{test}{within}; two-sided level {analysis.alpha:g}{among}")]
    if analysis.margin:
        facts.append(
            ("Non-inferiority", margin_words(analysis.margin, protocol.primary.scale.name))
        )
    if monitoring:
        looks = ", ".join(percent(fraction, 0) for fraction in monitoring.looks)
        level = f"one-sided level {monitoring.alpha:g}"
        facts.append(("Benefit", f"{SPENDING[monitoring.spending]}, {level}; looks at {looks}"))
    if monitoring and monitoring.futility:
        beta = monitoring.beta or BETA
        facts.append(("Futility", f"{SPENDING[monitoring.futility]}, β {beta:g}; not binding"))
    serious = harm.serious_events_z
    own = f"; for serious adverse events, {number(serious, 2)}" if serious else ""
    return [*facts, ("Harm", f"z of {number(harm.z, 2)} or less{own}")]


def margin_size(margin: float, scale: str) -> str:
    if scale == "hazard":
        return f"{margin:g} times in the hazard"
    return f"{100 * margin:g} points" if scale == "rate" else f"{margin:g}"


def margin_words(margin: float, scale: str) -> str:
    return f"a margin of {margin_size(margin, scale)}"
