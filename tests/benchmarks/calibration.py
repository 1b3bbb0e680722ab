"""Whether a report's statements hold their levels. Run: python -m tests.benchmarks.calibration"""

import sys

import numpy as np
from joblib import Parallel, delayed

from tests.benchmarks import comparisons
from tests.benchmarks.comparisons import BY_SITE, sites
from tests.calibration import band_rates, draw_alarms, measured, rejections, setting
from tests.making import CYCLE, EVERY_RULE, FACTORS, GRADED

TRIALS = 2000
BAND_TRIALS = 1000


def late(mean_days, distribution="exponential"):
    return {"patients_per_day": 1, "delay": {"mean_days": mean_days, "distribution": distribution}}


DEATHS_FIRST = late({"success": 28, "failure": 2}, "fixed")


def safe(burn_in, floor=0.0):
    return {"burn_in": burn_in, "min_probability": floor}


THREE = [0.7, 0.5, 0.3]
GRADES = {"cured": [0.2, 0.4, 0.5], "improved": [0.3, 0.3, 0.3], "failed": [0.5, 0.3, 0.2]}
BHS, COIN, WINNER = "bai-hu-shen", "doubly-adaptive-coin", "play-the-winner"
HELD = {"burn_in": 20, "update_every": 20}
VISITS = {"patients_per_day": 0.1, "visit_days": 100}
BANDS = [
    ("", setting(WINNER, [0.4, 0.2], 50)),
    ("", setting(WINNER, [0.7, 0.4], 100)),
    ("", setting(WINNER, [0.7, 0.7], 100)),
    ("", setting(WINNER, [0.9, 0.8], 100)),
    ("burn-in 20", setting(WINNER, [0.9, 0.8], 300, safe(20))),
    ("", setting(WINNER, [0.97, 0.97], 100)),
    ("deaths first", setting(WINNER, [0.7, 0.5], 100, **DEATHS_FIRST)),
    ("missing 30%, 0%", setting(WINNER, [0.6, 0.4], 100, missing_rates=[0.3, 0])),
    ("10 strata", setting(WINNER, [0.6, 0.4], 100, BY_SITE, sites(10))),
    ("", setting("wei", THREE, 100)),
    ("delay 50", setting("wei", THREE, 1000, **late(50))),
    ("delay 10", setting("wei", [0.8, 0.7, 0.6, 0.5], 100, **late(10))),
    (
        "deaths first; missing 30%, 10%, 0%",
        setting("wei", THREE, 100, missing_rates=[0.3, 0.1, 0], **DEATHS_FIRST),
    ),
    ("third arm dropped at 60", setting("wei", THREE, 150), {"drop": (60, 2)}),
    ("first 30 made elsewhere", setting("wei", THREE, 100), {"elsewhere": 30}),
    ("", setting(BHS, [0.5, 0.3, 0.2], 50)),
    ("", setting(BHS, [0.5, 0.3, 0.2], 100)),
    ("burn-in 15, floor 0.1", setting(BHS, [0.2, 0.4, 0.55], 200, safe(15, 0.1))),
    ("burn-in 15, floor 0.1, delay 50", setting(BHS, THREE, 150, safe(15, 0.1), **late(50))),
    ("burn-in 20", setting(BHS, [0.8, 0.7, 0.6, 0.5], 100, safe(20))),
    (
        "control 0.3, held for 20",
        setting(BHS, THREE, 120, {"control_share": 0.3, "update_every": 20}),
    ),
    (
        "2 strata; second arm dropped at 80",
        setting(BHS, THREE, 160, BY_SITE | safe(9), sites(2)),
        {"drop": (80, 1)},
    ),
    ("three outcomes", setting("graded", GRADES, 100, GRADED)),
    ("scores by a covariate", setting("graded", GRADES, 60, EVERY_RULE["graded"], FACTORS)),
    ("a failed ball is removed; delay 5", setting("custom", THREE, 100, CYCLE, **late(5))),
    ("burn-in 10", setting(COIN, [0.7, 0.4], 50, safe(10))),
    (
        "Neyman, burn-in 15, delay 10",
        setting(COIN, THREE, 100, safe(15) | {"target": "neyman"}, **late(10)),
    ),
    ("ratio 1:2", setting("complete", [0.5, 0.3], 50, {"ratio": [1, 2]})),
    ("burn-in 10", setting("thompson", [0.5, 0.3], 50, safe(10))),
    (
        "burn-in 20, floor 0.1, held for 10",
        setting("thompson", [0.5, 0.5], 150, safe(20, 0.1) | {"update_every": 10}),
    ),
    (
        "burn-in 15, held for 15",
        setting("thompson", THREE, 90, safe(15) | {"update_every": 15}),
    ),
    ("", setting("drop-the-loser", [0.7, 0.4], 100)),
    ("", setting("drop-the-loser", [0.97, 0.97], 100)),
    ("delay 10", setting("drop-the-loser", THREE, 50, **late(10))),
    ("burn-in 10", setting("erade", [0.7, 0.4], 100, safe(10))),
    (
        "burn-in 15; third arm dropped at 60",
        setting("erade", THREE, 120, safe(15)),
        {"drop": (60, 2)},
    ),
    ("2 strata", setting("permuted-blocks", [0.5, 0.3], 50, BY_SITE, sites(2))),
    ("two factors", setting("minimization", THREE, 50, top=FACTORS)),
    ("lag 50 on the first arm alone", setting("wei", [0.2, 0.4], 100), {"lags": (50, 0)}),
    ("a number", measured("score", "graded", 100, 3)),
    ("a number; Neyman, burn-in 20", measured("score", COIN, 100, burn_in=20, target="neyman")),
    (
        "a number; better arm, burn-in 30, delay 10",
        measured("score", COIN, 120, 3, late(10), burn_in=30, target="better"),
    ),
    ("a number; burn-in 20", measured("score", "erade", 100, burn_in=20)),
    ("a number; burn-in 20, held for 20", measured("score", "thompson", 100, **HELD)),
    (
        "utilities; better arm, burn-in 20",
        measured("function", COIN, 100, burn_in=20, target="better"),
    ),
    ("a time, known at once; burn-in 20", measured("survival", COIN, 100, burn_in=20)),
    (
        "a time, in pieces; burn-in 20",
        measured("survival", COIN, 100, 2, VISITS, burn_in=20, target="better"),
    ),
    (
        "a time, in pieces; burn-in 20, held for 20",
        measured("survival", "thompson", 100, 2, VISITS, **HELD),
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
    ("the same, and the arm is dropped at 100", setting(BHS, [0.4, 0.4, 0.8], 200), (100, 1)),
]
OVERALL = [
    ("3 strata", setting(BHS, THREE, 150, BY_SITE | safe(9, 0.1), sites(3))),
    ("10 strata", setting(WINNER, [0.6, 0.4], 100, BY_SITE, sites(10))),
    ("40 strata", setting(WINNER, [0.7, 0.4], 200, BY_SITE, sites(40))),
    ("20 strata", setting("permuted-blocks", [0.5, 0.3], 100, BY_SITE, sites(20))),
]


def row(population, *cells):
    rates = " ".join(f"{rate:g}" for rate in population.feeding.figure(population.feeding.base))
    print(
        "|",
        " | ".join([population.name, rates, f"{population.patients:,}", *cells]),
        "|",
        flush=True,
    )


def covering(band, limits):
    """The least and the most that an arm is covered, marked if either is beyond the limits."""
    if band is None:
        return "–"
    covered = 100 * band[0][band[1] > 1e-6]  # A dropped arm's share of the urn is always 0.
    least, most = (f"{value:.1f}" for value in (covered.min(), covered.max()))
    text = least if least == most else f"{least}–{most}"
    return text if limits[0] <= float(least) <= float(most) <= limits[1] else f"**{text}**"


def band_cells(seed, trials, what, population, events=None):
    found, cells = band_rates(population, trials, seed, **events or {}), [what]
    for kind, limits in (("corrected", (93, 97)), ("simulated", (93, 97.5))):
        band = found.get(kind)
        cells += [covering(band, limits), "–" if band is None else f"{100 * np.mean(band[1]):.1f}"]
    cells += [covering(found.get(f"corrected {part}"), (93, 97)) for part in ("halfway", "urn")]
    for name, most in (("allocation alarm", 0.06), ("draw alarm", 0.01)):
        text = f"{100 * found[name]:.1f}"
        cells.append(text if found[name] <= most else f"**{text}**")
    return population, *cells


def overall_cells(seed, what, population):
    found = band_rates(population, BAND_TRIALS // 2, seed)
    bands = (found.get(f"{kind} overall") for kind in ("corrected", "simulated"))
    return population, what, *(covering(band, (92, 100)) for band in bands)


def main(parts):
    """A number among the `parts` asks for that row of the bands alone, from 0."""
    every = enumerate(BANDS, 100)
    settings = [(seed, one) for seed, one in every if {"bands", str(seed - 100)} & {*parts}]
    jobs = (delayed(band_cells)(seed, BAND_TRIALS, *one) for seed, one in settings)
    for cells in Parallel(-1, return_as="generator", batch_size=1)(jobs):
        row(*cells)
    for seed, (population, arm) in enumerate(DOUBLED if "draws" in parts else []):
        row(population, str(arm + 1), f"{100 * draw_alarms(population, TRIALS, seed, arm):.1f}")
    for seed, (what, population, *drop) in enumerate(NULLS if "tests" in parts else []):
        found = rejections(population, TRIALS, seed, 999, *drop)
        row(population, what, *(f"{100 * x:.1f}" for x in found))
    overall = enumerate(OVERALL if "overall" in parts else [], 200)
    jobs = (delayed(overall_cells)(seed, *one) for seed, one in overall)
    for cells in Parallel(-1, return_as="generator", batch_size=1)(jobs):
        row(*cells)
    if "comparisons" in parts:
        comparisons.main()


if __name__ == "__main__":
    main(sys.argv[1:] or ["bands", "overall", "draws", "tests", "comparisons"])
