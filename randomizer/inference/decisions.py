"""A look by posterior probabilities. The engine, the audit, reports and the simulator use it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtr, ndtri

from randomizer.arrays import Bools, Floats, Ints, ratio
from randomizer.designs.state import alike
from randomizer.endpoints.posterior import Posterior
from randomizer.inference.grouped import Grouped
from randomizer.protocol import Protocol
from randomizer.protocol.decisions import Decisions

KINDS = ("superiority", "inferiority", "equivalence", "futility", "predictive")
"""What an arm can meet, each named as its threshold is."""
SUPERIORITY, INFERIORITY, EQUIVALENCE, FUTILITY, PREDICTIVE = range(len(KINDS))
NOTHING = -1
_DIGITS = 6
"""Probabilities are rounded before they meet a threshold, so that every machine agrees."""


@dataclass(frozen=True)
class Findings:
    """Arrays are (K, B), or (B,). NaN stands for what was not worked out."""

    chance: Floats
    """Of being the best of the open arms, or of beating the control."""
    probabilities: Floats
    """(kinds, K, B): what was set against each threshold. Among all arms, the first two are what
    an arm had when it was dropped, or once the others had been."""
    met: Ints
    winner: Ints
    """The arm, or NOTHING."""
    ending: Ints
    """SUPERIORITY, EQUIVALENCE or FUTILITY if the trial should stop; else NOTHING."""

    @property
    def out(self) -> Bools:
        """The arms to drop, in the trials that go on."""
        return np.asarray((self.met != NOTHING) & (self.ending == NOTHING))


def chance_best_among(posterior: Posterior, arms: Bools) -> Floats:
    """(K, B), among the arms marked in each trial. It is NaN for the rest."""
    chances = np.full(arms.shape, np.nan)
    for some, trials in _alike(arms):
        chances[some[:, None], trials] = posterior.of(some, trials).chance_best()
    return chances.round(_DIGITS)


def _alike(arms: Bools) -> list[tuple[Ints, Ints]]:
    """Each set of arms that some trials have, with those trials."""
    return [(np.flatnonzero(some), trials) for trials, some in alike(arms) if any(some)]


def predictive_probability(chance: Floats, threshold: float, fraction: Floats) -> Floats:
    """That a posterior probability ends above the threshold, if its variance is to fall to
    this fraction. Its normal deviate is taken to move as a Brownian motion's does."""
    z = ndtri(np.clip(chance, 10**-_DIGITS / 2, 1 - 10**-_DIGITS / 2))
    ahead = (z - ndtri(threshold) * np.sqrt(fraction)) / np.sqrt(np.maximum(1 - fraction, 1e-300))
    return np.asarray(ndtr(ahead))


class PosteriorLook:
    """One look at each of B trials.

    Arms are weighed only on the patients who could have had them: an arm and the control, or among
    all arms every one that is still in.
    """

    def __init__(
        self,
        protocol: Protocol,
        look: int,
        data: Grouped,
        open_arms: Bools,
        control: int,
        most: float = np.inf,
    ) -> None:
        """`look` is the planned one whose thresholds apply, from 0, and `data` are those of
        the primary endpoint. `most` is the information that the trial can still reach."""
        self._decisions = decisions = cast(Decisions, protocol.decisions)
        self._scale, self._at = protocol.primary.scale, decisions.thresholds(look)
        self._among_all, prior = decisions.against == "all", protocol.prior_of(protocol.primary)
        moments = data.among(open_arms) if self._among_all else data.total
        self._posterior = self._scale.posterior(moments, prior)
        self._pairs = [self._posterior] * len(open_arms)
        # A prior alone judges no arm that was added, or whose own patients are all left out.
        is_added = np.arange(len(open_arms))[:, None] >= protocol.first_arms
        exempt = ~(is_added | data.total.any(axis=0))
        ready = self._posterior.ready & (moments.any(axis=0) | exempt)
        self._ready = ready if self._among_all else ready & ready[control]
        """(K, B): whether an arm has the values that it needs, and against one its control."""
        for arm in () if self._among_all or data.is_whole else range(len(open_arms)):
            theirs = data.among(np.isin(range(len(open_arms)), (arm, control))[:, None])
            self._pairs[arm] = pair = self._scale.posterior(theirs, prior)
            ready = pair.ready & (theirs.any(axis=0) | exempt)
            self._ready[arm] = ready[arm] & ready[control]
        known = self._scale.information(data.total).sum(axis=0)
        self._to_come = np.maximum(min(decisions.at[-1], most) - known, 0)
        self._data = data
        self._is_last = look == len(decisions.at) - 1
        self._open, self._control = open_arms, control
        self._met = np.full(open_arms.shape, NOTHING)
        self._found = np.full((len(KINDS), *open_arms.shape), np.nan)
        self._compared = self._first_chances()
        self.chance: Floats = self._found[SUPERIORITY].copy()
        """(K, B): of being the best of the open arms, or of beating the control."""

    def _first_chances(self) -> Bools:
        """Returns the arms that have one."""
        ready, control = self._ready, self._control
        if self._among_all:
            compared = self._open & (ready | ~self._open).all(axis=0)
            self._found[:2] = chance_best_among(self._posterior, compared)
            return np.asarray(compared)
        compared = self._open & ready
        compared[control] = False
        self._with_control(slice(2), compared, lambda pair: pair.chance_best()[1])
        return np.asarray(compared)

    def _with_control(
        self, kinds: int | slice, arms: Bools, chance: Callable[[Posterior], Floats]
    ) -> None:
        for arm in np.flatnonzero(arms.any(axis=1)).tolist():
            trials = np.flatnonzero(arms[arm])
            pair = self._pairs[arm].of([self._control, arm], trials)
            self._found[kinds, arm, trials] = chance(pair).round(_DIGITS)

    def predictive(self) -> Floats:
        """(K, B): each arm's chance of superiority at the last look, if no arm is dropped."""
        return self._predict(self._compared, self._open)

    def findings(self) -> Findings:
        among_all = self._among_all
        left = self._left_among_all() if among_all else self._left_against_control()
        won = self._met == SUPERIORITY
        ending = np.where(won.any(axis=0), SUPERIORITY, NOTHING)
        over = (ending == NOTHING) & (self._met != NOTHING).any(axis=0) & ~left.any(axis=0)
        equivalent = (self._met == EQUIVALENCE).any(axis=0)
        if not among_all:
            equivalent &= np.isin(self._met, (NOTHING, EQUIVALENCE)).all(axis=0)
        ending[over] = np.where(equivalent, EQUIVALENCE, FUTILITY)[over]
        # The likeliest wins. Of several that round alike, it is the one that is furthest ahead.
        order = np.lexsort((-self._posterior.centre, -np.where(won, self._found[0], 0)), axis=0)
        return Findings(
            self.chance,
            self._found,
            self._met,
            np.where(won.any(axis=0), order[0], NOTHING),
            ending,
        )

    def _meet(self, kind: int, arms: Bools) -> Bools:
        """Returns those of these arms that do not meet this threshold."""
        chances, threshold = self._found[kind], getattr(self._at, KINDS[kind])
        met = chances < threshold if kind in (INFERIORITY, PREDICTIVE) else chances > threshold
        self._met[arms & met] = kind
        return np.asarray(arms & (self._met == NOTHING))

    def _predict(self, arms: Bools, sharing: Bools) -> Floats:
        """The responses to come are taken to go to the arms `sharing` them as the earlier did."""
        last = self._decisions.thresholds(-1)
        # Among all arms, one also wins if every other is inferior.
        threshold = min(last.superiority, 1 - last.inferiority * self._among_all)
        if threshold == 1:
            return np.full(arms.shape, np.nan)
        chance, fraction = self._found[SUPERIORITY], self._variance_left(sharing)
        return np.where(
            arms, predictive_probability(chance, threshold, fraction).round(_DIGITS), np.nan
        )

    def _variance_left(self, sharing: Bools) -> Floats:
        """(K, B): the variance at the last look of each arm's lead, over its variance now. The lead
        is over the control, or else over the likeliest other arm."""
        had = (self._scale.information(self._data.among(sharing)) + 1e-9) * sharing
        more, trials = self._to_come * ratio(had, had.sum(axis=0)), np.arange(sharing.shape[1])
        chances, fractions = np.where(sharing, self._found[SUPERIORITY], -1), []
        for arm, pair in enumerate(self._pairs):
            others = np.where(np.arange(len(sharing))[:, None] == arm, -2, np.nan_to_num(chances))
            rival = others.argmax(axis=0) if self._among_all else self._control
            now, worth = pair.merit_variance(), pair.patients()
            then = now * ratio(worth, worth + more)
            fractions.append(ratio(then[arm] + then[rival, trials], now[arm] + now[rival, trials]))
        return np.array(fractions)

    def _left_among_all(self) -> Bools:
        """Returns the arms that meet no threshold; none if one wins."""
        posterior, found, left = self._posterior, self._found, self._compared
        while ((rest := self._meet(INFERIORITY, left)) != left).any():
            again, left = rest & (rest != left).any(axis=0), rest
            found[:2, again] = chance_best_among(posterior, again)[again]
        self._met[left & (left.sum(axis=0) == 1)] = SUPERIORITY
        self._meet(SUPERIORITY, left)
        left = left & (self._met != SUPERIORITY).all(axis=0)
        margin = self._scale.allowance(self._at.equivalence_margin)
        for arms, trials in _alike(left) if self._at.equivalence < 1 else ():
            within = posterior.of(arms, trials).chance_within(margin)
            found[EQUIVALENCE][arms[:, None], trials] = within.round(_DIGITS)
        # At most one arm can win, so the trial's chance is the sum of theirs.
        total = np.minimum(self._predict(left, left).sum(axis=0, where=left), 1).round(_DIGITS)
        found[PREDICTIVE] = np.where(left & (not self._is_last), total, np.nan)
        return self._meet(PREDICTIVE, self._meet(EQUIVALENCE, left))

    def _left_against_control(self) -> Bools:
        """Returns the open arms, but for the control, that meet no threshold."""
        at = self._at
        self._found[PREDICTIVE] = np.nan if self._is_last else self.predictive()
        left = self._meet(INFERIORITY, self._meet(SUPERIORITY, self._compared))
        left &= (self._met != SUPERIORITY).all(axis=0)
        if at.equivalence < 1:
            near = self._scale.allowance(at.equivalence_margin)
            self._with_control(EQUIVALENCE, left, lambda pair: pair.chance_within(near))
        if at.futility < 1:
            worthwhile = self._scale.allowance(at.futility_margin)
            self._with_control(FUTILITY, left, lambda pair: 1 - pair.chance_ahead(worthwhile))
        for kind in (EQUIVALENCE, FUTILITY, PREDICTIVE):
            left = self._meet(kind, left)
        left = self._open & (self._met == NOTHING)
        left[self._control] = False
        return np.asarray(left)
