"""A scenario's values on an endpoint that is a number or a time."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from randomizer.arrays import Floats, Ints
from randomizer.endpoints import Measure, Time
from randomizer.endpoints.stand_in import Sample, StandIn, three_points, weights_at
from randomizer.endpoints.summaries import Counts
from randomizer.scenarios.truth import Drawn, E, Levels, Truth

_Z = np.linspace(-7, 7, 141)[:, None, None]
_LUCK, _WEIGHTS = ndtr(_Z), np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
"""Points over which a mean is a weighted sum, by the trapezoid rule on the normal scale."""
_MOST_CENTRES = 64
_TINY = 1e-16


class _Measured(Truth[E]):
    @abstractmethod
    def _values(self, centres: Floats) -> Sample:
        """The distribution at each of (G, K) centres, as (points, G, K) arrays."""

    def _sample(self, trend: float, levels: Levels) -> Sample:
        """Of the patients who have these levels, whose centres differ by their other factors."""
        centres = (self.base + trend * self.change)[None]
        shares = np.ones_like(centres)
        for factor, effects in self.effects.items():
            weights = self.arrivals.weights(factor, levels)
            centres = np.concatenate([centres + shift for shift in effects[weights > 0]])
            shares = np.concatenate([shares * weight for weight in weights[weights > 0]])
            if len(centres) > _MOST_CENTRES:
                few = three_points(centres, shares)
                shares = weights_at(few, centres, shares)
                centres = np.clip(few, centres.min(axis=0), centres.max(axis=0))
        numbers, events, weights = np.broadcast_arrays(*self._values(centres))
        shape = (-1, len(self.base))
        return Sample(
            numbers.reshape(shape), events.reshape(shape), (weights * shares).reshape(shape)
        )

    def as_category(self, levels: Levels, trends: Floats) -> tuple[Counts, Floats]:
        samples = [self._sample(trend, levels) for trend in trends]
        stand_in = StandIn(self.endpoint.scale, Sample(*map(np.vstack, zip(*samples, strict=True))))
        return stand_in.summary, np.array([stand_in.counts(sample)[None] for sample in samples])


class NumberTruth(_Measured[Measure]):
    """Normal; or within a range, the Beta distribution with just that mean and SD."""

    keys = "means and sds"
    centre_name = "mean"

    def _base(self) -> Floats:
        self.sds = np.zeros(len(self.missing)) + (self.expected.sds or 1)
        return np.array(self.expected.means)

    def _flaw(self, centre: float, arm: int) -> str | None:
        if not (bounds := self.endpoint.range):
            return None
        if (centre - bounds[0]) * (bounds[1] - centre) > self.sds[arm] ** 2:
            return None
        return (
            f"No values from {bounds[0]:g} to {bounds[1]:g} have that mean and an SD of "
            f"{self.sds[arm]:g}"
        )

    def _shapes(self, centre: Floats, sd: Floats) -> tuple[Floats, Floats, float, float]:
        low, high = self.endpoint.range or (0, 1)
        share, size = (centre - low) / (high - low), (centre - low) * (high - centre) / sd**2 - 1
        return share * size, (1 - share) * size, low, high - low

    def _quantile(self, centre: Floats, sd: Floats, below: Floats) -> Floats:
        below = np.clip(below, _TINY, 1 - _TINY)
        if not self.endpoint.range:
            return np.asarray(centre + sd * ndtri(below))
        a, b, low, width = self._shapes(centre, sd)
        return np.asarray(low + width * betaincinv(a, b, below))

    def draw(self, centre: Floats, arm: Ints, luck: Floats) -> Drawn:
        below = 1 - luck if self.endpoint.sign > 0 else luck
        return Drawn(self._quantile(centre, self.sds[arm], below))

    def draw_alone(self, centre: Floats, arm: Ints, rng: np.random.Generator) -> Drawn:
        if not self.endpoint.range:
            return Drawn(centre + self.sds[arm] * rng.standard_normal(len(arm)))
        a, b, low, width = self._shapes(centre, self.sds[arm])
        return Drawn(low + width * rng.beta(a, b))

    def _values(self, centres: Floats) -> Sample:
        return Sample(self._quantile(centres, self.sds, _LUCK), np.array(True), _WEIGHTS)

    def spread(self) -> float:
        return float(self.sds.min())

    def variances(self) -> Floats:
        return self.sds**2

    def _large_changes(self, control: int) -> tuple[float, float]:
        """Six tenths of an SD."""
        up = down = 0.6 * self.sds[control]
        if bounds := self.endpoint.range:
            room = math.sqrt((bounds[1] - bounds[0]) ** 2 / 4 - self.sds[control] ** 2)
            offset = self.base[control] - sum(bounds) / 2
            up, down = min(up, 0.9 * (room - offset)), min(down, 0.9 * (room + offset))
        return up, -down

    def as_control(self) -> dict[str, Any]:
        return {key: self._controls(getattr(self.expected, key)) for key in ("means", "sds")}


class TimeTruth(_Measured[Time]):
    """Exponential."""

    keys = "median_days"
    centre_name = "median"

    def _base(self) -> Floats:
        self.follow_up = self.expected.follow_up_days or self.endpoint.due_days or math.inf
        """The days after which a patient's time is censored."""
        return np.array(self.expected.median_days)

    def _flaw(self, centre: float, arm: int) -> str | None:
        return None if centre > 0 else "Keep it above 0"

    def draw(self, centre: Floats, arm: Ints, luck: Floats) -> Drawn:
        longer = luck if self.endpoint.sign > 0 else 1 - luck
        return Drawn(centre * -np.log2(np.maximum(longer, _TINY)))

    def _values(self, centres: Floats) -> Sample:
        seen = 1 - 0.5 ** (self.follow_up / centres)
        days = centres * -np.log2(1 - seen * _LUCK)
        ended = np.full_like(days[:1], self.follow_up if self.follow_up < math.inf else 0)
        events = (np.arange(len(days) + 1) < len(days))[:, None, None]
        return Sample(np.vstack([days, ended]), events, np.vstack([seen * _WEIGHTS, [1 - seen]]))

    def spread(self) -> float:
        return float(self.base.min())

    def variances(self) -> Floats:
        return np.asarray(1 / np.maximum(1 - 0.5 ** (self.follow_up / self.figures), _TINY))

    def _large_changes(self, control: int) -> tuple[float, float]:
        """The median doubles, or halves."""
        return self.base[control], -self.base[control] / 2

    def as_control(self) -> dict[str, Any]:
        return {"median_days": self._controls(self.expected.median_days or ())}
