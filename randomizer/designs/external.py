"""Probabilities that come from the trial's own model, which is run elsewhere."""

from typing import Annotated

import numpy as np
from pydantic import Field

from randomizer.arrays import Bools, Floats, Ints, ratio
from randomizer.designs.rule import Rule
from randomizer.designs.settings import ArmStart, Outline, Settings
from randomizer.designs.state import Arms, State, arm_mask, shares
from randomizer.inputs.fields import require


class ExternalSettings(Settings):
    external = True
    approval: Annotated[bool, Field(strict=True)] | None = None

    @property
    def needs_approval(self) -> bool:
        return bool(self.approval)

    @property
    def fits_format_1(self) -> bool:
        return False

    def check(self, trial: Outline) -> None:
        super().check(trial)
        why = "the probabilities of the rule external change when they are set"
        require(self.update_every == 1, "design.update_every", why)
        require(not self.update_at_looks, "design.update_at_looks", why)


class External(Rule[ExternalSettings]):
    """An arm that has been given no value yet has the mean of the others', so an equal share."""

    takes = ExternalSettings
    law = why_not_smooth = "Its probabilities come from a model that is run elsewhere."

    def start(self) -> dict[str, Floats]:
        return {name: np.zeros(self.arms) for name in ("given", "is_given")}

    def joins(self, state: State, others: Arms, start: ArmStart) -> dict[str, Floats]:
        return {}

    def give(self, state: State, values: Floats) -> None:
        """NaN gives an arm no value."""
        state.arrays["given"][...] = np.nan_to_num(values)
        state.arrays["is_given"][...] = ~np.isnan(values)

    def ruled_out(self, state: State) -> Bools:
        return np.asarray((state.arrays["is_given"] > 0) & (state.arrays["given"] == 0))

    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        given, has = state.arrays["given"], state.arrays["is_given"] * arm_mask(arms)
        mean = ratio((given * has).sum(axis=0), has.sum(axis=0))
        return shares(given * has + mean * (1 - has), arms)

    def in_words(self) -> str:
        approved = ", and approved by a second person" * bool(self.settings.approval)
        return (
            f"probabilities that are set from the trial's own statistical model{approved}. They "
            "are equal until they are first set."
        )
