"""Whether a report's statements hold their levels. Run: python -m tests.benchmarks.calibration"""

import sys

import numpy as np

from randomizer.theory.summary import theory_of
from tests.calibration import band_rates, draw_alarms, rejections, setting

TRIALS = 2000
SAFE = {"burn_in": 30, "min_probability": 0.1}


def late(mean_days, distribution="exponential"):
    return {"patients_per_day": 1, "delay": {"mean_days": mean_days, "distribution": distribution}}


DEATHS_FIRST = late({"success": 28, "failure": 2}, "fixed")
BANDS = [
    ("none", setting("play-the-winner", [0.4, 0.2], 100)),
    ("none", setting("play-the-winner", [0.7, 0.4], 300)),
    ("none", setting("play-the-winner", [0.9, 0.8], 100)),
    ("none", setting("play-the-winner", [0.9, 0.8], 1000)),
    ("delay", setting("play-the-winner", [0.8, 0.7], 300, **late(20))),
    ("none", setting("wei", [0.7, 0.5, 0.3], 100)),
    ("delay", setting("wei", [0.7, 0.5, 0.3], 1000, **late(50))),
    ("delay", setting("wei", [0.8, 0.7, 0.6, 0.5], 100, **late(10))),
    ("none", setting("bai-hu-shen", [0.5, 0.3, 0.2], 100)),
    ("none", setting("bai-hu-shen", [0.5, 0.3, 0.2], 1000)),
    ("delay, burn-in, floor", setting("bai-hu-shen", [0.7, 0.5, 0.3], 300, SAFE, **late(20))),
    ("none", setting("bai-hu-shen", [0.6, 0.5, 0.4, 0.3], 300)),
    ("deaths first", setting("play-the-winner", [0.7, 0.5], 100, **DEATHS_FIRST)),
    ("deaths first", setting("bai-hu-shen", [0.7, 0.5, 0.3], 300, **DEATHS_FIRST)),
    ("missing 30%, 0%", setting("play-the-winner", [0.6, 0.4], 300, missing_rates=[0.3, 0])),
    (
        "deaths first; missing 30%, 10%, 0%",
        setting("wei", [0.7, 0.5, 0.3], 100, missing_rates=[0.3, 0.1, 0], **DEATHS_FIRST),
    ),
]
DOUBLED = [
    *((setting("wei", [0.5, 0.3, 0.2], n), 0) for n in (300, 100, 1000)),
    (setting("wei", [0.5, 0.3, 0.2], 300), 2),
    (setting("bai-hu-shen", [0.7, 0.5, 0.3], 300), 2),
    (setting("play-the-winner", [0.7, 0.4], 300), 0),
]
DRIFT = {"kind": "linear", "change": 0.6}
NULLS = [
    ("drift of 0.6", setting("play-the-winner", [0.2, 0.2], 200, drift=DRIFT)),
    ("drift of 0.6, delay", setting("bai-hu-shen", [0.2] * 3, 200, drift=DRIFT, **late(10))),
    ("a worse third arm", setting("wei", [0.5, 0.5, 0.1], 200)),
    ("a better third arm", setting("bai-hu-shen", [0.4, 0.4, 0.8], 200)),
]


def row(population, *cells):
    rates = " ".join(f"{rate:g}" for rate in population.success)
    print(
        "|",
        " | ".join([population.name, rates, f"{population.patients:,}", *cells]),
        "|",
        flush=True,
    )


def main(parts):
    for seed, (what, population) in enumerate(BANDS if "bands" in parts else []):
        coverage, allocation, draws = band_rates(population, TRIALS, seed)
        met = (
            np.all((coverage >= 0.93) & (coverage <= 0.975))
            and allocation <= 0.06
            and draws <= 0.01
        )
        covered = " ".join(f"{100 * share:.1f}" for share in coverage)
        figures = [covered, f"{100 * allocation:.1f}", f"{100 * draws:.2f}" + " MISSED" * (not met)]
        row(population, f"{theory_of(population).tau:.2f}", what, *figures)
    for seed, (population, arm) in enumerate(DOUBLED if "draws" in parts else []):
        row(population, str(arm + 1), f"{100 * draw_alarms(population, TRIALS, seed, arm):.1f}")
    for seed, (what, population) in enumerate(NULLS if "tests" in parts else []):
        row(population, what, *(f"{100 * x:.1f}" for x in rejections(population, TRIALS, seed)))


if __name__ == "__main__":
    main(sys.argv[1:] or ["bands", "draws", "tests"])
