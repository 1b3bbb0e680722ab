"""Times to an event. The moments are the patients, their events and their days at risk."""

import math
from typing import Any

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, ratio
from randomizer.endpoints.cox import WIDEST, Cox
from randomizer.endpoints.posterior import Posterior, tail_lengths
from randomizer.endpoints.quadrature import SDS, chance_largest, panels
from randomizer.endpoints.risk_sets import RiskSets
from randomizer.endpoints.scale import (
    Contrast,
    Fit,
    Method,
    Observed,
    Prior,
    Scale,
    prior_array,
    standardised,
)
from randomizer.endpoints.skew import without_skew

_LARGEST_LOG = 700.0


def _usual_days(moments: Floats) -> Floats:
    """The days at risk per event, of all the arms together; 1 before there are any days."""
    events, days = moments[1:].sum(axis=1)
    return np.where(days.real > 1e-9, days / np.where(events.real > 1, events, 1), 1)


class Gamma(Posterior):
    """Of an exponential model's hazard. The parameters are events and days, with the prior's."""

    @property
    def centre(self) -> Floats:
        return np.asarray(-self.sign * np.log(self.parameters[0] / self.parameters[1]))

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        a, b = self.parameters
        return a / b, a / b**2

    def patients(self) -> Floats:
        return np.asarray(self.parameters[0])

    def merit_variance(self) -> Floats:
        return np.asarray(1 / self.parameters[0])

    def figure(self, merit: Floats) -> Floats:
        return np.asarray(np.log(2) * np.exp(self.sign * merit))

    def integrate_best(self) -> Floats:
        points, half = panels(self.edges(np.concatenate([-SDS, [[[0.0]]], SDS])))
        return chance_largest(self.density(points), half)

    def edges(self, reach: Floats) -> Floats:
        a = self.parameters[0]
        beyond = np.abs(reach) / np.sqrt(a) + tail_lengths(reach) / a
        return np.asarray(self.centre - self.sign * np.where(reach > 0, np.log1p(beyond), -beyond))

    def density(self, merit: Floats) -> Floats:
        above = np.minimum(-self.sign * (merit - self.centre[:, None, None]), 50)
        return np.asarray(np.exp(self.parameters[0, :, None, None] * (above - np.expm1(above))))


class Hazards(Scale):
    name = "hazard"
    censors = True
    widest = WIDEST

    def features(self, numbers: Any, events: Any) -> Floats:
        numbers, events = np.broadcast_arrays(numbers, events)
        return np.array([np.ones_like(numbers), events, numbers], dtype=float)

    def _mean_and_event_share(self, moments: Floats) -> tuple[Floats, Floats]:
        """Under an exponential model, with half an event added in half the usual time."""
        patients, events, days = moments
        return (days + _usual_days(moments) / 2) / (events + 0.5), (events + 0.5) / (patients + 1)

    def target_weights(self, target: str, moments: Floats, arms: Floats) -> Floats:
        mean, share = self._mean_and_event_share(moments)
        if target == "neyman":
            return mean / np.sqrt(share)
        return mean if self.sign > 0 else 1 / mean

    def posterior(self, moments: Floats, prior: Prior) -> Posterior:
        a, b = prior_array(prior) if prior else (1.0, _usual_days(moments))
        return Gamma(np.array([moments[1] + a, np.maximum(moments[2], 0) + b]), self.sign)

    def count_and_total(self, moments: Floats) -> tuple[Floats, Floats]:
        return moments[0], moments[2]

    def figure(self, moments: Floats) -> tuple[Floats, Bools]:
        return np.log(2) * ratio(moments[2], moments[1]), moments[1] > 0

    def estimates(self, moments: Floats) -> Floats:
        mean, share = self._mean_and_event_share(moments)
        return np.array([np.log(mean), share])

    def terms(self, observed: Observed, arms: int, control: int) -> Floats:
        """Of each pair of arms alone: the log-rank score; its variance; and the score with each
        time weighted by its third moment over its second."""
        sets, terms = RiskSets(observed), np.zeros((3, arms, observed.arms.shape[1]))
        others, their_events = sets.counts(control)
        for k in set(range(arms)) - {control}:
            ours, our_events = sets.counts(k)
            everyone, happened = ours + others, our_events + their_events
            expected = happened * (share := ours / np.maximum(everyone, 1))
            ties = (everyone - happened) / np.maximum(everyone - 1, 1)
            skew = (1 - 2 * share) * (everyone - 2 * happened) / np.maximum(everyone - 2, 1)
            terms[0, k] = (excess := our_events - expected).sum(axis=0)
            terms[1, k] = (expected * (1 - share) * ties).sum(axis=0)
            terms[2, k] = (skew * excess).sum(axis=0)
        return terms

    def contrast(self, terms: Floats, method: Method) -> Contrast:
        """The test alone, until it is `fitted`."""
        score, variance, skew = terms
        z = standardised(self.favour * score, variance)
        return Contrast(
            z=without_skew(z, ratio(skew, variance)) if method.by_period else z,
            defined=variance > 0,
            difference=np.full_like(score, np.nan),
            error=np.zeros_like(score),
            null_error=ratio(np.ones_like(variance), np.sqrt(variance)),
            sparse=variance < 1,
        )

    def fitted(self, test: Contrast, observed: Observed, control: int, method: Method) -> Contrast:
        """By period, Wald's interval would have the skew that the test is rid of."""
        sets, fits = RiskSets(observed), dict[int, Fit]()
        difference, error = test.difference.copy(), test.error.copy()
        for arm in set(range(len(test.z))) - {control}:
            odds, on_arm = (part * test.defined[arm] for part in sets.odds(arm, control))
            fits[arm] = fit = Cox(odds, on_arm, wald=not method.by_period)
            difference[arm], error[arm] = fit.estimate, fit.error
        return test._replace(difference=difference, error=error, fits=fits, inverted=test.defined)

    @property
    def favour(self) -> int:
        return -self.sign

    def difference_of(self, figures: Floats, control: int) -> Floats:
        return np.asarray(np.log(figures[control] / figures))

    def allowance(self, margin: float | None) -> float:
        return math.log(margin or 1)

    def effect(self, difference: float) -> float:
        return math.exp(min(difference, _LARGEST_LOG))

    def merit(self, numbers: Floats, events: Bools, groups: Ints) -> Floats:
        """Martingale residuals, from each group's own Nelson–Aalen hazard. An exponential model
        would take the shorter follow-up of the later patients for a trend."""
        expected = np.zeros(len(numbers))
        for group in np.unique(groups):
            theirs = groups == group
            _, rank, leaving = np.unique(numbers[theirs], return_inverse=True, return_counts=True)
            hazard = np.bincount(rank, events[theirs]) / leaving[::-1].cumsum()[::-1]
            expected[theirs] = hazard.cumsum()[rank]
        return self.sign * (expected - events)
