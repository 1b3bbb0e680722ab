"""Five designs, with what an independent simulation of 20,000 trials gave for each.

The figures are the planned scenario's, then the null's: the chances of superiority, equivalence
and futility, each arm's chance of winning, and each arm's mean number of patients.
"""

from tests.making import protocol

TRIALS = 20_000
DROPPING = {"superiority": 0.99, "inferiority": 0.01}


def thompson(arms, patients, every, decisions, rates=None, top=None, first=None, **design):
    at = list(range(first or every, patients + 1, every))
    top = {"max_patients": patients, "decisions": {"at": at, **decisions}, **(top or {})}
    return protocol("thompson", arms, top, rates, update_at_looks=True, **design)


NUMBER = {
    "endpoints": {"score": {"kind": "number", "better": "higher"}},
    "planning": {"means": [0, 0.2, 0.4], "sds": 1},
}
CONTROL = {"against": "control", "superiority": 0.995, "inferiority": 0.01}
CONTROL |= {"futility": {"margin": 0.1, "probability": 0.9}}
ALIKE = {"superiority": 0.9814318, "inferiority": 0.0185682}
ALIKE |= {"equivalence": {"margin": 0.05, "probability": 0.9}}
LAG = {"planning": {"patients_per_day": 1, "delay": {"mean_days": 100}}}

DESIGNS = {
    "two arms, capped": (
        thompson(
            2, 150, 30, {"superiority": 0.986}, [0.12, 0.37], burn_in=30, max_probability=0.75
        ),
        ((0.8999, 0, 0), [0, 0.8999], [29.3, 53.0]),
        ((0.05, 0, 0), [0.0239, 0.0261], [73.6, 73.5]),
    ),
    "three arms, dropping": (
        thompson(3, 500, 100, DROPPING, [0.3, 0.4, 0.5], power=0.5, min_probability=0.1),
        ((0.4096, 0, 0), [0, 0.0008, 0.4088], [57.2, 124.8, 248.7]),
        ((0.011, 0, 0), [0.0042, 0.0031, 0.0037], [166.2, 165.5, 165.8]),
    ),
    "a number": (
        thompson(3, 450, 90, DROPPING, top=NUMBER, power=0.5, min_probability=0.1),
        ((0.3574, 0, 0), [0, 0.0009, 0.3565], [56.7, 115.7, 225.8]),
        ((0.0109, 0, 0), [0.0036, 0.0032, 0.0042], [149.2, 149.0, 149.6]),
    ),
    "against a control": (
        thompson(
            4,
            800,
            200,
            CONTROL,
            [0.3, 0.3, 0.35, 0.45],
            {"control": "A"},
            control_share="sqrt",
            min_probability=0.05,
        ),
        ((0.8832, 0, 0.0478), [0, 0.004, 0.0329, 0.8462], [195.8, 57.9, 79.3, 157.2]),
        ((0.0377, 0, 0.8568), [0, 0.0127, 0.0124, 0.0126], [211.9, 100.3, 101.9, 101.6]),
    ),
    "equivalence, with a lag": (
        thompson(3, 2000, 100, ALIKE, [0.75, 0.8, 0.7], LAG, 300, min_probability=0.2),
        ((0.7111, 0.1662, 0), [0.0027, 0.7084, 0.0001], [343.4, 699.6, 183.6]),
        ((0.0583, 0.3822, 0), [0.0196, 0.0197, 0.0191], [581.8, 580.6, 582.9]),
    ),
}


def gaps(found, expected, trials):
    """Each figure's distance from the expected one, in standard errors of their difference."""
    (endings, winners, patients), errors = expected, found.standard_errors
    ours = (found.superiority, found.equivalence, found.futility, *found.winner)
    for value, theirs in zip(ours, (*endings, *winners), strict=True):
        both = max((value * trials + theirs * TRIALS) / (trials + TRIALS), 1 / trials)
        yield (value - theirs) / (both * (1 - both) * (1 / trials + 1 / TRIALS)) ** 0.5
    each = zip(found.patients_by_arm, patients, errors["patients_by_arm"], strict=True)
    for value, theirs, error in each:
        yield (value - theirs) / (error * (1 + trials / TRIALS) ** 0.5)
