"""The null scenarios that a design's type I error is found in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from randomizer.protocol import Protocol
from randomizer.protocol.analysis import Harm
from randomizer.protocol.planning import Planning
from randomizer.scenarios.categories import CategoryTruth
from randomizer.scenarios.population import Population, null_of


def without_futility_or_harm(protocol: Protocol) -> Protocol:
    """Those guidelines do not bind, so a type I error is found as if nobody followed them."""
    if not protocol.monitoring:
        return protocol
    monitoring = protocol.monitoring.but(futility=None)
    return protocol.but(monitoring=monitoring, harm=Harm().but(z=-math.inf))


def without_drift(protocol: Protocol, scenario: Planning) -> Planning:
    truths = Population(protocol, scenario, "planned", 1).truths
    return scenario.with_each({name: {"drift": None} for name in truths}, protocol.feeding.name)


def drifting_nulls(protocol: Protocol, scenario: Planning) -> list[Planning]:
    """With its own drift. Where it has none: with a large one for the better, and for the worse."""
    truths, null = Population(protocol, scenario, "planned", 1).truths, null_of(protocol, scenario)
    steady = [truth for truth in truths.values() if not truth.expected.drift]
    changes = (
        {t.endpoint.name: {"drift": t.usual_drifts()[way], "effects": None} for t in steady}
        for way in ((0, 1) if steady else (0,))
    )
    return [null.with_each(change, protocol.feeding.name) for change in changes]


def at_the_margin(protocol: Protocol, null: Planning) -> Planning:
    """With every other arm as far behind the control as a margin of non-inferiority allows."""
    if not (margin := protocol.analysis.margin) or protocol.decisions:
        return null
    endpoint, truth = protocol.primary, Population(protocol, null, "at the margin", 1).primary
    behind = np.arange(len(truth.base)) != protocol.control_index
    change: dict[str, Any]
    if isinstance(truth, CategoryTruth):
        worst, best = truth.figure(np.outer([0, 1], np.ones(len(behind))))
        success = truth.base - behind * margin / (best - worst)
        if success.min() < 0:
            raise truth.refusal("an arm cannot be as far behind the control as the margin")
        rates = zip(
            truth.endpoint.outcomes, truth.rates(success, truth.split).tolist(), strict=True
        )
        change = {"success_rates": None, "outcome_rates": {name: tuple(x) for name, x in rates}}
    elif endpoint.scale.censors:
        change = {"median_days": tuple(truth.base / margin ** (endpoint.scale.sign * behind))}
    else:
        change = {"means": tuple(truth.base - endpoint.scale.sign * margin * behind)}
    return null.with_each({endpoint.name: change}, protocol.feeding.name)


def nulls_of(protocol: Protocol, scenarios: Mapping[str, Planning]) -> dict[str, Planning]:
    """Each scenario's, with any drift that it has and without. Those that are alike come once."""
    found: dict[str, Planning] = {}
    word = "at the margin" if protocol.analysis.margin and not protocol.decisions else "null"
    for name, scenario in scenarios.items():
        null = at_the_margin(protocol, null_of(protocol, scenario, name))
        label = word if name in ("planned", "null") else f"{name}, {word}"
        for suffix, one in (("", null), (", no drift", without_drift(protocol, null))):
            if all(one.model_dump() != other.model_dump() for other in found.values()):
                found[label + suffix] = one
    return found
