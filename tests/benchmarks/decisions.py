"""Designs with posterior decisions. Run: python -m tests.benchmarks.decisions [reports]"""

import sys
import time
import tracemalloc

import numpy as np
from joblib import Parallel, delayed

from randomizer import calibrate, load_protocol, simulate
from randomizer.scenarios.population import Population
from randomizer.simulation.study import Study
from tests.benchmarks import baseline
from tests.benchmarks.measure import figure, seconds
from tests.decisions.designs import DESIGNS, TRIALS, gaps, thompson
from tests.decisions.following import error_rates

DROPPING = DESIGNS["three arms, dropping"][0]


def run(made, trials):
    made = load_protocol(made)
    Study(trials, 1, cores=1).run(Population(made, made.planning, "planned", made.max_patients))


def per_trial(made, trials=TRIALS):
    return seconds(lambda: run(made, trials), time.process_time) / trials


def peak_memory(trials):
    tracemalloc.start()
    run(DROPPING, trials)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def reports():
    versus = {
        "against": "control",
        "superiority": 0.995,
        "futility": {"margin": 0.1, "probability": 0.8},
    }
    designs = {
        "Among all, 0.3 0.3 0.5": thompson(
            3,
            300,
            60,
            {"superiority": 0.99, "inferiority": 0.01},
            [0.3, 0.3, 0.5],
            min_probability=0.1,
        ),
        "Among all, 0.4 0.4 0.4": thompson(
            3, 300, 60, {"superiority": 0.995, "inferiority": 0.05}, [0.4] * 3, power=0.5
        ),
        "Against the control, 0.4 0.4 0.4": thompson(
            3, 300, 60, versus, [0.4] * 3, {"control": "A"}, control_share="sqrt"
        ),
    }
    found = Parallel(-1)(delayed(error_rates)(made, 1000, 1) for made in designs.values())
    for name, rates in zip(designs, found, strict=True):
        print("|", " | ".join([name, *(f"{100 * x:.1f}" for x in rates)]), "|", flush=True)


def main():
    rounds = [(baseline.seconds_per_patient(), per_trial(DROPPING)) for _ in range(5)]
    loop, ours = map(min, zip(*rounds, strict=True))
    figure("three arms with dropping, µs per trial", ours * 1e6)
    figure("that, in patients of the plain loop", ours / loop, 45)
    figure("calibrating it on all cores, s", seconds(lambda: calibrate(DROPPING, seed=1)), 60)
    figure(
        "peak memory at 400,000 trials / at 100,000",
        peak_memory(400_000) / peak_memory(100_000),
        1.1,
    )
    for name, (made, *expected) in DESIGNS.items():
        start = time.perf_counter()
        planned, null = found = [x.decisions for x in simulate(made, TRIALS, seed=1).scenarios]
        worst = max(
            np.abs(list(gaps(*pair, TRIALS))).max() for pair in zip(found, expected, strict=True)
        )
        cells = [f"{100 * planned.superiority:.1f}", f"{planned.expected_patients:,.1f}"]
        cells += [
            f"{100 * null.superiority:.1f}",
            f"{worst:.1f}",
            f"{time.perf_counter() - start:.0f}",
        ]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    reports() if "reports" in sys.argv else main()
