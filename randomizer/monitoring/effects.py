"""How large the difference between an arm and the control is, with its interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from randomizer.endpoints.scale import Contrast, Fit, Observed, Scale
from randomizer.endpoints.score_test import ScoreTest
from randomizer.inference.contrasts import deviates, half_width
from randomizer.inference.ratios import (
    Estimate,
    log_odds_ratio,
    log_risk_ratio,
    standardised_difference,
)

Interval = tuple[float, float]
_WIDEST_RATIO = 25.0
"""As a logarithm. A score interval ends well within this of its estimate."""


@dataclass(frozen=True)
class Effect:
    estimate: float
    interval: Interval | None


@dataclass(frozen=True)
class Result:
    """Of one test of one arm. None stands for what the data cannot give."""

    estimate: float | None
    """The arm's rate or mean less the control's, or its hazard over the control's."""
    interval: Interval | None
    z: float | None
    """Positive when it favours the arm. For a mean it is Welch's t."""
    p_two_sided: float | None


def result_of(scale: Scale, contrast: Contrast, arm: int, reach: float) -> Result:
    """`reach` is the normal z that the interval extends to."""
    estimate = interval = z = p = None
    difference, error = float(contrast.difference[arm, 0]), float(contrast.error[arm, 0])
    if not math.isnan(difference):
        estimate = scale.effect(difference)
        if _is_inverted(contrast, arm):
            low, high = _accepted(scale, contrast, arm, reach)
            interval = (scale.effect(low), scale.effect(high))
        elif error:
            half = half_width(error, degrees_of(contrast, arm), reach)
            interval = (scale.effect(difference - half), scale.effect(difference + half))
    if contrast.defined[arm, 0]:
        z, p = float(contrast.z[arm, 0]), float(2 * ndtr(-abs(deviates(contrast)[arm, 0])))
    return Result(estimate, interval, z, p)


def _is_inverted(contrast: Contrast, arm: int) -> bool:
    return contrast.inverted is not None and bool(contrast.inverted[arm, 0])


def _accepted(scale: Scale, contrast: Contrast, arm: int, reach: float) -> Interval:
    """The differences whose z is within reach. It has 0 whenever the test itself accepts that."""
    estimate, fit = float(contrast.difference[arm, 0]), cast(dict[int, Fit], contrast.fits)[arm]

    def room(difference: float) -> float:
        z, error = (float(x[0]) for x in fit.test_at(difference))
        return reach - abs(z) if error or difference == estimate else -1.0

    low, high = _ends(room, estimate, scale.widest)
    return (min(low, 0.0), max(high, 0.0)) if abs(contrast.z[arm, 0]) < reach else (low, high)


def _ends(room: Callable[[float], float], inside: float, widest: float) -> Interval:
    """Where `room` falls to 0 on each side of `inside`, or else ±`widest`."""
    low, high = (
        end if room(end) >= 0 else float(brentq(room, inside, end)) for end in (-widest, widest)
    )
    return low, high


def repeated_result(scale: Scale, contrast: Contrast, arm: int, boundary: float) -> Result:
    """With an interval that holds at every look together. It never excludes no effect unless z
    has crossed the boundary, so of the two standard errors it takes the larger."""
    wide = contrast._replace(error=np.maximum(contrast.error, contrast.null_error))
    return result_of(scale, wide, arm, boundary)


def degrees_of(contrast: Contrast, arm: int) -> float | None:
    if contrast.degrees is None or not contrast.defined[arm, 0]:
        return None
    return float(contrast.degrees[arm, 0])


def other_effects(
    scale: Scale, observed: Observed, contrast: Contrast, arm: int, control: int, reach: float
) -> dict[str, Effect | None]:
    """By name: the ratios of rates, or a difference of means in SDs."""
    if scale.censors:
        return {}
    origin = observed.numbers[observed.known][:1].sum() if scale.name == "mean" else 0
    moments = scale.moments_by_cell(observed, len(contrast.z), origin)[..., 0]
    ours, theirs = moments[:, arm], moments[:, control]
    if scale.name == "rate":
        good = _ratio(log_risk_ratio(ours, theirs), reach)
        bad = _ratio(log_risk_ratio(ours[::-1], theirs[::-1]), reach)
        if _is_inverted(contrast, arm):
            test = cast(dict[int, ScoreTest], contrast.fits)[arm]
            good = good and _by_score(good.estimate, test, reach, of_failures=False)
            bad = bad and _by_score(bad.estimate, test, reach, of_failures=True)
        odds = _ratio(log_odds_ratio(ours, theirs), reach)
        return {"risk_ratio": good, "failure_risk_ratio": bad, "odds_ratio": odds}
    difference = (float(contrast.difference[arm, 0]), float(contrast.error[arm, 0]))
    found = standardised_difference(difference, ours, theirs) if contrast.defined[arm, 0] else None
    if found is None:
        return {"standardised_difference": None}
    size, half = found[0], half_width(found[1], degrees_of(contrast, arm), reach)
    return {"standardised_difference": Effect(size, (size - half, size + half))}


def _ratio(logarithm: Estimate | None, reach: float) -> Effect | None:
    if logarithm is None:
        return None
    centre, half = logarithm[0], reach * logarithm[1]
    interval = (math.exp(centre - half), math.exp(centre + half)) if half else None
    return Effect(math.exp(centre), interval)


def _by_score(estimate: float, test: ScoreTest, reach: float, *, of_failures: bool) -> Effect:
    """A risk ratio, with the ratios that the score test accepts."""

    def room(offset: float) -> float:
        times = estimate * math.exp(offset)
        return reach - abs(float(test.z_at_ratio(times, of_failures=of_failures)[0]))

    low, high = _ends(room, 0, _WIDEST_RATIO)
    return Effect(estimate, (estimate * math.exp(low), estimate * math.exp(high)))
