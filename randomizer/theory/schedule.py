"""A stratum's patients as a sequence of steps: who is assigned in each, and who responds after it.

A step is one patient at first. Later it is a run of them, too short for the urn to move in.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.designs.state import Arms

_SINGLY = 128
"""So many patients are a step each."""
_URN_STEP, _OTHER_STEP = 1 / 48, 1 / 96
"""A later step's share of the patients before it. Other rules pull harder than an urn can."""


@dataclass(frozen=True)
class Schedule:
    """For S steps."""

    ends: Ints
    """(S,): how many patients there are after each."""
    given: Floats
    """(S, K): those of its patients whose allocation was made elsewhere."""
    rates: Floats
    """(S, C, K): the chance of each result for one of its patients. The rest go missing."""
    timing: Floats
    """(S, S, M or 1, K or 1): the chance that an outcome of step i is recorded after step j."""
    drops: Sequence[tuple[int, int]] = ()
    """The number of patients at which each arm is dropped, with that arm."""

    def arriving(self, steps: Ints, after: int) -> Floats:
        """(steps, C, K): the chance that a patient gives that result, just `after` that step."""
        return self._with_rates(self.timing[steps, after], self.rates[steps])

    def responding(self, step: int) -> Floats:
        """(C, K): the chance that a patient has given that result by the end."""
        return self._with_rates(self.timing[step].sum(axis=0), self.rates[step])

    @staticmethod
    def _with_rates(by_outcome: Floats, rates: Floats) -> Floats:
        repeats = rates.shape[-2] // by_outcome.shape[-2]
        return np.tile(by_outcome, (repeats, 1)) * rates

    def open_arms(self, patients: int) -> Arms:
        dropped = {arm for at, arm in self.drops if at <= patients}
        return tuple(arm not in dropped for arm in range(self.given.shape[1]))


def step_ends(design: Design, patients: int, stops: Iterable[int] = ()) -> Ints:
    """Steps end at each of `stops`, with the burn-in, and when held probabilities are renewed."""
    burn_in, held = design.burn_in_per_arm * design.arms, design.update_every
    ends, done, longest = [], 0, _URN_STEP if design.urn else _OTHER_STEP
    for stop in sorted({stop for stop in (*stops, burn_in, patients) if stop <= patients}):
        while done < stop:
            size = 1 if done < _SINGLY else int(done * longest)
            if held > size:
                size = min(size, held - (done - burn_in) % held)
            ends.append(done := min(done + size, stop))
    return np.array(ends, dtype=np.intp)


def timing_from(recorded_by: Floats) -> Floats:
    """`Schedule.timing`, from the chance that the outcome has been recorded by then."""
    # Without the far tail of a delay, far fewer steps are waiting at any one time.
    whole = np.where(recorded_by > 1 - 1e-4, 1, recorded_by * (recorded_by > 1e-4))
    later = np.arange(len(whole))[:, None] <= np.arange(len(whole))
    timing: Floats = np.diff(whole * later[..., None, None], axis=1, prepend=0)
    return timing
