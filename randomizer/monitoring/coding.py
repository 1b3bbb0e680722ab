"""What a coded report says that its code cannot hide."""

import re
from collections.abc import Iterable, Iterator

from randomizer.designs.settings import uneven
from randomizer.endpoints.scale import is_by_arm
from randomizer.inputs.text import fold
from randomizer.monitoring.safety import Safety
from randomizer.monitoring.trial_history import TrialHistory
from randomizer.monitoring.view import View


def coding_notes(trial: TrialHistory, view: View, safety: Safety | None) -> Iterator[str]:
    protocol = trial.plan.protocol
    yield "The arms are coded. Planning rates and people's stated reasons are left out."
    if not view.hides_control:
        yield (
            f"The code cannot hide the control: it is {view.name(view.reference)}, with which the "
            "others are compared."
        )
    if protocol.design.treats_arms_differently:
        yield (
            "The design may treat the arms differently, so someone who knows the protocol may work "
            "out the code from the probabilities."
        )
    if is_by_arm(prior := protocol.prior_of(protocol.primary)) and uneven(prior):
        yield (
            "The arms have different priors, so someone who knows the protocol may work out the "
            "code from the posteriors."
        )
    if any(record.unblinded or record.origin != "drawn" for record in trial.records.values()):
        yield (
            "Someone who knows a patient's arm may work out the code from small counts, or from "
            "the allocation over time."
        )
    if trial.arms_vary:
        yield (
            "The code cannot hide an arm that was added, suspended or barred from someone who "
            "knows that it was, as a reader of the open report may."
        )
    if trial.standing.dropped:
        yield "The code cannot hide a dropped arm: it is the one that gets no more patients."
    if safety and _names_any(safety.terms, protocol.arms):
        yield (
            "An adverse event's term has an arm's name in it, which may give the code away. If so, "
            "reword it in the listing and make this report again."
        )


def _names_any(terms: Iterable[str], arms: Iterable[str]) -> bool:
    names = "|".join(re.escape(fold(arm)) for arm in arms)
    return any(re.search(rf"(?<!\w)({names})(?!\w)", fold(term)) for term in terms)
