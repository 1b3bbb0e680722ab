"""Probabilities from the trial's own model: when they may be set, and in which strata."""

from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import numpy as np

from randomizer.arrays import Floats
from randomizer.designs import State
from randomizer.designs.external import External
from randomizer.errors import RefusedError
from randomizer.inputs.text import fold
from randomizer.ledger import events
from randomizer.ledger.draws import WEIGHT_SCALE
from randomizer.ledger.entries import canonical, sha256
from randomizer.protocol.probabilities import applies, check_values, read_given
from randomizer.trial.arms import remaining_arms
from randomizer.trial.standing import Plan, Standing

_CONTENT = set(events.Probabilities.model_fields) - {"reason", "date"}


def by_stratum(plan: Plan, values: Sequence[events.WeightsFor]) -> dict[int, Floats]:
    """(K, 1), for each stratum that the values name."""
    found: dict[int, Floats] = {}
    for one in values:
        weights = np.array([[one.weights.get(arm, 0)] for arm in plan.protocol.arms]) / WEIGHT_SCALE
        for stratum in range(len(plan.strata)):
            if applies(one.levels, plan.levels_of(stratum)):
                if stratum in found:
                    raise RefusedError(f"There are two sets of values for {plan.name_of(stratum)}.")
                found[stratum] = weights
    return found


def leaves_a_choice(plan: Plan, state: State, allowed: Collection[str]) -> bool:
    """False if the model's zeros and this patient's bars together leave fewer than two arms.

    Otherwise an exclusion could force an arm, or give one that the model ruled out. A model may put
    everything on one arm by itself.
    """
    design, rule = plan.design, plan.design.rule
    if not isinstance(rule, External) or design.floor:
        return True
    out = rule.ruled_out(state)[:, 0]
    out[design.control] &= design.control_share is None
    chosen = set(compress(plan.protocol.arms, ~out))
    return len(chosen.intersection(allowed)) >= min(2, len(chosen))


def neighbours(plan: Plan, stratum: int, factor: str, before: int) -> Iterator[int]:
    """Of the first so many strata, those that differ from a new one only in its new level."""
    levels = {name: level for name, level in plan.levels_of(stratum).items() if name != factor}
    return (other for other in range(before) if applies(levels, plan.levels_of(other)))


def after_probabilities(
    standing: Standing, plan: Plan, event: events.Probabilities, entry: int, actor: str
) -> Standing:
    check(standing, plan, event)
    digest = sha256(canonical(event.model_dump(mode="json", include=_CONTENT)))
    needed = plan.protocol.design.needs_approval
    if not isinstance(event, events.ProbabilitiesSet):
        if not needed:
            raise RefusedError("The protocol asks for no approval, so there is nothing to propose.")
        return standing._replace(proposal=(entry, actor, digest))
    if not needed and event.proposal is None:
        return standing
    _, proposer, proposed = waiting(standing, event.proposal)
    if proposed != digest:
        raise RefusedError("These are not the probabilities that were proposed.")
    if fold(proposer) == fold(actor):
        raise RefusedError("A second person must approve these probabilities: you proposed them.")
    return standing._replace(proposal=None)


def waiting(standing: Standing, proposal: int | None) -> tuple[int, str, str]:
    if standing.proposal is None:
        raise RefusedError("No probabilities are waiting for approval.")
    if standing.proposal[0] != proposal:
        raise RefusedError(
            f"The proposal that waits for approval is number {standing.proposal[0]}, not "
            f"{proposal}. Read it before you answer."
        )
    return standing.proposal


def check(standing: Standing, plan: Plan, event: events.Probabilities) -> None:
    protocol = plan.protocol
    if not protocol.design.external:
        raise RefusedError(
            f"The rule {protocol.design.rule} works out its own probabilities. They can be set "
            'only in a trial with rule = "external".'
        )
    if standing.status not in ("open", "paused"):
        raise RefusedError(f"The trial is {standing.status}, so it has no use for probabilities.")
    if not (event.reason and event.values):
        raise RefusedError("Probabilities need values and a reason.")
    for one in event.values:
        given = (one.levels, {arm: weight / WEIGHT_SCALE for arm, weight in one.weights.items()})
        if read_given(protocol, given[1], given[0]) != [given]:
            raise RefusedError("The arms and levels are not spelled as the protocol has them.")
        check_values(protocol, given, remaining_arms(standing, protocol))
    by_stratum(plan, event.values)
