"""The statistics of one kind of number: what is summed, the posterior, and the comparison."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np

from randomizer.arrays import Bools, Floats, Ints, one_hot, ratio
from randomizer.endpoints.posterior import Posterior
from randomizer.inputs.fields import one_per_arm, require

Prior = tuple[float, ...] | tuple[tuple[float, ...], ...] | None
"""One for every arm, or one for each."""
_ROWS = 128


@dataclass(frozen=True)
class Observed:
    """n patients in each of B trials. An array that is the same in every trial may be (n, 1)."""

    numbers: Floats
    events: Bools
    """False for a censored time."""
    known: Bools
    """Whether the patient has a value that counts."""
    arms: Ints
    cells: Ints
    """Patients are compared only within their cell."""

    @classmethod
    def of_one_trial(
        cls, numbers: Floats, events: Bools, known: Bools, arms: Ints, cells: Ints
    ) -> Self:
        """From (n,) arrays."""
        return cls(numbers[:, None], events[:, None], known[:, None], arms[:, None], cells[:, None])


class Method(NamedTuple):
    """What a comparison has to allow for."""

    small_cells: bool = False
    """The variance must then be unbiased however few patients a cell has."""
    by_period: bool = False
    margin: bool = False
    """Whether an interval will be read against a margin of non-inferiority."""


class Fit(Protocol):
    """Of one arm against the control."""

    def test_at(self, difference: float) -> tuple[Floats, Floats]:
        """The z that this is the true difference, positive where the estimate is larger; and its
        standard error, which is 0 where there is no test. Each is (B,)."""
        ...


class Contrast(NamedTuple):
    """Each arm against the control, (K, B)."""

    z: Floats
    """Positive when it favours the arm; 0 where it is not `defined`."""
    defined: Bools
    difference: Floats
    """The arm's less the control's, weighted over the cells; NaN if no cell has both. For times it
    is the logarithm of the hazard ratio."""
    error: Floats
    null_error: Floats
    """The standard error if the arms are alike, which is the one that z has."""
    degrees: Floats | None = None
    """Of freedom, if z follows Student's t."""
    sparse: Bools | None = None
    """For counts: where their variance is under 1, so that z is far from normal."""
    fits: dict[int, Fit] | None = None
    """By arm, on a scale whose standard error depends on the difference that is tested."""
    inverted: Bools | None = None
    """Where the interval is the differences that `test_at` accepts, and not so many standard
    errors to each side."""

    def test_at(self, difference: float) -> tuple[Floats, Floats]:
        """As a fit's, for every arm."""
        if self.fits is None:
            return ratio(np.nan_to_num(self.difference) - difference, self.error), self.error
        z, error = np.zeros((2, *self.z.shape))
        for arm, fit in self.fits.items():
            z[arm], error[arm] = fit.test_at(difference)
        return z, error


@dataclass(frozen=True)
class Scale(ABC):
    """An arm's moments are the sums of its patients' `features`. They are (F, K, B)."""

    sign: int
    """1 if a higher number is better, and −1 if a lower one is."""
    name: ClassVar[str]
    censors: ClassVar[bool] = False
    widest: ClassVar[float] = math.inf
    """The size of the largest difference."""
    targets: ClassVar[tuple[str, ...]] = ("better", "neyman")
    """The default first."""
    default_prior: ClassVar[Prior] = None

    @abstractmethod
    def features(self, numbers: Any, events: Any) -> Floats: ...

    @abstractmethod
    def target_weights(self, target: str, moments: Floats, arms: Floats) -> Floats:
        """(K, B), in proportion to the target's shares. `arms` is a (K, 1) mask."""

    @abstractmethod
    def posterior(self, moments: Floats, prior: Prior) -> Posterior: ...

    def why_not_prior(self, prior: tuple[float, ...]) -> str | None:
        """Of one arm."""
        if len(prior) == 2 and all(0.5 <= value <= 10_000 for value in prior):
            return None
        what = "events and days" if self.censors else "successes and failures"
        return f"expected two numbers from 0.5 to 10,000: {what}"

    def check_prior(self, prior: Prior, arms: Sequence[str], key: str) -> None:
        each = cast(tuple[tuple[float, ...], ...], prior if is_by_arm(prior) else (prior,))
        if is_by_arm(prior):
            one_per_arm(each, arms, key)
        for one in () if prior is None else each:
            require(not (why := self.why_not_prior(one)), key, why or "")

    @abstractmethod
    def estimates(self, moments: Floats) -> Floats:
        """(E, K, B): what the moments tell of each arm, finite even with no response."""

    def terms(self, observed: Observed, arms: int, control: int) -> Floats:
        """(T, K, B): what a comparison needs. The terms of separate cells add up."""
        return self.terms_of(self.moments_by_cell(observed, arms), control)

    def terms_of(self, moments: Floats, control: int) -> Floats:
        """The same from (F, K, S, B) moments, on a scale that has no censoring."""
        raise TypeError("Censored times are compared patient by patient.")

    @abstractmethod
    def contrast(self, terms: Floats, method: Method) -> Contrast: ...

    def fitted(self, test: Contrast, observed: Observed, control: int, method: Method) -> Contrast:
        """With what an interval or a margin needs, on a scale where the terms do not give that."""
        return test

    @property
    def favour(self) -> int:
        """The sign of a difference that favours the arm."""
        return self.sign

    def difference_of(self, figures: Floats, control: int) -> Floats:
        """What a contrast estimates, from each arm's true rate, mean or median."""
        return np.asarray(figures - figures[control])

    def allowance(self, margin: float | None) -> float:
        """A protocol's margin of non-inferiority, as a difference."""
        return margin or 0.0

    def effect(self, difference: float) -> float:
        """A difference, or an end of its interval, as it is reported."""
        return difference

    def extremes(self, numbers: Floats) -> tuple[tuple[float, bool], tuple[float, bool]]:
        """The worst and the best that a patient could do, given the numbers seen. Each is a
        number, and whether it is uncensored."""
        low, high = (float(numbers.min()), True), (float(numbers.max()), not self.censors)
        return (low, high) if self.sign > 0 else (high, low)

    def count_and_total(self, moments: Floats) -> tuple[Floats, Floats]:
        """The responses, and the sum of their numbers."""
        return moments[0], moments[1]

    def figure(self, moments: Floats) -> tuple[Floats, Bools]:
        """Each arm's plain estimate of its rate, mean or median, and whether it has one."""
        count, total = self.count_and_total(moments)
        return ratio(total, count), count > 0

    def merit(self, numbers: Floats, events: Bools, groups: Ints) -> Floats:
        """How well each of some patients did, for a comparison within their groups."""
        return self.sign * numbers

    def moments_of(self, numbers: Floats, events: Bools, arms: Ints, size: int) -> Floats:
        """(F, K, 1), from one trial's (n,) values and arms."""
        sums = [np.bincount(arms, feature, size) for feature in self.features(numbers, events)]
        return np.array(sums, dtype=float)[..., None]

    def information(self, moments: Floats) -> Floats:
        """Each arm's responses, or a time's events."""
        return moments[1] if self.censors else self.count_and_total(moments)[0]

    def moments_by_cell(self, observed: Observed, arms: int, origin: float = 0) -> Floats:
        """(F, K, S, B), of the numbers less `origin`."""
        features = self.features(observed.numbers - origin, observed.events) * observed.known
        cells, size = int(observed.cells.max(initial=0)) + 1, observed.arms.shape[1]
        if size > 1 and features.shape[-1] == observed.cells.shape[-1] == 1:
            # Reruns differ only in their arms, and a product of matrices then saves much memory.
            moments = np.zeros((len(features), arms, cells, size))
            in_cell = features[:, None, :, 0] * one_hot(observed.cells[:, 0], cells)
            for start in range(0, len(observed.arms), _ROWS):
                rows = slice(start, start + _ROWS)
                for arm in range(arms):
                    theirs = (observed.arms[rows] == arm).astype(float)
                    moments[:, arm] += in_cell[..., rows] @ theirs
            return moments
        places = (observed.arms.astype(np.intp) * cells + observed.cells) * size + np.arange(size)
        weights = (np.broadcast_to(feature, places.shape).ravel() for feature in features)
        sums = [np.bincount(places.ravel(), each, arms * cells * size) for each in weights]
        return np.array(sums, dtype=float).reshape(-1, arms, cells, size)


def standardised(score: Floats, variance: Floats) -> Floats:
    """Where it is undefined it is 0: no rejection."""
    return ratio(score, np.sqrt(np.maximum(variance, 0))) + 0.0


def is_by_arm(prior: Prior) -> bool:
    return bool(prior and isinstance(prior[0], tuple))


def prior_array(prior: Prior) -> Floats:
    """(P, K or 1, 1)."""
    return np.atleast_2d(np.array(prior, dtype=float)).T[..., None]
